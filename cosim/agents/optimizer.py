"""The optimizer agent: it sends each battery its schedule, which is given or found on a receding horizon."""

from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model, latest
from cosim.planning.dispatch import Dispatcher
from cosim.scenario.batteries import Battery
from cosim.scenario.controllers import Schedule
from cosim.scenario.forecasts import horizons
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError, InputError, suggest

_STEPS_SENT = 24


class _Scheduled:
    def __init__(self, battery: Battery, p_kw: Floats, q_kvar: Floats) -> None:
        self.battery, self.p_mw, self.q_mvar = battery, p_kw / 1000, q_kvar / 1000
        self.soc = battery.soc_initial or 0.0
        self.ahead = slice(0, 0)


_MODELS = {
    "Schedule": Model(
        params=["name"],
        inputs=["soc", "P_import[MW]", "forecast"],
        outputs={
            "P_schedule[MW]": lambda own: own.p_mw[own.ahead].tolist(),
            "Q_schedule[MVar]": lambda own: own.q_mvar[own.ahead].tolist(),
        },
    )
}


class OptimizerAgent(Agent):
    """At every step it puts out each battery's schedule from that step on, for up to 24 steps.

    `soc` and `P_import[MW]` are those of the step before. For a profile that `forecast` lacks, it makes
    the forecast that the scenario asks for itself.
    """

    def init(
        self, sid: str, time_resolution: float = 1.0, scenario: Any = None, _dispatcher: Dispatcher | None = None
    ) -> Any:
        meta = self._declare(scenario, time_resolution, _MODELS)
        settings = self._case.scenario.optimal
        self._dispatcher = _dispatcher or (Dispatcher.alone(self._case) if settings else None)
        self._horizons = horizons(self._case, settings) if settings else {}
        self._import_kw = np.full(len(self._case.timeline), settings.paid_peak_kw if settings else 0.0)
        self._known_until = 0
        self._batteries = {}
        for battery in self._case.scenario.battery:
            first, idle = battery.controller[0], np.zeros(len(self._case.timeline))
            powers = self._case.schedule(first) if isinstance(first, Schedule) else (idle, idle)
            self._batteries[battery.name] = _Scheduled(battery, *powers)
        self._free = [own for own in self._batteries.values() if own.battery.controller[0].kind == "optimal"]
        return meta

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        name = self._case.battery(params.get("name")).name
        return str(name), self._batteries[name]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        step = self._step_at(time)
        forecast: dict[str, Any] = {}
        for eid, attrs in inputs.items():
            received = latest(attrs)
            self._entity(eid).soc = received.get("soc", self._entity(eid).soc)
            if step:
                self._import_kw[step - 1] = max(self._import_kw[step - 1], 1000 * received.get("P_import[MW]", 0.0))
            forecast |= received.get("forecast", {})
        settings = self._case.scenario.optimal
        if settings and not step and any(np.size(values) < self._horizons[0] for values in forecast.values()):
            self._horizons = horizons(self._case, settings, by_day=True)  # another's forecaster may see no further
        if self._dispatcher and step in self._horizons:
            self._known_until = self._horizons[step]
            steps = np.arange(step, self._known_until)
            series = {name: self._checked(name, values, len(steps)) for name, values in forecast.items()}
            plan = self._dispatcher.schedule(steps, series, [own.soc for own in self._free], self._import_kw)
            for k, own in enumerate(self._free):
                own.p_mw[steps], own.q_mvar[steps] = plan.p_kw[0, k] / 1000, plan.q_kvar[0, k] / 1000
        for own in self._batteries.values():
            own.ahead = slice(
                step, min(step + _STEPS_SENT, self._known_until) if own in self._free else step + _STEPS_SENT
            )
        return time + self._ticks

    def _checked(self, name: str, values: Any, count: int) -> Floats:
        if name not in self._case.series:
            raise InputError(
                f"forecast: {self._case.label} uses no profile '{name}'. {suggest(name, self._case.series)}"
            )
        series = np.array(values, dtype=float).ravel()[:count]
        if len(series) < count or not np.isfinite(series).all():
            raise ComputationError(f"forecast: '{name}' needs {count} finite values, one for each step of the horizon.")
        return series
