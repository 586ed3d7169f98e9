"""Demand charges: a price on the highest metered power of each billing month or year."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.scenario.billing_months import BillingMonths, months_per_hour
from cosim.scenario.case import Case
from cosim.scenario.costs.energy import Peak
from cosim.scenario.schema.calendar import Holidays
from cosim.scenario.timeline import HOURS_PER_YEAR, Timeline
from cosim_adapters.arrays import Bools, Floats, Ints

_LONGEST_YEAR_HOURS = 366 * 24 + 1
"""A run of up to a leap year, with an hour more for a clock change, is a single billing year."""


class DemandTier(NamedTuple):
    """What a kW of billed demand costs more, or less, above a threshold."""

    above_kw: float
    further_per_kw: Floats
    """For each period."""


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """Billing periods, each with its steps and its price. A period in which the feeder only exports pays nothing."""

    steps: tuple[Ints, ...]
    """For each period, the steps whose power counts."""
    per_kw: Floats
    """For each period, the annual cost of a kW of billed demand, below any tier."""
    ratchet: Floats
    """[period, period]: the first is billed for at least this share of the second's peak. The diagonal is 1."""
    reached_kw: Floats
    """For each period, a peak that is paid for in any case."""
    years: float
    """What the run covers, in years of twelve months. An annual cost times this is what the run itself pays."""
    edges: Ints
    """Among the steps of the whole run, where each period starts, and where the last one ends."""
    tiers: tuple[DemandTier, ...] = ()
    interval: Ints | None = None
    """By step, the interval over which its power is averaged. None if each step counts by itself."""

    @property
    def is_billed(self) -> Bools:
        """By period."""
        return np.any([self.per_kw, *(tier.further_per_kw for tier in self.tiers)], axis=0)

    def weighted(self, weight: float) -> "DemandCharge":
        """With all its prices multiplied."""
        tiers = tuple(tier._replace(further_per_kw=weight * tier.further_per_kw) for tier in self.tiers)
        return replace(self, per_kw=weight * self.per_kw, tiers=tiers)

    def averaged(self, values: Floats) -> Floats:
        """From [..., step], the mean of each step's interval in the same shape."""
        if self.interval is None:
            return values
        _, starts, lengths = np.unique(self.interval, return_index=True, return_counts=True)
        return (np.add.reduceat(values, starts, axis=-1) / lengths).repeat(lengths, axis=-1)

    def peaks_kw(self, metered_kw: Floats) -> Floats:
        """From [candidate, step] to [candidate, period]."""
        metered_kw = self.averaged(metered_kw)
        periods = zip(self.steps, self.reached_kw, strict=True)
        return np.column_stack([metered_kw[:, steps].max(axis=1, initial=reached) for steps, reached in periods])

    def billed_kw(self, metered_kw: Floats) -> Floats:
        """Likewise, with the ratchet."""
        return self._ratcheted(self.peaks_kw(metered_kw))

    def _ratcheted(self, peaks_kw: Floats) -> Floats:
        return (peaks_kw[:, None] * self.ratchet).max(axis=2)

    def marginal_per_kw(self, billed_kw: float) -> Floats:
        """By period, the price of a further kW."""
        return self.per_kw + sum(tier.further_per_kw for tier in self.tiers if billed_kw > tier.above_kw)

    def by_period(self, metered_kw: Floats) -> Floats:
        """[candidate, period]: what each adds to the annual cost."""
        return self.for_peaks(self.peaks_kw(metered_kw))

    def for_peaks(self, peaks_kw: Floats) -> Floats:
        """Likewise, from the peaks [candidate, period]."""
        billed_kw = self._ratcheted(peaks_kw)
        in_tiers = (np.maximum(billed_kw - tier.above_kw, 0) * tier.further_per_kw for tier in self.tiers)
        return sum(in_tiers, billed_kw * self.per_kw)

    def annual(self, metered_kw: Floats) -> Floats:
        """From [candidate, step] to each candidate's annual cost."""
        return self.by_period(metered_kw).sum(axis=1)

    def month_shares(self, months: BillingMonths) -> Floats:
        """[period, month]: each period's cost is spread evenly over its steps."""
        spans = [months.of_step[start:stop] for start, stop in pairwise(self.edges)]
        return np.array([np.bincount(span, minlength=len(months.times)) / len(span) for span in spans])


