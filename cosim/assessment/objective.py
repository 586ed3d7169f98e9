"""The weighted sum of a scenario's cost terms."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from cosim.assessment.costs import make_term
from cosim.assessment.demand_charges import DemandCharge
from cosim.assessment.outcome import Outcome
from cosim.assessment.quotes import Quotes
from cosim.assessment.terms import (
    BatteryTerm,
    BlackBoxTerm,
    DayTerm,
    OutageTerm,
    PeakTerm,
    Prices,
    StepTerm,
    SwitchingTerm,
    Term,
)
from cosim.scenario.case import Case
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

T = TypeVar("T")


class Objective:
    """A case's cost terms with their weights."""

    def __init__(self, case: Case) -> None:
        self._case, settings = case, case.scenario.objective
        self.years = settings.years
        self.unit = settings.unit or case.scenario.currency + ("/year" if settings.years == 1 else "")
        # An upgrade is a limit to the search. What deferring it is worth comes in with the cash flow.
        costs = {name: cost for name, cost in case.scenario.costs.items() if cost.weight and cost.kind != "upgrade"}
        self._terms = {name: (cost.weight * self.years, make_term(cost, case)) for name, cost in costs.items()}
        self.detail = Detail.NONE
        for _, term in self._terms.values():
            self.detail |= getattr(term, "detail", Detail.NONE)

    def __reduce__(self) -> tuple[type, tuple[Case]]:
        return Objective, (self._case,)  # its terms are closures

    def of_form(self, form: type[T]) -> Iterator[tuple[float, T]]:
        return ((weight, term) for weight, term in self._terms.values() if isinstance(term, form))

    def term(self, name: str) -> Term:
        """A term without its weight."""
        return self._terms[name][1]

    def terms(self, outcome: Outcome) -> dict[str, Floats]:
        """What each term adds to the objective."""
        return {name: weight * term.annual(outcome) for name, (weight, term) in self._terms.items()}

    def value(self, outcome: Outcome) -> Floats:
        return sum(self.terms(outcome).values(), np.zeros(len(outcome.plans)))

    def investment(self, outcome: Outcome) -> Floats:
        paid = (term.investment_per_annual * term.annual(outcome) for _, term in self.of_form(BatteryTerm))
        return sum(paid, np.zeros(len(outcome.plans)))

    def ownership(self, outcome: Outcome) -> Floats:
        """The part of the objective that is the cost of having the batteries."""
        paid = (weight * term.annual(outcome) for weight, term in self.of_form(BatteryTerm) if term.ownership)
        return sum(paid, np.zeros(len(outcome.plans)))

    def prices(self, cells: Cells) -> Prices:
        """The weighted sum of all prices on a battery's size and power."""
        total = Prices()
        for weight, term in self.of_form(BatteryTerm):
            total = Prices._make(old + weight * new for old, new in zip(total, term.prices(cells), strict=True))
        return total

    @cached_property
    def quotes(self) -> Quotes:
        """The weighted surcharges for sites and products."""
        for weight, term in self.of_form(BatteryTerm):
            if term.quotes:
                per_battery = {bus: weight * amount for bus, amount in term.quotes.per_battery.items()}
                return Quotes(per_battery, {unit: weight * amount for unit, amount in term.quotes.per_unit.items()})
        return Quotes(per_unit=dict.fromkeys(self._case.scenario.plan.product, 0.0))

    def per_battery(self, cells: Cells, bus: str) -> float:
        """The annual cost of having any battery at a bus."""
        return self.prices(cells).per_battery + self.quotes.per_battery.get(bus, 0.0)

    def by_step(self, centre: FlowResult) -> Callable[[FlowResult], Floats]:
        """The terms on the feeder as a sum over independent steps: exact, or else right in slope at `centre`."""
        parts = [(weight, term.by_step) for weight, term in self.of_form(StepTerm)]
        parts += [(weight, term.around(centre)) for weight, term in self.of_form(DayTerm)]
        return lambda flow: sum((weight * part(flow) for weight, part in parts), np.zeros_like(flow.import_kw))

    @property
    def export_premium(self) -> Floats | float:
        """By step, what a kW of export earns less than a kW of import costs."""
        return sum(weight * term.export_premium for weight, term in self.of_form(StepTerm))

    @property
    def demand_charges(self) -> list[DemandCharge]:
        """All demand charges, with their weights in their prices."""
        return [
            replace(charge, per_kw=weight * charge.per_kw)
            for weight, term in self.of_form(PeakTerm)
            for charge in term.charges
        ]

    def approximations(self) -> list[str]:
        """What the default planner does with each term that it cannot take as it is."""
        how = {
            DayTerm: "ties a day's steps together, so it was linearised around each plan",
            OutageTerm: "was taken at each outage's mean load and mean damage per kWh",
            BlackBoxTerm: "is of unknown form, so it was sampled around each plan, one step or size at a time",
        }
        sampled = [f"{name} {how[type(term)]}" for name, (_, term) in self._terms.items() if type(term) in how]
        rewards = [
            f"{name} is a reward that is not convex, so it was left out of the programme"
            for name, (weight, term) in self._terms.items()
            if weight < 0 and isinstance(term, PeakTerm | SwitchingTerm)
        ]
        return sampled + rewards
