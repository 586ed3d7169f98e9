"""A charge prices an outcome. Its form tells the planner how to take it: see `cosim.planning.model.costs`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cosim.assessment.money.demand_charges import DemandCharge
from cosim.assessment.money.quotes import Quotes
from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability.model import ReliabilityModel
from cosim.compiled import compiled
from cosim.scenario.billing_months import billing_months
from cosim.scenario.costs.base import ByStep, Prices
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

_TWILIGHT = 1e-3
"""Of a plant's size. With less output, rounding would decide its share."""


@dataclass(frozen=True, kw_only=True)
class Charge(ABC):
    """A cost term on one case, without its weight."""

    approximation: ClassVar[str | None] = None
    """What the default planner does with it, if it cannot take it as it is."""
    is_convex_as_reward: ClassVar[bool] = True
    """Whether the planner can take it with a negative weight."""
    accrues: ClassVar[bool] = True
    """Whether it has a value for the first steps of a run, before the others are known."""

    detail: Detail = Detail.NONE
    """What the power flow must compute for it."""

    @abstractmethod
    def annual(self, outcome: Outcome) -> Floats:
        """The annual cost of each candidate."""

    def by_month(self, outcome: Outcome) -> Floats:
        """[candidate, month]: what each pays, if the run had all of it. Only the terms of a bill have this."""
        raise NotImplementedError

    def billed_by_step(self, outcome: Outcome) -> Floats:
        """What the run itself pays for one candidate. By default, that is spread evenly over its steps."""
        timeline = outcome.case.timeline
        return np.full(len(timeline), self.annual(outcome).item() * timeline.step_hours / HOURS_PER_YEAR)


@dataclass(frozen=True, kw_only=True)
class BatteryCharge(Charge):
    """Linear in the batteries' sizes and powers."""

    prices: Callable[[Cells], Prices]
    investment_per_annual: float = 0.0
    """What is paid at the start, per unit of annual cost."""
    quotes: Quotes | None = None

    def annual(self, outcome: Outcome) -> Floats:
        plans = outcome.plans
        ratings = plans.kva if outcome.case.scenario.plan.kva else plans.kw
        total = np.zeros(len(plans))
        for cells in dict.fromkeys(plans.cells):
            prices = self.prices(cells)
            alike = np.array([other == cells for other in plans.cells])
            for_sites = np.where(plans.kw[:, alike] > 0, prices.per_battery, 0.0)
            total += (for_sites + prices.per_kw * ratings[:, alike] + prices.per_kwh * plans.kwh[:, alike]).sum(axis=1)
            if np.any(prices.charge) or np.any(prices.discharge):
                p_kw = plans.p_kw[:, alike]
                total += (p_kw * np.where(p_kw > 0, prices.discharge, -prices.charge)).sum(axis=(1, 2))
                if plans.cycled_kw is not None:
                    total += (plans.cycled_kw[:, alike] * (prices.charge + prices.discharge)).sum(axis=(1, 2))
        return total + self.quotes.annual(plans) if self.quotes else total


@dataclass(frozen=True, kw_only=True)
class StepCharge(Charge):
    """A sum over steps, each of which depends on its own power flow alone."""

    by_step: ByStep
    export_premium: Floats | float = 0.0
    """Its kink at a metered power of 0: it is smooth but for this annual cost per kW of export, by step."""

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_step(outcome.flow).sum(axis=1)

    def by_month(self, outcome: Outcome) -> Floats:
        return billing_months(outcome.case.timeline).billed(self.by_step(outcome.flow))

    def billed_by_step(self, outcome: Outcome) -> Floats:
        return outcome.case.timeline.hours / HOURS_PER_YEAR * self.by_step(outcome.flow)[0]


@dataclass(frozen=True, kw_only=True)
class FixedCharge(StepCharge):
    """One that no plan changes."""

    monthly: Floats

    def by_month(self, outcome: Outcome) -> Floats:
        return np.tile(self.monthly, (len(outcome.plans), 1))

    def billed_by_step(self, outcome: Outcome) -> Floats:
        return billing_months(outcome.case.timeline).spread(self.monthly)


@dataclass(frozen=True, kw_only=True)
class PeakCharge(Charge):
    """Prices on the highest metered power of billing periods."""

    is_convex_as_reward = False

    demand_charges: list[DemandCharge]

    def annual(self, outcome: Outcome) -> Floats:
        metered_kw = outcome.case.meter.kw(outcome.flow)
        return sum((charge.annual(metered_kw) for charge in self.demand_charges), np.zeros(len(outcome.plans)))

    def by_month(self, outcome: Outcome) -> Floats:
        metered_kw = outcome.case.meter.kw(outcome.flow)
        months = billing_months(outcome.case.timeline)
        parts = (charge.by_period(metered_kw) @ charge.month_shares(months) for charge in self.demand_charges)
        return sum(parts, np.zeros((len(metered_kw), len(months.times)))) / months.times

    def billed_by_step(self, outcome: Outcome) -> Floats:
        """Each billing period's charge is spread evenly over the steps that count for it."""
        metered_kw = outcome.case.meter.kw(outcome.flow)
        billed = np.zeros(len(outcome.case.timeline))
        for charge in self.demand_charges:
            for steps, annual in zip(charge.steps, charge.by_period(metered_kw)[0], strict=True):
                billed[steps] += annual * charge.years / max(len(steps), 1)
        return billed


