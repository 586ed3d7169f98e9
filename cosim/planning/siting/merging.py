"""Merge the sites that act alike on every limit that matters, so that few are left to choose among."""

from collections.abc import Sequence

import numpy as np

from cosim.planning.model.row_choice import IMPORT
from cosim.planning.model.rows import bounded_gauges
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim_adapters.arrays import Complexes, Ints
from cosim_adapters.sensitivity import Sensitivity, distances, gauge_weights

_ALIKE, _SIMILAR = 0.01, 0.15
"""Between two sites, the largest difference in their effect on any gauge, as a share of the best site's."""
_GAUGES_PER_LIMIT = 200
"""Of a limit that is broken at more, as many evenly spread ones stand for the others."""
_NO_EFFECT = 1e-3
"""Of the largest effect on any gauge of a limit."""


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
    """At most so many groups of sites, each led by the one that stands for it. Each of `kept` leads one.

    The site that is least like any leader so far leads the next group (Gonzalez 1985). Among sites that are alike, the
    nearest to the source leads, since the fewest other limits lie in its way.
    """
    effects = _effects(problem, asset, gauges)
    nearest_first = np.argsort(distances(problem.case.network, problem.ports), kind="stable")
    effects, place = effects[:, nearest_first], np.argsort(nearest_first)

    def unlikeness(leader: int) -> np.ndarray:
        return np.abs(effects - effects[:, [leader]]).max(axis=0, initial=0.0)

    leaders = place[list(kept)].tolist()
    apart = [unlikeness(leader) for leader in leaders]
    while len(leaders) < most and (not leaders or np.min(apart, axis=0).max() > _ALIKE):
        furthest = int(np.min(apart, axis=0).argmax()) if leaders else 0
        leaders.append(int((unlikeness(furthest) <= _ALIKE / 2).argmax()))
        apart.append(unlikeness(leaders[-1]))
    group_of, groups = np.argmin(apart, axis=0), []
    group_of[leaders] = -1
    for group, leader in enumerate(leaders):
        members = np.flatnonzero((group_of == group) & (apart[group] <= _SIMILAR))
        members = members[np.argsort(apart[group][members] // _ALIKE, kind="stable")]
        groups.append(nearest_first[[leader, *members]].tolist())
    return groups


def _effects(problem: Problem, asset: BatteryAsset, gauges: Sequence[Ints]) -> Complexes:
    """[row, site], up to 1: the effect of a kW on each gauge, and then the site's own cost and caps."""
    network, rows = problem.case.network, []
    sensitivity = Sensitivity(network.grid, problem.ports)
    for some in filter(len, gauges):
        sample = np.unique(some[np.linspace(0, len(some) - 1, _GAUGES_PER_LIMIT).round().astype(int)])
        changes = sensitivity.phasors(gauge_weights(network, sample))
        largest = np.abs(changes).max(axis=1, keepdims=True)
        rows.append(changes / np.maximum(largest, _NO_EFFECT * largest.max() + 1e-30))
    assets = [asset.at(port.bus) for port in problem.ports]
    costs = [problem.objective.quotes.per_battery.get(port.bus, 0.0) for port in problem.ports]
    own = np.array([costs, [each.kw[1] for each in assets], [each.kwh[1] for each in assets]])
    return np.vstack([*rows, own / (np.abs(own).max(axis=1, keepdims=True) + 1e-30)])
