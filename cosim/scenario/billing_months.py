"""The calendar months of a run, each of which is billed as if the run covered all of it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats, Ints


class BillingMonths(NamedTuple):
    """Those of each planned year follow those of the year before. Arrays are by month, unless they say otherwise."""

    of_step: Ints
    """By step of the whole run."""
    year: Ints
    """Its place among the planned years."""
    times: Floats
    """How often its bill counts in the annual cost. That is 1 for each month of a whole year."""
    energy_times: Floats
    """The same for what goes by its hours. A February that stands for a year counts 12 times, and its hours 13."""
    coverage: Floats
    """The share of it that the run has."""
    step_hours: Floats
    """The hours of a whole month that each of its steps stands for."""
    days: Floats
    steps_here: sparse.csr_array
    """[month, step]: for how many of the month's steps each step of a timeline stands."""

    def sums(self, values: Floats) -> Floats:
        """From [candidate, step] to [candidate, month], where each step of the run counts once."""
        return np.asarray(self.steps_here @ values.T).T

    @property
    def has_every_step(self) -> bool:
        """False for some days or a stretch of a run. Typical days stand for every step."""
        return bool(self.steps_here.sum() == len(self.of_step))

    def billed(self, annual: Floats) -> Floats:
        """From annual costs by [candidate, step], to what each whole month pays of them."""
        return self.sums(annual / np.maximum(self.steps_here.sum(axis=0), 1)) / self.energy_times

    def spread(self, monthly: Floats) -> Floats:
        """From what each whole month pays, to what a run of one year pays in each step."""
        return (monthly * self.coverage / np.bincount(self.of_step))[self.of_step]


@lru_cache(16)
def billing_months(timeline: Timeline) -> BillingMonths:
    """Of the whole run that a timeline belongs to."""
    run = timeline.run
    year = run.single_year
    month = year.months - year.months[0]
    coverage = np.bincount(month, months_per_hour(year) * year.step_hours)
    times = 12 * coverage / coverage.sum()
    annual_hours = np.bincount(month, year.annual_hours)
    weights = [period.weight * period.price_factor for period in run.periods] if run.has_years else [1.0]
    of_step = np.concatenate([month + place * len(times) for place in range(len(weights))])
    known = np.flatnonzero(timeline.step_of >= 0)
    shape = (len(weights) * len(times), len(timeline))
    return BillingMonths(
        of_step=of_step,
        year=np.arange(len(weights)).repeat(len(times)),
        times=np.outer(weights, times).ravel(),
        energy_times=np.outer(weights, annual_hours * coverage / np.bincount(month) / year.step_hours).ravel(),
        coverage=np.tile(coverage, len(weights)),
        step_hours=np.tile(year.step_hours / coverage, len(weights)),
        days=np.tile(np.rint(np.bincount(month) * year.step_hours / coverage / 24), len(weights)),
        steps_here=sparse.csr_array((np.ones(len(known)), (of_step[known], timeline.step_of[known])), shape),
    )


def months_per_hour(run: Timeline) -> Floats:
    """By step, the share of its month that an hour is."""
    local = run.times.tz_localize(None)
    if not run.times.tz:
        return 1 / (24 * local.days_in_month.to_numpy())
    # A month with a clock change has an hour more or less.
    month = run.months - run.months[0]
    starts = pd.date_range(local[0].replace(day=1).normalize(), periods=month.max() + 2, freq="MS")
    starts = starts.tz_localize(run.times.tz, ambiguous=np.ones(len(starts), bool), nonexistent="shift_forward")
    return 3600 / (starts[1:] - starts[:-1]).total_seconds().to_numpy()[month]
