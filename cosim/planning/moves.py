"""Change a plan's sites and keep its schedules. That takes no programme, so thousands go in one batch."""

from collections.abc import Sequence

import numpy as np

from cosim.search.problem import Finalist, Problem, Score
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints

_VALUES_AT_ONCE = 1_000_000
_NODE_CASES = {"batch": 3e7, "opendss": 5e6}
"""That a ranking may solve. Beyond it, a sample of the steps stands for the run."""
_LEAST_STEPS = 12
_SPREAD_DAYS = 6


def score_sites(problem: Problem, plan: Plans, sites: Ints) -> tuple[Floats, Floats]:
    """The violation and the cost of `plan` at each row of `sites`."""
    size = max(_VALUES_AT_ONCE // plan.p_kw.size, 1)
    violations, costs = [], []
    for first in range(0, len(sites), size):
        moved = plan.take([0] * len(sites[first : first + size]))
        moved.sites[:] = sites[first : first + size]
        violation, cost, _ = problem.evaluate(moved)
        violations.append(violation)
        costs.append(cost)
    return np.concatenate(violations), np.concatenate(costs)


def rank_sites(problem: Problem, plan: Plans, candidates: Sequence[int]) -> list[int]:
    """The candidates, best first, as sites for the plan's last battery.

    A site where this schedule breaks a limit may do well with another, so every second is picked by cost alone.
    """
    affordable = _NODE_CASES[problem.engine.name] / (len(candidates) * problem.case.network.grid.size)
    sampled = problem
    if problem.steps > max(affordable, 2 * _LEAST_STEPS):
        steps, annual_hours = _telling_steps(problem, plan, max(int(affordable), _LEAST_STEPS))
        sampled, plan = problem.at(steps, annual_hours), plan.at(steps)
    sites = plan.sites.repeat(len(candidates), axis=0)
    sites[:, -1] = candidates
    violation, cost = score_sites(sampled, plan, sites)
    problem.engine.power_flows += sampled.engine.power_flows * (sampled is not problem)
    in_turn = np.column_stack([np.lexsort((cost, violation)), np.argsort(cost, kind="stable")]).ravel()
    return [candidates[index] for index in dict.fromkeys(in_turn.tolist())]


def _telling_steps(problem: Problem, plan: Plans, count: int) -> tuple[Ints, Floats]:
    """About `count` steps that show what the last battery's site is worth, and the hours that each stands for.

    Most are drawn evenly through the energy that it moves. The others set a peak, or come nearest to a limit.
    """
    flow, timeline = problem.without_batteries.flow, problem.case.timeline
    power = np.hypot(plan.p_kw[0, -1], plan.q_kvar[0, -1]) + 1e-9
    order = np.argsort(plan.p_kw[0, -1], kind="stable")
    moved = np.cumsum((power * timeline.annual_hours)[order])
    drawn = order[np.searchsorted(moved, (np.arange(count) + 0.5) / count * moved[-1])]
    hours = np.bincount(drawn, moved[-1] / count / power[drawn], problem.steps)
    periods = [steps for charge in problem.objective.demand_charges for steps in charge.steps if len(steps)]
    peaks = [steps[flow.import_kw[0, steps].argmax()] for steps in periods]
    nearest = problem.limits.excess(flow)[:, 0].argmax(axis=1)
    steps = np.unique([*drawn, *peaks, *nearest, order[0], order[-1]])
    return steps, hours[steps]


def telling_days(problem: Problem) -> Ints:
    """The steps of some evenly spread days, and of those with the highest import and the worst of each limit."""
    flow, per_day = problem.without_batteries.flow, problem.case.timeline.steps_per_day
    worst = [flow.import_kw.argmax(), *problem.limits.excess(flow)[:, 0].argmax(axis=1)]
    days = np.append(worst, (np.arange(_SPREAD_DAYS) + 0.5) / _SPREAD_DAYS * problem.steps) // per_day
    return np.flatnonzero(np.isin(np.arange(problem.steps) // per_day, days))


def relocate(problem: Problem, start: Finalist, candidates: Sequence[int]) -> Finalist:
    """Move one battery at a time to a free candidate, while that helps."""
    best = start
    while free := [site for site in candidates if site not in best.plan.sites[0]]:
        count = len(best.plan.cells)
        sites = best.plan.sites.repeat(count * len(free), axis=0)
        sites[np.arange(len(sites)), np.arange(count).repeat(len(free))] = np.tile(free, count)
        violation, cost = score_sites(problem, best.plan, sites)
        first = int(np.lexsort((cost, violation))[0])
        score = Score(float(violation[first]), float(cost[first]))
        if not score.beats(best.score):
            break
        best = Finalist(score, best.plan.take([0]))
        best.plan.sites[0] = sites[first]
    return best


def shared_with_one_more(plan: Plans) -> Plans:
    """The same totals, with a further battery that is the mean of the others. It still needs a site."""
    count = len(plan.cells)
    grown = plan.beside(plan.only([0]))
    for values in (grown.kw, grown.kwh, grown.kva, grown.p_kw, grown.q_kvar, grown.start_kwh):
        values[0, -1] = values[0, :-1].mean(axis=0)
        values *= count / (count + 1)
    return grown
