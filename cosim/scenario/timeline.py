"""The steps of a run, and what each stands for in a year."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from cosim_adapters.arrays import Floats, Ints

HOURS_PER_YEAR = 8760


@dataclass(frozen=True)
class Period:
    """A stretch of consecutive steps. A planned battery ends it with the energy that it began with."""

    start: int
    stop: int
    year: int | None = None
    """Of the project, from 0. It stands for the years around it too. None if all years are alike."""
    weight: float = 1.0
    """That year's share of the project's discounted running costs."""
    price_factor: float = 1.0
    """On the tariff, as the discounted mean over the years that it stands for."""
    capacity: float = 1.0
    """The share of their capacity that the planned cells have left."""

    @property
    def steps(self) -> slice:
        return slice(self.start, self.stop)

    def __len__(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True, eq=False)
class Timeline:
    """The start times of a run's steps, and their weights."""

    times: pd.DatetimeIndex
    """The start of each step."""
    step_hours: float
    annual_hours: Floats
    """The hours of a year that each step stands for."""
    periods: tuple[Period, ...]
    whole: "Timeline | None" = None
    """If these are some steps of a run, or its typical days: that run."""
    stand_ins: Ints | None = None
    """With `whole`: see `step_of`."""

    @classmethod
    def regular(cls, start: pd.Timestamp, step_minutes: float, steps: int) -> "Timeline":
        """So many steps of equal length, which together stand for a year."""
        times = start + pd.to_timedelta(np.round(np.arange(steps) * step_minutes * 60e6), unit="us")
        return cls._standing_for_a_year(times, step_minutes / 60)

    @classmethod
    def _standing_for_a_year(cls, times: pd.DatetimeIndex, step_hours: float) -> "Timeline":
        steps = len(times)
        return cls(times, step_hours, np.full(steps, HOURS_PER_YEAR / steps), periods=(Period(0, steps),))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def run(self) -> "Timeline":
        """The whole run that these steps belong to, or stand for."""
        return self if self.whole is None else self.whole

    @property
    def step_of(self) -> Ints:
        """For each step of the whole run, the step here that it is or that stands for it, or else −1."""
        return np.arange(len(self)) if self.stand_ins is None else self.stand_ins

    def from_run(self, values: Floats) -> Floats:
        """From [..., step of the whole run] to [..., step here], as the mean of the steps that each stands for."""
        if self.whole is None:
            return values
        known = np.flatnonzero(self.step_of >= 0)
        sums = np.zeros((len(self), *values.shape[:-1]))
        np.add.at(sums, self.step_of[known], values.T[known])
        return sums.T / np.bincount(self.step_of[known], minlength=len(self))

    def repeated_for(self, years: Sequence[Period]) -> "Timeline":
        """This run once for each of `years`, on the same calendar, and weighted by them."""
        annual_hours = np.concatenate([year.weight * self.annual_hours for year in years])
        times = self.times[np.tile(np.arange(len(self)), len(years))]
        return Timeline(times, self.step_hours, annual_hours, periods=tuple(years))

    @property
    def has_years(self) -> bool:
        """Whether each period is a year of the project."""
        return self.periods[0].year is not None

    @cached_property
    def single_year(self) -> "Timeline":
        """Any one of the run's years, as a run of its own at the prices of year 0."""
        if not self.has_years:
            return self
        return self._standing_for_a_year(self.times[self.periods[0].steps], self.step_hours)

    def year_of(self, step: int) -> int | None:
        """The year of the project that a step lies in. None if all years are alike."""
        return next(period.year for period in self.periods if step < period.stop)

    def by_period(self, figure: Callable[[Period], float]) -> Floats:
        """By step, a figure of the period that it lies in within the whole run."""
        periods = self.run.periods
        if len(periods) == 1:
            return np.full(len(self), float(figure(periods[0])))
        figures = np.array([figure(period) for period in periods], float)
        return self.from_run(figures.repeat([len(period) for period in periods]))

    @cached_property
    def capacity(self) -> Floats:
        """By step, the share of their capacity that the planned cells have left."""
        return self.by_period(lambda period: period.capacity)

    @cached_property
    def tariff_hours(self) -> Floats:
        """`annual_hours`, with the rise of the tariff in them."""
        return self.annual_hours * self.by_period(lambda period: period.price_factor)

    @cached_property
    def run_hours(self) -> Floats:
        """The hours of the whole run that each step stands for. On typical days, that is more than its own length."""
        return self.step_hours * np.bincount(self.step_of[self.step_of >= 0], minlength=len(self)).astype(float)

    @property
    def hours(self) -> float:
        return len(self) * self.step_hours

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

    def repeated(self, values: Sequence[float]) -> Floats:
        """Values for each step, or for the steps of the first day, which then repeat by the local clock."""
        if len(values) == self.steps_per_day < len(self):
            steps = np.rint((self.clock_hours - self.clock_hours[0]) / self.step_hours).astype(int)
            return np.array(values, dtype=float)[steps % len(values)]
        return np.resize(np.array(values, dtype=float), len(self))

    def mean(self, values: Floats) -> Floats:
        """The mean of [candidate, step] values over the year."""
        return values @ self.annual_hours / self.annual_hours.sum()

    @cached_property
    def clock_hours(self) -> Floats:
        """The local clock at the start of each step, in hours from 1 January of the first year."""
        local = self.times.tz_localize(None)
        return np.asarray((local - pd.Timestamp(local[0].year, 1, 1)) / pd.Timedelta(hours=1), dtype=float)

    @cached_property
    def months(self) -> Ints:
        """The calendar month of each step on the local clock, counted from 0 for January of the first year."""
        return np.asarray(12 * (self.times.year - self.times[0].year) + self.times.month - 1, dtype=np.int64)

    @cached_property
    def week_hours(self) -> Floats:
        """The local clock at the start of each step, in hours from the Monday before."""
        return (self.clock_hours + 24 * pd.Timestamp(self.times[0].year, 1, 1).dayofweek) % 168

    def intervals(self, minutes: float | None) -> Ints:
        """By step, the number of the interval on the local clock that it starts in. Without `minutes`, its own."""
        if not minutes:
            return np.arange(len(self))
        slot = np.floor(60 * self.clock_hours / minutes + 1e-6)
        is_first = (np.diff(slot) != 0) | (np.diff(self.clock_hours) <= 0)  # a clock that is set back starts another
        return np.append(0, np.cumsum(is_first))

    def at(self, steps: Ints) -> "Timeline":
        """Some steps in their order, which keep their weights. All the steps keep their periods too."""
        if len(steps) == len(self):
            return self
        position = np.full(len(self) + 1, -1)
        position[steps] = np.arange(len(steps))
        return Timeline(
            times=self.times[steps],
            step_hours=self.step_hours,
            annual_hours=self.annual_hours[steps],
            periods=(Period(0, len(steps)),),
            whole=self.run,
            stand_ins=position[self.step_of],
        )

    def label(self, step: int) -> str:
        return self.times[step].isoformat()
