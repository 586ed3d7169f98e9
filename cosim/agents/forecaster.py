"""The forecaster: it sends the optimizer agent the scenario's series over its horizon."""

from itertools import pairwise
from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model
from cosim.scenario.forecasts import Forecaster, horizons
from cosim.scenario.schema.controllers import Optimal


class ForecastSimulator(Agent):
    """Puts out `forecast`: by profile name, a value for each step from the present one."""

    def init(self, sid: str, time_resolution: float = 1.0, scenario: Any = None) -> Any:
        """Load `scenario`, and declare the model."""
        model = Model(outputs={"forecast": lambda simulator: simulator._series})
        meta = self._declare(scenario, time_resolution, {"Forecast": model})
        settings = self._case.scenario.optimal or Optimal()
        self._forecaster = Forecaster(self._case, settings)
        self._horizons = horizons(self._case, settings)
        self._following = dict(pairwise([*self._horizons, len(self._case.timeline)]))
        """For each step at which the optimiser runs, the next."""
        return meta

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        return "0", self

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Forecast up to the horizon's end, and sleep until the optimiser runs again."""
        step = self._step_at(time)
        series = self._forecaster.series(np.arange(step, self._horizons[step]))
        self._series = {name: values.tolist() for name, values in series.items()}
        return self._following[step] * self._ticks