@dataclass(frozen=True, kw_only=True)
class OfferCharge(Charge):
    """What the batteries' offers earn, as a negative cost."""

    accrues = False

    prices: Floats
    """[service, step], per kW."""

    def annual(self, outcome: Outcome) -> Floats:
        offers_kw = outcome.plans.offers_kw
        return np.zeros(len(outcome.plans)) if offers_kw is None else -(offers_kw * self.prices).sum(axis=(1, 2, 3))


@dataclass(frozen=True, kw_only=True)
class PlantCharge(Charge):
    """On the sizes of the plants that are being sized."""

    accrues = False

    per_kw: Floats
    """For each of `Case.unsized_pv`."""

    def annual(self, outcome: Outcome) -> Floats:
        return needed_pv_kw(outcome) @ self.per_kw


def needed_pv_kw(outcome: Outcome) -> Floats:
    """[candidate, plant]: for each of `Case.unsized_pv`, the least size that gives what it feeds in."""
    plants = outcome.case.unsized_pv
    available_kw = outcome.case.available_pv_kw[-len(plants) :].T
    least_kw, most_kw = np.array([plant.kw for plant in plants]).T
    fed_kw = available_kw - outcome.flow.get("curtailed_kw")[..., -len(plants) :]
    shines = available_kw > _TWILIGHT * most_kw
    return np.maximum(most_kw * (fed_kw / np.where(shines, available_kw, np.inf)).max(axis=1), least_kw)


@dataclass(frozen=True, kw_only=True)
class DayCharge(Charge):
    """Ties the steps of a day together."""

    approximation = "ties a day's steps together, so it was linearised around each plan"
    accrues = False

    by_step: ByStep
    around: Callable[[FlowResult], ByStep]
    """From one candidate's flows, a sum over independent steps that has this charge's slope there."""

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_step(outcome.flow).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class SwitchingCharge(Charge):
    """Operations of taps and capacitors, each at an annual price by step."""

    is_convex_as_reward = False

    per_tap: Floats
    per_capacitor: Floats
    slack: Floats
    """For each regulator, how many steps its tap may lie from the one that centres its voltage."""

    def annual(self, outcome: Outcome) -> Floats:
        flow = outcome.flow
        if flow.tap_operations is None:
            return np.zeros(len(outcome.plans))
        taps = flow.tap_operations
        if flow.centred_taps is not None:
            taps = least_moves(flow.centred_taps, self.slack).sum(axis=2)
        return taps @ self.per_tap + flow.get("capacitor_operations") @ self.per_capacitor


@compiled
def least_moves(centred: Floats, slack: Floats) -> Floats:
    """[candidate, step, regulator]: the moves of a smooth tap that stays within its slack of `centred`, and no more."""
    moves = np.zeros(centred.shape)
    for candidate, regulator in np.ndindex(len(centred), len(slack)):
        # Where the tap may be by now, at no further cost.
        lowest = -np.inf
        highest = np.inf
        for step, centre in enumerate(centred[candidate, :, regulator]):
            low = centre - slack[regulator]
            high = centre + slack[regulator]
            moves[candidate, step, regulator] = max(low - highest, lowest - high, 0.0)
            lowest = min(max(lowest, low), high)
            highest = min(max(highest, low), high)
    return moves


@dataclass(frozen=True, kw_only=True)
class OutageCharge(Charge):
    """Zhang et al. 2023, eq. 7: TOC = price × EENS + EIC."""

    approximation = "was taken at each outage's mean load and mean damage per kWh"
    accrues = False

    model: ReliabilityModel
    per_kwh: float

    def annual(self, outcome: Outcome) -> Floats:
        indices = self.model.indices(outcome.plans)
        return self.per_kwh * indices["eens_kwh"] + indices["eic"]


@dataclass(frozen=True, kw_only=True)
class BlackBoxCharge(Charge):
    """Of unknown form, so that the planner can only sample it."""

    approximation = "is of unknown form, so it was sampled around each plan, one step or size at a time"
    accrues = False

    function: Callable[[Outcome], Floats]

    def annual(self, outcome: Outcome) -> Floats:
        return self.function(outcome)
