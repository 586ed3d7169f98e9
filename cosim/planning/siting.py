"""Find the sites: choose them together where limits bind, move them where losses decide, and size over every step."""

import logging
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.planning.bounds import Bound, bound_the_optimum, can_enumerate, try_all_sets
from cosim.planning.choosing import choose
from cosim.planning.days import telling_days
from cosim.planning.effort import Effort, affordable_runs, affordable_trials
from cosim.planning.model.pools import pooled
from cosim.planning.moves import Moves
from cosim.planning.sizing import Priced, screen
from cosim.planning.trials import Trials
from cosim.search.problem import Found, Problem, Progress, ranked, sites_of
from cosim.search.spec import BatterySpec
from cosim_adapters.sensitivity import distances

_log = logging.getLogger(__name__)
_MOST_FINALISTS = 6
_LEAST_DAYS, _RUNS_ON_THE_DAYS = 6, 100
"""On a large feeder there are fewer days, so that a pass over the sites can afford this many runs."""
_RUNS_FOR_A_MOVE, _RUNS_FOR_A_FINALIST = 96, 30
"""Over the whole run: what must be affordable for a last move of each battery, and for sizing a further plan."""
_GUIDE_SHARE = 0.02
"""Of the largest batteries: one that works, and so shows the days that matter, even if none pays."""
_BINDING = 0.01
"""Limits bind if their prices make up this share of the plan's pressure."""


def find_sites(
    problem: Problem, spec: BatterySpec, progress: Progress, batteries: int, exactly: bool, prove: bool
) -> Found:
    """The best plans with at most so many batteries. The problem's taps must not move in steps.

    With `exactly`, all the batteries are placed whether they pay or not. With `prove`, a lower bound is sought.
    """
    batteries, trials, method = min(batteries, len(problem.ports)), Trials(problem, spec, progress), []
    if (days := _days_to_search(problem, spec, batteries)) is None:
        best, sets_tried = _search(trials, batteries, exactly), set(trials.bounds)
    else:
        best, sets_tried, days = _search_on_days(trials, batteries, exactly, days)
        method.append(
            f"Sites were searched for on {days} of the run's {len(problem.case.timeline.days):,} days, "
            "and the best were sized over every step."
        )
    bound = Bound(None, None)
    if prove:
        bound = bound_the_optimum(trials, best, batteries)
        if not bound.is_close(problem, best) and can_enumerate(problem, spec, batteries):
            _log.info("Trying all sets of sites")
            best = try_all_sets(trials, best, batteries)
            bound = bound_the_optimum(trials, best, batteries)
    sets_tried |= set(trials.bounds)
    sites_tried = len({site for sites in sets_tried for site in sites})
    if sites_tried < len(problem.ports):
        method.append("The sites that were not sized were ruled out by their sensitivities, or by power flows alone.")
    finalists = [best] if exactly else _fewest_first(ranked(trials.found, distinct=True))
    return Found(
        finalists=[priced.finalist for priced in finalists],
        sites_tried=sites_tried,
        lower_bound=bound.cost,
        site_sets_tried=len(sets_tried),
        no_bound_reason=bound.why_none,
        method=tuple(method),
        warnings=tuple(f"Some sets of sites were left untried. {why}" for why in trials.failures[:1]),
        priced_plan=best.plan if best.plan.cells else None,
        prices=best.prices if best.plan.cells else None,
    )


def _sizes_every_site(problem: Problem, spec: BatterySpec) -> bool:
    return affordable_trials(problem, spec, 1, Effort.of(problem).first_battery_work) >= len(problem.ports)


def _search(trials: Trials, batteries: int, exactly: bool, least_gain: float = 0.0) -> Priced:
    """The best plan for the trials' problem. A further battery must gain more than `least_gain` of the saving."""
    problem, moves, best = trials.problem, Moves(trials, least_gain), Priced.nothing(trials.problem)
    is_exhaustive = batteries == 1 and _sizes_every_site(problem, trials.spec)
    has_chosen = bool(problem.limits.is_goal.any() and best.score.violation and not is_exhaustive)
    if has_chosen:
        best = choose(trials, batteries, best)
    if batteries == 1 or not best.plan.cells:
        first = moves.first_battery(best, runners_up=batteries == 1)
        best = first if first and (exactly or first.score.beats(best.score)) else best
        _log.info("With one battery: %s", best.score)
    if is_exhaustive or not best.plan.cells:
        return best
    best = moves.improve(moves.grow(best, batteries, exactly), exactly)
    if batteries > 1 and not has_chosen and _limits_bind(best):
        chosen = choose(trials, batteries, best)
        best = best if chosen is best else moves.improve(moves.grow(chosen, batteries, exactly), exactly)
    return best


