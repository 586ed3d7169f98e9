"""Successive linear programmes in a shrinking trust region, for batteries at given sites."""

from collections.abc import Sequence
from dataclasses import dataclass

from cosim.search.problem import Finalist, Problem, Unit, ranked
from cosim.search.response import directions, sample
from cosim.search.sizing import optimise
from cosim.storage.plans import Plans


@dataclass(frozen=True)
class Effort:
    rounds: int
    first_radius: float = 1.0
    """As a share of the largest rating."""


def refine(problem: Problem, units: Sequence[Unit], start: Plans, effort: Effort) -> Finalist | None:
    """The best plan met on the way, judged by its true cost. None if the batteries' own limits conflict."""
    largest = max(unit.kw[1] for unit in units)
    axes = directions(problem, start, largest / 20)
    # One battery's response is exact at the samples, so it only needs finer ones. Several need room to move.
    shrink = 0.25 if len(units) == 1 else 0.4
    radius, centre, met = largest * effort.first_radius, start, []
    for _ in range(effort.rounds):
        plan = optimise(problem, units, sample(problem, centre, axes, radius))
        if plan is None:
            break
        met.append(problem.judge(plan))
        centre, radius = plan, radius * shrink
    return ranked(met)[0] if met else None


def thorough(batteries: int) -> Effort:
    return Effort(5 if batteries == 1 else 8)
