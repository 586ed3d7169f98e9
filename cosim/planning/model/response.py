"""How the feeder's cost and import respond to battery power at each step, sampled around a plan.

The powers of a step are a vector: each battery's kW, the kvar of those that dispatch it, and the kW by which each
group of PV plants is curtailed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim.planning.model import custom_terms
from cosim.planning.model.curtailment import CurtailmentGroups
from cosim.search.problem import Problem
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

_VALUES_AT_ONCE = 1_000_000
_MOST_RETREATS = 4


class Axes:
    """The powers that are open at each step."""

    def __init__(self, problem: Problem, specs: Sequence[BatterySpec], known_kw: float = 0.0) -> None:
        """`known_kw` is a power that a good plan is known to have."""
        self._reactive = [k for k, spec in enumerate(specs) if spec.reactive]
        self.batteries = len(specs)
        self.curtailment = CurtailmentGroups(problem.case, problem.curtails)
        self.of_batteries = len(specs) + len(self._reactive)
        """The axes before those of curtailment."""
        most = [min(spec.kw[1], spec.most_kva) for spec in specs] + [specs[k].most_kva for k in self._reactive]
        self.most = np.array([*most, *self.curtailment.available_kw.max(axis=1, initial=1e-3)])
        """The largest power along each axis."""
        least = [spec.kw[0] for spec in specs] + [(specs[k].kva or specs[k].kw)[0] for k in self._reactive]
        least += self.most[len(least) :].tolist()
        feeder_kw = max(
            np.abs(problem.without_batteries.flow.import_kw).max(), problem.case.network.load_kw, known_kw, 1.0
        )
        self.reach = np.minimum(self.most, np.maximum(least, feeder_kw))
        """The largest that is likely, since a scenario's bounds may be far beyond its feeder."""

    def __len__(self) -> int:
        return len(self.most)

    @property
    def joint_directions(self) -> list[Floats]:
        """All batteries' active power together, and all their power."""
        counts = {count for count in (self.batteries, self.of_batteries) if count > 1}
        return [(np.arange(len(self)) < count).astype(float) for count in sorted(counts)]

    def reach_of(self, battery: int) -> tuple[float, float]:
        """A battery's largest likely power, in kW and in kVA."""
        kvar = self.batteries + self._reactive.index(battery) if battery in self._reactive else battery
        return float(self.reach[battery]), float(self.reach[kvar])

    def powers(self, plan: Plans) -> Floats:
        """[step, axis] of one candidate."""
        curtailed = self.curtailment.totals(plan.curtailed_kw)
        return np.vstack([plan.p_kw[0, : self.batteries], plan.q_kvar[0, self._reactive], curtailed]).T

    def plans(self, like: Plans, powers: Floats, steps: Any = slice(None)) -> Plans:
        """A candidate for each of `powers` [candidate, step, axis] at some steps, with the batteries of `like`."""
        plans = like.at(steps).take([0] * len(powers))
        p_kw, q_kvar, curtailed = np.split(powers.transpose(0, 2, 1), [self.batteries, self.of_batteries], axis=1)
        plans.p_kw[:], plans.q_kvar[:, self._reactive] = p_kw, q_kvar
        return replace(plans, curtailed_kw=self.curtailment.by_inverter(curtailed, steps))


class Parabola(NamedTuple):
    """At each step, value + slope·Δ + ½ Δ'·curvature·Δ for a change Δ in the powers."""

    value: Floats
    slope: Floats
    curvature: Floats

    def moved(self, change: Floats, value: Floats) -> "Parabola":
        """The same curve around another point, at which its true `value` is known."""
        return Parabola(value, self.slope + (self.curvature @ change[:, :, None])[:, :, 0], self.curvature)


@dataclass(frozen=True, eq=False)
class Response:
    """The samples around one plan."""

    centre: Plans
    outcome: Outcome
    """Of the centre, beside the installed batteries."""
    axes: Axes
    powers: Floats
    """[step, axis] at the centre."""
    cost: Parabola
    """Of the terms that are sums over steps, without the kink between import and export."""
    imported: Parabola
    """In kW."""
    tap_slopes: list[Floats]
    """Where their operations are priced: for each regulator, [step, axis] in steps of its tap."""
    trusted: Floats
    """[step, axis]: how far the powers may move from the centre."""

    def within(self, radius: Floats) -> "Response":
        return replace(self, trusted=np.minimum(self.trusted, radius))


