"""Schedule many batteries by block coordinate descent, since the joint programme's time grows with their cube."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from cosim.planning.planner import best_at
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.results import SizingResult
from cosim.storage.design import Design
from cosim_adapters.results import Injections

MOST_AT_ONCE = 24
"""Up to so many, the joint programme takes no longer than the groups do."""
_GROUP_SIZE = 10
_SWEEPS = 2
"""The first group of the first sweep decides as if it were alone. A second sweep mends that."""


def best_in_groups(problem: Problem, assets: Sequence[BatteryAsset]) -> SizingResult:
    """The schedules of a battery at each of the problem's ports, in their order."""
    idle = problem.idle(assets, range(len(assets)))
    if len(assets) <= MOST_AT_ONCE:
        return best_at(problem, assets, idle)
    batteries = list(idle.batteries)
    count = ceil(len(assets) / _GROUP_SIZE)
    # Neighbours in a scenario are mostly neighbours on the feeder, and each group should reach all of it.
    groups = [range(first, len(assets), count) for first in range(count)]
    for group in groups * _SWEEPS:
        others = Design(problem.steps, tuple(each for index, each in enumerate(batteries) if index not in group))
        part = replace(_beside(problem, others), ports=tuple(problem.ports[index] for index in group))
        start = Design(problem.steps, tuple(batteries[index] for index in group))
        result = best_at(part, [assets[index] for index in group], start)
        if not result.has_design:
            return result
        for index, battery in zip(group, result.design.batteries, strict=True):
            batteries[index] = battery
    return problem.judge(Design(problem.steps, tuple(batteries)))


def _beside(problem: Problem, others: Design) -> Problem:
    """With the others' powers summed at each port, so that a power flow takes no longer for their number."""
    installed = problem.evaluator.installed
    by_port = replace(others.alone(), background=installed.background).injections.by_port()
    kva = np.array(list(by_port.values()), np.complex128).reshape(-1, problem.steps)
    background = Injections.single(list(by_port), kva.real, kva.imag)
    return replace(problem, evaluator=problem.evaluator.with_installed(replace(installed, background=background)))
