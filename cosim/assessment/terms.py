"""The forms of a cost term. The planner reads a term's form to put it into its programme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.assessment.demand_charges import DemandCharge
from cosim.assessment.outcome import Outcome
from cosim.assessment.quotes import Quotes
from cosim.assessment.reliability import ReliabilityModel
from cosim.compiled import compiled
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult


class Prices(NamedTuple):
    """Annual cost per battery, kW and kWh; and per kW of charge and of discharge in each step."""

    per_battery: float = 0.0
    per_kw: float = 0.0
    per_kwh: float = 0.0
    charge: Floats | float = 0.0
    discharge: Floats | float = 0.0


@dataclass(frozen=True)
class BatteryTerm:
    """Linear in the batteries' sizes and powers."""

    prices: Callable[[Cells], Prices]
    ownership: bool = True
    """Whether it is a cost of having the battery, and so no part of the saving that pays the battery back."""
    investment_per_annual: float = 0.0
    """What is paid at the start, per unit of annual cost."""
    quotes: Quotes | None = None

    def annual(self, outcome: Outcome) -> Floats:
        """The annual cost of each candidate."""
        plans, total = outcome.plans, np.zeros(len(outcome.plans))
        for cells in dict.fromkeys(plans.cells):
            prices, alike = self.prices(cells), np.array([other == cells for other in plans.cells])
            kw, kwh, p_kw = plans.kw[:, alike], plans.kwh[:, alike], plans.p_kw[:, alike]
            rating = plans.kva[:, alike] if outcome.case.scenario.plan.kva else kw
            total += (prices.per_battery * (kw > 0) + prices.per_kw * rating + prices.per_kwh * kwh).sum(axis=1)
            if np.any(prices.charge) or np.any(prices.discharge):
                total += (p_kw * np.where(p_kw > 0, prices.discharge, -prices.charge)).sum(axis=(1, 2))
        return total + self.quotes.annual(plans) if self.quotes else total


@dataclass(frozen=True)
class StepTerm:
    """A sum over steps, each of which depends on its own power flow alone."""

    by_step: Callable[[FlowResult], Floats]
    """The annual cost of each [candidate, step]."""
    detail: Detail = Detail.NONE
    export_premium: Floats | float = 0.0
    """Its kink at an import of 0: it is smooth but for this annual cost per kW of export, by step."""

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_step(outcome.flow).sum(axis=1)


@dataclass(frozen=True)
class PeakTerm:
    """Charges on the highest import of billing periods."""

    charges: list[DemandCharge]

    def annual(self, outcome: Outcome) -> Floats:
        return sum((charge.annual(outcome.flow.import_kw) for charge in self.charges), np.zeros(len(outcome.plans)))


@dataclass(frozen=True)
class DayTerm:
    """A term that ties the steps of a day together."""

    by_step: Callable[[FlowResult], Floats]
    around: Callable[[FlowResult], Callable[[FlowResult], Floats]]
    """From one candidate's flows, a sum over independent steps that has this term's slope there."""
    detail: Detail = Detail.NONE

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_step(outcome.flow).sum(axis=1)


@dataclass(frozen=True)
class SwitchingTerm:
    """Operations of taps and capacitors, each at an annual price by step."""

    per_tap: Floats
    per_capacitor: Floats
    slack: Floats
    """For each regulator, how many steps its tap may lie from the one that centres its voltage."""
    detail: Detail = Detail.TAPS

    def annual(self, outcome: Outcome) -> Floats:
        """The annual cost of each candidate."""
        flow = outcome.flow
        if flow.tap_operations is None:
            return np.zeros(len(outcome.plans))
        taps = flow.tap_operations if flow.centred_taps is None else least_moves(flow.centred_taps, self.slack).sum(2)
        return taps @ self.per_tap + flow.get("capacitor_operations") @ self.per_capacitor


@compiled
def least_moves(centred: Floats, slack: Floats) -> Floats:
    """[candidate, step, regulator]: the moves of a smooth tap that stays within its slack of `centred`, and no more."""
    moves = np.zeros(centred.shape)
    for candidate, regulator in np.ndindex(len(centred), len(slack)):
        lowest, highest = -np.inf, np.inf  # where it may be by now, at no further cost
        for step, centre in enumerate(centred[candidate, :, regulator]):
            low, high = centre - slack[regulator], centre + slack[regulator]
            moves[candidate, step, regulator] = max(low - highest, lowest - high, 0.0)
            lowest, highest = min(max(lowest, low), high), min(max(highest, low), high)
    return moves


@dataclass(frozen=True)
class OutageTerm:
    """Zhang et al. 2023, eq. 7: TOC = price × EENS + EIC."""

    model: ReliabilityModel
    per_kwh: float

    def annual(self, outcome: Outcome) -> Floats:
        indices = self.model.indices(outcome.plans)
        return self.per_kwh * indices["eens_kwh"] + indices["eic"]


@dataclass(frozen=True)
class BlackBoxTerm:
    """A term of unknown form, which the planner can only sample."""

    annual: Callable[[Outcome], Floats]
    detail: Detail


Term = BatteryTerm | StepTerm | PeakTerm | DayTerm | SwitchingTerm | OutageTerm | BlackBoxTerm
