"""Change a plan's sites and keep its schedules. That takes no linear programme, so thousands go in one batch."""

from collections.abc import Sequence

import numpy as np

from cosim.search.problem import Finalist, Problem, Score
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints

_VALUES_AT_ONCE = 1_000_000


def score_sites(problem: Problem, plan: Plans, sites: Ints) -> tuple[Floats, Floats]:
    """The violation and the cost of `plan` at each row of `sites`."""
    size = max(_VALUES_AT_ONCE // plan.p_kw.size, 1)
    violations, costs = [], []
    for first in range(0, len(sites), size):
        moved = plan.take([0] * len(sites[first : first + size]))
        moved.sites[:] = sites[first : first + size]
        violation, cost = problem.evaluate(moved)
        violations.append(violation.sum(axis=1))
        costs.append(cost)
    return np.concatenate(violations), np.concatenate(costs)


def rank_sites(problem: Problem, plan: Plans, candidates: Sequence[int]) -> list[int]:
    """The candidates, best first, as sites for the plan's last battery."""
    sites = plan.sites.repeat(len(candidates), axis=0)
    sites[:, -1] = candidates
    return [candidates[index] for index in np.lexsort(score_sites(problem, plan, sites)[::-1])]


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
    for values in (grown.kw, grown.kwh, grown.p_kw, grown.q_kvar, grown.start_kwh):
        values[0, -1] = values[0, :-1].mean(axis=0)
        values *= count / (count + 1)
    return grown
