"""The feeder's limits, as tangent planes in the batteries' powers (Kelley 1960).

A limit watches the worst node or line, which changes with the powers. So tangents from earlier plans are kept
wherever they tell of another node or line.
"""

from dataclasses import dataclass, replace

import numpy as np

from cosim.assessment.limits import NEGLIGIBLE, Limit
from cosim.planning.response import Response
from cosim.search.problem import Problem
from cosim_adapters.arrays import Bools, Floats, Ints

_NUDGE = 1e-3
"""Of an axis's reach: far above the power flow's rounding, and too short to pass from one node to another."""
_NOISE = 1e-7
_MOST_AXES_PROBED = 6


@dataclass(frozen=True, eq=False)
class Tangents:
    """The tangent planes of one limit, at some steps: its excess is about `offset` + `slope`·powers."""

    limit: int
    steps: Ints
    slope: Floats
    offset: Floats
    touching: Floats
    """The excess at the point that each was taken at."""

    def at(self, powers: Floats) -> Floats:
        return self.offset + (self.slope * powers[self.steps]).sum(axis=1)

    def only(self, kept: Bools) -> "Tangents":
        return Tangents(self.limit, self.steps[kept], self.slope[kept], self.offset[kept], self.touching[kept])


def tangents_around(problem: Problem, response: Response, earlier: list[Tangents] | None) -> list[Tangents]:
    """Those at the response's centre, with the `earlier` ones that add to them.

    At first there are none, so each battery is tried at full power to find what the centre does not show.
    """
    if not problem.limits:
        return []
    powers, every_step = response.powers, np.arange(problem.steps)
    excess = np.array([limit.excess(response.outcome.flow)[0] for limit in problem.limits])
    newest = _take(problem, response, powers, every_step, excess)
    older = _at_full_power(problem, response, newest) if earlier is None else earlier
    kept = [_still_telling(old, newest[old.limit], powers) for old in older]
    within_reach = (
        tangents.only(tangents.offset + np.abs(tangents.slope) @ response.axes.most > -NEGLIGIBLE)
        for tangents in (*newest, *kept)
    )
    return [tangents for tangents in within_reach if len(tangents.steps)]


def _excess(problem: Problem, response: Response, powers: Floats, steps: Ints) -> Floats:
    """[limit, candidate, step] for `powers` [candidate, step, axis] at some steps. NaN where a power flow fails."""
    whole = len(steps) == problem.steps
    engine = problem.engine if whole else problem.engine.window(steps)
    plans = response.axes.plans(response.centre, powers, steps).beside(problem.installed.at(steps))
    flow = engine.solve(plans.injections, problem.limits.detail)
    problem.engine.power_flows += 0 if whole else engine.power_flows

    def of(limit: Limit) -> Floats:
        return replace(limit, bound=np.broadcast_to(limit.bound, problem.steps)[steps]).excess(flow)

    return np.where(flow.converged, np.array([of(limit) for limit in problem.limits]), np.nan)


def _take(problem: Problem, response: Response, powers: Floats, steps: Ints, excess: Floats) -> list[Tangents]:
    """For each limit, the tangents at `powers` [step, axis], where its `excess` is known."""
    nudges = _NUDGE * response.axes.reach
    change = _excess(problem, response, powers + np.diag(nudges)[:, None], steps) - excess[:, None]
    slopes = np.where(np.abs(change) > _NOISE * _NUDGE, change, 0.0).transpose(0, 2, 1) / nudges
    return [
        Tangents(limit, steps, slope, touching - (slope * powers).sum(axis=1), touching)
        for limit, (slope, touching) in enumerate(zip(slopes, excess, strict=True))
    ]


def _at_full_power(problem: Problem, response: Response, known: list[Tangents]) -> list[Tangents]:
    axes, found = response.axes, []
    for axis in range(axes.of_batteries) if axes.of_batteries <= _MOST_AXES_PROBED else ():
        for sign in (1, -1):
            powers = response.powers.copy()
            powers[:, axis] = sign * axes.reach[axis]
            excess = _excess(problem, response, powers[None], np.arange(problem.steps))[:, 0]
            unforeseen = (excess > 0) & (np.array([tangents.at(powers) for tangents in known]) < excess / 2)
            if len(steps := np.flatnonzero(unforeseen.any(axis=0))):
                taken = _take(problem, response, powers[steps], steps, excess[:, steps])
                found += [tangents.only(unforeseen[tangents.limit, steps]) for tangents in taken]
    return found


def _still_telling(old: Tangents, new: Tangents, powers: Floats) -> Tangents:
    """Those of `old` that were at the limit and differ from `new`, which holds every step.

    A tangent to a concave excess lies above it, and is lowered to meet it at `powers`.
    """
    alike = 0.2 if old.slope.shape[1] == 1 else 0.005
    differs = np.abs(old.slope - new.slope[old.steps]).sum(axis=1) > alike * np.abs(old.slope).sum(axis=1)
    lowered = replace(old, offset=old.offset - np.maximum(old.at(powers) - new.touching[old.steps], 0))
    return lowered.only(differs & (old.touching > -NEGLIGIBLE))
