"""One battery under its controllers, from step to step."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.batteries import Battery
from cosim.scenario.case import Case
from cosim.scenario.controllers import Forecasting, Optimal, Own, Schedule
from cosim.scenario.forecasts import Forecaster
from cosim.scenario.plugins import blame
from cosim.storage.battery import BatteryModel
from cosim.storage.control import Controller, Flow, Observation, SetPoint
from cosim.storage.controllers import make_controller
from cosim.storage.inverter import Power, limit
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError, InputError, suggest

_UNKNOWN = Flow(nan, nan, (nan,) * 3, (nan,) * 3, nan)


class Watched(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise KeyError(f"{name} is not measured: add it to the controller's buses or lines")


class Measurements(NamedTuple):
    own: Power
    voltages_pu: tuple[float, ...]
    feeder: Flow
    buses: Mapping[str, tuple[float, ...]]
    lines: Mapping[str, Flow]


class _Link(NamedTuple):
    label: str
    controller: Controller
    forecaster: Forecaster


class Operation:
    def __init__(self, case: Case, battery: Battery) -> None:
        self._case, self.battery = case, battery
        self.model = BatteryModel(battery, case.timeline.step_hours)
        self.port = case.network.port(battery.bus, battery.phases)
        self.phases = tuple(int(case.network.grid.node_number[pair[0]]) for pair in self.port.pairs)
        self._links = [
            _Link(
                given.code if isinstance(given, Own) else given.kind,
                make_controller(given, first=not index),
                Forecaster(case, given if isinstance(given, Forecasting) else Forecasting()),
            )
            for index, given in enumerate(battery.controller)
            if not isinstance(given, Schedule | Optimal)
        ]
        controllers = [link.controller for link in self._links]
        self.buses = list(dict.fromkeys(bus for controller in controllers for bus in controller.buses))
        self.lines = list(dict.fromkeys(line for controller in controllers for line in controller.lines))
        self.measures = any(controller.feedback for controller in controllers)
        self.by_phase = max(self.phases) <= 3 and any(
            c.kind in ("custom", "phase_balancing") for c in battery.controller
        )
        if controllers:
            self._times, self._price = case.timeline.times.to_pydatetime(), case.price(None)
            self._pv_kw = case.total_kw("pv_kw")
        self._past: deque[Measurements] = deque(maxlen=battery.measurement_delay_steps or 1)
        self._seen: list[Observation] = []
        self.applied = self.asked = Power()

    def delayed(self) -> Measurements | None:
        """The measurements that a delay lets through, once there are any."""
        return self._past[0] if len(self._past) == self._past.maxlen else None

    def decide(self, step: int, scheduled: Power, measured: Measurements | None) -> Power:
        """What the battery would do. Controllers that need measurements wait until there are some."""
        self.asked, self._seen = scheduled, []
        if measured is not None or not self.measures:
            for link in self._links:
                self._seen.append(self._observe(step, link, measured))
                try:
                    self.asked = self._amend(self.asked, link.controller.control(self._seen[-1]))
                except Exception as error:
                    raise self._failure(link, step, error) from error
        return limit(self.model, self.asked)

    def finish_step(self, step: int, measured: Measurements | None) -> None:
        for link, seen in zip(self._links, self._seen, strict=False):
            try:
                link.controller.finish_step(seen)
            except Exception as error:
                raise self._failure(link, step, error) from error
        self._seen = []
        self.model.advance(self.applied.p_kw)
        if measured:
            self._past.append(measured)

    def clipped(self) -> bool:
        if self.asked == self.applied:
            return False
        wanted, possible = (np.array(p.by_phase(len(self.phases))) for p in (self.asked, limit(self.model, self.asked)))
        return bool(np.abs(wanted - possible).max() > 1e-4 * self.model.kva)

    def _failure(self, link: _Link, step: int, error: Exception) -> ComputationError:
        return ComputationError(
            f"{self._case.label}: the controller {link.label} of battery {self.battery.name} failed at "
            f"{self._case.timeline.label(step)} (step {step + 1}). {blame(error)}"
        )

    def _amend(self, before: Power, answer: Any) -> Power:
        count, values = len(self.phases), []
        answer = answer if isinstance(answer, SetPoint) else SetPoint(answer) if np.ndim(answer) == 0 else None
        if answer is None:
            raise TypeError("control must return a SetPoint, or one number for its kW")
        for name, old in zip(("p_kw", "q_kvar"), before.by_phase(count), strict=True):
            given = getattr(answer, name)
            new = (
                old
                if given is None
                else (float(given) / count,) * count
                if np.ndim(given) == 0
                else tuple(map(float, given))
            )
            if len(new) != count:
                raise ValueError(f"{name} has {len(new)} values, but the battery has {count} phases")
            if not all(map(isfinite, new)):
                raise ValueError(f"it asked for {name} = {given}, which is NaN or infinite")
            values.append(new)
        if all(min(own) == max(own) for own in values):
            return Power(values[0][0] * count, values[1][0] * count)
        if not self.by_phase:
            raise ValueError("power per phase needs a bus whose nodes are numbered from 1 to 3")
        return Power.of_phases(*values)

    def _observe(self, step: int, link: _Link, measured: Measurements | None) -> Observation:
        model, requested = self.model, limit(self.model, self.asked)
        measured = measured or Measurements(self.applied, (nan,) * len(self.phases), _UNKNOWN, Watched(), Watched())
        (charge, discharge), (phase_p, phase_q) = model.available_kw(), measured.own.by_phase(len(self.phases))
        return Observation(
            time=self._times[step],
            step=step,
            step_hours=model.cells.hours,
            soc=model.soc,
            kw=model.kw,
            kva=model.kva,
            kwh=model.kwh,
            phases=self.phases,
            max_charge_kw=charge,
            max_discharge_kw=discharge,
            requested_kw=requested.p_kw,
            requested_kvar=requested.q_kvar,
            price=float(self._price[step]),
            pv_kw=float(self._pv_kw[max(step - self.battery.measurement_delay_steps, 0)]),
            p_kw=measured.own.p_kw,
            q_kvar=measured.own.q_kvar,
            phase_p_kw=phase_p,
            phase_q_kvar=phase_q,
            voltages_pu=measured.voltages_pu,
            feeder=measured.feeder,
            buses=measured.buses,
            lines=measured.lines,
            _forecast=partial(self._forecast, link.forecaster, step),
        )

    def _forecast(self, forecaster: Forecaster, step: int, name: str, hours: float) -> Floats:
        case = self._case
        steps = np.arange(step, min(step + max(round(hours / case.timeline.step_hours), 1), len(case.timeline)))
        if name == "price":
            names = [given for given in case.scenario.prices() if isinstance(given, str)]
            if not names:
                return self._price[steps]
            return replace(case, timeline=case.timeline.at(steps), series=forecaster.series(steps, names)).price(None)
        if name in case.series:
            return forecaster.series(steps, [name])[name]
        if name in case.row_kw:
            return case.at(steps, forecaster.series(steps)).total_kw(name)
        raise InputError(f"there is no series '{name}'. {suggest(name, ['price', *case.row_kw, *case.series])}")
