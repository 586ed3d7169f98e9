"""The forms of charge that go by a whole month: tiers of energy, reactive power, and a minimum bill."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.assessment.money.charges import Charge
from cosim.assessment.money.demand_charges import DemandCharge, demand_charges
from cosim.assessment.outcome import Outcome
from cosim.scenario.billing_months import BillingMonths, billing_months
from cosim.scenario.case import Case
from cosim.scenario.costs.bill import Minimum, Reactive
from cosim.scenario.costs.energy import Peak
from cosim.scenario.schema.calendar import SplitWindow
from cosim.scenario.schema.tariff import TierBasis
from cosim_adapters.arrays import Bools, Floats

_NO_ENERGY_KWH = 1e-9
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class MonthlyCharge(Charge):
    """One whose cost is worked out by month."""

    is_convex_as_reward = False

    months: BillingMonths

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_month(outcome) @ self.months.times

    def billed_by_step(self, outcome: Outcome) -> Floats:
        return self.months.spread(self.by_month(outcome)[0])


class Threshold(NamedTuple):
    """Beyond it, a month's energy costs more or less."""

    kwh: Floats
    """By month."""
    kwh_per_kw: float
    """On top of that, for each kW of the month's billed demand."""
    further_per_kwh: Floats
    """By step."""


@dataclass(frozen=True, kw_only=True)
class TierCharge(MonthlyCharge):
    """Σ max(0, E − threshold) × the mean further price of the month's energy E, by month and threshold."""

    thresholds: tuple[Threshold, ...]
    nets_export: Bools
    """By step, whether export comes off the month's energy. It does where it earns the price of import."""
    unseen_kwh: Floats
    """By month, about how much is drawn in the steps that the case lacks."""
    demand: Sequence[DemandCharge]
    """For each planned year, if any threshold goes by the billed demand."""

    @classmethod
    def of(cls, case: Case) -> "TierCharge":
        """From the tiers of its tariff."""
        months = billing_months(case.timeline)
        kwh_per_unit: dict[TierBasis, Floats] = {
            "month": np.ones(len(months.days)),
            "day": months.days,
            "kw": 0 * months.days,
        }
        thresholds = tuple(
            Threshold(above * kwh_per_unit[per], above if per == "kw" else 0.0, further)
            for (above, per), further in case.tier_prices().items()
        )
        unseen_kw = np.where(case.timeline.step_of < 0, np.resize(case.usual_metered_kw, len(months.of_step)), 0.0)
        form = UnevenTierCharge if any(_varies(each.further_per_kwh, months) for each in thresholds) else TierCharge
        return form(
            months=months,
            thresholds=thresholds,
            nets_export=case.export_price() >= case.price(None),
            unseen_kwh=months.step_hours * np.bincount(months.of_step, np.maximum(unseen_kw, 0)),
            demand=demand_charges(_plain_peak(case), case) if any(each.kwh_per_kw for each in thresholds) else (),
        )

    def counted_kw(self, metered_kw: Floats) -> Floats:
        """[candidate, step]: what counts towards the month's energy."""
        return np.where(self.nets_export, metered_kw, np.maximum(metered_kw, 0))

    def energy_kwh(self, metered_kw: Floats) -> Floats:
        """[candidate, month]."""
        return self.months.sums(self.counted_kw(metered_kw)) * self.months.step_hours + self.unseen_kwh

    def beyond_kwh(self, threshold: Threshold, metered_kw: Floats) -> Floats:
        """[candidate, month]. It is negative below the threshold."""
        beyond_kwh = self.energy_kwh(metered_kw) - threshold.kwh
        if threshold.kwh_per_kw:
            beyond_kwh -= threshold.kwh_per_kw * np.hstack([charge.billed_kw(metered_kw) for charge in self.demand])
        return beyond_kwh

    def mean_price(self, threshold: Threshold, metered_kw: Floats) -> Floats:
        """[candidate, month]: the further price, weighted by what each step draws."""
        drawn_kw = np.maximum(metered_kw, 0)
        return self.months.sums(drawn_kw * threshold.further_per_kwh) / (self.months.sums(drawn_kw) + _NO_ENERGY_KWH)

    def by_month(self, outcome: Outcome) -> Floats:
        metered_kw = outcome.case.meter.kw(outcome.flow)
        costs = (
            np.maximum(self.beyond_kwh(each, metered_kw), 0) * self.mean_price(each, metered_kw)
            for each in self.thresholds
        )
        return sum(costs, np.zeros((len(metered_kw), len(self.months.times))))

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_month(outcome) @ self.months.energy_times


