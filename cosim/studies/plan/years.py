"""Decide, on the search's engine, which years to plan, how far the cells fade, and how long to defer an upgrade."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.limits.rules import Limits, upgrade_limit
from cosim.assessment.money.cash_flow import life_used, upgrade_payments
from cosim.assessment.money.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability.reserve import Reserve
from cosim.flow.batch import BatchEngine, default_workers
from cosim.planning.planner import best_at
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress, silent
from cosim.problem.results import SizingResult, best_of
from cosim.problem.score import Score
from cosim.problem.workers import Workers
from cosim.runs.economics import Deferral
from cosim.scenario.case import Case
from cosim.scenario.years import Project, over_years
from cosim.storage.design import Design
from cosim.studies.explain.business_case import UpgradeOutlook
from cosim.studies.plan.searching import run_search
from cosim.studies.service.margin import held_at_sizes
from cosim.studies.setup.size_limits import MAX_PLANNED_STEPS
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Floats
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Engine

_EVERY_YEAR_STEPS = 1000
"""If all the years together have no more steps, each is planned."""
_SAME_ANSWER = 0.0025
"""A year is added if leaving it out moves the plan's worth by more than this share of its gross saving."""
_PATIENCE = 2
"""Longer deferrals that are tried after the best so far."""
_FADE_ROUNDS = 4
"""Of sizing for a capacity, and finding the wear that this gives."""
_FADE_MARGIN, _FADE_SETTLED = 0.001, 0.005
"""The plan counts on this much less capacity than is left, and stands if it is no further below."""


@dataclass(frozen=True)
class Outlook:
    """The years to plan."""

    study: Study
    """Of all those years, one after another."""
    first_year: Study
    """The same study, if one year stands for all."""
    upgrade: UpgradeOutlook | None = None

    @classmethod
    def of_one_year(cls, study: Study) -> "Outlook":
        return cls(study, study)


def look_ahead(first_year: Study, pool: Workers, progress: Progress) -> Outlook:
    """From a study of year 0, that of the years which the plan needs."""
    if not first_year.case.scenario.changes_over_years:
        return Outlook.of_one_year(first_year)
    case, upgrade = _Years(first_year, progress).choose()
    return Outlook(Study(case, first_year.workers, progress, pool), first_year, upgrade)


class _Choice(NamedTuple):
    """The best design for one year of the upgrade."""

    score: Score
    """With the upgrade's cost."""
    upgrade_year: int
    problem: Problem
    design: Design
    capacity: Floats
    """By year of the project, the share that it counts on."""


class _YearAlone(NamedTuple):
    """What a design's batteries do in a year that they were not planned for."""

    saving: float
    keeps_limits: bool


