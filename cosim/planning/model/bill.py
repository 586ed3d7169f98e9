"""The parts of the bill that go by billing period, in the programme: peaks, tiers, reactive power and a minimum.

Each is a sum of kinks, price × max(0, x). One with a positive price is convex, and gets a variable. One with a negative
price, as of a falling tier, is not. It is taken by its chord, which no true cost is below, or else by the side of it on
which some given powers lie, which no true cost is above.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.money.charges import PeakCharge, StepCharge
from cosim.assessment.money.demand_charges import DemandCharge
from cosim.assessment.money.monthly_charges import MinimumCharge, ReactiveCharge, TierCharge
from cosim.planning.model import feeder_constraints as constraints
from cosim.planning.model.feeder_constraints import Billed, Signal, StepRows
from cosim.planning.model.local_model import LocalModel
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.programme import Programme, Solution
from cosim.problem.assets.asset import PowerKind
from cosim.scenario.billing_months import BillingMonths
from cosim_adapters.arrays import Floats, Ints

_NOTHING = Affine.of(0.0)


@dataclass(frozen=True)
class _Sum:
    """Σ `on_metered` × the metered kW + Σ `on_export` × the exported kW, over some steps, + `rest`."""

    steps: Ints
    on_metered: Floats
    on_export: Floats
    rest: Affine = _NOTHING

    def __add__(self, other: "_Sum") -> "_Sum":
        """Both are over the same steps."""
        return _Sum(
            self.steps, self.on_metered + other.on_metered, self.on_export + other.on_export, self.rest + other.rest
        )

    def __mul__(self, factor: float) -> "_Sum":
        return _Sum(self.steps, factor * self.on_metered, factor * self.on_export, factor * self.rest)

    def plus(self, more: Affine | float) -> "_Sum":
        return replace(self, rest=self.rest + more)

    def only(self, rest: Affine) -> "_Sum":
        """Over the same steps, none of which counts."""
        return replace(self * 0.0, rest=rest)


class _Range(NamedTuple):
    """What a kink's argument can be."""

    low: float
    high: float
    at_given: float
    """At the model's given powers, or else at its centre."""


