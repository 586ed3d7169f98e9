"""The feeder's limits as rows of the programme: a tangent plane in the batteries' powers, for one element at one step.

Each round linearises every gauge around the plan so far, and `row_choice` picks those that the powers would meet
first. Rows from earlier rounds are kept where they tell of another element, or of another side of a curve
(Kelley 1960).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.limits.rules import Limits
from cosim.planning.model.response import Axes, Response
from cosim.planning.model.row_choice import CURRENT, IMPORT, VOLTAGE, Bounded, Linearised, choose_rows, excess_of
from cosim.search.problem import Problem
from cosim.search.shadow_prices import ShadowPrices
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.network import Network
from cosim_adapters.results import Detail

_NUDGE = 1e-3
"""Of an axis's reach: far above the power flow's rounding, and too short to feel its curvature."""
_VALUES_AT_ONCE = 500_000
"""Phasors that stay in the processor's cache."""
_MOST_AXES_PROBED = 6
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

    @classmethod
    def none(cls, axes: int) -> "Rows":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(whole, whole, whole, np.zeros((0, axes)), real, real, real, np.zeros(0, bool))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.steps)

    def at(self, powers: Floats) -> Floats:
        return self.offset + (self.slope * powers[self.steps]).sum(axis=1)

    def only(self, kept: Any) -> "Rows":
        return Rows(*(getattr(self, field.name)[kept] for field in fields(self)))


