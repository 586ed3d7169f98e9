"""What is assessed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from cosim.scenario.case import Case
from cosim.scenario.years import year_alone
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.results import FlowResult


@dataclass(frozen=True, eq=False)
class Outcome:
    """Candidate plans and the power flows that they cause. Every array has a leading candidate axis."""

    case: Case
    plans: Plans
    flow: FlowResult

    @cached_property
    def design(self) -> Design:
        """Of an outcome with one candidate, such as a replay. The installed batteries are in it."""
        return Design.of(self.plans)

    @property
    def is_solved(self) -> bool:
        """Whether every power flow has a solution."""
        return bool(self.flow.converged.all())

    @property
    def years(self) -> list[int]:
        """Those of the project that it has."""
        timeline = self.case.timeline
        return [period.year or 0 for period in timeline.periods] if timeline.has_years else [0]

    def by_year(self) -> Iterator[tuple[int, "Outcome"]]:
        """Each planned year's number, and its part of the outcome at the prices of year 0."""
        if not self.case.timeline.has_years:
            yield 0, self
            return
        for period in self.case.timeline.periods:
            part = Outcome(year_alone(self.case, period), self.plans.at(period.steps), self.flow.at(period.steps))
            yield period.year or 0, part


@dataclass(frozen=True, eq=False)
class StagedOutcome:
    """One candidate in some years of the project, each in the network that stands then.

    A year has the batteries of the year before it first, and then any that are new.
    """

    case: Case
    """Of year 0. It gives the project's terms."""
    of_year: Mapping[int, Outcome]
    """In rising order, at the prices of year 0."""

    @property
    def years(self) -> list[int]:
        return list(self.of_year)

    @property
    def design(self) -> Design:
        """Of the last year, in which all stands."""
        return self.of_year[self.years[-1]].design

    def by_year(self) -> Iterator[tuple[int, Outcome]]:
        return iter(self.of_year.items())


OverYears = Outcome | StagedOutcome
"""What a cash flow is made from."""
