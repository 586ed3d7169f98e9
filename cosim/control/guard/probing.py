"""What the feeder answers to one asset's power: the range that keeps the limits, and the cost within it.

An installed controller learns this by measuring, or from a model of its feeder. Here power flows give it for all steps
at once, which is far quicker. The answer for a step depends on that step alone.
"""

from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.money.charges import StepCharge
from cosim.control.guard.bounds import Bounds, slices
from cosim.control.guard.ranges import Ranges, Role, Samples, find_ranges
from cosim.control.guard.watchlist import Watchlist
from cosim.planning.model.axes import Axes
from cosim.problem.assets.asset import PowerKind
from cosim.problem.problem import SmoothProblem
from cosim.storage.design import Design
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.results import Detail, FlowResult

_REFINEMENTS = 2
"""Of sampling anew at the ends of the range. Each cuts the error about tenfold."""
_LEAST_CHANGE = 0.005
"""Of the span: a sample nearer to the present power would show mostly rounding."""
_RETREATS = 3
"""Of halving a change at which the power flow has no solution."""
_NO_SPAN = 1e-6
"""In kW or kvar."""


class Probed(NamedTuple):
    """By step. Powers are the asset's own, and a curve is [step, 3]: a + b x + c x² at the power x."""

    least: Floats
    most: Floats
    least_for_goals: Floats
    """See `Ranges`. It may lie beyond the asset's rating."""
    most_for_goals: Floats
    useful_power: Floats
    cost: Floats
    """A curve: the annual charges on the step, without the kink between import and export."""
    metered_kw: Floats
    """A curve."""


def on_curve(curve: Floats, power: Floats) -> Floats:
    """A curve of `Probed`, at [..., step] powers."""
    return curve[:, 0] + (curve[:, 1] + curve[:, 2] * power) * power


