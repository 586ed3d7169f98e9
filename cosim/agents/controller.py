"""The battery controller agent: each entity is a battery with its controller."""

from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model, latest
from cosim.agents.settling import Settling
from cosim.scenario.batteries import Battery
from cosim.storage.battery import BatteryModel
from cosim.storage.control import Observation, SetPoint
from cosim.storage.controllers import make_controller


class _Unit:
    def __init__(self, battery: Battery, hours: float) -> None:
        self.model, self.controller = BatteryModel(battery, hours), make_controller(battery.controller)
        self.inputs: dict[str, Any] = {}
        self.applied = self.asked = SetPoint()
        self.sending = True
        self.settled = True

    def decide(self) -> SetPoint:
        scheduled = (1000 * self.inputs.get(attr, [0.0])[0] for attr in ("P_schedule[MW]", "Q_schedule[MVar]"))
        observation = Observation(self.applied.p_kw, 1000 * self.inputs.get("P_import[MW]", 0.0), SetPoint(*scheduled))
        self.asked = self.controller.control(observation)
        return SetPoint(*self.model.limit(*self.asked))

    def state(self) -> dict[str, float]:
        p_kw, q_kvar = self.applied
        cut = max(abs(self.asked.p_kw - p_kw), abs(self.asked.q_kvar - q_kvar)) > 1e-3 * self.model.kva
        soc = self.model.soc_after(p_kw)
        return {"p_kw": p_kw, "q_kvar": q_kvar, "soc": soc, "clipped": cut, "unsettled": not self.settled}


_MEASUREMENTS = ["P_import[MW]"]
_MODELS = {
    "Battery": Model(
        params=["name"],
        inputs=["P_schedule[MW]", "Q_schedule[MVar]", *_MEASUREMENTS],
        triggers=_MEASUREMENTS,
        events=["P_gen[MW]", "Q_gen[MVar]"],
        outputs={
            "P_gen[MW]": lambda unit: unit.applied.p_kw / 1000 if unit.sending else None,
            "Q_gen[MVar]": lambda unit: unit.applied.q_kvar / 1000 if unit.sending else None,
            "soc": lambda unit: unit.model.soc_after(unit.applied.p_kw),
            "_state": _Unit.state,
        },
    )
}


class ControllerAgent(Agent):
    """With `feedback`, it answers each new measurement within a step until its set-points settle."""

    def init(self, sid: str, time_resolution: float = 1.0, scenario: Any = None, feedback: bool = False) -> Any:
        self._feedback = feedback
        self._units: list[_Unit] = []
        self._time = -1
        return self.declare(scenario, _MODELS, hybrid=feedback)

    def make(self, model: str, **params: Any) -> tuple[str, Any]:
        battery = self.case.battery(params.get("name"))
        self._units.append(_Unit(battery, self.case.timeline.step_hours))
        return str(battery.name), self._units[-1]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        for eid, attrs in inputs.items():
            self.entity(eid).inputs |= latest(attrs)
        if time != self._time:
            self._begin_step(time)
        else:
            self._answer()
        return time + 1

    def _begin_step(self, time: int) -> None:
        for unit in self._units:
            if self._time >= 0:
                unit.model.advance(unit.applied.p_kw)
            # A controller that needs measurements has none yet: its last set-point is the first try.
            waits = self._feedback and unit.controller.feedback
            unit.applied = SetPoint(*unit.model.limit(*unit.applied)) if waits else unit.decide()
            unit.sending = unit.settled = True
        self._time, self._settling = time, Settling()

    def _answer(self) -> None:
        units = [unit for unit in self._units if unit.controller.feedback]
        scale = np.array([[unit.model.kva] for unit in units])
        applied, wanted = (np.array([unit.applied for unit in units]), np.array([unit.decide() for unit in units]))
        following = self._settling.following(applied / scale, wanted / scale)
        for unit in self._units:
            unit.sending = following is not None
        for index, unit in enumerate(units):
            unit.settled = not self._settling.open[index]
            if following is not None:
                unit.applied = SetPoint(*unit.model.limit(*(following * scale)[index].tolist()))