class RowFinder:
    """The rows for batteries at given sites, round after round.

    Unless it is `thorough`, it looks only at steps in which a plan has reached a limit. That is enough for a bound.
    """

    def __init__(self, problem: Problem, axes: Axes, thorough: bool, sample: int | None = None) -> None:
        """`sample` is the number of rows at each step that stand for the goals' summed excess."""
        self._problem, self._axes = problem, axes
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
            earlier, self._probes = self._at_full_power(response), False
        self._due |= self._problem.limits.excess(response.outcome.flow).max(axis=(0, 1)) > -NEGLIGIBLE
        self._due[earlier.steps] = True
        newest, excess_now = self._take(response, response.powers, np.flatnonzero(self._due), earlier)
        self._rows = Rows.joined([newest, _still_telling(earlier, excess_now, newest, response.powers)])
        self._due[:] = False
        self._due[self._rows.steps] = True
        return self._rows

    def amended(self, response: Response) -> Rows:
        """Like `around`, but only the steps at which the centre reaches a limit get new rows."""
        if self._bounded is None:
            return self._rows
        self._due = self._problem.limits.excess(response.outcome.flow).max(axis=(0, 1)) > -NEGLIGIBLE
        is_due = self._due[self._rows.steps]
        others, self._rows = self._rows.only(~is_due), self._rows.only(is_due)
        self._rows = Rows.joined([self.around(response), others])
        self._due[others.steps] = True
        return self._rows

    def _at_full_power(self, response: Response) -> Rows:
        """A regulator hides a limit until its taps run out, so each battery is tried at full power."""
        problem, axes, found = self._problem, self._axes, [Rows.none(len(self._axes))]
        for axis in range(axes.of_batteries) if axes.of_batteries <= _MOST_AXES_PROBED else ():
            for sign in (1, -1):
                powers = response.powers.copy()
                powers[:, axis] = sign * axes.reach[axis]
                flow = problem.outcome(axes.plans(response.centre, powers[None])).flow
                with np.errstate(invalid="ignore"):  # cases that diverged
                    broken = flow.converged[0] & (problem.limits.excess(flow).max(axis=(0, 1)) > 0)
                rows, _ = self._take(response, powers, np.flatnonzero(broken), found[0])
                found.append(rows.only((rows.touching > 0) & ~rows.spare))
        return Rows.joined(found)

    def _take(self, response: Response, powers: Floats, steps: Ints, earlier: Rows) -> tuple[Rows, Floats]:
        """The rows at `powers` [step, axis] for some steps, and the excess there of the gauges of `earlier` rows."""
        assert self._bounded is not None
        network, bounded = self._problem.case.network, self._bounded
        gauges = len(network.phase_nodes) + len(network.grid.ammeters)
        size = max(_VALUES_AT_ONCE // (gauges * (len(self._axes) + 1)), 32)
        parts, excess = [Rows.none(len(self._axes))], np.zeros(len(earlier))
        for first in range(0, len(steps), size):
            some = steps[first : first + size]
            linearised = self._linearise(response, powers[some], some)
            places, *columns = choose_rows(bounded, linearised, self._rays, self._sample)
            entries, *figures = columns
            parts.append(Rows(some[places], entries, bounded.limit[entries], *figures))
            among = np.flatnonzero((earlier.steps >= some[0]) & (earlier.steps <= some[-1]))
            places = np.searchsorted(some, earlier.steps[among])
            excess[among] = excess_of(bounded, linearised, places, earlier.entries[among])
        return Rows.joined(parts), excess

    def _linearise(self, response: Response, powers: Floats, steps: Ints) -> Linearised:
        problem, axes = self._problem, self._axes
        nudges = _NUDGE * axes.reach
        points = powers + np.vstack([0 * nudges, np.diag(nudges)])[:, None]
        plans = axes.plans(response.centre, points, steps).beside(problem.installed.at(steps))
        engine, limits = problem.engine.window(steps), problem.limits.at(steps)
        flow = engine.solve(plans.injections, Detail.GAUGES)
        problem.engine.power_flows += engine.power_flows
        return Linearised(
            phasors=np.ascontiguousarray(flow.get("gauges"), np.complex128),
            imports=np.stack([flow.get(name) for name in _IMPORTS], axis=-1),
            solved=flow.converged.min(axis=0),
            nudges=nudges,
            powers=np.ascontiguousarray(powers),
            most=axes.most,
            periods=limits.periods,
            shifts=np.array([limit.bound for limit in limits], float),
        )


def bounded_gauges(limits: Limits, network: Network) -> Bounded:
    """All that the limits bound, in one table."""
    periods, parts = int(limits.periods.max()) + 1, []
    for number, limit in enumerate(limits):
        if limit.watch:
            gauges, bounds, weights = limit.watch.gauges, limit.watch.bounds[:periods], limit.watch.weights
        else:
            monitored = len(network.phase_nodes) + np.arange(*network.grid.rated_starts[-2:])
            gauges = np.array([_IMPORTS.index(limit.figure)]) if limit.figure in _IMPORTS else monitored
            bounds, weights = np.zeros((periods, len(gauges))), np.full(len(gauges), 1 / len(gauges))
        kind = IMPORT if limit.figure in _IMPORTS else VOLTAGE if limit.is_voltage else CURRENT
        same = np.ones(len(gauges), np.int64)
        goal = same * limit.is_goal
        parts.append(
            Bounded(
                gauges,
                same * kind,
                same * number,
                goal,
                np.full(len(gauges), limit.sign / limit.scale),
                weights,
                bounds,
            )
        )
    return Bounded._make(np.ascontiguousarray(np.concatenate(column, axis=-1)) for column in zip(*parts, strict=True))


def prices_of_rows(problem: Problem, rows: Rows, multipliers: Floats) -> ShadowPrices:
    """The rows' multipliers, as prices on the readings that they bound."""
    prices, limits = ShadowPrices.none(problem.steps), problem.limits
    if not len(rows):
        return prices
    bounded = bounded_gauges(limits, problem.case.network)
    gauges, is_import = bounded.gauge[rows.entries], bounded.kind[rows.entries] == IMPORT
    per_reading = multipliers * bounded.per_unit[rows.entries]
    shifts = np.array([np.broadcast_to(limit.bound, problem.steps) for limit in limits])
    bounds = bounded.bounds[limits.periods[rows.steps], rows.entries] + shifts[rows.limits, rows.steps]
    for number, by_step in enumerate((prices.import_kw, prices.import_kvar)):
        np.add.at(by_step, rows.steps, per_reading * (is_import & (gauges == number)))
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
    lowered = replace(old, offset=old.offset - np.maximum(old.at(powers) - excess_now, 0), weight=0 * old.weight)
    new = new.only(~new.spare)
    if not len(old) or not len(new):
        return lowered
    # With one power, slopes differ only between two sides of a kink. With several, the angle of a row matters.
    alike = 0.2 if old.slope.shape[1] == 1 else 0.005
    width = max(old.entries.max(), new.entries.max()) + 1
    new_keys, old_keys = new.steps * width + new.entries, old.steps * width + old.entries
    order = np.argsort(new_keys, kind="stable")
    first, stop = (np.searchsorted(new_keys[order], old_keys, side) for side in ("left", "right"))
    repeated = np.zeros(len(old), bool)
    for later in range((stop - first).max()):
        slope = new.slope[order[np.minimum(first + later, len(new) - 1)]]
        is_like = np.abs(old.slope - slope).sum(axis=1) <= alike * np.abs(old.slope).sum(axis=1)
        repeated |= (first + later < stop) & is_like
    return lowered.only(~repeated)
