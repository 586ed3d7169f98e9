"""Run the search that `[plan]` asks for."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cosim.planning.planner import best_anywhere, best_at
from cosim.planning.sizing import refine
from cosim.scenario.batteries import Plan
from cosim.search.algorithms import make_algorithm
from cosim.search.encoding import Encoding
from cosim.search.metaheuristic import search
from cosim.search.problem import Finalist, Found, Problem, Progress, ranked, silent
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.errors import InputError


def check_algorithm(settings: Plan) -> None:
    """Refuse an algorithm that cannot be made, or cannot do what `[plan]` asks."""
    by_genes = settings.algorithm != "lp" and settings.dispatch != "lp"
    for key in ("reactive", "kva") if by_genes else ():
        if getattr(settings, key) and not (key == "kva" and settings.controller):
            raise InputError(f'plan.{key} needs the default planner. Set algorithm = "lp", or dispatch = "lp".')
    if settings.fade and (by_genes or settings.controller):
        raise InputError("plan.fade needs the default planner, without plan.controller. Set fade = false in [plan].")
    if settings.algorithm != "lp":
        make_algorithm(settings.algorithm, settings.population, settings.options_for(settings.algorithm))


def run_search(problem: Problem, spec: BatterySpec, settings: Plan, seed: int, progress: Progress) -> Found:
    """Search for the best batteries, or dispatch those that `[plan]` allocates."""
    if settings.allocation is not None:
        return _dispatch_allocation(problem, spec, settings)
    if not spec.kw[1] or not spec.kwh[1]:
        return Found([], 0)
    budget = settings.population * settings.iterations
    if settings.first_step_kw is None:
        return _Stage(problem, spec, settings, seed, budget, progress).anywhere()
    # Wong et al. 2019, section 3.1. The two steps share the budget.
    pinned = replace(spec, kw=(settings.first_step_kw, settings.first_step_kw))
    sited = _Stage(problem, pinned, settings, seed, budget // 2, progress).anywhere()
    if not sited.finalists or not (sites := sited.finalists[0].plan.sites[0].tolist()):
        return Found([], sited.sites_tried)
    sized = _Stage(problem, spec, settings, seed, budget - budget // 2, progress).at(sites, "Sizing")
    return Found(sized.finalists, sited.sites_tried, Found.joined([sited, sized]).history)


class _Stage:
    def __init__(
        self, problem: Problem, spec: BatterySpec, settings: Plan, seed: int, budget: int, progress: Progress
    ) -> None:
        self._problem, self._spec, self._settings = problem, spec, settings
        self._seed, self._budget, self._progress = seed, budget, progress

    def anywhere(self) -> Found:
        problem, settings = self._problem, self._settings
        if settings.algorithm == "lp":
            in_two_steps = settings.first_step_kw is not None
            return best_anywhere(
                problem, self._spec, self._progress, settings.batteries, in_two_steps, not in_two_steps
            )
        if settings.siting != "sweep":
            return self._metaheuristic(None, "Searching")
        items = [(self._spec, settings, self._seed, self._budget, site) for site in range(len(problem.ports))]
        parts = []
        for data in problem.each(_search_at, items):
            parts.append(Found.of(problem, self._spec, data))
            self._progress("Searching at every bus", len(parts) / len(items))
        return Found.joined(parts)

    def at(self, sites: Sequence[int], stage: str) -> Found:
        if self._settings.algorithm != "lp":
            return self._metaheuristic(sites, stage)
        specs = [self._spec] * len(sites)
        found = best_at(self._problem, specs, self._problem.idle(specs, sites))
        return Found([found._replace(plan=found.plan.built())] if found else [], len(sites))

    def _metaheuristic(self, sites: Sequence[int] | None, stage: str) -> Found:
        settings = self._settings
        algorithm = make_algorithm(settings.algorithm, settings.population, settings.options_for(settings.algorithm))
        encoding = Encoding(self._problem, self._spec, settings, sites, schedule=partial(best_schedule, self._problem))
        seed = int(np.random.SeedSequence([self._seed, *(site + 1 for site in sites or ())]).generate_state(1)[0] // 2)
        found = search(self._problem, encoding, algorithm, self._budget, seed, lambda done: self._progress(stage, done))
        return found if sites is None else replace(found, sites_tried=len(sites))


def best_schedule(problem: Problem, specs: Sequence[BatterySpec], start: Plans) -> Finalist | None:
    """The best schedule for a metaheuristic's sites and sizes, with smooth taps. It is then scored with live ones."""
    with problem.smoothed() as smooth:
        found = refine(smooth, specs, start, rounds=3).best
    return found.finalist if found else None


def _search_at(problem: Problem, item: tuple[BatterySpec, Plan, int, int, int]) -> list[Any]:
    return _Stage(problem, *item[:4], silent).at([item[4]], "").data()


def _dispatch_allocation(problem: Problem, spec: BatterySpec, settings: Plan) -> Found:
    if not settings.allocation:
        return Found([], 0)
    specs = [
        spec.fixed(*size) if isinstance(size, list) else replace(spec, kw=(size, size), uniform=False)
        for size in settings.allocation.values()
    ]
    found = best_at(problem, specs, problem.idle(specs, range(len(specs))))
    if found is None:
        raise InputError(
            f"{problem.case.label}: plan.allocation: these batteries cannot keep their own limits. "
            "Check their sizes against plan.kwh, plan.hours and the length of the run."
        )
    return Found(ranked([found]), len(specs))
