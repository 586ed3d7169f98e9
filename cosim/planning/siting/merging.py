"""Merge the sites that act alike on every limit that matters, so that few are left to choose among."""

from collections.abc import Sequence

import numpy as np

from cosim.planning.model.row_choice import IMPORT
from cosim.planning.model.rows import bounded_gauges
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.sensitivity import Sensitivity, distances, gauge_weights

# Two sites are as far apart as the largest difference in their effect on any gauge, as a share of the best site's.
_ALIKE = 0.01
"""Sites this close need no leader each."""
_SIMILAR = 0.15
"""A site further than this from every leader is in no group."""
_GAUGES_PER_LIMIT = 200
"""Of a limit that is broken at more, as many evenly spread ones stand for the others."""
_NO_EFFECT = 1e-3
"""Of the largest effect on any gauge of a limit."""
_TINY = 1e-30
"""Keeps a row of zeros from being divided by 0."""


def gauges_to_cure(problem: Problem) -> list[Ints]:
    """For each goal, the voltages or currents that it bounds."""
    if not problem.limits:
        return []
    bounded = bounded_gauges(problem.limits, problem.case.network)
    goals = np.flatnonzero(problem.limits.is_goal)
    return [bounded.gauge[(bounded.limit == goal) & (bounded.kind != IMPORT)] for goal in goals]


def merged_sites(
    problem: Problem, asset: BatteryAsset, gauges: Sequence[Ints], kept: Sequence[int], most: int
) -> list[list[int]]:
    """Groups of sites, each led by the one that stands for it.

    The site that is least like any leader so far leads the next group (Gonzalez 1985). Among sites that are alike, the
    nearest to the source leads, since the fewest other limits lie in its way.

    Args:
        problem: Its ports are the sites.
        asset: What may be built. Sites differ by its caps too.
        gauges: For each limit, those on which the sites' effects are compared.
        kept: Sites that each lead a group in any case.
        most: No further leader is added once there are so many.

    Returns:
        The sites of each group: its leader, and then the others from the most alike.
    """
    # From here on, a site goes by its place in `nearest_first`.
    nearest_first = np.argsort(distances(problem.case.network, problem.ports), kind="stable")
    place_of_site = np.argsort(nearest_first)
    effects = _effects(problem, asset, gauges)[:, nearest_first]

    def unlikeness(leader: int) -> Floats:
        return np.abs(effects - effects[:, [leader]]).max(axis=0, initial=0.0)

    leaders = place_of_site[list(kept)].tolist()
    apart = [unlikeness(leader) for leader in leaders]
    while len(leaders) < most:
        furthest = 0
        if leaders:
            to_nearest_leader = np.min(apart, axis=0)
            if not to_nearest_leader.max() > _ALIKE:
                break
            furthest = int(to_nearest_leader.argmax())
        is_like_furthest = unlikeness(furthest) <= _ALIKE / 2
        leaders.append(int(is_like_furthest.argmax()))
        apart.append(unlikeness(leaders[-1]))

    group_of = np.argmin(apart, axis=0)
    group_of[leaders] = -1  # a leader is no member
    groups = []
    for group, leader in enumerate(leaders):
        members = np.flatnonzero((group_of == group) & (apart[group] <= _SIMILAR))
        members = members[np.argsort(apart[group][members] // _ALIKE, kind="stable")]
        groups.append(nearest_first[[leader, *members]].tolist())
    return groups


def _effects(problem: Problem, asset: BatteryAsset, gauges: Sequence[Ints]) -> Complexes:
    """[row, site], up to 1: the effect of a kW on each gauge, and then the site's own cost and caps."""
    network = problem.case.network
    sensitivity = Sensitivity(network.grid, problem.ports)
    rows = []
    for of_limit in gauges:
        if not len(of_limit):
            continue
        evenly_spread = np.linspace(0, len(of_limit) - 1, _GAUGES_PER_LIMIT).round().astype(int)
        changes = sensitivity.phasors(gauge_weights(network, np.unique(of_limit[evenly_spread])))
        largest = np.abs(changes).max(axis=1, keepdims=True)
        rows.append(changes / np.maximum(largest, _NO_EFFECT * largest.max() + _TINY))

    capped = [asset.at(port.bus) for port in problem.ports]
    costs = [problem.objective.quotes.per_battery.get(port.bus, 0.0) for port in problem.ports]
    most_kw = [each.kw[1] for each in capped]
    most_kwh = [each.kwh[1] for each in capped]
    own = np.array([costs, most_kw, most_kwh])
    rows.append(own / (np.abs(own).max(axis=1, keepdims=True) + _TINY))
    return np.vstack(rows)
