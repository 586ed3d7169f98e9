"""Forecasts of a case's series."""

from collections.abc import Iterable
from zlib import crc32

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.schema.controllers import Forecasting, Optimal
from cosim_adapters.arrays import Floats, Ints


class Forecaster:
    """Makes a case's forecasts, of one kind."""

    def __init__(self, case: Case, settings: Forecasting) -> None:
        self._case, self.perfect = case, settings.forecast in ("perfect", "measured")
        default = 0.1 if settings.forecast == "noise" else 0.0
        self._noise = default if settings.forecast_noise is None else settings.forecast_noise

    def basis(self, steps: Ints) -> Ints:
        """The steps whose values stand in for `steps`, seen from the start of the first of them.

        For persistence that is the same time on the last day seen. On the first day it is the last step
        seen, and at the very start the present.
        """
        if self.perfect:
            return steps
        now, day = steps[0], self._case.timeline.steps_per_day
        earlier = steps - day * ((steps - now) // day + 1)
        return np.where(earlier >= 0, earlier, max(now - 1, 0))

    def series(self, steps: Ints, names: Iterable[str] | None = None) -> dict[str, Floats]:
        """Forecast some profiles, or all, for `steps`, as seen from the first of them."""
        basis, found = self.basis(steps), {}
        for name in self._case.series if names is None else names:
            found[name] = self._case.series[name][basis]
            if self._noise:
                rng = np.random.default_rng([self._case.scenario.seed, crc32(name.encode()), int(steps[0])])
                found[name] = found[name] * np.maximum(1 + self._noise * rng.standard_normal(len(steps)), 0)
        return found


def horizons(case: Case, settings: Optimal, by_day: bool = False) -> dict[int, int]:
    """The steps at which the optimiser runs, each with the step at which its horizon ends.

    With `by_day`, it keeps to a day at a time even if it could see the whole run.
    """
    timeline = case.timeline
    if settings.sees_whole_run and not by_day:
        return {0: len(timeline)}
    if settings.horizon_hours is None:
        every = settings.every_steps or timeline.steps_per_day
        return {step: day.stop for day in timeline.days for step in range(day.start, day.stop, every)}
    length = max(round(settings.horizon_hours / timeline.step_hours), 1)
    every = min(settings.every_steps or 1, length)
    return {step: min(step + length, len(timeline)) for step in range(0, len(timeline), every)}
