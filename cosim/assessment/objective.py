"""The weighted sum of a scenario's cost terms."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from cosim.assessment.costs import make_term
from cosim.assessment.outcome import Outcome
from cosim.assessment.terms import BatteryTerm, PeakTerm, Prices, StepTerm
from cosim.scenario.case import Case
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

T = TypeVar("T")


class Objective:
    def __init__(self, case: Case) -> None:
        settings = case.scenario.objective
        self.years = settings.years
        self.unit = settings.unit or ("$/year" if settings.years == 1 else "$")
        costs = {name: cost for name, cost in case.scenario.costs.items() if cost.weight}
        self._terms = {name: (cost.weight * self.years, make_term(cost, case)) for name, cost in costs.items()}
        self.detail = Detail.NONE
        for _, term in self._terms.values():
            self.detail |= getattr(term, "detail", Detail.NONE)

    def _of_form(self, form: type[T]) -> Iterator[tuple[float, T]]:
        return ((weight, term) for weight, term in self._terms.values() if isinstance(term, form))

    def terms(self, outcome: Outcome) -> dict[str, Floats]:
        """What each term adds to the objective."""
        return {name: weight * term.annual(outcome) for name, (weight, term) in self._terms.items()}

    def value(self, outcome: Outcome) -> Floats:
        return sum(self.terms(outcome).values(), np.zeros(len(outcome.plans)))

    def investment(self, outcome: Outcome) -> Floats:
        paid = (term.investment_per_annual * term.annual(outcome) for _, term in self._of_form(BatteryTerm))
        return sum(paid, np.zeros(len(outcome.plans)))

    def ownership(self, outcome: Outcome) -> Floats:
        """The part of the objective that is the cost of having the batteries."""
        paid = (weight * term.annual(outcome) for weight, term in self._of_form(BatteryTerm) if term.ownership)
        return sum(paid, np.zeros(len(outcome.plans)))

    def prices(self, cells: Cells) -> Prices:
        total = Prices()
        for weight, term in self._of_form(BatteryTerm):
            total = Prices._make(old + weight * new for old, new in zip(total, term.prices(cells), strict=True))
        return total

    def by_step(self, flow: FlowResult) -> Floats:
        return sum((w * term.by_step(flow) for w, term in self._of_form(StepTerm)), np.zeros_like(flow.import_kw))

    @property
    def per_kw_of_peak(self) -> float:
        return sum(weight * term.per_kw for weight, term in self._of_form(PeakTerm))
