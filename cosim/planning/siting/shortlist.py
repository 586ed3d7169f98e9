"""Pick promising sites from the feeder's shape and its sensitivities, before any of them is sampled."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cosim.planning.prices.pricing import marginal_losses
from cosim.problem.problem import Problem
from cosim_adapters.descent import NOWHERE
from cosim_adapters.sensitivity import Sensitivity, distances

_WIDEST_SKIP = 3
"""For each neighbour that is picked, about so many sites are skipped in all, most of them far away."""


def shortlist(problem: Problem, count: int) -> list[int]:
    """About `count` sites, from the nearest to the source to the farthest.

    A site far from the source saves more loss per kW, but its own losses and voltage swing soon limit the kW. So which
    distance is best depends on the battery's size. Sites are put in bands of distance, and each band offers its best
    at the highest import, and at the highest export if there is any.
    """
    if len(problem.ports) <= count:
        return list(range(len(problem.ports)))
    network = problem.case.network
    import_kw = problem.without_batteries.flow.import_kw[0]
    steps = [int(import_kw.argmax())]
    if import_kw.min() < 0:
        steps.append(int(import_kw.argmin()))
    losses = marginal_losses(problem, Sensitivity(network.grid, problem.ports), problem.idle(), steps)
    relief = -losses * np.sign(import_kw[steps])
    by_distance = np.argsort(distances(network, problem.ports), kind="stable")

    chosen = {int(by_distance[0])}
    for band in np.array_split(by_distance, max(count // len(steps), 1)):
        chosen.update(band[relief[band].argmax(axis=0)].tolist())
    # A site with a discount may be best wherever it lies.
    surcharges = problem.objective.quotes.per_battery
    chosen |= {site for site, port in enumerate(problem.ports) if surcharges.get(port.bus, 0.0) < 0}
    return [site for site in by_distance.tolist() if site in chosen]


def neighbours(problem: Problem, sites: Sequence[int], count: int) -> list[list[int]]:
    """For each of the sites, `count` others nearby: every one of the nearest, and then ever fewer."""
    grid = problem.case.network.grid
    parent = problem.case.network.supply.descent.parent
    below = np.flatnonzero(parent != NOWHERE)
    tree = sparse.csr_array((np.ones(len(below)), (below, parent[below])), (len(parent), len(parent)))
    buses = np.array([grid.bus_index(port.bus) for port in problem.ports])
    hops = dijkstra(tree, directed=False, indices=buses[list(sites)], unweighted=True)[:, buses]
    places = np.arange(count) + np.geomspace(1, _WIDEST_SKIP * count, count).astype(int)
    places = places[places < len(buses)]
    return [np.argsort(from_site, kind="stable")[places].tolist() for from_site in hops]
