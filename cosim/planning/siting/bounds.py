"""A lower bound on the cost of every plan, or the reason why there is none.

It comes from trying every set of sites, or else from allowing a battery at every site. That relaxation is solved
outright on a short run, and bounded through its prices on a long one.
"""

import logging
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from cosim.planning.effort import Effort, affordable_runs, powers_of, work_of
from cosim.planning.prices.price_bound import bound_by_prices
from cosim.planning.qp.standard import SolverError
from cosim.planning.siting.trials import Trials
from cosim.planning.sizing.refinement import refine, smallest_battery
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.results import SizingResult

_log = logging.getLogger(__name__)
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-7, 1e-6
"""Of a cost from power flows."""


class Bound(NamedTuple):
    """No plan that keeps the limits costs less, under the sampled model. It is infinite if none keeps them."""

    cost: float | None
    why_none: str | None = None

    def is_close(self, problem: Problem, best: SizingResult) -> bool:
        """Whether there is nothing more to prove."""
        if self.cost is None:
            return not problem.objective.is_exact
        if self.cost == np.inf:
            return True
        most_saving = abs(problem.idle_score.cost - self.cost)
        return not best.score.violation and best.score.cost - self.cost <= Effort.of(problem).close_bound * most_saving


def can_enumerate(problem: Problem, asset: BatteryAsset, batteries: int) -> bool:
    """Whether all sets of up to so many sites can be tried."""
    effort = Effort.of(problem)
    work = runs = 0
    for count in range(1, batteries + 1):
        sets = comb(len(problem.ports), count)
        programmes = count if asset.units else 1
        work += sets * programmes * work_of(problem, asset, count)
        runs += sets * (powers_of(asset, count) + 3) ** 2  # the samples, and those for the rows
    return work <= effort.enumeration_work and runs <= effort.bound_passes * affordable_runs(problem)


def try_all_sets(trials: Trials, best: SizingResult, batteries: int) -> SizingResult:
    """The best design at any set of up to so many sites, which is `best` if none beats that."""
    problem = trials.problem
    finalists = Effort.of(problem).enumeration_finalists
    for count in range(1, batteries + 1):
        known = [best.batteries[number] for number in np.argsort(problem.sites_of(best.design))[:count]]
        further = problem.idle([trials.asset], [0]).batteries * (count - len(known))
        like = best.design.with_batteries([*known, *further])
        starts = (problem.moved(like, sites) for sites in combinations(range(len(problem.ports)), count))
        untried = list(filter(trials.is_new, starts))
        best = trials.challenge(best, untried, finalists, f"Trying all sets of {count} sites")
    return best


def bound_the_optimum(trials: Trials, best: SizingResult, batteries: int) -> Bound:
    """For plans with at most so many batteries, each at a site of its own. `best` is the best that is known."""
    problem = trials.problem
    if not problem.objective.is_exact:
        return Bound(None, "a cost term could not go into the programme as it is")
    tried = [bound for sites, bound in trials.bounds.items() if 0 < len(sites) <= batteries]
    all_sets = sum(comb(len(problem.ports), count) for count in range(1, batteries + 1))
    if len(tried) == all_sets:
        bound = Bound(min(tried))
    elif not problem.objective.has_plain_bill:
        return Bound(None, "with tiers, a minimum, reactive charges or services, only trying every site gives one")
    else:
        trials.progress("Bounding the optimum", 0.0)
        try:
            bound = _storage_everywhere(problem, trials.asset, best, batteries)
        except SolverError:
            return Bound(None, "no solver could finish its programme")
    _log.info("The bound: %s", bound)
    if bound.cost is None:
        return bound
    if bound.cost > -np.inf:
        return _checked(problem, bound.cost, best)
    return Bound(None, "no solver could finish a programme" if trials.failures else "some power flows had no solution")


def _checked(problem: Problem, with_batteries: float, best: SizingResult) -> Bound:
    """From a bound on plans with batteries to one on all plans, unless the best plan shows it to be wrong."""
    nothing = problem.idle_score
    cost = with_batteries if nothing.violation else min(with_batteries, nothing.cost)
    if best.score.violation:
        return Bound(cost)
    model_error = Effort.of(problem).settled_on(problem) * problem.saving(best.score)
    if cost > best.score.cost + model_error + _RELATIVE_ROUNDING * abs(nothing.cost) + _ABSOLUTE_ROUNDING:
        return Bound(None, "the plan itself costs less than the bound that the sampled model gave")
    return Bound(min(cost, best.score.cost))


def _storage_everywhere(problem: SmoothProblem, asset: BatteryAsset, best: SizingResult, batteries: int) -> Bound:
    """Any plan is among those with a battery of any size at every site."""
    effort = Effort.of(problem)
    sites = len(problem.ports)
    powers = powers_of(asset, sites)
    runs = effort.bound_passes * affordable_runs(problem)
    if problem.steps * powers**3 <= effort.relaxation_work and 2 * powers**2 <= runs:
        return Bound(_solved_outright(problem, asset))
    if best.score.violation:
        return Bound(None, "there are too many sets of sites to try them all")
    if asset.reactive or asset.snapshot or problem.other_assets:
        return Bound(None, "the bound for so many sites and steps covers only batteries' active power")
    if np.any(problem.objective.export_premium < 0) or _has_negative_prices(problem):
        return Bound(None, "the bound for so many sites and steps needs a convex tariff")
    if sites > effort.priced_sites or effort.price_rounds * sites > runs:
        return Bound(None, 'it would take too many power flows. Try effort = "thorough" in [plan], or fewer sites')
    guide = best if best.batteries else smallest_battery(problem, asset, sites - 1)
    return Bound(bound_by_prices(problem, asset, guide, batteries) if guide.has_design else -np.inf)


def _has_negative_prices(problem: Problem) -> bool:
    """Losses then earn money, which makes the cost concave."""
    flow = problem.without_batteries.flow
    cost_of = problem.objective.by_step(flow)
    with_more_loss = replace(problem.case.meter.raised(flow, 1.0), loss_kw=flow.loss_kw + 1)
    return bool((cost_of(with_more_loss) < cost_of(flow)).any())


def _solved_outright(problem: SmoothProblem, asset: BatteryAsset) -> float:
    """With sites for nothing but the cheapest, and units that may be fractions."""
    site_costs = [problem.objective.per_battery(asset.cells, port.bus) for port in problem.ports]
    if min(site_costs) < 0:
        return -np.inf
    any_size = replace(
        asset.without_least_size(),
        kva=(0.0, asset.kva[1]) if asset.kva else None,
        hours=(min(asset.hours), max(asset.hours)) if asset.hours else (),
        uniform=False,
    )
    assets = [any_size] * len(problem.ports)
    start = problem.idle(assets, range(len(assets)))
    bound = refine(problem, assets, start, Effort.of(problem).relaxation_rounds, relaxed=True).bound
    return bound - sum(site_costs) + min(site_costs)
