"""Pick promising sites from the feeder's shape and its sensitivities, before any of them is sampled."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cosim.planning.prices.pricing import marginal_losses
from cosim.problem.problem import Problem
from cosim_adapters.descent import NOWHERE
from cosim_adapters.sensitivity import Sensitivity, distances


def shortlist(problem: Problem, count: int) -> list[int]:
    """About `count` sites, from the nearest to the source to the farthest.

    A site far from the source saves more loss per kW, but its own losses and voltage swing soon limit the kW. So which
    distance is best depends on the battery's size. Sites are put in bands of distance, and each band offers its best
    at the highest import, and at the highest export if there is any.
    """
    if len(problem.ports) <= count:
        return list(range(len(problem.ports)))
    network, import_kw = problem.case.network, problem.without_batteries.flow.import_kw[0]
    steps = [int(import_kw.argmax())] + ([int(import_kw.argmin())] if import_kw.min() < 0 else [])
    losses = marginal_losses(problem, Sensitivity(network.grid, problem.ports), problem.idle(), steps)
    relief = -losses * np.sign(import_kw[steps])
    by_distance = np.argsort(distances(network, problem.ports), kind="stable")
    bands = np.array_split(by_distance, max(count // len(steps), 1))
    chosen = {int(by_distance[0])} | {int(band[best]) for band in bands for best in relief[band].argmax(axis=0)}
    surcharges = problem.objective.quotes.per_battery
    chosen |= {site for site, port in enumerate(problem.ports) if surcharges.get(port.bus, 0.0) < 0}
    return [site for site in by_distance.tolist() if site in chosen]


def neighbours(problem: Problem, sites: Sequence[int], count: int) -> list[list[int]]:
    """For each of the sites, `count` others nearby: every one of the nearest, and then ever fewer."""
    grid, parent = problem.case.network.grid, problem.case.network.supply.descent.parent
    below = np.flatnonzero(parent != NOWHERE)
    tree = sparse.csr_array((np.ones(len(below)), (below, parent[below])), (len(parent), len(parent)))
    buses = np.array([grid.bus_index(port.bus) for port in problem.ports])
    hops = dijkstra(tree, directed=False, indices=buses[list(sites)], unweighted=True)[:, buses]
    places = np.arange(count) + np.geomspace(1, 3 * count, count).astype(int)
    return [np.argsort(row, kind="stable")[places[places < len(row)]].tolist() for row in hops]