def _limits_bind(best: Priced) -> bool:
    pressure = best.prices.pressure
    return bool(pressure[np.unique(best.prices.steps)].sum() > _BINDING * pressure.sum())


def _days_to_search(problem: Problem, spec: BatterySpec, batteries: int) -> int | None:
    """How many days are to stand for the run. None if it is searched as a whole."""
    effort, timeline = Effort.of(problem), problem.case.timeline
    if batteries == 1 and _sizes_every_site(problem, spec):
        return None
    affordable = affordable_runs(problem) / _RUNS_ON_THE_DAYS * min(problem.steps, 1000) / timeline.steps_per_day
    days = min(effort.telling_days, affordable)
    if problem.limits.is_goal.any() and batteries > 1:
        days = min(days, effort.choice_steps / timeline.steps_per_day)
    days = max(int(days), _LEAST_DAYS)
    return days if len(timeline.days) > days + 1 and not problem.case.scenario.typical_days else None


def _search_on_days(
    trials: Trials, batteries: int, exactly: bool, count: int
) -> tuple[Priced, set[tuple[int, ...]], int]:
    """Search on some days, and size the best over every step. Days on which those bind go into the next search.

    Returns the best plan, the sets of sites that were tried, and the number of days in the end.
    """
    problem, spec, effort = trials.problem, trials.spec, Effort.of(trials.problem)
    best, sets_tried = Priced.nothing(problem), set[tuple[int, ...]]()
    trials.progress("Finding the days that matter", 0.0)
    guides = [_guide(problem, spec, batteries)]
    for _ in range(effort.day_rounds):
        days = telling_days(problem, guides, count)
        _log.info("Searching on %d days", len(days.problem.case.timeline.days))
        on_days = Trials(days.problem, replace(spec, own_starts=True), trials.progress)
        leader = _search(on_days, batteries, exactly, effort.least_gain_on_days)
        problem.count(None, days.problem.evaluations, days.problem.engine.power_flows)
        sets_tried |= set(on_days.bounds)
        trials.failures += on_days.failures
        others = [
            each for each in ranked(on_days.found, distinct=True) if len(each.plan.cells) <= len(leader.plan.cells)
        ]
        leaders = (
            [leader]
            if exactly
            else [leader, *(each for each in others if sites_of(each.plan) != sites_of(leader.plan))]
        )
        starts = [days.spread(each.plan, guides[-1].plan) for each in leaders[:_MOST_FINALISTS] if each.plan.cells]
        if not starts or not trials.is_new(starts[0]):
            break
        finalists = affordable_trials(problem, spec, len(starts[0].cells), effort.finalist_work)
        finalists = max(min(finalists, affordable_runs(problem) // _RUNS_FOR_A_FINALIST), 1)
        found = trials.refine(list(filter(trials.is_new, starts))[:finalists], "Sizing over every step")
        if found is None:
            break
        _log.info("Over every step: %s", found.score)
        best = found if (exactly and not best.plan.cells) or found.score.beats(best.score) else best
        if not found.plan.cells or days.foretold(leader, found):
            break
        guides.append(found)
    if best.plan.cells and affordable_runs(problem) >= _RUNS_FOR_A_MOVE * len(best.plan.cells):
        best = Moves(trials, effort.least_gain_on_run).shift(best)
    return best, sets_tried, len(days.problem.case.timeline.days)


def _guide(problem: Problem, spec: BatterySpec, batteries: int) -> Priced:
    """All the batteries as one, next to the source and under no limit."""
    unlimited = replace(problem, limits=Limits.none(problem.case), curtails=False)
    as_one = replace(pooled(spec, batteries), units=(), reactive=False, kva=None).at_least(_GUIDE_SHARE / batteries)
    site = int(distances(problem.case.network, problem.ports).argmin())
    return screen(unlimited, [as_one], unlimited.idle([as_one], [site])).best or Priced.nothing(unlimited)


def _fewest_first(plans: list[Priced]) -> list[Priced]:
    """The same order, but a further battery must gain more than rounding to come first."""
    equals = [priced for priced in plans if not plans[0].score.beats(priced.score)]
    return sorted(equals, key=lambda priced: len(priced.plan.cells)) + plans[len(equals) :]
