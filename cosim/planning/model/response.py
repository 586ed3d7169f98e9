"""How the feeder's cost and its meter respond to the open powers at each step, sampled around a plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.money.monthly_charges import ReactiveCharge
from cosim.assessment.outcome import Outcome
from cosim.planning.model import custom_terms
from cosim.planning.model.axes import Axes
from cosim.problem.problem import SmoothProblem
from cosim.storage.design import Design
from cosim_adapters.arrays import Floats

_VALUES_AT_ONCE = 1_000_000
_MOST_RETREATS = 4
_RETREAT = 4.0
"""A step whose power flows fail is sampled this many times closer."""


class Parabola(NamedTuple):
    """At each step, value + slope·Δ + ½ Δ'·curvature·Δ for a change Δ in the powers."""

    value: Floats
    slope: Floats
    curvature: Floats

    def moved(self, change: Floats, value: Floats) -> "Parabola":
        """The same curve around another point, at which its true `value` is known."""
        return Parabola(value, self.slope + (self.curvature @ change[:, :, None])[:, :, 0], self.curvature)


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The samples around one plan."""

    centre: Design
    outcome: Outcome
    """Of the centre, beside the installed batteries."""
    axes: Axes
    powers: Floats
    """[step, axis] at the centre."""
    cost: Parabola
    """Of the terms that are sums over steps, without the kink between import and export."""
    metered: Parabola
    """In kW."""
    metered_kvar: Parabola | None = None
    """Where it is billed."""
    tap_slopes: list[Floats]
    """Where their operations are priced: for each regulator, [step, axis] in steps of its tap."""
    trusted: Floats
    """[step, axis]: how far the powers may move from the centre."""

    def within(self, radius: Floats) -> "Response":
        """Trusted no further than this along each axis."""
        return replace(self, trusted=np.minimum(self.trusted, radius))


def recentred(problem: SmoothProblem, old: Response, centre: Design, outcome: Outcome) -> Response:
    """The old samples around a new centre with this `outcome`, which takes no further power flows."""
    powers = old.axes.powers(centre)
    cost, metered_kw = _figures(problem, outcome)(outcome)[:2, 0]
    kvar = old.metered_kvar
    return replace(
        old,
        metered_kvar=kvar and kvar.moved(powers - old.powers, problem.case.meter.kvar(outcome.flow)[0]),
        centre=centre,
        outcome=outcome,
        powers=powers,
        cost=old.cost.moved(powers - old.powers, cost),
        metered=old.metered.moved(powers - old.powers, metered_kw),
    )


def sample(
    problem: SmoothProblem, axes: Axes, centre: Design, outcome: Outcome, spacing: float, curved: bool = True
) -> Response:
    """Fit parabolas to power flows around a design. A step whose flows fail is sampled closer, and trusted that far.

    Args:
        problem: Whose costs are sampled.
        axes: The powers that are varied.
        centre: The design.
        outcome: Its power flows.
        spacing: Of the samples, as a share of each axis's reach.
        curved: Whether the curvature is sampled too, and not only the slopes.
    """
    powers = axes.powers(centre)
    figures = _figures(problem, outcome)
    at_centre = figures(outcome)[:, 0]
    directions = _directions(len(axes), curved)
    lengths = np.tile(spacing * axes.reach, (problem.steps, 1))
    trusted = np.full(lengths.shape, np.inf)
    at_once = max(_VALUES_AT_ONCE // powers.size, 1)
    for _ in range(_MOST_RETREATS):
        parts = []
        for first in range(0, len(directions), at_once):
            moved = axes.plans(centre, powers + directions[first : first + at_once, None] * lengths)
            with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
                for part in problem.outcomes(moved, gauged=False):
                    parts.append(np.where(part.flow.converged, figures(part), np.nan))
        changes = np.concatenate(parts, axis=1) - at_centre[:, None]
        failed = np.isnan(changes).any(axis=(0, 1))
        if not failed.any():
            break
        lengths[failed] /= _RETREAT
        trusted[failed] = 2 * lengths[failed]
    cost, metered, *taps = (_fit(*figure, lengths) for figure in zip(at_centre, np.nan_to_num(changes), strict=True))
    return Response(
        metered_kvar=taps.pop() if _bills_kvar(problem) else None,
        centre=centre,
        outcome=outcome,
        axes=axes,
        powers=powers,
        cost=cost,
        metered=metered,
        tap_slopes=[tap.slope for tap in taps],
        trusted=trusted,
    )


def _directions(axes: int, curved: bool) -> Floats:
    """[direction, axis]: up each axis. For a curve, also down each, and then up each pair."""
    up = np.eye(axes)
    if not curved:
        return up
    first, second = np.triu_indices(axes, 1)
    return np.vstack([up, -up, up[first] + up[second]])


def _bills_kvar(problem: SmoothProblem) -> bool:
    return any(problem.objective.of_form(ReactiveCharge))


def _figures(problem: SmoothProblem, centre: Outcome) -> Callable[[Outcome], Floats]:
    """To [figure, candidate, step]: the smooth part of the feeder's cost, the metered kW, any priced taps and kvar."""
    by_step = problem.objective.by_step(centre.flow)

    def figures(outcome: Outcome) -> Floats:
        flow = outcome.flow
        cost = by_step(flow) - problem.objective.export_cost(flow) + custom_terms.by_step(problem, centre, outcome)
        taps = () if flow.centred_taps is None else flow.centred_taps.transpose(2, 0, 1)
        kvar = [problem.case.meter.kvar(flow)] if _bills_kvar(problem) else []
        return np.stack([cost, problem.case.meter.kw(flow), *taps, *kvar])

    return figures


def _fit(value: Floats, changes: Floats, lengths: Floats) -> Parabola:
    """Finite differences, from the [direction, step] changes along `_directions`."""
    axes = lengths.shape[1]
    curvature = np.zeros((len(value), axes, axes))
    up = changes[:axes].T
    if len(changes) == axes:
        return Parabola(value, up / lengths, curvature)
    down = changes[axes : 2 * axes].T
    pairs = changes[2 * axes :].T
    first, second = np.triu_indices(axes, 1)
    curvature[:, first, second] = curvature[:, second, first] = pairs - up[:, first] - up[:, second]
    curvature[:, range(axes), range(axes)] = up + down
    return Parabola(value, (up - down) / (2 * lengths), curvature / (lengths[:, :, None] * lengths[:, None]))