def recentred(problem: Problem, old: Response, centre: Plans, outcome: Outcome) -> Response:
    """The old samples around a new centre, which takes no further power flows."""
    powers = old.axes.powers(centre)
    cost = old.cost.moved(powers - old.powers, _smooth_cost(problem, outcome)(outcome)[0])
    imported = old.imported.moved(powers - old.powers, outcome.flow.import_kw[0])
    return replace(old, centre=centre, outcome=outcome, powers=powers, cost=cost, imported=imported)


def sample(
    problem: Problem, axes: Axes, centre: Plans, outcome: Outcome, spacing: float, curved: bool = True
) -> Response:
    """Fit parabolas to power flows at `spacing` times the axes' reach around the centre, whose `outcome` is known.

    A step whose power flows fail is sampled more closely, and trusted only that far. Unless they are `curved`,
    only the slopes are sampled.
    """
    powers, cost_of = axes.powers(centre), _smooth_cost(problem, outcome)
    up, (first, second) = np.eye(len(axes)), np.triu_indices(len(axes), 1)
    directions = np.vstack([up, -up, up[first] + up[second]]) if curved else up

    def figures(part: Outcome) -> Floats:
        taps = () if part.flow.centred_taps is None else part.flow.centred_taps.transpose(2, 0, 1)
        return np.stack([cost_of(part), part.flow.import_kw, *taps])

    at_centre = figures(outcome)[:, 0]
    lengths = np.tile(spacing * axes.reach, (problem.steps, 1))
    trusted = np.full(lengths.shape, np.inf)
    for _ in range(_MOST_RETREATS):
        parts, size = [], max(_VALUES_AT_ONCE // powers.size, 1)
        for start in range(0, len(directions), size):
            moved = axes.plans(centre, powers + directions[start : start + size, None] * lengths)
            with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
                parts += [
                    np.where(part.flow.converged, figures(part), np.nan)
                    for part in problem.outcomes(moved, gauged=False)
                ]
        changes = np.concatenate(parts, axis=1) - at_centre[:, None]
        if not (failed := np.isnan(changes).any(axis=(0, 1))).any():
            break
        lengths[failed] /= 4
        trusted[failed] = 2 * lengths[failed]
    cost, imported, *taps = (_fit(*figure, lengths) for figure in zip(at_centre, np.nan_to_num(changes), strict=True))
    return Response(centre, outcome, axes, powers, cost, imported, [tap.slope for tap in taps], trusted)


def _smooth_cost(problem: Problem, centre: Outcome) -> Callable[[Outcome], Floats]:
    """The feeder's cost by [candidate, step], without its demand charges and the kink between import and export."""
    by_step, premium = problem.objective.by_step(centre.flow), problem.objective.export_premium

    def cost(outcome: Outcome) -> Floats:
        kink = premium * np.maximum(-outcome.flow.import_kw, 0)
        return by_step(outcome.flow) - kink + custom_terms.by_step(problem, centre, outcome)

    return cost


def _fit(value: Floats, changes: Floats, lengths: Floats) -> Parabola:
    """Finite differences, from [direction, step] changes: up each axis, down each, and up each pair."""
    count = lengths.shape[1]
    if len(changes) == count:
        return Parabola(value, changes.T / lengths, np.zeros((len(value), count, count)))
    up, down, pairs = changes[:count].T, changes[count : 2 * count].T, changes[2 * count :].T
    first, second = np.triu_indices(count, 1)
    curvature = np.zeros((len(value), count, count))
    curvature[:, first, second] = curvature[:, second, first] = pairs - up[:, first] - up[:, second]
    curvature[:, range(count), range(count)] = up + down
    return Parabola(value, (up - down) / (2 * lengths), curvature / (lengths[:, :, None] * lengths[:, None]))
