"""Run the search that `[plan]` asks for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim.planning.planner import best_anywhere, best_at
from cosim.planning.sizing.refinement import refine
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress, silent
from cosim.problem.results import Found, SizingResult
from cosim.scenario.schema.batteries import Plan
from cosim.search.algorithms import make_algorithm
from cosim.search.encoding import Encoding
from cosim.search.metaheuristic import search
from cosim.storage.design import Design
from cosim_adapters.errors import InputError

_SCHEDULING_ROUNDS = 3
"""For each of a metaheuristic's thousands of candidates."""


def check_algorithm(settings: Plan) -> None:
    """Refuse an algorithm that cannot be made, or cannot do what `[plan]` asks."""
    schedules_by_genes = settings.algorithm != "lp" and settings.dispatch != "lp"
    if schedules_by_genes and (settings.reactive or (settings.kva and not settings.has_rule)):
        key = "reactive" if settings.reactive else "kva"
        raise InputError(f'plan.{key} needs the default planner. Set algorithm = "lp", or dispatch = "lp".')
    if settings.fade and (schedules_by_genes or settings.has_rule):
        raise InputError(
            "plan.fade needs the default planner, without a rule as plan.controller. Set fade = false in [plan]."
        )
    if settings.algorithm != "lp":
        make_algorithm(settings.algorithm, settings.population, settings.options_for(settings.algorithm))


def run_search(problem: Problem, asset: BatteryAsset, settings: Plan, seed: int, progress: Progress) -> Found:
    """Search for the best batteries like `asset`, or dispatch those that `[plan]` allocates."""
    if settings.allocation is not None:
        return _dispatch_allocation(problem, asset, settings)
    if not asset.can_be_built:
        return Found()
    budget = settings.population * settings.iterations
    if settings.first_step_kw is None:
        return _Stage(asset, settings, seed, budget).anywhere(problem, progress, prove=True)
    # Wong et al. 2019, section 3.1. The two steps share the budget.
    pinned = replace(asset, kw=(settings.first_step_kw, settings.first_step_kw))
    sited = _Stage(pinned, settings, seed, budget // 2).anywhere(problem, progress, exactly=True)
    if not sited.finalists or not sited.finalists[0].batteries:
        return Found(sites_tried=sited.sites_tried)
    sites = problem.sites_of(sited.finalists[0].design)
    sized = _Stage(asset, settings, seed, budget - budget // 2).at(problem, sites, progress)
    return Found(finalists=sized.finalists, sites_tried=sited.sites_tried, history=Found.joined([sited, sized]).history)


@dataclass(frozen=True)
class _Stage:
    """A search, or one of its two steps."""

    asset: BatteryAsset
    settings: Plan
    seed: int
    budget: int
    """Of a metaheuristic's evaluations."""

    def anywhere(self, problem: Problem, progress: Progress, exactly: bool = False, prove: bool = False) -> Found:
        settings = self.settings
        if settings.algorithm == "lp":
            return best_anywhere(problem, self.asset, progress, settings.batteries, exactly=exactly, prove=prove)
        if settings.siting != "sweep":
            return self._metaheuristic(problem, None, partial(progress, "Searching"))
        items = [(self, site) for site in range(len(problem.ports))]
        parts = []
        for found in problem.each(_search_at, items, Found):
            parts.append(found)
            progress("Searching at every bus", len(parts) / len(items))
        return Found.joined(parts)

    def at(self, problem: Problem, sites: Sequence[int], progress: Progress) -> Found:
        if self.settings.algorithm != "lp":
            return replace(self._metaheuristic(problem, sites, partial(progress, "Sizing")), sites_tried=len(sites))
        assets = [self.asset] * len(sites)
        result = best_at(problem, assets, problem.idle(assets, sites))
        return Found(finalists=[result.built()] if result.has_design else [], sites_tried=len(sites))

    def _metaheuristic(self, problem: Problem, sites: Sequence[int] | None, progress: Callable[[float], None]) -> Found:
        settings = self.settings
        algorithm = make_algorithm(settings.algorithm, settings.population, settings.options_for(settings.algorithm))
        encoding = Encoding(problem, self.asset, settings, sites, schedule=partial(best_schedule, problem))
        entropy = [self.seed, *(site + 1 for site in sites or ())]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] // 2)  # pymoo takes 31 bits
        return search(problem, encoding, algorithm, self.budget, seed, progress)


def best_schedule(problem: Problem, assets: Sequence[BatteryAsset], start: Design) -> SizingResult:
    """The best schedule for a metaheuristic's sites and sizes, with smooth taps. It is then scored with live ones."""
    return refine(problem.smoothed(), assets, start, _SCHEDULING_ROUNDS)


def _search_at(problem: Problem, item: tuple[_Stage, int]) -> Found:
    stage, site = item
    return stage.at(problem, [site], silent)


def allocated(asset: BatteryAsset, settings: Plan) -> list[BatteryAsset]:
    """One for each battery of `plan.allocation`."""
    return [
        asset.fixed(*size) if isinstance(size, list) else replace(asset, kw=(size, size), uniform=False)
        for size in (settings.allocation or {}).values()
    ]


def _dispatch_allocation(problem: Problem, asset: BatteryAsset, settings: Plan) -> Found:
    if not settings.allocation:
        return Found()
    assets = allocated(asset, settings)
    result = best_at(problem, assets, problem.idle(assets, range(len(assets))))
    if not result.has_design:
        raise InputError(
            f"{problem.case.label}: plan.allocation: these batteries cannot keep their own limits. "
            "Check their sizes against plan.kwh, plan.hours and the length of the run."
        )
    return Found(finalists=[result], sites_tried=len(assets))
