"""The feeder's limits as rows of the programme: a tangent plane in the batteries' powers, for one element at one step.

Each round linearises every gauge around the plan so far, and `row_choice` picks those that the powers would meet
first. Rows from earlier rounds are kept where they tell of another element, or of another side of a curve
(Kelley 1960).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.limits.rules import Limit, Limits
from cosim.planning.model.axes import Axes
from cosim.planning.model.response import Response
from cosim.planning.model.row_choice import CURRENT, IMPORT, VOLTAGE, Bounded, Linearised, choose_rows, excess_of
from cosim.problem.calls import Call
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.shadow_prices import ShadowPrices
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.network import Network
from cosim_adapters.results import Detail

_NUDGE = 1e-3
"""Of an axis's reach: far above the power flow's rounding, and too short to feel its curvature."""
_VALUES_AT_ONCE = 500_000
"""Phasors that stay in the processor's cache."""
_MOST_AXES_PROBED = 6
"""Each probe takes two runs of power flows."""
_LEAST_STEPS_AT_ONCE = 32
_VOLTAGE_MARGIN, _OTHER_MARGIN = 2e-6, 2e-7
"""As an excess: a little more than the batch engine and OpenDSS can differ."""
_JUMPING_LOAD_MODELS, _MARGIN_WITH_JUMPS = (3, 4, 6, 7), 1e-5
"""These jump at the edge of their voltage band, so the engines may find solutions that differ in a load or two."""
_ALIKE_ON_ONE_AXIS, _ALIKE = 0.2, 0.005
"""Between two slopes. With one power, they differ only across a kink. With several, the angle of a row matters."""
_SAMPLED_ROWS, _LEAST_SAMPLE = 60_000, 12
"""In all and at each step, the rows that stand for the goals' summed excess."""
_IMPORTS = ("import_kw", "import_kvar")


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's excess is about `offset` + `slope`·powers, at its step."""

    steps: Ints
    entries: Ints
    """Among the `Bounded` gauges."""
    limits: Ints
    slope: Floats
    offset: Floats
    touching: Floats
    """The excess at the point that it was taken at."""
    weight: Floats
    """In the summed excess over the goals."""
    spare: Bools
    """Whether other rows imply it, as long as the goals are met."""
    call: Ints
    """The direction in which the batteries' offers are called on top of the powers, or else 0."""

    @classmethod
    def none(cls, axes: int) -> "Rows":
        """No row, for so many axes."""
        return cls(
            steps=np.zeros(0, np.int64),
            entries=np.zeros(0, np.int64),
            limits=np.zeros(0, np.int64),
            slope=np.zeros((0, axes)),
            offset=np.zeros(0),
            touching=np.zeros(0),
            weight=np.zeros(0),
            spare=np.zeros(0, bool),
            call=np.zeros(0, np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.steps)

    def at(self, powers: Floats) -> Floats:
        """Each row's excess at some `powers` [step, axis]."""
        return self.offset + (self.slope * powers[self.steps]).sum(axis=1)

    def only(self, kept: Any) -> "Rows":
        """Some of the rows, by a mask."""
        return Rows(*(getattr(self, field.name)[kept] for field in fields(self)))


class RowFinder:
    """The rows for batteries at given sites, round after round.

    Unless it is `thorough`, it looks only at steps in which a plan has reached a limit. That is enough for a bound.
    """

    def __init__(self, problem: SmoothProblem, axes: Axes, thorough: bool, sample: int | None = None) -> None:
        """`sample` is the number of rows at each step that stand for the goals' summed excess."""
        self._problem = problem
        self._axes = axes
        self._sample = sample or max(_SAMPLED_ROWS // problem.steps, _LEAST_SAMPLE)
        self._rows = Rows.none(len(axes))
        self._due = np.full(problem.steps, thorough)
        self._probes = thorough and bool(problem.case.network.controls.regulators)
        self._bounded = bounded_gauges(problem.limits, problem.case.network) if problem.limits else None
        directions = np.vstack([np.eye(len(axes)), *axes.joint_directions]) * axes.most
        self._rays = np.vstack([directions, -directions])

    def around(self, response: Response) -> Rows:
        """The rows at the response's centre, with the earlier ones that add to them."""
        if self._bounded is None:
            return self._rows
        earlier = self._rows.only((self._rows.touching > -NEGLIGIBLE) & ~self._rows.spare)
        if self._probes:
            earlier = self._at_full_power(response)
            self._probes = False
        self._due |= self._reaches_a_limit(response)
        self._due[earlier.steps] = True
        newest, excess_now = self._take(response, response.powers, np.flatnonzero(self._due), earlier)
        self._rows = Rows.joined([newest, _still_telling(earlier, excess_now, newest, response.powers)])
        self._due[:] = False
        self._due[self._rows.steps] = True
        return self._rows

    def on_call(self, response: Response, call: Call) -> Rows:
        """Like `around`, for the centre with its offers called. Each direction needs a finder of its own."""
        self._problem = call.problem.smoothed()
        outcome = call.problem.outcome(call.design)
        rows = self.around(
            replace(response, centre=call.design, outcome=outcome, powers=self._axes.powers(call.design))
        )
        return replace(rows, weight=np.zeros(len(rows)), call=np.full(len(rows), call.direction))

    def amended(self, response: Response) -> Rows:
        """Like `around`, but only the steps at which the centre reaches a limit get new rows."""
        if self._bounded is None:
            return self._rows
        self._due = self._reaches_a_limit(response)
        is_due = self._due[self._rows.steps]
        others = self._rows.only(~is_due)
        self._rows = self._rows.only(is_due)
        self._rows = Rows.joined([self.around(response), others])
        self._due[others.steps] = True
        return self._rows

    def _reaches_a_limit(self, response: Response) -> Bools:
        """By step."""
        return self._problem.limits.excess(response.outcome.flow).max(axis=(0, 1)) > -NEGLIGIBLE

    def _at_full_power(self, response: Response) -> Rows:
        """A regulator hides a limit until its taps run out, so each battery is tried at full power."""
        problem = self._problem
        axes = self._axes
        no_rows = Rows.none(len(axes))
        if axes.of_batteries.sum() > _MOST_AXES_PROBED:
            return no_rows
        found = [no_rows]
        for axis, sign in product(np.flatnonzero(axes.of_batteries).tolist(), (1, -1)):
            powers = response.powers.copy()
            powers[:, axis] = sign * axes.reach[axis]
            flow = problem.outcome(axes.design(response.centre, powers)).flow
            with np.errstate(invalid="ignore"):  # cases that diverged
                broken = flow.converged[0] & (problem.limits.excess(flow).max(axis=(0, 1)) > 0)
            rows, _ = self._take(response, powers, np.flatnonzero(broken), no_rows)
            found.append(rows.only((rows.touching > 0) & ~rows.spare))
        return Rows.joined(found)

    def _take(self, response: Response, powers: Floats, steps: Ints, earlier: Rows) -> tuple[Rows, Floats]:
        """The rows at `powers` [step, axis] for some steps, and the excess there of the gauges of `earlier` rows."""
        bounded = self._bounded
        assert bounded is not None
        network = self._problem.case.network
        gauges = len(network.phase_nodes) + len(network.grid.ammeters)
        size = max(_VALUES_AT_ONCE // (gauges * (len(self._axes) + 1)), _LEAST_STEPS_AT_ONCE)
        parts = [Rows.none(len(self._axes))]
        excess = np.zeros(len(earlier))
        for first in range(0, len(steps), size):
            some = steps[first : first + size]
            linearised = self._linearise(response, powers[some], some)
            places, entries, *figures = choose_rows(bounded, linearised, self._rays, self._sample)
            by_row = (some[places], entries, bounded.limit[entries], *figures, np.zeros_like(entries))
            parts.append(Rows(*by_row))
            among = np.flatnonzero((earlier.steps >= some[0]) & (earlier.steps <= some[-1]))
            places = np.searchsorted(some, earlier.steps[among])
            excess[among] = excess_of(bounded, linearised, places, earlier.entries[among])
        return Rows.joined(parts), excess

    def _linearise(self, response: Response, powers: Floats, steps: Ints) -> Linearised:
        evaluator = self._problem.evaluator
        limits = self._problem.limits.at(steps)
        nudges = _NUDGE * self._axes.reach
        points = powers + np.vstack([np.zeros_like(nudges), np.diag(nudges)])[:, None]
        plans = self._axes.plans(response.centre, points, steps).beside(evaluator.installed.at(steps))
        flow = evaluator.solve_at(steps, plans, Detail.GAUGES)
        return Linearised(
            phasors=np.ascontiguousarray(flow.get("gauges"), np.complex128),
            imports=np.stack([flow.get(name) for name in _IMPORTS], axis=-1),
            solved=flow.converged.min(axis=0),
            nudges=nudges,
            powers=np.ascontiguousarray(powers),
            most=self._axes.most,
            periods=limits.periods,
            shifts=np.array([limit.bound for limit in limits], float),
        )


def first_margins(problem: Problem) -> Floats:
    """For each limit, the excess by which a programme stays inside it."""
    has_jumps = any(load.model in _JUMPING_LOAD_MODELS for load in problem.case.network.loads)
    other = _MARGIN_WITH_JUMPS if has_jumps else _OTHER_MARGIN
    return np.array([_VOLTAGE_MARGIN if limit.is_voltage else other for limit in problem.limits])


def bounded_gauges(limits: Limits, network: Network) -> Bounded:
    """All that the limits bound, in one table."""
    periods = int(limits.periods.max()) + 1
    parts = [_bounded_by(limit, number, periods, network) for number, limit in enumerate(limits)]
    return Bounded._make(np.ascontiguousarray(np.concatenate(column, axis=-1)) for column in zip(*parts, strict=True))


def _bounded_by(limit: Limit, number: int, periods: int, network: Network) -> Bounded:
    kind = VOLTAGE if limit.is_voltage else CURRENT
    if limit.watch:
        gauges = limit.watch.gauges
    elif limit.figure in _IMPORTS:
        kind = IMPORT
        gauges = np.array([_IMPORTS.index(limit.figure)])
    else:  # the phases of the upgrade's element
        gauges = len(network.phase_nodes) + np.arange(*network.grid.rated_starts[-2:])
    count = len(gauges)
    return Bounded(
        gauge=gauges,
        kind=np.full(count, kind),
        limit=np.full(count, number),
        is_goal=np.full(count, int(limit.is_goal)),
        per_unit=np.full(count, limit.sign / limit.scale),
        weight=limit.watch.weights if limit.watch else np.full(count, 1 / count),
        bounds=limit.watch.bounds[:periods] if limit.watch else np.zeros((periods, count)),
    )


def prices_of_rows(problem: Problem, rows: Rows, multipliers: Floats) -> ShadowPrices:
    """The rows' multipliers, as prices on the readings that they bound."""
    prices = ShadowPrices.none(problem.steps)
    if not len(rows):
        return prices
    limits = problem.limits
    bounded = bounded_gauges(limits, problem.case.network)
    gauges = bounded.gauge[rows.entries]
    is_import = bounded.kind[rows.entries] == IMPORT
    per_reading = multipliers * bounded.per_unit[rows.entries]
    shifts = np.array([np.broadcast_to(limit.bound, problem.steps) for limit in limits])
    bounds = bounded.bounds[limits.periods[rows.steps], rows.entries] + shifts[rows.limits, rows.steps]
    for number, by_step in enumerate((prices.import_kw, prices.import_kvar)):
        among = is_import & (gauges == number)
        np.add.at(by_step, rows.steps[among], per_reading[among])
    return prices._replace(
        steps=rows.steps[~is_import],
        gauges=gauges[~is_import],
        per_reading=per_reading[~is_import],
        constant=-float(per_reading @ bounds),
    )


def _still_telling(old: Rows, excess_now: Floats, new: Rows, powers: Floats) -> Rows:
    """Those of `old` that no new row of the same gauge and step is like.

    A tangent to a concave excess lies above it, and is lowered to meet it at `powers`.
    """
    overstated = np.maximum(old.at(powers) - excess_now, 0)
    lowered = replace(old, offset=old.offset - overstated, weight=np.zeros(len(old)))
    new = new.only(~new.spare)
    if not len(old) or not len(new):
        return lowered
    alike = _ALIKE_ON_ONE_AXIS if old.slope.shape[1] == 1 else _ALIKE
    width = max(old.entries.max(), new.entries.max()) + 1
    new_keys = new.steps * width + new.entries
    old_keys = old.steps * width + old.entries
    order = np.argsort(new_keys, kind="stable")
    first = np.searchsorted(new_keys[order], old_keys, "left")
    stop = np.searchsorted(new_keys[order], old_keys, "right")
    repeated = np.zeros(len(old), bool)
    for later in range((stop - first).max()):
        slope = new.slope[order[np.minimum(first + later, len(new) - 1)]]
        is_like = np.abs(old.slope - slope).sum(axis=1) <= alike * np.abs(old.slope).sum(axis=1)
        repeated |= (first + later < stop) & is_like
    return lowered.only(~repeated)
