"""The optimizer agent: it sends each battery its schedule, given or found for the day ahead."""

from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model, latest
from cosim.scenario.batteries import Battery, Schedule
from cosim.search.dispatch import Dispatcher
from cosim_adapters.arrays import Floats


class _Scheduled:
    def __init__(self, battery: Battery, p_kw: Floats, q_kvar: Floats) -> None:
        self.battery, self.p_kw, self.q_kvar = battery, p_kw, q_kvar
        self.soc = battery.soc_initial or 0.0
        self.ahead = slice(0, 0)


_MODELS = {
    "Schedule": Model(
        params=["name"],
        inputs=["soc", "P_import[MW]"],
        outputs={
            "P_schedule[MW]": lambda own: (own.p_kw[own.ahead] / 1000).tolist(),
            "Q_schedule[MVar]": lambda own: (own.q_kvar[own.ahead] / 1000).tolist(),
        },
    )
}


class OptimizerAgent(Agent):
    """At every step it puts out the rest of the day's schedule, from that step on."""

    def init(
        self, sid: str, time_resolution: float = 1.0, scenario: Any = None, _dispatcher: Dispatcher | None = None
    ) -> Any:
        meta = self.declare(scenario, _MODELS)
        self._dispatcher = _dispatcher
        self._batteries: list[_Scheduled] = []
        self._days = {day.start: day for day in self.case.timeline.days}
        self._peak_kw = max(
            (getattr(b.controller, "paid_peak_kw", 0.0) for b in self.case.scenario.battery), default=0.0
        )
        return meta

    def make(self, model: str, **params: Any) -> tuple[str, Any]:
        battery = self.case.battery(params.get("name"))
        given = isinstance(battery.controller, Schedule) and self.case.schedule(battery.controller)
        self._batteries.append(_Scheduled(battery, *(given or np.zeros((2, len(self.case.timeline))))))
        return str(battery.name), self._batteries[-1]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        for eid, attrs in inputs.items():
            measured = latest(attrs)
            self.entity(eid).soc = measured.get("soc", self.entity(eid).soc)
            self._peak_kw = max(self._peak_kw, 1000 * measured.get("P_import[MW]", 0.0))
        if time in self._days:
            self._day = self._days[time]
            free = [own for own in self._batteries if own.battery.controller.kind == "optimal"]
            if free and self._dispatcher:
                steps = np.arange(time, self._day.stop)
                found = self._dispatcher.schedule(steps, [own.soc for own in free], self._peak_kw)
                for own, p_kw in zip(free, found, strict=True):
                    own.p_kw[steps] = p_kw
        for own in self._batteries:
            own.ahead = slice(time, self._day.stop)
        return time + 1
