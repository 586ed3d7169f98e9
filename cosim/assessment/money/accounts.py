"""A plan's objective and business case, against the same years without it."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from cosim.assessment.money import reinforcements
from cosim.assessment.money.cash_flow import UpgradeYears, appraise, cash_flow, upgrade_payments, yearly_costs
from cosim.assessment.money.objective import Objective
from cosim.assessment.money.reinforcements import Built
from cosim.assessment.outcome import Outcome, OverYears, StagedOutcome
from cosim.runs.economics import Economics, ObjectiveResult
from cosim.scenario.years import Project


@dataclass(frozen=True, eq=False)
class Accounts:
    """For the fields, see `cash_flow`."""

    after: OverYears
    before: OverYears
    upgrade: UpgradeYears | None = None
    settles_charge: bool = False
    wires: tuple[Built, ...] = ()

    @cached_property
    def cash_flow(self) -> pd.DataFrame:
        return cash_flow(self.after, self.before, self.upgrade, self.settles_charge, self.wires)

    @property
    def project(self) -> Project:
        return Project.of(self.after.case.scenario)

    def objective(self) -> ObjectiveResult:
        """The objective and its terms, with and without the plan."""
        scenario = self.after.case.scenario
        terms = self._terms(self.after)
        baseline_terms = self._terms(self.before)
        kinds = {name: scenario.costs[name].kind for name in terms}
        if self.wires:
            name = reinforcements.PAID
            terms[name] = terms.get(name, 0.0) + self._levelised(reinforcements.present_cost(self.wires, self.project))
            baseline_terms.setdefault(name, 0.0)
            kinds.setdefault(name, name)
        return ObjectiveResult(
            value=sum(terms.values()),
            baseline=sum(baseline_terms.values()),
            unit=Objective(self.after.case).unit,
            years=scenario.objective.years,
            terms=terms,
            baseline_terms=baseline_terms,
            kinds=kinds,
            after_tax=scenario.tax is not None,
        )

    def _levelised(self, present: float) -> float:
        """From a present amount to the objective's terms."""
        return self.after.case.scenario.objective.years * present / self.project.annuity

    def _terms(self, outcome: OverYears) -> dict[str, float]:
        case = self.after.case
        if isinstance(outcome, Outcome) and not case.timeline.has_years:
            return {name: value.item() for name, value in Objective(outcome.case).terms(outcome).items()}
        years = case.scenario.objective.years
        terms = {name: years * self.project.levelised(costs) for name, costs in yearly_costs(outcome).items()}
        if self.upgrade:
            built = self.upgrade.due if outcome is self.before else self.upgrade.built
            payments = upgrade_payments(case, built, self.upgrade.due)
            terms[case.scenario.upgrade_name] = self._levelised(float(payments @ self.project.discounts))
        return terms

    def economics(self) -> Economics:
        """The figures that follow from the cash flow."""
        economics = appraise(self.cash_flow, self.project)
        is_staged = isinstance(self.after, StagedOutcome)
        if is_staged or self.after.case.timeline.has_years:
            economics.planned_years = self.after.years
        if is_staged or self.wires:
            (*_, (_, after)), (*_, (_, before)) = self.after.by_year(), self.before.by_year()
            batteries = Objective(after.case).investment(after) - Objective(before.case).investment(before)
            economics.investment = batteries.item() + sum(option.price for option, _ in self.wires)
            pays_back = economics.investment > 0 and economics.annual_saving > 0 and not is_staged
            economics.payback_years = economics.investment / economics.annual_saving if pays_back else None
        return economics
