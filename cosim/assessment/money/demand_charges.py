"""Demand charges: a price on the highest metered power of each billing month or year."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from cosim.scenario.costs.energy import Peak
from cosim.scenario.schema.calendar import shares
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Bools, Floats, Ints

_HOURS_PER_YEAR = 8760
_LONGEST_YEAR_HOURS = 366 * 24 + 1
"""A run of up to a leap year, with an hour more for a clock change, is a single billing year."""
_LEAST_SHARE = 1e-6
"""A step counts if more than this share of it lies within the charge's hours."""


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """Billing periods, each with its steps and its price. A period in which the feeder only exports pays nothing."""

    steps: tuple[Ints, ...]
    """For each period, the steps whose power counts."""
    per_kw: Floats
    """For each period, the annual cost of a kW of billed demand."""
    ratchet: Floats
    """[period, period]: the first is billed for at least this share of the second's peak. The diagonal is 1."""
    reached_kw: Floats
    """For each period, a peak that is paid for in any case."""
    years: float
    """What the run covers, in years of twelve months. An annual cost times this is what the run itself pays."""

    def peaks_kw(self, metered_kw: Floats) -> Floats:
        """From [candidate, step] to [candidate, period]."""
        periods = zip(self.steps, self.reached_kw, strict=True)
        return np.column_stack([metered_kw[:, steps].max(axis=1, initial=reached) for steps, reached in periods])

    def by_period(self, metered_kw: Floats) -> Floats:
        """[candidate, period]: what each adds to the annual cost."""
        return (self.peaks_kw(metered_kw)[:, None] * self.ratchet).max(axis=2) * self.per_kw

    def annual(self, metered_kw: Floats) -> Floats:
        """From [candidate, step] to each candidate's annual cost."""
        return self.by_period(metered_kw).sum(axis=1)


def demand_charges(cost: Peak, timeline: Timeline, metered_so_far_kw: Floats | None) -> list[DemandCharge]:
    """The yearly and the monthly charge on some steps of a run. One without a price is left out.

    Args:
        cost: The tariff.
        timeline: The whole run, or some of its steps.
        metered_so_far_kw: By step of the whole run. Its peaks are paid for in any case.
    """
    charges = []
    for charge in _on_whole_run(cost.model_dump_json(), timeline.run):
        if metered_so_far_kw is not None:
            charge = replace(charge, reached_kw=charge.peaks_kw(metered_so_far_kw[None])[0])
        if timeline.run is not timeline:
            here = (timeline.step_of[steps] for steps in charge.steps)
            charge = replace(charge, steps=tuple(np.unique(steps[steps >= 0]) for steps in here))
        charges.append(charge)
    return charges


@lru_cache(16)
def _on_whole_run(settings: str, run: Timeline) -> list[DemandCharge]:
    """The settings come as JSON, to be a key of the cache."""
    if run.has_years:
        return [
            replace(
                charge,
                steps=tuple(steps + year.start for steps in charge.steps),
                per_kw=charge.per_kw * year.weight * year.price_factor,
            )
            for year in run.periods
            for charge in _on_whole_run(settings, run.single_year)
        ]
    cost = Peak.model_validate_json(settings)
    counts = shares([cost], run)[0] > _LEAST_SHARE
    charges = []
    if cost.per_kw_year:
        step_years = np.full(len(run), run.step_hours / _HOURS_PER_YEAR)
        charges.append(_charge(_billing_years(run), step_years, counts, per_kw=cost.per_kw_year))
    if cost.per_kw_month:
        month = run.months - run.months[0]
        step_years = _months_per_hour(run, month) * run.step_hours / 12
        per_kw = 12 * cost.per_kw_month
        charges.append(
            _charge(month, step_years, counts, per_kw=per_kw, ratchet=cost.ratchet, memory=cost.ratchet_months)
        )
    return charges


def _billing_years(run: Timeline) -> Ints:
    """By step, its year, counted from the start of the run."""
    if run.hours <= _LONGEST_YEAR_HOURS:
        return np.zeros(len(run), np.int64)
    local = run.times.tz_localize(None)
    whole_years = int(run.hours // _HOURS_PER_YEAR)
    anniversaries = [local[0] + pd.DateOffset(years=years) for years in range(1, whole_years + 1)]
    return pd.DatetimeIndex(anniversaries).searchsorted(local, "right")


def _months_per_hour(run: Timeline, month: Ints) -> Floats:
    """By step, the share of its `month` that an hour is."""
    local = run.times.tz_localize(None)
    if not run.times.tz:
        return 1 / (24 * local.days_in_month.to_numpy())
    # A month with a clock change has an hour more or less.
    starts = pd.date_range(local[0].replace(day=1).normalize(), periods=month.max() + 2, freq="MS")
    starts = starts.tz_localize(run.times.tz, ambiguous=np.ones(len(starts), bool), nonexistent="shift_forward")
    return 3600 / (starts[1:] - starts[:-1]).total_seconds().to_numpy()[month]


def _charge(
    period: Ints, step_years: Floats, counts: Bools, per_kw: float, ratchet: float = 0.0, memory: int = 0
) -> DemandCharge:
    """The run stands for a year, so each period pays its share of the annual price.

    Args:
        period: By step, its billing period.
        step_years: By step, its length in years.
        counts: By step, whether its power counts.
        per_kw: The price for a year.
        ratchet: A period is billed for at least this share of the peaks of the `memory` periods before it.
        memory: The run repeats, so its first periods look back on its last.
    """
    share = np.bincount(period, step_years) / step_years.sum()
    periods = np.arange(len(share))
    steps = tuple(np.flatnonzero(counts & (period == index)) for index in periods)
    is_billed = np.array([len(counted) > 0 for counted in steps])
    periods_back = np.subtract.outer(periods, periods) % len(periods)
    floors = np.where(periods_back <= memory, ratchet, 0.0)
    np.fill_diagonal(floors, 1.0)
    return DemandCharge(
        steps=steps,
        per_kw=np.where(is_billed, per_kw * share, 0.0),
        ratchet=floors,
        reached_kw=np.zeros(len(periods)),
        years=float(step_years.sum()),
    )
