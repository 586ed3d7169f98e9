"""Find the sites: choose them together where limits bind, move them where losses decide, and size over every step."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.planning.effort import LONG_RUN, Effort, affordable_runs, affordable_trials
from cosim.planning.model.pools import pooled
from cosim.planning.siting.bounds import Bound, bound_the_optimum, can_enumerate, try_all_sets
from cosim.planning.siting.choosing import choose
from cosim.planning.siting.days import telling_days
from cosim.planning.siting.moves import Moves
from cosim.planning.siting.trials import Sites, Trials
from cosim.planning.sizing.refinement import screen
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.progress import Progress
from cosim.problem.results import Found, SizingResult, best_by_sites
from cosim_adapters.sensitivity import distances

_log = logging.getLogger(__name__)
_GUIDE_SHARE = 0.02
"""Of the largest batteries: one that works, and so shows the days that matter, even if none pays."""
_BINDING = 0.01
"""Limits bind if their prices make up this share of the plan's pressure."""


class Request(NamedTuple):
    """What a search for sites is asked for."""

    batteries: int
    """At most."""
    exactly: bool = False
    """Whether all are placed, even if they do not pay."""
    prove: bool = False
    """Whether a lower bound is sought."""


class _OnDays(NamedTuple):
    """What came of searching on some days."""

    best: SizingResult
    """Over the whole run."""
    sets_tried: set[Sites]
    days: int
    """In the last round."""


def find_sites(problem: SmoothProblem, asset: BatteryAsset, progress: Progress, request: Request) -> Found:
    """The best designs of batteries like `asset` at any of the problem's sites, scored with smooth taps."""
    request = request._replace(batteries=min(request.batteries, len(problem.ports)))
    trials = Trials(problem, asset, progress)
    method = []
    sets_tried: set[Sites] = set()
    days = _days_to_search(problem, asset, request.batteries)
    if days is None:
        best = _search(trials, request)
    else:
        best, sets_tried, days = _search_on_days(trials, request, days)
        method.append(
            f"Sites were searched for on {days} of the run's {len(problem.case.timeline.days):,} days, "
            "and the best were sized over every step."
        )
    bound = Bound(None)
    if request.prove:
        best, bound = _prove(trials, best, request.batteries)
    sets_tried |= set(trials.bounds)
    sites_tried = len({site for sites in sets_tried for site in sites})
    if sites_tried < len(problem.ports):
        method.append("The sites that were not sized were ruled out by their sensitivities, or by power flows alone.")
    return Found(
        finalists=[best] if request.exactly else _fewest_first(best_by_sites(trials.found)),
        sites_tried=sites_tried,
        lower_bound=bound.cost,
        site_sets_tried=len(sets_tried),
        no_bound_reason=bound.why_none,
        method=tuple(method),
        warnings=tuple(f"Some sets of sites were left untried. {why}" for why in trials.failures[:1]),
        priced=best if best.batteries else None,
    )


def _prove(trials: Trials, best: SizingResult, batteries: int) -> tuple[SizingResult, Bound]:
    """Bound the optimum. If that leaves a gap and the sets of sites are few, try them all."""
    bound = bound_the_optimum(trials, best, batteries)
    if bound.is_close(trials.problem, best) or not can_enumerate(trials.problem, trials.asset, batteries):
        return best, bound
    _log.info("Trying all sets of sites")
    best = try_all_sets(trials, best, batteries)
    return best, bound_the_optimum(trials, best, batteries)


def _sizes_every_site(problem: Problem, asset: BatteryAsset, batteries: int) -> bool:
    affordable = affordable_trials(problem, asset, 1, Effort.of(problem).first_battery_work)
    return batteries == 1 and affordable >= len(problem.ports)


def _search(trials: Trials, request: Request, least_gain: float = 0.0) -> SizingResult:
    """The best design for the trials' problem. A further battery must gain more than `least_gain` of the saving."""
    problem = trials.problem
    batteries, exactly, _ = request
    moves = Moves(trials, least_gain)
    best = problem.nothing_built
    is_exhaustive = _sizes_every_site(problem, trials.asset, batteries)
    chooses_first = bool(problem.limits.is_goal.any() and best.score.violation and not is_exhaustive)
    if chooses_first:
        best = choose(trials, batteries, best)
    if batteries == 1 or not best.batteries:
        first = moves.first_battery(best, runners_up=batteries == 1)
        if first and (exactly or first.score.beats(best.score)):
            best = first
        _log.info("With one battery: %s", best.score)
    if is_exhaustive or not best.batteries:
        return best
    best = moves.improve(moves.grow(best, batteries, exactly), exactly)
    if batteries > 1 and not chooses_first and _limits_bind(best):
        chosen = choose(trials, batteries, best)
        if chosen is not best:
            best = moves.improve(moves.grow(chosen, batteries, exactly), exactly)
    return best


