"""One battery under its controllers, from step to step."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.plugins.loading import blame, private_copy
from cosim.scenario.plugins.references import NOT_STORED
from cosim.scenario.schema.batteries import Battery
from cosim.scenario.schema.controllers import Forecasting, Own
from cosim.scenario.schema.coupling import CommandSettings
from cosim.storage.battery import BatteryModel
from cosim.storage.command_links import CommandLink
from cosim.storage.control import Controller, Observation, SetPoint
from cosim.storage.controllers import make_controller
from cosim.storage.inverter import Power, limit
from cosim.storage.measurements import Measurements, Snapshot, Telemetry
from cosim.storage.observing import Observer
from cosim_adapters.errors import ComputationError
from cosim_adapters.network import Port

SCHEDULED = ("schedule", "optimal", "fleet", "external")
"""The kinds of controller whose set-point comes from outside the battery."""


@contextmanager
def naming(case: Case, controller: str, step: int) -> Iterator[None]:
    """Name a controller and the step in whatever ends its call: an error, `sys.exit`, or an interrupt."""
    try:
        yield
    except BaseException as error:
        who, when = controller.replace(f"{NOT_STORED}:", ""), f"{case.timeline.label(step)} (step {step + 1})"
        if isinstance(error, KeyboardInterrupt):
            error.add_note(f"It was in {who}, at {when}.")
            raise
        raise ComputationError(f"{case.label}: {who} failed at {when}. {blame(error)}") from error


class _Link(NamedTuple):
    label: str
    controller: Controller
    observer: Observer


class Operation:
    """A battery, its chain of controllers, and the set-point that it holds."""

    def __init__(self, case: Case, battery: Battery) -> None:
        self._case, self.battery, self.name = case, battery, str(battery.name)
        self.model = BatteryModel(battery, case.timeline.step_hours)
        self.port = case.network.port(battery.bus, battery.phases)
        self.phases = tuple(int(case.network.grid.node_number[pair[0]]) for pair in self.port.pairs)
        chain = [
            (given, make_controller(given, first=not index))
            for index, given in enumerate(battery.controller)
            if given.kind not in SCHEDULED
        ]
        buses = list(dict.fromkeys(bus for _, controller in chain for bus in controller.buses))
        self.lines = list(dict.fromkeys(line for _, controller in chain for line in controller.lines))
        self._links = [
            _Link(
                f"the controller {given.code if isinstance(given, Own) else given.kind} of battery {self.name}",
                controller,
                Observer(case, given if isinstance(given, Forecasting) else Forecasting(), buses, self.lines),
            )
            for given, controller in chain
        ]
        self.measures = any(controller.feedback for _, controller in chain)
        self.follows_fleet = battery.controller[0].kind == "fleet"
        self.is_external = battery.controller[0].kind == "external"
        is_planned = all(link.kind in ("schedule", "optimal") for link in battery.controller)
        is_linked = case.scenario.commands != CommandSettings() and not is_planned
        self._commands = CommandLink(case, f"battery {self.name}", Power()) if is_linked else None
        self._sent = Power()
        self.telemetry = Telemetry(case, f"battery {self.name}", battery.measurement_delay_steps)
        self._unmeasured = Snapshot(np.full(case.network.grid.size, np.nan))
        self._seen: list[Observation] = []
        self.scheduled = self.applied = self.asked = Power()
        self.islanded, self.settled = False, True
        self._phase_ports: list[Port] = []
        self.log: dict[str, float] = {}
        """What its controllers have logged in this step."""

    def fork(self, with_controllers: bool) -> "Operation":
        """A copy that can be run ahead without a trace here. Without its controllers, it must be given set-points."""
        twin = copy(self)
        twin.model, twin.telemetry, twin.log = copy(self.model), copy(self.telemetry), {}
        twin._commands = copy(self._commands)
        twin._links = [private_copy(link, link.label) for link in self._links if with_controllers]
        return twin

    @property
    def has_seen_the_future(self) -> bool:
        """Whether one of its own controllers has asked for a perfect forecast."""
        return any(link.observer.has_seen_the_future for link in self._links)

    @property
    def fed_in(self) -> Power:
        """What reaches the feeder."""
        return Power() if self.islanded else self.applied

    def add_power_to(self, powers_kva: dict[Port, complex]) -> None:
        """Add what it feeds in at its port, or at one port for each phase once its phases have differed."""
        power = self.fed_in
        if not self.islanded and self.model.auxiliary_kw:
            power = power._replace(p_kw=power.p_kw - self.model.auxiliary_kw)
        if power.p_apart and not self._phase_ports:
            self._phase_ports = [replace(self.port, pairs=(pair,)) for pair in self.port.pairs]
        if not self._phase_ports:
            powers_kva[self.port] = powers_kva.get(self.port, 0j) + complex(power.p_kw, power.q_kvar)
            return
        for port, p_kw, q_kvar in zip(self._phase_ports, *power.by_phase(len(self.phases)), strict=True):
            powers_kva[port] = powers_kva.get(port, 0j) + complex(p_kw, q_kvar)

    def decide(self, step: int, measured: Measurements | None) -> Power:
        """What the battery would do. Controllers that need measurements wait until there are some."""
        self.asked, self._seen = self.scheduled, []
        if self._links and (measured is not None or not self.measures):
            if measured is None or not self.measures:
                delayed = max(step - self.telemetry.delay_steps, 0)
                measured = Measurements(delayed, self._unmeasured, {self.name: self.applied})
            for label, controller, observer in self._links:
                requested = limit(self.model, self.asked)
                self._seen.append(observer.observe(step, self.battery, self.model, requested, measured, self.log))
                with naming(self._case, label, step):
                    self.asked = self.amended(self.asked, controller.control(self._seen[-1]))
        return limit(self.model, self.asked)

    def hold(self, power: Power) -> None:
        """Take a set-point for this step, in place of the controllers'."""
        self.asked, self.applied, self._seen = power, limit(self.model, power), []

    def is_reached(self, step: int) -> bool:
        """Whether a command of this step acts within it."""
        return self._commands is None or self._commands.is_live(step)

    def hold_last_command(self) -> None:
        """In a step that `is_reached` is not: send what was asked on its way, and do what has arrived."""
        assert self._commands is not None
        self._sent = self.asked
        self.asked = self._commands.in_force
        self.applied = limit(self.model, self.asked)

    def finish_step(self, step: int, measured: Measurements | None) -> None:
        """Close a step. This is the only place where the state of charge moves."""
        seen, self._seen = self._seen, []
        for link, observation in zip(self._links, seen, strict=False):
            with naming(self._case, link.label, step):
                link.controller.finish_step(observation)
        self.model.advance(self.applied.p_kw)
        if self._commands:
            self._commands.send(step, self.asked if self.is_reached(step) else self._sent)
        if measured and self.measures:
            self.telemetry.send(measured)

    def clipped(self) -> bool:
        """Whether it was asked for more than it can do."""
        if self.asked == self.applied:
            return False
        wanted, possible = (np.array(p.by_phase(len(self.phases))) for p in (self.asked, limit(self.model, self.asked)))
        return bool(np.abs(wanted - possible).max() > 1e-4 * self.model.kva)

    def amended(self, before: Power, answer: Any) -> Power:
        """A set-point with a controller's answer laid over it. TypeError or ValueError if that is none."""
        if not isinstance(answer, SetPoint):
            if not isinstance(answer, float | int) and np.ndim(answer):
                raise TypeError("control must return a SetPoint, or one number for its kW")
            answer = SetPoint(answer)
        count, values = len(self.phases), []
        for name, old in zip(("p_kw", "q_kvar"), before.by_phase(count), strict=True):
            if (given := getattr(answer, name)) is None:
                new = old
            elif isinstance(given, float | int) or np.ndim(given) == 0:
                new = (float(given) / count,) * count
            else:
                new = tuple(map(float, given))
            if len(new) != count:
                raise ValueError(f"{name} has {len(new)} values, but the battery has {count} phases")
            if not all(map(isfinite, new)):
                raise ValueError(f"it asked for {name} = {given}, which is NaN or infinite")
            values.append(new)
        if all(min(by_phase) == max(by_phase) for by_phase in values):
            return Power(values[0][0] * count, values[1][0] * count)
        if max(self.phases) > 3:
            raise ValueError("power per phase needs a bus whose nodes are numbered from 1 to 3")
        return Power.of_phases(*values)
