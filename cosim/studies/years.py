"""Decide, on the search's engine, which years to plan, how far the cells fade, and how long to defer an upgrade."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosim.assessment.cash_flow import life_used, planned_years, upgrade_payments
from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.limits.rules import Limits, upgrade_limit
from cosim.assessment.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.assessment.reserve import Reserve
from cosim.flow.batch import BatchEngine, default_workers
from cosim.planning.planner import best_at
from cosim.runs.economics import Deferral
from cosim.scenario.case import Case
from cosim.scenario.years import Project, over_years
from cosim.search.problem import Finalist, Problem, Progress, Score, ranked, silent
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim.studies.strategy import run_search
from cosim.studies.study import MAX_PLANNED_STEPS, Study
from cosim_adapters.arrays import Floats
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Engine

_EVERY_YEAR_STEPS = 1000
"""If all the years together have no more steps, each is planned."""
_SAME_ANSWER = 0.0025
"""A year is added if leaving it out moves the plan's worth by more than this share of its gross saving."""
_PATIENCE = 2
_FADE_ROUNDS, _FADE_MARGIN = 4, 0.001


@dataclass(frozen=True)
class Outlook:
    """The years to plan, as one case."""

    case: Case
    upgrade_due: int | None = None
    """Without batteries. It is the project's length if the upgrade is not due within that."""
    worst: float = 0.0
    """What the figure that sets off the upgrade reaches within the project, without batteries."""
    deferrals: tuple[Deferral, ...] = ()


class _Choice(NamedTuple):
    """The best plan for one year of the upgrade."""

    score: Score
    """With the upgrade's cost."""
    upgrade_year: int
    problem: Problem
    plan: Plans
    capacity: Floats


def look_ahead(study: Study, progress: Progress) -> Outlook:
    """From a study of year 0."""
    return _Years(study, progress).outlook()


