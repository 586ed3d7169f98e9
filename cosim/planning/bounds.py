"""A lower bound on the cost of every plan: by trying all sets of sites, or by allowing a battery at every site."""

from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from cosim.planning.refinement import refine
from cosim.planning.trials import Trials, at_sites
from cosim.search.problem import BatterySpec, Finalist, Problem

# Each set of sites counts for its batteries × steps, and for this much overhead.
_ENUMERATION_BUDGET, _OVERHEAD = 600_000, 400
_RELAXATION_BUDGET = 8_000_000
"""In steps × powers³."""
_FLOW_BUDGET = {"batch": 5e8, "opendss": 2e6}
"""In nodes × power flows."""


def can_enumerate(problem: Problem, spec: BatterySpec, batteries: int) -> bool:
    """Whether all sets of two up to `batteries` sites can be tried."""
    work = flows = 0
    for count in range(2, min(batteries, len(problem.ports)) + 1):
        sets, powers = comb(len(problem.ports), count), count * (1 + spec.reactive)
        work += sets * (powers * problem.steps + _OVERHEAD)
        flows += sets * (powers + 3) ** 2 * problem.steps * problem.case.network.grid.size
    return work <= _ENUMERATION_BUDGET and flows <= _FLOW_BUDGET[problem.engine.name]


def try_all_sets(problem: Problem, spec: BatterySpec, trials: Trials, best: Finalist, batteries: int) -> Finalist:
    """The best plan at any set of two up to `batteries` sites, if it beats `best`."""
    for count in range(2, min(batteries, len(problem.ports)) + 1):
        known = best.plan.only(np.argsort(best.plan.sites[0])[:count].tolist())
        like = known.beside(problem.idle([spec] * (count - len(known.cells)), [0] * (count - len(known.cells))))
        sets = combinations(range(len(problem.ports)), count)
        starts = [at_sites(like, sites) for sites in sets if sites not in trials.bounds]
        best = trials.challenge(best, starts, 12, f"Trying all sets of {count} sites")
    return best


def lower_bound(problem: Problem, spec: BatterySpec, trials: Trials, batteries: int) -> float | None:
    """A cost that no plan can beat.

    For plans with at most `batteries` batteries, each at a site of its own. None where none is known.
    """
    counts = range(1, min(batteries, len(problem.ports)) + 1)
    tried = [bound for sites, bound in trials.bounds.items() if len(sites) in counts]
    if len(tried) == sum(comb(len(problem.ports), count) for count in counts):
        bound = min(tried)
    else:
        bound = _storage_everywhere(problem, spec) if batteries > 1 else -np.inf
    nothing = problem.idle_score
    return None if bound == -np.inf else min(bound, np.inf if nothing.violation else nothing.cost)


def _storage_everywhere(problem: Problem, spec: BatterySpec) -> float:
    """Any plan is among those with a battery of any size at every site, and pays for one site at least."""
    sites, network = len(problem.ports), problem.case.network
    powers = sites * (1 + spec.reactive)
    too_many_flows = 2 * powers**2 * problem.steps * network.grid.size > _FLOW_BUDGET[problem.engine.name]
    per_site = problem.objective.prices(spec.cells).per_battery
    if problem.steps * powers**3 > _RELAXATION_BUDGET or too_many_flows or per_site < 0:
        return -np.inf
    costs = {
        name: cost.model_copy(update={"per_battery": 0.0}) if cost.kind == "capital" else cost
        for name, cost in problem.case.scenario.costs.items()
    }
    free_sites = problem.with_costs(costs)
    hours = (min(spec.hours), max(spec.hours)) if spec.hours else ()
    kva = spec.kva and (0.0, spec.kva[1])
    specs = [replace(spec, kw=(0.0, spec.kw[1]), kwh=(0.0, spec.kwh[1]), kva=kva, hours=hours, uniform=False)] * sites
    return refine(free_sites, specs, free_sites.idle(specs, range(sites)), rounds=4, any_duration=True).bound + per_site
