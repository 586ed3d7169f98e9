"""The weighted sum of a scenario's cost terms."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from cosim.assessment.money.charges import BatteryCharge, Charge, DayCharge, OfferCharge, PeakCharge, StepCharge
from cosim.assessment.money.demand_charges import DemandCharge
from cosim.assessment.money.forms import ChargeForms
from cosim.assessment.money.monthly_charges import MonthlyCharge
from cosim.assessment.money.quotes import Quotes
from cosim.assessment.outcome import Outcome
from cosim.scenario.case import Case
from cosim.scenario.costs.base import Account, ByStep, Prices
from cosim.scenario.years import weight_of
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

Form = TypeVar("Form", bound=Charge)


class Term(NamedTuple):
    """One of the objective's charges."""

    name: str
    weight: float
    """The scenario's, times the tariff's scale, what tax leaves, and the objective's years."""
    charge: Charge
    account: Account


class Objective:
    """A case's charges with their weights. Amounts are in `unit`, and by candidate."""

    def __init__(self, case: Case, taxed: bool = True) -> None:
        """It is after tax, unless it is not to be `taxed`."""
        self._case = case
        self._taxed = taxed
        settings = case.scenario.objective
        self.years = settings.years
        self.unit = settings.unit or case.scenario.currency + ("/year" if settings.years == 1 else "")
        self.all_terms: list[Term] = []
        self.detail = Detail.NONE
        for name, cost in case.scenario.costs.items():
            charge = cost.charge(case, ChargeForms(case)) if cost.weight else None
            if charge is not None:
                weight = weight_of(cost, case.scenario, taxed) * self.years
                self.all_terms.append(Term(name, weight, charge, cost.account))
                self.detail |= charge.detail

    def __reduce__(self) -> tuple[type, tuple[Case, bool]]:
        return Objective, (self._case, self._taxed)  # its charges are closures

    def of_form(self, form: type[Form]) -> Iterator[tuple[float, Form]]:
        """Each charge of one form, with its weight."""
        return ((term.weight, term.charge) for term in self.all_terms if isinstance(term.charge, form))

    def terms(self, outcome: Outcome) -> dict[str, Floats]:
        """By its name, what each term adds to the objective."""
        return {term.name: term.weight * term.charge.annual(outcome) for term in self.all_terms}

    def value(self, outcome: Outcome) -> Floats:
        """The sum of all terms."""
        return total(self.all_terms, outcome)

    def value_of_form(self, form: type[Charge], outcome: Outcome) -> Floats:
        """The sum of the terms of one form."""
        return total((term for term in self.all_terms if isinstance(term.charge, form)), outcome)

    def investment(self, outcome: Outcome) -> Floats:
        """What is paid at the start."""
        paid = (charge.investment_per_annual * charge.annual(outcome) for _, charge in self.of_form(BatteryCharge))
        return sum(paid, np.zeros(len(outcome.plans)))

    def ownership(self, outcome: Outcome) -> Floats:
        """The part of the objective that is the cost of having the batteries."""
        return total((term for term in self.all_terms if term.account.ownership), outcome)

    def purchase(self, outcome: Outcome) -> Floats:
        """The part of `ownership` that does not depend on how the batteries are run."""
        at_rest = replace(outcome.plans, p_kw=np.zeros_like(outcome.plans.p_kw), offers_kw=None, cycled_kw=None)
        return self.ownership(replace(outcome, plans=at_rest))

    def prices(self, cells: Cells) -> Prices:
        """The weighted sum of all prices on a battery's size and power."""
        summed = Prices()
        for weight, charge in self.of_form(BatteryCharge):
            summed = Prices._make(old + weight * new for old, new in zip(summed, charge.prices(cells), strict=True))
        return summed

    @cached_property
    def quotes(self) -> Quotes:
        """The weighted surcharges for sites and products."""
        for weight, charge in self.of_form(BatteryCharge):
            if charge.quotes:
                return Quotes(
                    per_battery={bus: weight * amount for bus, amount in charge.quotes.per_battery.items()},
                    per_unit={product: weight * amount for product, amount in charge.quotes.per_unit.items()},
                )
        return Quotes(per_unit=dict.fromkeys(self._case.scenario.plan.product, 0.0))

    def per_battery(self, cells: Cells, bus: str) -> float:
        """The cost of having any battery at a bus."""
        return self.prices(cells).per_battery + self.quotes.per_battery.get(bus, 0.0)

    def by_step(self, centre: FlowResult) -> ByStep:
        """The charges on the feeder as a sum over independent steps: exact, or else right in slope at `centre`."""
        parts = [(weight, charge.by_step) for weight, charge in self.of_form(StepCharge)]
        parts += [(weight, charge.around(centre)) for weight, charge in self.of_form(DayCharge)]
        return lambda flow: sum((weight * part(flow) for weight, part in parts), np.zeros_like(flow.import_kw))

    @property
    def export_premium(self) -> Floats | float:
        """By step, what a kW of export earns less than a kW of import costs."""
        return sum(weight * charge.export_premium for weight, charge in self.of_form(StepCharge))

    def export_cost(self, flow: FlowResult) -> Floats:
        """[candidate, step]: the part of `by_step` that is the kink between import and export."""
        return self.export_premium * self._case.meter.export_kw(flow)

    @property
    def demand_charges(self) -> list[DemandCharge]:
        """All demand charges, with their weights in their prices."""
        return [
            demand_charge.weighted(weight)
            for weight, charge in self.of_form(PeakCharge)
            for demand_charge in charge.demand_charges
        ]

    @cached_property
    def offer_prices(self) -> Floats:
        """[service, step]: what a kW of offer earns."""
        nothing = np.zeros_like(self._case.service_prices)
        return sum((weight * charge.prices for weight, charge in self.of_form(OfferCharge)), nothing)

    @property
    def has_plain_bill(self) -> bool:
        """Whether a price on each step's metered kW can stand for the bill's periods, as it does for plain peaks."""
        has_tiers = any(charge.tiers for charge in self.demand_charges)
        return not (has_tiers or any(self.of_form(MonthlyCharge)) or self._case.unsized_pv or self.offer_prices.any())

    @cached_property
    def approximations(self) -> list[str]:
        """A sentence on each term that the default planner cannot take as it is."""
        sampled = [f"{term.name} {term.charge.approximation}" for term in self.all_terms if term.charge.approximation]
        rewards = [
            f"{term.name} is a reward that is not convex, so it was left out of the programme"
            for term in self.all_terms
            if term.weight < 0 and not term.charge.is_convex_as_reward
        ]
        return sampled + rewards

    @property
    def is_exact(self) -> bool:
        """Whether the default planner takes every term as it is."""
        return not self.approximations


def total(terms: Iterable[Term], outcome: Outcome) -> Floats:
    """By candidate, the weighted sum of some terms."""
    return sum((term.weight * term.charge.annual(outcome) for term in terms), np.zeros(len(outcome.plans)))
