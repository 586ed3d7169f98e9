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
from cosim.planning.price_bound import bound_by_prices
from cosim.planning.qp.standard import SolverError
from cosim.planning.sizing import Priced, refine, smallest_battery
from cosim.planning.trials import Trials, at_sites
from cosim.search.problem import Problem
from cosim.search.spec import BatterySpec

_log = logging.getLogger(__name__)
_PASSES = 5
"""A bound may take the power flows of this many passes over the sites."""
_CLOSE = 0.0005
"""Within this share of the saving, a better bound is not worth trying all sets of sites."""
_FINALISTS = 12
_RELAXATION_ROUNDS = 4
_MOST_PRICED_SITES = 300


class Bound(NamedTuple):
    """No plan that keeps the limits costs less, under the sampled model. It is infinite if none keeps them."""

    cost: float | None
    why_none: str | None = None

    def is_close(self, problem: Problem, best: Priced) -> bool:
        """Whether there is nothing more to prove."""
        if self.cost is None:
            return bool(problem.objective.approximations())
        gap = best.score.cost - self.cost
        return self.cost == np.inf or (
            not best.score.violation and gap <= _CLOSE * abs(problem.idle_score.cost - self.cost)
        )


def can_enumerate(problem: Problem, spec: BatterySpec, batteries: int) -> bool:
    """Whether all sets of up to so many sites can be tried."""
    work = runs = 0
    for count in range(1, batteries + 1):
        sets = comb(len(problem.ports), count)
        work += sets * work_of(problem, spec, count) * (count if spec.units else 1)
        runs += sets * (powers_of(spec, count) + 3) ** 2
    return work <= Effort.of(problem).enumeration_work and runs <= _PASSES * affordable_runs(problem)


def try_all_sets(trials: Trials, best: Priced, batteries: int) -> Priced:
    """The best plan at any set of up to so many sites, if it beats `best`."""
    problem, spec = trials.problem, trials.spec
    for count in range(1, batteries + 1):
        known = best.plan.only(np.argsort(best.plan.sites[0])[:count].tolist())
        like = known.beside(problem.idle([spec] * (count - len(known.cells)), [0] * (count - len(known.cells))))
        starts = [at_sites(like, sites) for sites in combinations(range(len(problem.ports)), count)]
        best = trials.challenge(
            best, list(filter(trials.is_new, starts)), _FINALISTS, f"Trying all sets of {count} sites"
        )
    return best


def bound_the_optimum(trials: Trials, best: Priced, batteries: int) -> Bound:
    """For plans with at most so many batteries, each at a site of its own."""
    problem = trials.problem
    if problem.objective.approximations():
        return Bound(None, "a cost term could not go into the programme as it is")
    tried = [bound for sites, bound in trials.bounds.items() if 0 < len(sites) <= batteries]
    try:
        if len(tried) == sum(comb(len(problem.ports), count) for count in range(1, batteries + 1)):
            bound = Bound(min(tried))
        else:
            trials.progress("Bounding the optimum", 0.0)
            bound = _storage_everywhere(problem, trials.spec, best, batteries)
    except SolverError:
        return Bound(None, "no solver could finish its programme")
    _log.info("The bound: %s", bound)
    if bound.cost is None:
        return bound
    if not bound.cost > -np.inf:
        return Bound(
            None, "no solver could finish a programme" if trials.failures else "some power flows had no solution"
        )
    nothing = problem.idle_score
    cost = min(bound.cost, np.inf if nothing.violation else nothing.cost)
    rounding = Effort.of(problem).settled_on(problem) * abs(nothing.cost - best.score.cost) + 1e-7 * abs(nothing.cost)
    if not best.score.violation and cost > best.score.cost + rounding + 1e-6:
        return Bound(None, "the plan itself costs less than the bound that the sampled model gave")
    return Bound(cost if best.score.violation else min(cost, best.score.cost))


def _storage_everywhere(problem: Problem, spec: BatterySpec, best: Priced, batteries: int) -> Bound:
    """Any plan is among those with a battery of any size at every site."""
    effort, sites = Effort.of(problem), len(problem.ports)
    powers, runs = powers_of(spec, sites), _PASSES * affordable_runs(problem)
    if problem.steps * powers**3 <= effort.relaxation_work and 2 * powers**2 <= runs:
        return Bound(_solved_outright(problem, spec))
    if best.score.violation:
        return Bound(None, "there are too many sets of sites to try them all")
    if spec.reactive or spec.snapshot or (problem.curtails and problem.case.may_curtail):
        return Bound(None, "the bound for so many sites and steps covers only batteries' active power")
    if np.any(problem.objective.export_premium < 0) or _has_negative_prices(problem):
        return Bound(None, "the bound for so many sites and steps needs a convex tariff")
    if sites > _MOST_PRICED_SITES or effort.price_rounds * sites > runs:
        return Bound(None, 'it would take too many power flows. Try effort = "thorough" in [plan], or fewer sites')
    guide = best if best.plan.cells else smallest_battery(problem, spec, sites - 1)
    return Bound(bound_by_prices(problem, spec, guide, batteries) if guide else -np.inf)


def _has_negative_prices(problem: Problem) -> bool:
    """Losses then earn money, which makes the cost concave."""
    flow = problem.without_batteries.flow
    cost_of = problem.objective.by_step(flow)
    return bool((cost_of(replace(flow, import_kw=flow.import_kw + 1, loss_kw=flow.loss_kw + 1)) < cost_of(flow)).any())


def _solved_outright(problem: Problem, spec: BatterySpec) -> float:
    """With sites for nothing but the cheapest, and units that may be fractions."""
    hours = (min(spec.hours), max(spec.hours)) if spec.hours else ()
    kva = spec.kva and (0.0, spec.kva[1])
    any_size = replace(spec, kw=(0.0, spec.kw[1]), kwh=(0.0, spec.kwh[1]), kva=kva, hours=hours, uniform=False)
    specs = [any_size] * len(problem.ports)
    site_costs = [problem.objective.per_battery(spec.cells, port.bus) for port in problem.ports]
    if min(site_costs) < 0:
        return -np.inf
    bound = refine(problem, specs, problem.idle(specs, range(len(specs))), _RELAXATION_ROUNDS, relaxed=True).bound
    return bound - sum(site_costs) + min(site_costs)