class Prober:
    """Probes the assets of one design. `powers` [step, axis] holds what has been decided so far."""

    def __init__(
        self, problem: SmoothProblem, design: Design, axes: Axes, watchlist: Watchlist, bounds: Bounds
    ) -> None:
        self.powers = np.zeros((problem.steps, len(axes)))
        self._problem = problem
        self._design = design
        self._axes = axes
        self._watchlist = watchlist
        self._bounds = bounds
        self._charges = list(problem.objective.of_form(StepCharge))
        self._detail = Detail.GAUGES
        for _, charge in self._charges:
            self._detail |= charge.detail

    def probe(self, axis: int, lowest: Floats, highest: Floats, role: Role) -> Probed:
        """For one axis, whose power may lie between `lowest` and `highest` by step."""
        present = self.powers[:, axis]
        room = np.array([lowest, highest]) - present
        changes = _first_changes(room)
        steps = np.arange(self._problem.steps)
        ranges, flow = self._sample(axis, steps, changes, role)
        for _ in range(_RETREATS):
            failed = ~flow.converged[1:] & flow.converged[0]
            again = np.flatnonzero(failed.any(axis=0))
            if not len(again):
                break
            changes[failed] /= 2
            room[failed] /= 2
            closer, closer_flow = self._sample(axis, again, changes[:, again], role)
            for whole, part in zip(ranges, closer, strict=True):
                whole[again] = part
            for name, values in flow.arrays().items():
                values[:, again] = closer_flow.get(name)
        least, most = self._refined(axis, np.clip([ranges.least, ranges.most], *room), room, role)
        return Probed(
            least=present + least,
            most=present + most,
            least_for_goals=present + ranges.least_for_goals,
            most_for_goals=present + ranges.most_for_goals,
            useful_power=ranges.useful_power,
            cost=_through(present, changes, self._smooth_cost(flow), flow),
            metered_kw=_through(present, changes, self._problem.case.meter.kw(flow), flow),
        )

    def curves(self, axis: int, reach: float) -> tuple[Floats, Floats]:
        """`Probed.cost` and `Probed.metered_kw`, from samples this far to either side."""
        changes = np.outer([0.0, -reach, reach], np.ones(self._problem.steps))
        powers = np.tile(self.powers, (3, 1, 1))
        powers[:, :, axis] += changes
        flow = self._solve(np.arange(self._problem.steps), powers, self._detail & ~Detail.GAUGES)
        figures = (self._smooth_cost(flow), self._problem.case.meter.kw(flow))
        cost, metered_kw = (_through(self.powers[:, axis], changes[1:], figure, flow) for figure in figures)
        return cost, metered_kw

    def violation(self, steps: Ints, powers: Floats) -> Floats:
        """[firm bounds or goals, step]: the summed excess at some steps, with other `powers` [step, axis]."""
        parts = []
        for places in slices(np.arange(len(steps)), self._watchlist):
            some = steps[places]
            flow = self._solve(some, powers[None, places], Detail.GAUGES)
            excesses = self._bounds.at(some).excesses(self._watchlist, self._watchlist.excess(flow, some)[0])
            summed = [np.where(excess > TOLERANCE / 2, excess, 0.0).sum(axis=1) for excess in excesses]
            parts.append(np.where(flow.converged[0], summed, np.inf))
        return np.concatenate(parts, axis=1)

    def _solve(self, steps: Ints, powers: Floats, detail: Detail) -> FlowResult:
        """With `powers` [candidate, step, axis] at some steps."""
        evaluator = self._problem.evaluator
        plans = self._axes.plans(self._design, powers, steps).beside(evaluator.installed.at(steps))
        return evaluator.solve_at(steps, plans, detail)

    def _refined(self, axis: int, ends: Floats, room: Floats, role: Role) -> Floats:
        """[side, step]: the `ends` of the range, from samples that are taken at them."""
        least_change = _LEAST_CHANGE * (room[1] - room[0])
        for _ in range(_REFINEMENTS):
            is_inside = (ends > room[0]) & (ends < room[1]) & (ends != 0)
            steps = np.flatnonzero(is_inside.any(axis=0))
            if not len(steps):
                break
            changes = np.where(np.abs(ends) < least_change, _first_changes(room) * _LEAST_CHANGE, ends)
            ranges, _ = self._sample(axis, steps, changes[:, steps], role)
            ends[:, steps] = np.clip([ranges.least, ranges.most], *room[:, steps])
        return ends

    def _sample(self, axis: int, steps: Ints, changes: Floats, role: Role) -> tuple[Ranges, FlowResult]:
        """At some steps, with two `changes` [side, step]. The flows come without their gauges."""
        changes = np.vstack([np.zeros(len(steps)), changes])
        ranges = []
        flows = []
        for places in slices(np.arange(len(steps)), self._watchlist):
            some = steps[places]
            powers = np.tile(self.powers[some], (3, 1, 1))
            powers[:, :, axis] += changes[:, places]
            flow = self._solve(some, powers, self._detail)
            samples = Samples(
                steps=some,
                gauges=np.ascontiguousarray(flow.get("gauges"), np.complex128),
                imports=np.ascontiguousarray(flow.import_kw + 1j * flow.import_kvar),
                changes=np.ascontiguousarray(changes[:, places]),
                idle_vars=self._idle_vars(axis, some),
            )
            is_solved = np.asarray(flow.converged.all(axis=0))
            ranges.append(find_ranges(self._watchlist, self._bounds.at(some), role, samples, is_solved))
            flows.append({name: values for name, values in flow.arrays().items() if name != "gauges"})
        joined = FlowResult(**{name: np.concatenate([part[name] for part in flows], axis=1) for name in flows[0]})
        return Ranges._make(np.concatenate(column) for column in zip(*ranges, strict=True)), joined

    def _idle_vars(self, axis: int, steps: Ints) -> Floats:
        """See `Samples`. It is 0 unless the axis is the active power of a battery that gives vars."""
        number, power = self._axes.axes[axis]
        if power.kind is not PowerKind.ACTIVE or not self._axes.of_kind(PowerKind.REACTIVE).any():
            return np.zeros(len(steps))
        q_kvar = self.powers[steps, self._axes.place(number, PowerKind.REACTIVE)]
        return 1 - np.abs(q_kvar) / self._design.batteries[number].kva

    def _smooth_cost(self, flow: FlowResult) -> Floats:
        """A charge on a whole day or on a user's function needs later steps, and so is left out."""
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            charged = sum(weight * charge.by_step(flow) for weight, charge in self._charges)
            return charged - self._problem.objective.export_cost(flow)


def _first_changes(room: Floats) -> Floats:
    """[side, step]: to both ends of the `room`. If one side has none, its sample goes halfway to the other."""
    down, up = room
    least_change = _LEAST_CHANGE * (up - down)
    changes = np.array([np.where(down < -least_change, down, up / 2), np.where(up > least_change, up, down / 2)])
    changes[:, up - down < _NO_SPAN] = [[-_NO_SPAN], [_NO_SPAN]]
    return changes


def _through(present: Floats, changes: Floats, values: Floats, flow: FlowResult) -> Floats:
    """The curve through `values` [sample, step]. It is flat where a flow has no solution."""
    values = np.where(flow.converged.all(axis=0), values, np.where(flow.converged[0], values[0], 0.0))
    first_slope, second_slope = (values[1:] - values[0]) / changes
    curvature = (second_slope - first_slope) / (changes[1] - changes[0])
    slope = first_slope - curvature * changes[0]
    at_zero = values[0] - (slope - curvature * present) * present
    return np.column_stack([at_zero, slope - 2 * curvature * present, curvature])