@dataclass(frozen=True, kw_only=True)
class UnevenTierCharge(TierCharge):
    """Its further prices differ within a month, so the cost is a product of two sums."""

    approximation = "has steps between tiers that differ by the time of day, so it was linearised around each plan"


def _varies(by_step: Floats, months: BillingMonths) -> bool:
    """Within any month."""
    sums, squares, counts = months.sums(np.array([by_step, by_step**2, np.ones(len(by_step))]))
    return bool((counts * squares - sums**2 > _ROUNDING * counts * squares).any())


def _plain_peak(case: Case) -> Peak:
    """The month's highest import, with the ratchet and the interval of the tariff's charge on that."""
    peaks = [cost for cost in case.scenario.costs.values() if isinstance(cost, Peak) and cost.weight]
    like = next((cost for cost in peaks if cost.has_all_hours and not cost.per_kw_year), Peak(per_kw_month=1.0))
    return like.in_every_month().model_copy(update={"per_kw_month": 1.0, "tier": [], "weight": 1.0})


@dataclass(frozen=True, kw_only=True)
class ReactiveCharge(MonthlyCharge):
    """On the kvar that are drawn beyond a share of the kW: by step, and on each month's highest."""

    free_kvar_per_kw: float
    per_kvar: Floats
    """By step, the annual cost of a kvar of excess."""
    demand: Sequence[DemandCharge]

    @classmethod
    def of(cls, cost: Reactive, case: Case) -> "ReactiveCharge":
        """On a case's steps."""
        window = cost.model_dump(include={*SplitWindow.model_fields, "interval_minutes"})
        peak = Peak(**window, per_kw_year=0.0, per_kw_month=cost.per_kvar_month)
        timeline = case.timeline
        in_window = timeline.from_run(cost.counts(timeline.run, case.holidays).astype(float))
        return cls(
            months=billing_months(timeline),
            free_kvar_per_kw=cost.free_kvar_per_kw,
            per_kvar=cost.per_kvarh * timeline.tariff_hours * in_window,
            demand=demand_charges(peak, case, is_reactive=True),
        )

    def excess_kvar(self, outcome: Outcome) -> Floats:
        """[candidate, step]. It is negative within what is free."""
        meter = outcome.case.meter
        return meter.kvar(outcome.flow) - self.free_kvar_per_kw * np.maximum(meter.kw(outcome.flow), 0)

    def annual(self, outcome: Outcome) -> Floats:
        excess_kvar = self.excess_kvar(outcome)
        return sum((charge.annual(excess_kvar) for charge in self.demand), np.maximum(excess_kvar, 0) @ self.per_kvar)

    def by_month(self, outcome: Outcome) -> Floats:
        months = self.months
        excess_kvar = self.excess_kvar(outcome)
        peaks = (charge.by_period(excess_kvar) @ charge.month_shares(months) / months.times for charge in self.demand)
        return sum(peaks, months.billed(self.per_kvar * np.maximum(excess_kvar, 0)))


@dataclass(frozen=True, kw_only=True)
class MinimumCharge(MonthlyCharge):
    """What tops the other terms of the bill up."""

    accrues = False

    others: Sequence[tuple[float, Charge]]
    """With the scenario's weights."""
    least: Floats | None
    """By month."""
    least_by_year: Floats | None
    """By planned year, as its part in the annual cost."""

    @classmethod
    def of(cls, cost: Minimum, case: Case, others: Sequence[tuple[float, Charge]]) -> "MinimumCharge":
        """Beside the `others`."""
        months = billing_months(case.timeline)
        least = cost.per_month + cost.per_day * months.days
        is_monthly = cost.per_month or cost.per_day or not cost.per_year
        by_year = cost.per_year * np.bincount(months.year, months.times) / 12
        return cls(
            months=months,
            others=others,
            least=least if is_monthly else None,
            least_by_year=by_year if cost.per_year else None,
        )

    def bills(self, outcome: Outcome) -> Floats:
        """[candidate, month], before it."""
        nothing = np.zeros((len(outcome.plans), len(self.months.times)))
        return sum((weight * charge.by_month(outcome) for weight, charge in self.others), nothing)

    def by_month(self, outcome: Outcome) -> Floats:
        """That of a year falls in its last month."""
        bills = self.bills(outcome)
        topped = bills.copy() if self.least is None else np.maximum(bills, self.least)
        for year, least in enumerate(() if self.least_by_year is None else self.least_by_year):
            in_year = np.flatnonzero(self.months.year == year)
            times = self.months.times[in_year]
            topped[:, in_year[-1]] += np.maximum(least - topped[:, in_year] @ times, 0) / times[-1]
        return topped - bills
