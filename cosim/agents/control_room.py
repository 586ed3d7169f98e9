"""All batteries under their controllers, step by step. The controller agent and a session both drive this."""

from collections.abc import Collection
from copy import copy

import numpy as np

from cosim.agents.live_feeder import Orders
from cosim.agents.recording import Recording
from cosim.agents.settling import Settling
from cosim.scenario.case import Case
from cosim.scenario.schema.batteries import Battery
from cosim.scenario.schema.coupling import CommandSettings
from cosim.storage.actions import Request, overlaid
from cosim.storage.command_links import CommandLink
from cosim.storage.fleet import Fleet
from cosim.storage.inverter import Power, limit
from cosim.storage.measurements import Measurements, Snapshot, with_noise
from cosim.storage.operation import Operation
from cosim_adapters.arrays import Floats
from cosim_adapters.controls import Commands
from cosim_adapters.network import Port


class ControlRoom:
    """Decides the batteries' set-points.

    A step is `begin`, then `orders`, `measure` and `reconsider` until that is False, and then `finish`.

    Unless it `iterates`, the first orders stand, and controllers see the measurements of earlier steps.
    """

    def __init__(self, case: Case, batteries: Collection[Battery], iterates: bool = True) -> None:
        self._case = case
        self.iterates = iterates
        self.step = -1
        self.operations = {str(battery.name): Operation(case, battery) for battery in batteries}
        self.fleet = Fleet(case, case.scenario.fleet) if case.scenario.fleet else None
        self._plant_kva = np.array([plant.kva or plant.kw for plant in case.scenario.pv if plant.gives_way], float)
        self._given = self._request = Request()
        self._commands: Commands | None = None
        self._to_devices: CommandLink[Commands | None] | None = None
        """To PV, taps and capacitors, where commands can be late or lost."""
        if case.scenario.commands != CommandSettings():
            self._to_devices = CommandLink(case, "devices", None)
        self._measured: dict[str | None, Measurements] = {}
        self._live: list[Operation] = []
        self._fleet_is_live = self._has_answered = False
        self.fleet_settled = True

    @property
    def lines(self) -> list[str]:
        """That any controller measures."""
        lines = [line for operation in self.operations.values() for line in operation.lines]
        if self.fleet:
            lines += self.fleet.observer.lines
        return list(dict.fromkeys(lines))

    @property
    def measures(self) -> bool:
        """Whether any controller reads measurements."""
        return bool(self.fleet) or any(operation.measures for operation in self.operations.values())

    @property
    def measures_at_once(self) -> bool:
        """Whether any controller reads them within their own step."""
        links = [operation.telemetry for operation in self.operations.values() if operation.measures]
        if self.fleet:
            links.append(self.fleet.telemetry)
        return not self._case.scenario.commands.delay_steps and any(not link.delay_steps for link in links)

    def fork(self, driven: Collection[str]) -> "ControlRoom":
        """A copy that can be run ahead without a trace here. The `driven` batteries' controllers are left out."""
        twin = copy(self)
        twin.operations = {name: operation.fork(name not in driven) for name, operation in self.operations.items()}
        twin._to_devices = copy(self._to_devices)
        twin.fleet = self.fleet and self.fleet.fork()
        return twin

    def begin(self, step: int, given: Request | None = None) -> None:
        """Choose the first set-points. What is `given` stands, whatever the controllers want."""
        self.step = step
        self._given = given or Request()
        self._measured = {}
        self._live = []
        islanded = self._carry_islands(step) if step in self._case.interruptions else ()
        fleet = self.fleet
        if fleet:
            fleet.log = {}
            self.fleet_settled = True
            self._has_answered = False
            is_prompt = self.iterates and not self._case.scenario.commands.delay_steps
            self._fleet_is_live = is_prompt and fleet.telemetry.is_live(step)
            if not self._fleet_is_live:
                self._follow(fleet.decide(step, self.operations, fleet.telemetry.received))
                self._commands = self._request.commands
        for name, operation in self.operations.items():
            operation.log = {}
            operation.settled = True
            operation.islanded = name in islanded
            if operation.islanded:
                continue
            if name in self._given.powers:
                operation.hold(self._given.powers[name])
            elif operation.is_reached(step) and (
                (operation.follows_fleet and self._fleet_is_live) or self._is_live(operation)
            ):
                # There are no measurements of this step yet, so the last set-point is the first try.
                operation.applied = limit(operation.model, operation.applied)
                self._live.append(operation)
            else:
                operation.applied = operation.decide(step, operation.telemetry.received)
            if not operation.is_reached(step):
                operation.hold_last_command()
        if self._live or self._fleet_is_live:
            self._settling = Settling(self._case.scenario.settling)

    def _is_live(self, operation: Operation) -> bool:
        return operation.measures and self.iterates and operation.telemetry.is_live(self.step)

    def _follow(self, request: Request) -> None:
        self._request = request
        for name, operation in self.operations.items():
            if operation.follows_fleet:
                operation.scheduled = request.powers.get(name, Power())

    def _carry_islands(self, step: int) -> list[str]:
        """An island's batteries share its load by what each can give. Returns their names."""
        islanded = []
        for buses in self._case.interruptions[step].islands:
            operations = [operation for operation in self.operations.values() if operation.port.bus in buses]
            able_kw = [operation.model.available_kw()[1] for operation in operations]
            share = min(self._case.load_kw(buses, step) / sum(able_kw), 1.0) if any(able_kw) else 0.0
            for operation, kw in zip(operations, able_kw, strict=True):
                operation.hold(Power(share * kw))
                islanded.append(operation.name)
        return islanded

    def orders(self) -> Orders:
        """What the feeder is to solve."""
        powers_kva: dict[Port, complex] = {}
        for operation in self.operations.values():
            operation.add_power_to(powers_kva)
        is_trial = bool(self._live or self._fleet_is_live) and self._settling.may_fail
        link = self._to_devices
        if link and not link.is_live(self.step):
            return Orders(powers_kva, link.in_force, is_trial)
        return Orders(powers_kva, overlaid(self._commands, self._given.commands), is_trial)

    def measure(self, snapshot: Snapshot, battery: str | None = None) -> None:
        """Take the feeder's answer to the orders, for all controllers or for those of one battery."""
        snapshot = snapshot if snapshot.failed else with_noise(snapshot, self._case, self.step)
        powers = {name: operation.fed_in for name, operation in self.operations.items()}
        self._measured[battery] = Measurements(self.step, snapshot, powers)

    def measured(self, battery: str | None = None) -> Measurements | None:
        """The last measurements of this step."""
        return self._measured.get(battery) or self._measured.get(None)

    def reconsider(self) -> bool:
        """Let the controllers answer the measurements. Returns whether there are new orders to solve."""
        if not (self._live or self._fleet_is_live):
            return False
        measured = self.measured()
        applied = [_per_unit(operation, operation.applied) for operation in self._live]
        if measured and measured.snapshot.failed:
            self._apply(self._settling.back_off([*applied, self._plant_set_points(self._commands)]), self._commands)
            return True
        commands = self._ask_fleet(measured) if self._fleet_is_live else self._commands
        wanted = [
            _per_unit(operation, operation.decide(self.step, self._seen_by(operation))) for operation in self._live
        ]
        switched = _switches(self._commands, commands)
        plants = self._plant_set_points(commands)
        applied.append(plants if switched else self._plant_set_points(self._commands))
        following = self._settling.next_try(applied, [*wanted, plants], switched)
        for operation, unsettled in zip(self._live, self._settling.unsettled, strict=False):
            operation.settled = not unsettled
        self.fleet_settled = not (switched or self._settling.unsettled[-1])
        if following is not None:
            self._apply(following, commands)
        return following is not None

    def _seen_by(self, operation: Operation) -> Measurements | None:
        return self.measured(operation.name) if self._is_live(operation) else operation.telemetry.received

    def _ask_fleet(self, measured: Measurements | None) -> Commands | None:
        """A tap or a capacitor that the controller has set in this step stays so, until it sets it again."""
        assert self.fleet is not None
        self._follow(self.fleet.decide(self.step, self.operations, measured))
        kept = None
        if self._has_answered and self._commands:
            unset = np.full(len(self._commands.pv_kw), np.nan)
            kept = self._commands._replace(pv_kw=unset, pv_kvar=unset.copy())
        self._has_answered = True
        return overlaid(kept, self._request.commands)

    def _plant_set_points(self, commands: Commands | None) -> Floats:
        """The PV plants' kW and then their kvar, in per unit, with 0 for what is not set."""
        if commands is None:
            return np.zeros(2 * len(self._plant_kva))
        return np.nan_to_num(np.array([commands.pv_kw, commands.pv_kvar]) / self._plant_kva).ravel()

    def _apply(self, set_points: list[Floats], commands: Commands | None) -> None:
        """`set_points` are in per unit: those of each live battery, and last those of the PV plants."""
        for operation, values in zip(self._live, set_points, strict=False):
            by_phase = values * operation.model.kva / len(operation.phases)
            p_kw, q_kvar = map(tuple, by_phase.reshape(2, -1).tolist())
            even = min(p_kw) == max(p_kw) and min(q_kvar) == max(q_kvar)
            asked = Power(sum(p_kw), sum(q_kvar)) if even else Power.of_phases(p_kw, q_kvar)
            operation.applied = limit(operation.model, asked)
        if commands:
            unset = 0 * np.array([commands.pv_kw, commands.pv_kvar])  # NaN stays NaN
            pv_kw, pv_kvar = set_points[-1].reshape(2, len(self._plant_kva)) * self._plant_kva + unset
            commands = Commands(commands.positions, pv_kw, pv_kvar)
        self._commands = commands

    def record(self, recording: Recording) -> None:
        """Record the set-points that stand, before `finish`."""
        for index, operation in enumerate(self.operations.values()):
            power = operation.applied
            soc = operation.model.soc_after(operation.applied.p_kw)
            recording.put_battery(
                index, self.step, power, soc=soc, clipped=operation.clipped(), unsettled=not operation.settled
            )
        if not self.fleet_settled:
            recording.fleet_unsettled.append(self.step)
        recording.steps_settled = self.step + 1

    def finish(self, recording: Recording | None) -> None:
        """Close the step: tell the controllers, move the states of charge, and keep what was logged."""
        if self._to_devices:
            self._to_devices.send(self.step, overlaid(self._commands, self._given.commands))
        if self.fleet:
            self.fleet.finish_step(self.step, self.measured())
            if recording and self.fleet.log:
                recording.put_log(self.step, self.fleet.log)
        fleet_has_seen = self.fleet and self.fleet.observer.has_seen_the_future
        for name, operation in self.operations.items():
            operation.finish_step(self.step, self.measured(name))
            if recording and (operation.has_seen_the_future or (operation.follows_fleet and fleet_has_seen)):
                recording.saw_the_future.add(name)
            if recording and operation.log:
                recording.put_log(self.step, {f"{name}.{key}": value for key, value in operation.log.items()})


def _per_unit(operation: Operation, power: Power) -> Floats:
    """The kW of each phase and then the kvar, as shares of a phase's kVA."""
    count = len(operation.phases)
    p_kw, q_kvar = power.by_phase(count)
    return np.array([*p_kw, *q_kvar]) * (count / operation.model.kva)


def _switches(old: Commands | None, new: Commands | None) -> bool:
    """Whether they differ in what cannot be damped: a position, or which PV set-points are given at all."""
    if old is None or new is None:
        return any(commands is not None and not np.isnan(np.concatenate(commands)).all() for commands in (old, new))
    same_positions = np.array_equal(old.positions, new.positions, equal_nan=True)
    return not (same_positions and np.array_equal(np.isnan(old[1:]), np.isnan(new[1:])))
