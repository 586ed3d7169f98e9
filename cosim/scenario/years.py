"""The years of a project, and a case that holds several of them one after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.costs.base import Cost
from cosim.scenario.costs.ownership import Capital, capital_recovery_factor
from cosim.scenario.resolve.demand import GROWTH
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.schema.tax import NO_TAX, Tax
from cosim.scenario.schema.wires import Reinforcement
from cosim.scenario.timeline import Period
from cosim_adapters.arrays import Floats, Ints


@dataclass(frozen=True)
class Project:
    """Year 0 starts with the investment. A year's running costs fall at its end."""

    years: int
    discount_rate: float
    escalation: float
    capital: Capital | None
    """The cost term that gives the years and the rate. Without one, they are its defaults."""
    tax: Tax = NO_TAX

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """The project's terms, from the scenario's capital cost and tariff."""
        capital = next((cost for cost in scenario.costs.values() if isinstance(cost, Capital) and cost.weight), None)
        terms = capital or Capital()
        return cls(
            terms.years, terms.discount_rate, scenario.tariff.escalation_per_year, capital, scenario.tax or NO_TAX
        )

    @property
    def discounts(self) -> Floats:
        """What 1 is worth today if it is paid after 0, 1, ... up to `years` years."""
        return (1 + self.discount_rate) ** -np.arange(self.years + 1.0)

    @property
    def annuity(self) -> float:
        """What 1 at the end of every year is worth today."""
        return float(self.discounts[1:].sum())

    @property
    def annuity_from(self) -> Floats:
        """Likewise, if the payments are only for year 0, 1, ... up to `years`, and for those that follow."""
        return np.append(np.cumsum(self.discounts[:0:-1])[::-1], 0.0)

    @property
    def price_factors(self) -> Floats:
        """The factor on the tariff, by year."""
        return (1 + self.escalation) ** np.arange(float(self.years))

    @property
    def upkeep_factors(self) -> Floats:
        """Likewise, on upkeep."""
        return (1 + self.tax.inflation) ** np.arange(float(self.years))

    def levelised(self, by_year: Floats) -> float:
        """The equal yearly amount that is worth as much."""
        return float(by_year @ self.discounts[1:]) / self.annuity

    def rent(self, option: Reinforcement) -> float:
        """What an option costs for each year in which it stands: its price, spread over its own life."""
        return option.price * capital_recovery_factor(self.discount_rate, option.years) - self.tax_saved(option)

    def tax_saved(self, option: Reinforcement) -> float:
        """In each of those years, as it is written off in a straight line over that life."""
        return self.tax.rate * option.price / option.years

    def interpolation(self, planned: Sequence[int]) -> Floats:
        """[year, planned year]: each year lies on the straight line between the planned ones around it."""
        return np.column_stack([np.interp(np.arange(self.years), planned, unit) for unit in np.eye(len(planned))])


def weight_of(cost: Cost, scenario: Scenario, taxed: bool = True) -> float:
    """What a term's annual cost counts for in the objective, or else before tax."""
    scale = scenario.tariff.scale if cost.account.follows_tariff else 1.0
    return cost.weight * scale * (cost.after_tax(Project.of(scenario)) if taxed and scenario.tax else 1.0)


def over_years(case: Case, numbers: Sequence[int], capacity: Floats, upgrade_year: int) -> Case:
    """The case once for each of some years, with its loads grown.

    Args:
        case: Of year 0.
        numbers: The years to plan, in rising order.
        capacity: By year of the project, the share of their capacity that the planned cells have left.
        upgrade_year: The upgrade's limit must hold in the years before this one.
    """
    steps = len(case.timeline)
    repeated = np.tile(np.arange(steps), len(numbers))
    timeline = case.timeline.repeated_for(planned_years(case, numbers, capacity))
    return replace(grown(case, repeated, np.repeat(numbers, steps)), timeline=timeline, upgrade_year=upgrade_year)


def planned_years(case: Case, numbers: Sequence[int], capacity: Floats) -> list[Period]:
    """The periods of `over_years`, each weighted for the years that it stands for."""
    project = Project.of(case.scenario)
    steps = len(case.timeline)
    years = []
    for place, (number, shares) in enumerate(zip(numbers, project.interpolation(numbers).T, strict=True)):
        weight = project.levelised(shares)
        year = Period(
            start=place * steps,
            stop=(place + 1) * steps,
            year=number,
            weight=weight,
            price_factor=project.levelised(shares * project.price_factors) / weight,
            capacity=float(capacity[number]),
        )
        years.append(year)
    return years


def grown(case: Case, steps: Ints, years: Ints) -> Case:
    """Some steps of a case of year 0, each with the loads of one of the `years`. The caller gives it its timeline."""
    series = {name: values[steps] for name, values in case.series.items()}
    series[GROWTH] = (1 + case.scenario.loads.growth_per_year) ** years.astype(float)
    return case.at(steps, series)


def in_year(case: Case, year: int) -> Case:
    """A case of year 0 with the loads of a later year, as a scenario of its own whose years are all alike."""
    scenario = case.scenario
    steps = len(case.timeline)
    scale = scenario.loads.scale * (1 + scenario.loads.growth_per_year) ** year
    changes = {
        "loads": scenario.loads.model_copy(update={"scale": scale, "growth_per_year": 0.0}),
        "tariff": scenario.tariff.model_copy(update={"escalation_per_year": 0.0}),
    }
    return replace(grown(case, np.arange(steps), np.full(steps, year)), scenario=scenario.model_copy(update=changes))


def year_alone(case: Case, year: Period) -> Case:
    """One of a case's planned years as a case of its own, at the prices of year 0."""
    return replace(
        case,
        timeline=case.timeline.single_year,
        demand=case.demand.at(np.arange(year.start, year.stop)),
        series={name: values[year.steps] for name, values in case.series.items()},
        upgrade_year=0,
    )