class _Years:
    def __init__(self, study: Study, progress: Progress) -> None:
        self._study = study
        self._progress = progress
        self._case = study.case
        self._project = Project.of(study.case.scenario)
        self._settings = study.settings
        self._asset = replace(study.asset, fades=bool(study.settings.fade))
        self._years_differ = bool(study.case.scenario.loads.growth_per_year or study.settings.fade)
        self._unfaded = np.ones(self._project.years)
        self._due = 0
        """The year of the upgrade without batteries. It is the project's length if that is not due within it."""

    def choose(self) -> tuple[Case, UpgradeOutlook | None]:
        """The years to plan as one case, and what is known of the upgrade if there is one."""
        if self._case.scenario.upgrade:
            return self._with_upgrade()
        if not self._years_differ:  # but for their prices, which their weights allow for
            return over_years(self._case, [0], self._unfaded, upgrade_year=0), None
        self._progress("Planning over the years", 0.0)
        return self._with_enough_years(self._plan_for(upgrade_year=0)).problem.case, None

    def _with_upgrade(self) -> tuple[Case, UpgradeOutlook]:
        worst = self._find_due_year()
        self._progress("Planning over the years", 0.0)
        undeferred = self._plan_for(self._due)
        choices = [undeferred, *self._deferrals(undeferred)]
        best = self._with_enough_years(min(choices, key=lambda choice: choice.score.rank))
        choices[best.upgrade_year - self._due] = best
        deferrals = tuple(self._describe(choice, choices[0]) for choice in choices)
        return best.problem.case, UpgradeOutlook(self._due, worst, deferrals)

    def _find_due_year(self) -> float:
        """Solve each year without new batteries. Returns the worst that the upgrade's figure reaches."""
        limit = upgrade_limit(self._case)
        assert limit is not None
        worst_by_year = []
        for year in range(self._project.years if self._case.scenario.loads.growth_per_year else 1):
            self._progress("Finding when the upgrade is due", year / self._project.years)
            problem = self._unlimited([year], self._unfaded, upgrade_year=0)
            flow = problem.outcome(problem.idle(), Detail.LOADING).flow
            worst_by_year.append(float(flow.get(limit.figure)[flow.converged].max(initial=-np.inf)))
        broken = limit.excess_of(np.array(worst_by_year)) > TOLERANCE
        self._due = int(broken.argmax()) if broken.any() else self._project.years
        return max(worst_by_year)

    def _deferrals(self, undeferred: _Choice) -> list[_Choice]:
        """By one year more each, until that is out of reach or has stopped paying."""
        last = self._project.years
        choices: list[_Choice] = []
        for year in range(self._due + 1, last + 1):
            self._progress(f"Deferring the upgrade to year {year}", (year - self._due) / (last - self._due + 1))
            choices.append(self._plan_for(year, like=choices[-1] if choices else None))
            leader = min(choices, key=lambda choice: choice.score.rank)
            if choices[-1].score.grade > undeferred.score.grade or year - leader.upgrade_year >= _PATIENCE:
                break
        return choices

    def _first_years(self, upgrade_year: int) -> list[int]:
        """The first and the last, and those on either side of where the batteries' duty starts and ends."""
        count = self._project.years
        if not self._years_differ and upgrade_year in (0, count):
            return [0]
        if count * len(self._case.timeline) <= _EVERY_YEAR_STEPS:
            return list(range(count))
        years = {0, upgrade_year - 1, count - 1}
        if upgrade_year > self._due:
            years |= {self._due - 1, upgrade_year}
        return sorted(year for year in years if 0 <= year < count)

    def _unlimited(self, years: list[int], capacity: Floats, upgrade_year: int) -> Problem:
        study = self._study
        case = over_years(self._case, years, capacity, upgrade_year)
        evaluator = study.problem.evaluator
        engine: Engine = OpenDSSEngine(case.model, case.demand)
        if isinstance(evaluator.engine, BatchEngine):
            history = study.baseline.history.repeated(len(years))
            engine = BatchEngine(case.network, case.demand, history, study.workers or default_workers()).live()
        installed = evaluator.installed.at(np.tile(np.arange(study.problem.steps), len(years)))
        return replace(
            study.problem,
            case=case,
            limits=Limits.none(case),
            evaluator=replace(evaluator.with_installed(installed), engine=engine),
            reserve=Reserve.of(case),
        )

    def _problem(self, years: list[int], capacity: Floats, upgrade_year: int) -> Problem:
        problem = self._unlimited(years, capacity, upgrade_year)
        strain = problem.strain_without_batteries()
        limits = Limits.for_plan(problem.case, strain, problem.without_batteries.flow, self._study.means)
        return replace(problem, limits=limits)

    def _plan_for(self, upgrade_year: int, like: _Choice | None = None, years: Iterable[int] = ()) -> _Choice:
        """The best design at the sites of `like`, or else anywhere. Where cells fade, it is sized for its own wear."""
        years = sorted(years) or self._first_years(upgrade_year)
        ageing = self._settings.ageing
        next_capacity = like.capacity if like else self._unfaded
        sites = like.problem.sites_of(like.design) if like else []
        for _ in range(_FADE_ROUNDS):
            capacity = next_capacity
            problem = self._problem(years, capacity, upgrade_year)
            best = self._solve(problem, sites)
            sites = problem.sites_of(best.design)
            if not self._settings.fade or not sites:
                break
            left = ageing.capacity_left(
                life_used(problem.outcome(best.design), dict.fromkeys(range(len(sites)), ageing))
            )
            if ((left >= capacity) & (left < capacity + _FADE_SETTLED)).all():
                break
            next_capacity = np.maximum(left - _FADE_MARGIN, ageing.end_of_life)
        score = best.score._replace(cost=best.score.cost + self._upgrade_cost(upgrade_year))
        return _Choice(score, upgrade_year, problem, best.design, capacity)

    def _solve(self, problem: Problem, sites: list[int]) -> SizingResult:
        """At these sites if they keep the limits. A longer deferral may need more of them, or others."""
        results = [] if self._settings.allocation else [problem.nothing_built]
        if sites and self._settings.allocation is None:
            assets = [self._asset] * len(sites)
            at_same_sites = best_at(problem, assets, problem.idle(assets, sites))
            results.append(at_same_sites)
            if not at_same_sites.score.violation:
                return best_of(*results).built()
        settings = self._settings.model_copy(update={"algorithm": "lp", "first_step_kw": None})
        found = run_search(problem, self._asset, settings, seed=0, progress=silent)
        return best_of(*results, *found.finalists[:1]).built()

    def _upgrade_cost(self, built: int) -> float:
        """What the upgrade costs if it is built in that year, in the objective's terms."""
        present = float(upgrade_payments(self._case, built, self._due) @ self._project.discounts)
        return present / self._project.annuity * self._case.scenario.objective.years

    def _with_enough_years(self, choice: _Choice) -> _Choice:
        """Plan further years, for as long as some that were left out are off the line between their neighbours."""
        while choice.design.batteries:
            savings = _savings(choice.problem, choice.design)
            off_the_line = self._off_the_line(choice, savings)
            years = [*savings, *off_the_line]
            if not off_the_line or len(years) * len(self._case.timeline) > MAX_PLANNED_STEPS:
                break
            choice = self._plan_for(choice.upgrade_year, like=choice, years=years)
        return choice

    def _off_the_line(self, choice: _Choice, savings: dict[int, float]) -> list[int]:
        """Of the years in the middle of each gap between the planned ones, whose `savings` are given."""
        project = self._project
        gross_saving = project.levelised(np.abs(project.interpolation(list(savings)) @ list(savings.values())))
        years = []
        for early, late in pairwise(savings):
            if late - early < 2:
                continue
            year = (early + late) // 2
            self._progress(f"Checking year {year}", year / project.years)
            alone = self._dispatch(choice, year)
            error = alone.saving - np.interp(year, (early, late), (savings[early], savings[late]))
            weight = (late - early) / 2 * project.discounts[year + 1] / project.annuity
            breaks_a_limit = not alone.keeps_limits and not choice.score.violation
            if abs(error) * weight > _SAME_ANSWER * gross_saving or breaks_a_limit:
                years.append(year)
        return years

    def _dispatch(self, choice: _Choice, year: int) -> _YearAlone:
        problem = self._problem([year], choice.capacity, choice.upgrade_year)
        assets = held_at_sizes(self._asset, choice.design)
        result = best_at(problem, assets, problem.idle(assets, problem.sites_of(choice.design)))
        if not result.has_design:
            return _YearAlone(saving=0.0, keeps_limits=False)
        return _YearAlone(_savings(problem, result.design)[year], keeps_limits=not result.score.violation)

    def _describe(self, choice: _Choice, undeferred: _Choice) -> Deferral:
        without_batteries = choice.problem.idle_score.cost + self._upgrade_cost(self._due)
        annual_gain = (without_batteries - choice.score.cost) / self._case.scenario.objective.years
        return Deferral(
            years=choice.upgrade_year - self._due,
            kw=choice.design.kw.sum(),
            kwh=choice.design.kwh.sum(),
            npv=annual_gain * self._project.annuity,
            keeps_limits=choice.score.grade <= undeferred.score.grade,
        )


def _savings(problem: Problem, design: Design) -> dict[int, float]:
    """By planned year, what a design saves before its investment and upkeep, at the prices of year 0."""

    def running_cost(outcome: Outcome) -> float:
        objective = Objective(outcome.case)
        return (objective.value(outcome) - objective.purchase(outcome)).item()

    pairs = zip(problem.without_batteries.by_year(), problem.outcome(design).by_year(), strict=True)
    return {year: running_cost(before) - running_cost(after) for (year, before), (_, after) in pairs}
