"""The steps of a run, and what each stands for in a year."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from cosim_adapters.arrays import Floats, Ints

HOURS_PER_YEAR = 8760


@dataclass(frozen=True, eq=False)
class Timeline:
    times: pd.DatetimeIndex
    """The start of each step."""
    step_hours: float
    annual_hours: Floats
    """The hours of a year that each step stands for."""
    periods: tuple[slice, ...]
    """Stretches of consecutive steps. A planned battery ends each with the energy that it began with."""

    @classmethod
    def regular(cls, start: pd.Timestamp, step_minutes: float, steps: int) -> "Timeline":
        times = start + pd.to_timedelta(np.round(np.arange(steps) * step_minutes * 60e6), unit="us")
        return cls(times, step_minutes / 60, np.full(steps, HOURS_PER_YEAR / steps), (slice(0, steps),))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def steps_per_day(self) -> int:
        return max(round(24 / self.step_hours), 1)

    @cached_property
    def days(self) -> list[slice]:
        """Stretches of 24 hours from the start of each period."""
        starts = [step for period in self.periods for step in range(period.start, period.stop, self.steps_per_day)]
        return [slice(first, last) for first, last in pairwise([*starts, len(self)])]

    def day_mean(self, values: Floats) -> Floats:
        """From [candidate, step, ...], the mean of each step's day, in the same shape."""
        starts, lengths = np.array([(day.start, day.stop - day.start) for day in self.days]).T
        means = np.add.reduceat(values, starts, axis=1) / lengths.reshape(-1, *[1] * (values.ndim - 2))
        return means.repeat(lengths, axis=1)

    def mean(self, values: Floats) -> Floats:
        """Of [candidate, step] over the year."""
        return values @ self.annual_hours / self.annual_hours.sum()

    @cached_property
    def clock_hours(self) -> Floats:
        """The local clock at the start of each step, in hours from 1 January of the first year."""
        local = self.times.tz_localize(None)
        return np.asarray((local - pd.Timestamp(local[0].year, 1, 1)) / pd.Timedelta(hours=1), dtype=float)

    def at(self, steps: Ints) -> "Timeline":
        """Some consecutive steps, which keep their weights."""
        return Timeline(self.times[steps], self.step_hours, self.annual_hours[steps], (slice(0, len(steps)),))

    def label(self, step: int) -> str:
        return self.times[step].isoformat()
