"""A design in drawn years, side by side on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from cosim.control.without_foresight import Needs
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress
from cosim.scenario.drawn_years import Draw, ProjectYears, Scaling, drawn, scaled
from cosim.storage.design import Design
from cosim.studies.service.running import Service, Terms, commissioned
from cosim_adapters.arrays import Bools

T = TypeVar("T")


class DrawResult(NamedTuple):
    """How a design fared in one drawn year."""

    draw: Draw
    keeps_limits: bool
    violation: float
    npv: float | None
    """None without a `capital` term, or if a power flow has no solution."""
    annual_saving: float | None
    needs_batteries: bool
    """Whether the limits do."""


@dataclass(frozen=True)
class Conditions:
    """What a design is held to in every other year."""

    terms: Terms
    years: ProjectYears
    set_aside: Bools | None

    def service(self, problem: Problem, variation: Draw | Scaling) -> Service:
        """On a variation of the problem of year 0."""
        if isinstance(variation, Draw):
            varied = drawn(problem.case, self.years, variation)
        else:
            varied = scaled(problem.case, self.years, variation)
        in_year = partial(self.in_year, problem, variation)
        return Service.in_other_years(problem, varied, self.terms, self.set_aside, in_year)

    def in_year(self, problem: Problem, variation: Draw | Scaling, year: int) -> Service:
        """Likewise, in one year of the project alone."""
        alone = replace(self, terms=replace(self.terms, upgrade_due=None), years=self.years.only(year))
        return alone.service(problem, variation)


class _Job(NamedTuple):
    conditions: Conditions
    sizes: Design
    draw: Draw


class OtherYears:
    """The years that can be drawn from a problem of year 0."""

    def __init__(self, problem: Problem, conditions: Conditions, progress: Progress) -> None:
        self.problem = problem
        self.conditions = conditions
        self.progress = progress

    def batch(self, number: int) -> list[Draw]:
        """As many as `[uncertainty]` asks for."""
        settings = self.problem.case.scenario.uncertainty
        assert settings is not None
        return [Draw(number, each) for each in range(settings.draws)]

    def service(self, variation: Draw | Scaling) -> Service:
        """For running designs here, in one year."""
        return self.conditions.service(self.problem, variation)

    def as_planned(self, problem: Problem, terms: Terms) -> Service:
        """For running designs on the `problem` of the plan's own years."""
        return Service(problem, terms, partial(self.conditions.in_year, self.problem, Scaling()))

    def run(self, design: Design, draws: Sequence[Draw], stage: str) -> list[DrawResult]:
        """A design's sizes under the controller, in each draw."""
        return self._each(_run, DrawResult, design, draws, stage)

    def needs(self, design: Design, draws: Sequence[Draw], stage: str) -> list[Needs]:
        """What the limits ask of a design's batteries in each draw."""
        return self._each(_needs, Needs, design, draws, stage)

    def _each(
        self,
        task: Callable[[Problem, _Job], T],
        record_type: type[T],
        design: Design,
        draws: Sequence[Draw],
        stage: str,
    ) -> list[T]:
        sizes = Design(0, design.at(slice(0)).batteries)
        results: list[T] = []
        self.progress(stage, 0.0)
        for result in self.problem.each(task, [_Job(self.conditions, sizes, draw) for draw in draws], record_type):
            results.append(result)
            self.progress(stage, len(results) / len(draws))
        return results


def _run(problem: Problem, job: _Job) -> DrawResult:
    service = job.conditions.service(problem, job.draw)
    served = service.run(job.sizes if job.sizes.batteries else service.problem.idle())
    economics = served.economics
    return DrawResult(
        draw=job.draw,
        keeps_limits=served.keeps_limits,
        violation=served.score.violation,
        npv=economics.npv if economics else None,
        annual_saving=economics.annual_saving if economics else None,
        needs_batteries=service.limits_need_batteries,
    )


def _needs(problem: Problem, job: _Job) -> Needs:
    service = job.conditions.service(problem, job.draw)
    return service.controller.needs(commissioned(job.sizes, service.problem))