class _Years:
    def __init__(self, study: Study, progress: Progress) -> None:
        self._study, self._progress, self._case = study, progress, study.case
        self._project, self._settings = Project.of(study.case.scenario), study.case.scenario.plan
        self._spec = replace(study.spec, fades=bool(self._settings.fade))
        self._whole, self._due = np.ones(self._project.years), 0

    def outlook(self) -> Outlook:
        scenario, last = self._case.scenario, self._project.years
        if not (scenario.loads.growth_per_year or scenario.upgrade or self._settings.fade):
            return Outlook(over_years(self._case, [0], self._whole, 0))
        worst = self._find_due_year() if scenario.upgrade else 0.0
        self._progress("Planning over the years", 0.0)
        choices = [self._choose(self._due)]
        for year in range(self._due + 1, last + 1) if scenario.upgrade else ():
            self._progress(f"Deferring the upgrade to year {year}", (year - self._due) / (last - self._due + 1))
            choices.append(self._choose(year, choices[-1] if len(choices) > 1 else None))
            leader = min(range(1, len(choices)), key=lambda index: choices[index].score.rank)
            if choices[-1].score.rank[0] > choices[0].score.rank[0] or len(choices) - leader > _PATIENCE:
                break
        best = self._with_enough_years(min(choices, key=lambda choice: choice.score.rank))
        if not scenario.upgrade:
            return Outlook(best.problem.case)
        choices = [best if choice.upgrade_year == best.upgrade_year else choice for choice in choices]
        return Outlook(best.problem.case, self._due, worst, tuple(self._describe(c, choices[0]) for c in choices))

    def _find_due_year(self) -> float:
        """Solve each year without new batteries. Returns the worst that the upgrade's figure reaches."""
        limit, figures = upgrade_limit(self._case), list[float]()
        assert limit is not None
        for year in range(self._project.years if self._case.scenario.loads.growth_per_year else 1):
            self._progress("Finding when the upgrade is due", year / self._project.years)
            problem = self._problem([year], self._whole, 0, limited=False)
            flow = problem.outcome(problem.idle(), Detail.LOADING).flow
            figures.append(float(flow.get(limit.figure)[flow.converged].max(initial=-np.inf)))
        broken = limit.excess_of(np.array(figures)) > TOLERANCE
        self._due = int(broken.argmax()) if broken.any() else self._project.years
        return max(figures)

    def _first_years(self, upgrade_year: int) -> list[int]:
        """The first and the last, and those on either side of where the batteries' duty starts and ends."""
        count, steps = self._project.years, len(self._case.timeline)
        if not (self._case.scenario.loads.growth_per_year or self._settings.fade) and upgrade_year in (0, count):
            return [0]
        if count * steps <= _EVERY_YEAR_STEPS:
            return list(range(count))
        around = (self._due - 1, upgrade_year - 1, upgrade_year) if upgrade_year > self._due else (upgrade_year - 1,)
        return sorted({year for year in (0, count - 1, *around) if 0 <= year < count})

    def _problem(self, years: Iterable[int], capacity: Floats, upgrade_year: int, limited: bool = True) -> Problem:
        study, case = self._study, over_years(self._case, years := sorted(years), capacity, upgrade_year)
        engine: Engine = OpenDSSEngine(case.model, case.demand)
        if study.problem.engine.name == BatchEngine.name:
            history = study.baseline.history.repeated(len(years))
            engine = BatchEngine(case.network, case.demand, history, study.workers or default_workers()).live()
        installed = study.problem.installed.at(np.tile(np.arange(study.problem.steps), len(years)))
        problem = replace(study.problem, case=case, engine=engine, limits=Limits.none(case), installed=installed)
        problem.reference, problem.reserve = None, Reserve.of(case)
        if not limited:
            return problem
        limits = Limits.for_plan(case, problem.strain(problem.idle()), problem.without_batteries.flow, study.means)
        return replace(problem, limits=limits)

    def _choose(self, upgrade_year: int, like: _Choice | None = None, years: Iterable[int] | None = None) -> _Choice:
        """The best plan at the sites of `like`, or else anywhere. Where cells fade, it is sized for its own wear."""
        years = sorted(years or self._first_years(upgrade_year))
        capacity, sites = (like.capacity, like.plan.sites[0].tolist()) if like else (self._whole, [])
        for _ in range(_FADE_ROUNDS):
            problem = self._problem(years, capacity, upgrade_year)
            found = self._solve(problem, sites)
            sites, assumed = found.plan.sites[0].tolist(), capacity
            if not self._settings.fade or not sites:
                break
            ageing = self._settings.ageing
            used = life_used(problem.outcome(found.plan), dict.fromkeys(range(len(sites)), ageing))
            left = 1 - (1 - ageing.end_of_life) * np.minimum(used, 1)
            if ((left >= assumed) & (left < assumed + 5 * _FADE_MARGIN)).all():
                break
            capacity = np.maximum(left - _FADE_MARGIN, ageing.end_of_life)
        cost = found.score.cost + self._upgrade_cost(upgrade_year)
        return _Choice(found.score._replace(cost=cost), upgrade_year, problem, found.plan, assumed)

    def _solve(self, problem: Problem, sites: list[int]) -> Finalist:
        """At these sites if they keep the limits. A longer deferral may need more of them, or others."""
        found = []
        if sites and self._settings.allocation is None:
            specs = [self._spec] * len(sites)
            found = [best for best in [best_at(problem, specs, problem.idle(specs, sites))] if best]
        if not found or found[0].score.violation:
            settings = self._settings.model_copy(update={"algorithm": "lp", "first_step_kw": None})
            found += run_search(problem, self._spec, settings, 0, silent).finalists[:1]
        nothing = [] if self._settings.allocation else [Finalist(problem.idle_score, problem.idle())]
        best = ranked([*nothing, *found])[0]
        return best._replace(plan=best.plan.built())

    def _upgrade_cost(self, built: int) -> float:
        """What the upgrade costs if it is built in that year, in the objective's terms."""
        present = float(upgrade_payments(self._case, built, self._due) @ self._project.discounts)
        return present / self._project.annuity * self._case.scenario.objective.years

    def _with_enough_years(self, choice: _Choice) -> _Choice:
        """Dispatch the plan in the year in the middle of each gap, and plan that year too if it is off the line."""
        steps, checked = len(self._case.timeline), dict[int, tuple[float, bool]]()
        while choice.plan.cells:
            savings = _savings(choice.problem, choice.plan)
            scale = self._project.levelised(np.abs(self._project.interpolation(list(savings)) @ list(savings.values())))
            off = []
            for early, late in ((early, late) for early, late in pairwise(savings) if late - early > 1):
                if (year := (early + late) // 2) not in checked:
                    self._progress(f"Checking year {year}", year / self._project.years)
                    checked[year] = self._dispatch(choice, year)
                saving, keeps_limits = checked[year]
                error = saving - np.interp(year, (early, late), (savings[early], savings[late]))
                weight = (late - early) / 2 * self._project.discounts[year + 1] / self._project.annuity
                if abs(error) * weight > _SAME_ANSWER * scale or not (keeps_limits or choice.score.violation):
                    off.append(year)
            if not off or (len(savings) + len(off)) * steps > MAX_PLANNED_STEPS:
                break
            choice, checked = self._choose(choice.upgrade_year, choice, [*savings, *off]), {}
        return choice

    def _dispatch(self, choice: _Choice, year: int) -> tuple[float, bool]:
        """The gross saving of the plan's batteries in one year, and whether they keep its limits."""
        problem, plan = self._problem([year], choice.capacity, choice.upgrade_year), choice.plan
        specs: list[BatterySpec] = [
            replace(self._spec.fixed(kw, kwh), kva=self._spec.kva and (kva, kva))
            for kw, kwh, kva in zip(plan.kw[0], plan.kwh[0], plan.kva[0], strict=True)
        ]
        found = best_at(problem, specs, problem.idle(specs, plan.sites[0].tolist()))
        return (_savings(problem, found.plan)[year], not found.score.violation) if found else (0.0, False)

    def _describe(self, choice: _Choice, undeferred: _Choice) -> Deferral:
        without = choice.problem.idle_score.cost + self._upgrade_cost(self._due)
        return Deferral(
            years=choice.upgrade_year - self._due,
            kw=choice.plan.kw.sum(),
            kwh=choice.plan.kwh.sum(),
            npv=(without - choice.score.cost) * self._project.annuity / self._case.scenario.objective.years,
            keeps_limits=choice.score.rank[0] <= undeferred.score.rank[0],
        )


def _savings(problem: Problem, plan: Plans) -> dict[int, float]:
    """By planned year, what the plan saves before its investment and upkeep, at the prices of year 0."""

    def running_cost(outcome: Outcome) -> float:
        objective, idle = Objective(outcome.case), outcome.plans.take([0])
        idle.p_kw[:] = 0
        return float(objective.value(outcome)[0] - objective.ownership(replace(outcome, plans=idle))[0])

    pairs = zip(planned_years(problem.without_batteries), planned_years(problem.outcome(plan)), strict=True)
    return {year: running_cost(before) - running_cost(after) for (year, before), (_, after) in pairs}