def _limits_bind(best: SizingResult) -> bool:
    prices = best.shadow_prices
    return bool(prices.pressure[np.unique(prices.steps)].sum() > _BINDING * prices.pressure.sum())


def _days_to_search(problem: Problem, asset: BatteryAsset, batteries: int) -> int | None:
    """How many days are to stand for the run. None if it is searched as a whole."""
    if _sizes_every_site(problem, asset, batteries) or problem.case.scenario.typical_days:
        return None
    effort = Effort.of(problem)
    timeline = problem.case.timeline
    affordable_steps = affordable_runs(problem) / effort.runs_on_days * min(problem.steps, LONG_RUN)
    days = min(effort.telling_days, affordable_steps / timeline.steps_per_day)
    if problem.limits.is_goal.any() and batteries > 1:
        days = min(days, effort.choice_steps / timeline.steps_per_day)
    days = max(int(days), effort.least_days)
    return days if len(timeline.days) > days + 1 else None


def _search_on_days(trials: Trials, request: Request, count: int) -> _OnDays:
    """Search on `count` days, and size the best over every step. Days on which those bind go into the next search."""
    problem = trials.problem
    effort = Effort.of(problem)
    best = problem.nothing_built
    sets_tried: set[Sites] = set()
    trials.progress("Finding the days that matter", 0.0)
    guides = [guide_for(problem, trials.asset, request.batteries)]
    for _ in range(effort.day_rounds):
        days = telling_days(problem, guides, count)
        _log.info("Searching on %d days", len(days))
        on_days = Trials(days.problem, replace(trials.asset, own_starts=True), trials.progress)
        leader = _search(on_days, request, effort.least_gain_on_days)
        sets_tried |= set(on_days.bounds)
        trials.failures += on_days.failures

        leaders = [leader] if request.exactly else _with_runners_up(leader, on_days.found)[: effort.finalists]
        starts = [days.spread(each.design, guides[-1].design) for each in leaders if each.batteries]
        if not starts or not trials.is_new(starts[0]):
            break
        finalists = _affordable_finalists(problem, trials.asset, len(starts[0].batteries))
        sized = trials.refine(list(filter(trials.is_new, starts))[:finalists], "Sizing over every step")
        if sized is None:
            break
        _log.info("Over every step: %s", sized.score)
        if sized.score.beats(best.score) or (request.exactly and not best.batteries):
            best = sized
        if not sized.batteries or days.foretold(leader.score, sized.score):
            break
        guides.append(sized)
    if best.batteries and affordable_runs(problem) >= effort.runs_for_a_move * len(best.batteries):
        best = Moves(trials, effort.least_gain_on_run).shift(best)
    return _OnDays(best, sets_tried, len(days))


def _with_runners_up(leader: SizingResult, found: list[SizingResult]) -> list[SizingResult]:
    """The leader, and then the best at other sites that have no more batteries."""
    others = [result for result in best_by_sites(found) if result.design.places != leader.design.places]
    return [leader, *(result for result in others if len(result.batteries) <= len(leader.batteries))]


def _affordable_finalists(problem: Problem, asset: BatteryAsset, batteries: int) -> int:
    effort = Effort.of(problem)
    by_work = affordable_trials(problem, asset, batteries, effort.finalist_work)
    return max(min(by_work, affordable_runs(problem) // effort.runs_for_a_finalist), 1)


def guide_for(problem: SmoothProblem, asset: BatteryAsset, batteries: int) -> SizingResult:
    """All the batteries as one, next to the source and under no limit."""
    unlimited = problem.without_limits()
    as_one = replace(pooled(asset, batteries), units=(), reactive=False, kva=None).at_least(_GUIDE_SHARE / batteries)
    site = int(distances(problem.case.network, problem.ports).argmin())
    guide = screen(unlimited, [as_one], unlimited.idle([as_one], [site]))
    return guide if guide.has_design else unlimited.nothing_built


def _fewest_first(results: list[SizingResult]) -> list[SizingResult]:
    """The same order, but a further battery must gain more than rounding to come first."""
    equals = [result for result in results if not results[0].score.beats(result.score)]
    return sorted(equals, key=lambda result: len(result.batteries)) + results[len(equals) :]