def demand_charges(cost: Peak, case: Case, is_reactive: bool = False) -> list[DemandCharge]:
    """The yearly and the monthly charge of each planned year, on a case's steps. One without a price is left out.

    The peaks of `Case.metered_so_far_kw` are paid for in any case, unless the charge `is_reactive`.
    """
    timeline = case.timeline
    interval = _intervals(cost, timeline)
    charges = []
    for charge in _on_whole_run(cost.model_dump_json(), timeline.run, case.holidays):
        if case.metered_so_far_kw is not None and not is_reactive:
            charge = replace(charge, reached_kw=charge.peaks_kw(case.metered_so_far_kw[None])[0])
        if timeline.run is not timeline:
            here = (timeline.step_of[steps] for steps in charge.steps)
            charge = replace(charge, steps=tuple(np.unique(steps[steps >= 0]) for steps in here), interval=interval)
        charges.append(charge)
    return charges


def _intervals(cost: Peak, timeline: Timeline) -> Ints | None:
    is_averaged = cost.interval_minutes and cost.interval_minutes > 60 * timeline.step_hours * (1 + 1e-9)
    return timeline.intervals(cost.interval_minutes) if is_averaged else None


@lru_cache(64)
def _on_whole_run(settings: str, run: Timeline, holidays: Holidays) -> list[DemandCharge]:
    """The settings come as JSON, to be a key of the cache."""
    cost = Peak.model_validate_json(settings)
    interval = _intervals(cost, run)
    if run.has_years:
        return [
            replace(
                charge.weighted(year.weight * year.price_factor),
                steps=tuple(steps + year.start for steps in charge.steps),
                edges=charge.edges + year.start,
                interval=interval,
            )
            for year in run.periods
            for charge in _on_whole_run(settings, run.single_year, holidays)
        ]
    counts = cost.counts(run, holidays)
    charges = []
    if cost.per_kw_year:
        step_years = np.full(len(run), run.step_hours / HOURS_PER_YEAR)
        charges.append(_at_unit_price(_billing_years(run), step_years, counts).weighted(cost.per_kw_year))
    if cost.per_kw_month or cost.tier:
        charges.append(_monthly(cost, run, counts, holidays))
    return [replace(charge, interval=interval) for charge in charges]


def _monthly(cost: Peak, run: Timeline, counts: Bools, holidays: Holidays) -> DemandCharge:
    month = run.months - run.months[0]
    unit = _at_unit_price(month, months_per_hour(run) * run.step_hours / 12, counts).weighted(12)
    prices = [cost.per_kw_month, *(tier.per_kw_month for tier in cost.tier)]
    tiers = tuple(
        DemandTier(tier.above_kw, further * unit.per_kw)
        for tier, further in zip(cost.tier, np.diff(prices), strict=True)
    )
    charge = replace(unit, per_kw=cost.per_kw_month * unit.per_kw, tiers=tiers)
    if not cost.ratchet:
        return charge

    # A ratchet looks back on the same hours of all months. The run repeats, so its first look back on its last.
    periods = np.arange(len(unit.steps))
    in_any_month = cost.in_every_month().counts(run, holidays)
    steps = tuple(
        own if len(own) else np.flatnonzero(in_any_month & (month == each)) for each, own in enumerate(unit.steps)
    )
    is_remembered = np.isin((run.months[0] + periods) % 12 + 1, cost.ratchet_from_months or range(1, 13))
    periods_back = np.subtract.outer(periods, periods) % len(periods)
    floors = np.where((periods_back <= cost.ratchet_months) & is_remembered, cost.ratchet, 0.0)
    np.fill_diagonal(floors, 1.0)
    return replace(charge, steps=steps, ratchet=floors)


def _billing_years(run: Timeline) -> Ints:
    """By step, its year, counted from the start of the run."""
    if run.hours <= _LONGEST_YEAR_HOURS:
        return np.zeros(len(run), np.int64)
    local = run.times.tz_localize(None)
    whole_years = int(run.hours // HOURS_PER_YEAR)
    anniversaries = [local[0] + pd.DateOffset(years=years) for years in range(1, whole_years + 1)]
    return pd.DatetimeIndex(anniversaries).searchsorted(local, "right")


def _at_unit_price(period: Ints, step_years: Floats, counts: Bools) -> DemandCharge:
    """The run stands for a year, so each period pays its share of an annual price of 1.

    Args:
        period: By step, its billing period.
        step_years: By step, its length in years.
        counts: By step, whether its power counts.
    """
    share = np.bincount(period, step_years) / step_years.sum()
    steps = tuple(np.flatnonzero(counts & (period == index)) for index in range(len(share)))
    is_billed = np.array([len(counted) > 0 for counted in steps])
    return DemandCharge(
        steps=steps,
        per_kw=np.where(is_billed, share, 0.0),
        ratchet=np.eye(len(share)),
        reached_kw=np.zeros(len(share)),
        years=float(step_years.sum()),
        edges=np.searchsorted(period, np.arange(len(share) + 1)),
    )