class BillCosts:
    """Making it adds them to the programme.

    Args:
        programme: It gets the costs.
        model: With the problem's charges.
        powers: An entry for each axis.
        metered: The meter's kW.
        export_kw: By step. It is known only where export earns less than import costs, and is 0 elsewhere.
    """

    def __init__(
        self, programme: Programme, model: LocalModel, powers: list[Affine], metered: Signal, export_kw: Affine
    ) -> None:
        self._programme = programme
        self._model = model
        self._powers = powers
        self._metered = metered
        self._export_kw = export_kw
        self._reach_kw = float(model.axes.reach.sum())
        given = model.response.powers if model.tiers_at is None else model.tiers_at
        self._given_kw = model.metered_kw(given)[None]
        self._peak_rows: list[tuple[DemandCharge, StepRows]] = []
        self._demand_costs: list[tuple[DemandCharge, dict[int, Affine]]] = []
        self._tier_costs: dict[int, _Sum] = {}
        """By month."""
        self.has_chords = False
        """Whether a kink that is not convex lies within reach."""
        self.stake = 0.0
        """About how far these costs can vary."""
        objective = model.problem.objective
        for charge in objective.demand_charges:
            if not (charge.per_kw < 0).any():  # a reward for a high peak is not convex, and is left to the true cost
                self._add_demand_charge(charge)
        for weight, tiers in objective.of_form(TierCharge):
            if weight > 0:
                self._add_tiers(weight, tiers)
        for weight, reactive in objective.of_form(ReactiveCharge):
            if weight > 0:
                self._add_reactive(weight, reactive)
        for weight, minimum in objective.of_form(MinimumCharge):
            if weight > 0:
                self._add_minimum(weight, minimum)

    def peak_prices(self, solution: Solution) -> Floats:
        """By step, what a metered kW costs through the demand charges."""
        prices = np.zeros(self._model.problem.steps)
        for charge, (steps, place) in self._peak_rows:
            own = np.zeros(len(prices))
            own[steps] = solution.multipliers[place]
            prices += charge.averaged(own)
        return prices

    # Sums and kinks

    def _by_step(self, total: _Sum) -> Affine:
        return self._metered.value[total.steps] * total.on_metered + self._export_kw[total.steps] * total.on_export

    def _pay(self, total: _Sum) -> None:
        self._programme.pay(1.0, self._by_step(total))
        self._programme.pay(1.0, total.rest)

    def _at_least(self, total: _Sum) -> Affine:
        """One expression that is no less. It is a running sum, since a row over a whole month would fill the band."""
        if not (total.on_metered.any() or total.on_export.any()):
            return total.rest
        metered = self._metered
        steps = total.steps
        idle = np.cumsum(total.on_metered * metered.idle[steps] + total.on_export * np.maximum(-metered.idle[steps], 0))
        weights = np.cumsum(np.abs(total.on_metered) + np.abs(total.on_export))
        swing = weights * metered.swing[steps].max()
        scale = np.maximum(weights, weights[-1] / len(steps)) * self._reach_kw / 4
        so_far = self._programme.variables(steps, (idle - swing, idle + swing), scale, guess=idle + scale / 4)
        before = so_far[np.arange(len(steps)) - 1] * (np.arange(len(steps)) > 0)
        self._programme.at_most(before + self._by_step(total), so_far)
        return so_far[-1:] + total.rest

    def _kink(self, price: float, beyond: _Sum, reach: _Range, scale: float) -> _Sum:
        """price × max(0, `beyond`)"""
        if not price or reach.high <= 0:
            return beyond * 0.0
        if reach.low >= 0:
            return beyond * price
        if price > 0:
            last_step = beyond.steps.max(initial=0) + 0.5 if len(beyond.steps) else self._model.problem.steps
            excess = self._programme.variables(
                last_step, (0.0, reach.high), scale, guess=max(reach.at_given, 0) + scale / 4
            )
            self._programme.at_most(0, excess)
            self._programme.at_most(self._at_least(beyond), excess)
            return beyond.only(price * excess)
        self.has_chords = True
        if self._model.tiers_at is None:
            return beyond.plus(-reach.low) * (price * reach.high / (reach.high - reach.low))
        return beyond * (price if reach.at_given > 0 else 0.0)

    # Demand

    def _billed(self, charge: DemandCharge) -> dict[int, Billed]:
        billed, rows = constraints.peaks(self._programme, self._model, self._metered, charge)
        self._peak_rows += [(charge, each) for each in rows]
        return billed

    def _add_demand_charge(self, charge: DemandCharge) -> None:
        """Σ charge(m) × B(m) + Σ further charge(m) × max(0, B(m) − threshold)"""
        costs = {}
        at_given_kw = charge.billed_kw(self._given_kw)[0] if charge.tiers else None
        for period, billed in self._billed(charge).items():
            cost = charge.per_kw[period] * billed.kw
            for above_kw, further_per_kw in charge.tiers:
                assert at_given_kw is not None
                steps = charge.steps[period][-1:]
                beyond = _Sum(steps, np.zeros(len(steps)), np.zeros(len(steps)), billed.kw - above_kw)
                reach = _Range(billed.low_kw - above_kw, billed.high_kw - above_kw, at_given_kw[period] - above_kw)
                cost += self._kink(float(further_per_kw[period]), beyond, reach, self._reach_kw).rest
            self._programme.pay(1.0, cost)
            costs[period] = cost
        self._demand_costs.append((charge, costs))
        dearest = np.max(
            [charge.marginal_per_kw(kw + 1) for kw in (-1.0, *(tier.above_kw for tier in charge.tiers))], axis=0
        )
        self.stake += self._reach_kw * float(dearest.sum())

    # Energy

    def _add_tiers(self, weight: float, tiers: TierCharge) -> None:
        """Σ the month's mean further price × max(0, E(m) − threshold), with that mean linear around the centre."""
        months = tiers.months
        centre_kw = self._model.response.metered.value[None]
        billed = [each for charge in tiers.demand for each in self._all_billed(charge)]
        drawn_kwh = months.sums(np.maximum(centre_kw, 0))[0] * months.step_hours
        for threshold in tiers.thresholds:
            mean_price = tiers.mean_price(threshold, centre_kw)[0]
            share_beyond = np.maximum(tiers.beyond_kwh(threshold, centre_kw)[0], 0) / np.maximum(drawn_kwh, 1e-9)
            at_given_kwh = tiers.beyond_kwh(threshold, self._given_kw)[0]
            for month in range(len(months.times)):
                steps, counts = _steps_of(months, month)
                hours = counts * months.step_hours[month]
                beyond = _Sum(steps, hours, np.where(tiers.nets_export[steps], 0.0, hours))
                beyond = beyond.plus(tiers.unseen_kwh[month] - threshold.kwh[month])
                low, high = self._energy_range(beyond)
                if threshold.kwh_per_kw:
                    beyond = beyond.plus(-threshold.kwh_per_kw * billed[month].kw)
                    low -= threshold.kwh_per_kw * billed[month].high_kw
                    high -= threshold.kwh_per_kw * billed[month].low_kw
                price = (
                    mean_price[month] if drawn_kwh[month] or not len(steps) else threshold.further_per_kwh[steps].mean()
                )
                scale = self._reach_kw * max(hours.sum(), 1.0) / 4
                cost = self._kink(float(price), beyond, _Range(low, high, at_given_kwh[month]), scale)
                reweighted = (
                    share_beyond[month] * hours * (threshold.further_per_kwh[steps] - price) * (centre_kw[0, steps] > 0)
                )
                cost = (cost + _Sum(steps, reweighted, np.zeros(len(steps)))) * (weight * months.energy_times[month])
                self._pay(cost)
                self._tier_costs[month] = self._tier_costs[month] + cost if month in self._tier_costs else cost
                self.stake += weight * months.energy_times[month] * abs(price) * scale

    def _all_billed(self, charge: DemandCharge) -> list[Billed]:
        """By period. One that the steps lack has no demand."""
        billed = self._billed(charge)
        for each in billed.values():  # else nothing holds it down, in a month that is within its threshold
            self._programme.at_most(each.kw, each.high_kw + self._reach_kw)
        return [billed.get(period, Billed(_NOTHING, 0.0, 0.0)) for period in range(len(charge.steps))]

    def _energy_range(self, energy: _Sum) -> tuple[float, float]:
        """A battery gives no more than it takes and holds, and takes no more than it gives, loses and holds."""
        model = self._model
        steps = energy.steps
        hours = energy.on_metered
        metered = self._metered
        slopes = model.response.metered.slope[steps]
        constant = energy.rest.constant.item()
        low = high = float(hours @ metered.idle[steps]) + constant
        high += float(energy.on_export @ np.maximum(metered.swing[steps] - metered.idle[steps], 0))
        for axis, (number, power) in enumerate(model.axes.axes):
            rises = hours * slopes[:, axis]
            if power.kind is PowerKind.CURTAILED:
                high += float(np.maximum(rises, 0) @ model.axes.ceilings[steps, axis])
                continue
            swing_kwh = float(np.abs(rises).sum()) * model.axes.most[axis]
            battery = model.batteries[number]
            if power.kind is PowerKind.ACTIVE and battery.cells.retention == 1 and not battery.snapshot and len(steps):
                lost_share = 1 - battery.cells.charge_efficiency * battery.cells.discharge_efficiency
                uneven = float(np.ptp(slopes[:, axis])) * hours.sum() * model.axes.most[axis]
                held_kwh = battery.kwh[1] * hours.max() / battery.cells.hours + uneven
                low -= min(held_kwh, swing_kwh)
                high += min(held_kwh + lost_share * swing_kwh, swing_kwh)
            else:
                low -= swing_kwh
                high += swing_kwh
        return low, high

    # Reactive power

    def _add_reactive(self, weight: float, charge: ReactiveCharge) -> None:
        """x(t) ≥ Q(t, u) − free × I(t, u), where the meter draws power at the centre, and else x(t) ≥ Q(t, u)"""
        model = self._model
        response = model.response
        assert response.metered_kvar is not None
        free = np.where(response.metered.value > 0, charge.free_kvar_per_kw, 0.0)
        slope = response.metered_kvar.slope - free[:, None] * response.metered.slope
        idle = response.metered_kvar.value - free * response.metered.value - (slope * response.powers).sum(axis=1)
        excess = Signal(weighted_sum(slope, self._powers) + idle, idle, swing=np.abs(slope) @ model.axes.most)
        for demand in charge.demand:
            billed, _ = constraints.peaks(self._programme, model, excess, demand)
            for period, each in billed.items():
                self._programme.pay(weight * demand.per_kw[period], each.kw)
            self.stake += weight * self._reach_kw * float(demand.per_kw.sum())
        prices = weight * charge.per_kvar
        self._programme.pay(np.where(idle >= excess.swing, prices, 0.0), excess.value)
        steps = np.flatnonzero((np.abs(idle) < excess.swing) & (prices > 0))
        if len(steps):
            span = 0.0, idle[steps] + excess.swing[steps]
            charged = self._programme.variables(
                steps, span, self._reach_kw, np.maximum(idle[steps], 0) + self._reach_kw / 4
            )
            self._programme.at_most(0, charged)
            self._programme.at_most(excess.value[steps], charged)
            self._programme.pay(prices[steps], charged)
        self.stake += self._reach_kw * float(prices.sum())

    # The minimum

    def _add_minimum(self, weight: float, minimum: MinimumCharge) -> None:
        """top-up(m) ≥ least(m) − bill(m), and likewise for each year."""
        months = minimum.months
        bills, lowest = self._bills(weight, minimum)
        scale = self.stake / len(bills) + 1.0
        for month, least in enumerate(() if minimum.least is None else weight * months.times * minimum.least):
            short = (bills[month] * -1.0).plus(least)
            top_up = self._kink(1.0, short, _Range(-np.inf, least - lowest[month], 0.0), scale)
            self._pay(top_up)
            bills[month] += top_up
            lowest[month] = max(lowest[month], least)
        for year, least in enumerate(() if minimum.least_by_year is None else weight * minimum.least_by_year):
            in_year = np.flatnonzero(months.year == year)
            if least > lowest[in_year].sum():
                missing = sum((self._at_least(bills[month] * -1.0) for month in in_year), Affine.of(least))
                reach = _Range(-np.inf, least - lowest[in_year].sum(), 0.0)
                self._pay(self._kink(1.0, bills[in_year[-1]].only(missing), reach, scale))

    def _bills(self, weight: float, minimum: MinimumCharge) -> tuple[list[_Sum], Floats]:
        """Each month's, as often as it counts in the year. They are exact at the centre. Also about their lowest."""
        model = self._model
        months = minimum.months
        centre = model.response.outcome
        meter = model.problem.case.meter
        centre_kw = meter.kw(centre.flow)
        importing = meter.raised(centre.flow, 1.0 - min(centre_kw.min(), 0.0))
        per_kw, per_export_kw = np.zeros((2, model.problem.steps))
        unmodelled = weight * months.times * minimum.bills(centre)[0]
        for own_weight, charge in minimum.others:
            if isinstance(charge, StepCharge):
                per_kw += (
                    weight * own_weight * (charge.by_step(meter.raised(importing, 1.0)) - charge.by_step(importing))[0]
                )
                per_export_kw += weight * own_weight * charge.export_premium
            elif isinstance(charge, PeakCharge | TierCharge):
                unmodelled -= weight * own_weight * months.times * charge.by_month(centre)[0]

        def energy_costs(metered_kw: Floats) -> Floats:
            return months.times * months.billed(per_kw * metered_kw + per_export_kw * np.maximum(-metered_kw, 0))[0]

        unmodelled -= energy_costs(centre_kw)
        metered = self._metered
        lowest = unmodelled + np.minimum(
            *(energy_costs((metered.idle + sign * metered.swing)[None]) for sign in (-1, 1))
        )
        stands_for = np.maximum(months.steps_here.sum(axis=0), 1)
        bills = []
        for month in range(len(months.times)):
            steps, counts = _steps_of(months, month)
            of_energy = months.times[month] / months.energy_times[month]
            share = of_energy * counts / stands_for[steps]
            bill = _Sum(steps, share * per_kw[steps], share * per_export_kw[steps]).plus(unmodelled[month])
            if month in self._tier_costs:
                bill += self._tier_costs[month] * of_energy
                lowest[month] = min(lowest[month], unmodelled[month])  # falling tiers take back part of the price
            bills.append(bill)
        for demand, costs in self._demand_costs:
            shares = demand.month_shares(months)
            for period, cost in costs.items():
                for month in np.flatnonzero(shares[period]).tolist():
                    bills[month] = bills[month].plus(shares[period, month] * cost)
        return bills, lowest


def _steps_of(months: BillingMonths, month: int) -> tuple[Ints, Floats]:
    """The steps that stand for a month's, and for how many each does."""
    table = months.steps_here
    own = slice(table.indptr[month], table.indptr[month + 1])
    return table.indices[own].astype(np.int64), table.data[own]
