"""Demand charges: a price on the highest metered power of each billing month or year."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from cosim.scenario.costs.energy import Peak
from cosim.scenario.schema.calendar import shares
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Bools, Floats, Ints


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
        return self.by_period(metered_kw).sum(axis=1)


def demand_charges(cost: Peak, timeline: Timeline, metered_so_far_kw: Floats | None) -> list[DemandCharge]:
    """The yearly and the monthly charge on some steps of a run, given the run's metered power so far."""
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
    counts, charges = shares([cost], run)[0] > 1e-6, []
    local = run.times.tz_localize(None)
    if cost.per_kw_year:
        # Years count from the start of the run. One of up to 366 days is a single year.
        anniversaries = [local[0] + pd.DateOffset(years=n) for n in range(1, int(run.hours // 8760) + 1)]
        year = pd.DatetimeIndex(anniversaries).searchsorted(local, "right") * (run.hours > 366 * 24 + 1)
        charges.append(_charge(year, np.full(len(run), run.step_hours / 8760), counts, cost.per_kw_year, 0.0, 0))
    if cost.per_kw_month:
        month, weights = run.months - run.months[0], 1 / (24 * local.days_in_month.to_numpy())
        if run.times.tz:  # a month with a clock change has an hour more or less
            starts = pd.date_range(local[0].replace(day=1).normalize(), periods=month.max() + 2, freq="MS")
            starts = starts.tz_localize(run.times.tz, ambiguous=np.ones(len(starts), bool), nonexistent="shift_forward")
            weights = 3600 / (starts[1:] - starts[:-1]).total_seconds().to_numpy()[month]
        weights = weights * run.step_hours / 12
        charges.append(_charge(month, weights, counts, 12 * cost.per_kw_month, cost.ratchet, cost.ratchet_months))
    return charges


def _charge(period: Ints, weights: Floats, counts: Bools, per_kw: float, ratchet: float, memory: int) -> DemandCharge:
    """The run stands for a year, so each period pays its share of `per_kw`: that of its steps' `weights`, in years.

    The run repeats, so the ratchet of its first periods looks back on its last.
    """
    share = np.bincount(period, weights) / weights.sum()
    steps = tuple(np.flatnonzero(counts & (period == index)) for index in range(len(share)))
    apart = np.subtract.outer(np.arange(len(share)), np.arange(len(share))) % len(share)
    billed = np.array([len(counted) > 0 for counted in steps])
    floors = np.where(apart == 0, 1.0, ratchet * (apart <= memory))
    return DemandCharge(steps, per_kw * share * billed, floors, np.zeros(len(share)), float(weights.sum()))
