"""What a co-simulation produced."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim.scenario.case import Case
from cosim.storage.battery import BatteryModel
from cosim.storage.plans import Plans
from cosim_adapters.history import History
from cosim_adapters.results import FlowLog

_STATES = ("p_kw", "q_kvar", "soc", "clipped", "unsettled")


class Recording:
    def __init__(self, case: Case) -> None:
        self.case, self.history, self.steps_done = case, History(), 0
        self._log = FlowLog(1, len(case.timeline))
        self.batteries = {name: np.zeros((len(case.scenario.battery), len(case.timeline))) for name in _STATES}
        """Each is [battery, step]."""

    def put(self, step: int, reading: Mapping[str, Any], states: Sequence[Mapping[str, float]]) -> None:
        self._log.put(0, step, reading)
        for battery, state in enumerate(states):
            for name, value in state.items():
                self.batteries[name][battery, step] = value
        self.steps_done = step + 1

    @cached_property
    def outcome(self) -> Outcome:
        """Of a run that has finished."""
        case, batteries = self.case, self.case.scenario.battery
        models = [BatteryModel(battery, case.timeline.step_hours) for battery in batteries]
        ports = [case.network.port(battery.bus, battery.phases) for battery in batteries]
        plans = Plans.idle(ports, [model.cells for model in models], range(len(ports)), len(case.timeline))
        plans.p_kw[0], plans.q_kvar[0] = self.batteries["p_kw"], self.batteries["q_kvar"]
        for k, (battery, model) in enumerate(zip(batteries, models, strict=True)):
            plans.kw[0, k], plans.kwh[0, k] = max(battery.kw, model.kva), battery.kwh
            plans.start_kwh[0, k] = battery.kwh * np.append(model.soc, self.batteries["soc"][k, :-1])
        return Outcome(case, plans, self._log.result())

    def without_change(self, case: Case) -> "Recording":
        """The same run, as one of a case that differs only in settings that do not affect it."""
        same = copy(self)
        same.case = case
        return same

    def warnings(self) -> list[str]:
        def when(steps: Any) -> str:
            return f"in {len(steps)} of {len(self.case.timeline)} steps, first at {self.case.timeline.label(steps[0])}"

        found = []
        if self.history.unsettled:
            found.append(
                f"The feeder's regulators or capacitors kept hunting {when(self.history.unsettled)}. "
                "Those steps show their last move. Widen their bands."
            )
        for k, battery in enumerate(self.case.scenario.battery):
            if len(steps := np.flatnonzero(self.batteries["clipped"][k])):
                found.append(f"Battery {battery.name} was asked for more than its limits allow {when(steps)}.")
            if len(steps := np.flatnonzero(self.batteries["unsettled"][k])):
                found.append(
                    f"The controller of {battery.name} did not settle {when(steps)}. Those steps show its last try."
                )
        return found
