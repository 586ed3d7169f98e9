"""The forms of a cost term. The planner reads a term's form to put it into its programme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.assessment.demand_charges import DemandCharge
from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability import ReliabilityModel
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

    def annual(self, outcome: Outcome) -> Floats:
        plans, total = outcome.plans, np.zeros(len(outcome.plans))
        for cells in dict.fromkeys(plans.cells):
            prices, own = self.prices(cells), np.array([other == cells for other in plans.cells])
            kw, kwh, p_kw = plans.kw[:, own], plans.kwh[:, own], plans.p_kw[:, own]
            total += (prices.per_battery * (kw > 0) + prices.per_kw * kw + prices.per_kwh * kwh).sum(axis=1)
            if np.any(prices.charge) or np.any(prices.discharge):
                total += (p_kw * np.where(p_kw > 0, prices.discharge, -prices.charge)).sum(axis=(1, 2))
        return total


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
    """It ties the steps of a day together."""

    by_step: Callable[[FlowResult], Floats]
    around: Callable[[FlowResult], Callable[[FlowResult], Floats]]
    """From one candidate's flows, a sum over independent steps that has this term's slope there."""
    detail: Detail = Detail.NONE

    def annual(self, outcome: Outcome) -> Floats:
        return self.by_step(outcome.flow).sum(axis=1)


@dataclass(frozen=True)
class OutageTerm:
    """Zhang et al. 2023, eq. 7: TOC = price × EENS + EIC."""

    model: ReliabilityModel
    per_kwh: float

    def annual(self, outcome: Outcome) -> Floats:
        indices = self.model.indices(outcome.plans)
        return self.per_kwh * indices["eens_kwh"] + indices["eic"]


@dataclass(frozen=True)
class OpaqueTerm:
    """Of unknown form, so that the planner can only sample it."""

    annual: Callable[[Outcome], Floats]
    detail: Detail


Term = BatteryTerm | StepTerm | PeakTerm | DayTerm | OutageTerm | OpaqueTerm
