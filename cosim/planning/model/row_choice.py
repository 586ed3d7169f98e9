"""Of all the gauges at a step, pick the few whose bounds the batteries' powers would meet first.

Rays go out from the plan's powers, along each axis and along all together, and each keeps the first bound that it
meets. With one power, that is exact. A current is a phasor that moves in a straight line within the circle of its
rating, so that a flow which reverses is foreseen too. A voltage is taken by its magnitude.

All the compiled code is in this one file, because Numba renews its cache only when this file changes.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.compiled import compiled, inlined
from cosim_adapters.arrays import Bools, Complexes, Floats, Ints

VOLTAGE, CURRENT, IMPORT = range(3)
_NOISE = 1e-10
"""A nudge that changes an excess by less than this has no effect on it."""
_SAME_TANGENT = 0.01
"""In radians."""
_FURTHEST = 2.0
"""In rays: a bound further back than this cannot be regained along that ray."""


class Bounded(NamedTuple):
    """An entry for each gauge of each limit."""

    gauge: Ints
    """For the import, 0 is its kW and 1 its kvar."""
    kind: Ints
    limit: Ints
    is_goal: Ints
    per_unit: Floats
    """From a reading beyond its bound to an excess. It is negative for a lower bound."""
    weight: Floats
    bounds: Floats
    """[period, entry]."""


class Linearised(NamedTuple):
    """Power flows at some steps: at `powers` [step, axis], and then with each axis nudged."""

    phasors: Complexes
    """[point, step, gauge]."""
    imports: Floats
    solved: Bools
    nudges: Floats
    powers: Floats
    most: Floats
    """The largest power along each axis."""
    periods: Ints
    shifts: Floats
    """[limit, step]: what is added to each entry's bound."""


class _Found(NamedTuple):
    """The columns of the rows so far. See `Rows`."""

    steps: Ints
    entries: Ints
    slope: Floats
    offset: Floats
    touching: Floats
    weight: Floats
    spare: Bools


@inlined
def _reading(bounded: Bounded, at: Linearised, point: int, step: int, entry: int) -> complex:
    if bounded.kind[entry] == IMPORT:
        return complex(at.imports[point, step, bounded.gauge[entry]], 0.0)
    return at.phasors[point, step, bounded.gauge[entry]]


@inlined
def _bound(bounded: Bounded, at: Linearised, step: int, entry: int) -> float:
    return bounded.bounds[at.periods[step], entry] + at.shifts[bounded.limit[entry], step]


@inlined
def _direction(bounded: Bounded, entry: int, reading: complex) -> complex:
    """The unit phasor along which a reading is measured."""
    size = np.sqrt(reading.real**2 + reading.imag**2)
    if bounded.kind[entry] == IMPORT or size == 0:
        return 1.0 + 0j
    return reading * (1 / size)


@inlined
def _along(direction: complex, phasor: complex) -> float:
    return direction.real * phasor.real + direction.imag * phasor.imag


@compiled
def excess_of(bounded: Bounded, at: Linearised, steps: Ints, entries: Ints) -> Floats:
    """The true excess of some entries at their steps."""
    excess = np.empty(len(steps))
    for row in range(len(steps)):
        reading = _reading(bounded, at, 0, steps[row], entries[row])
        size = _along(_direction(bounded, entries[row], reading), reading)
        excess[row] = (size - _bound(bounded, at, steps[row], entries[row])) * bounded.per_unit[entries[row]]
    return excess


@inlined
def _meeting(
    bounded: Bounded, entry: int, reading: complex, direction: complex, bound: float, change: complex
) -> tuple[float, complex]:
    """How far along a ray the bound is passed, and the direction of the tangent there. `change` is per ray."""
    squared = change.real**2 + change.imag**2
    if bounded.kind[entry] == CURRENT and squared > 0 and bound > 0:
        ahead = _along(change, reading)
        room = ahead**2 - squared * (reading.real**2 + reading.imag**2 - bound**2)
        if room >= 0:
            distance = (np.sqrt(room) - ahead) / squared
            return distance, (reading + distance * change) * (1 / bound)
    rise = _along(direction, change)
    if rise * bounded.per_unit[entry] <= 0:
        return np.inf, direction
    return (bound - _along(direction, reading)) / rise, direction


@inlined
def _write(
    bounded: Bounded, at: Linearised, found: _Found, row: int, step: int, entry: int, direction: complex
) -> None:
    """Fill in the tangent of an entry that is square to `direction`."""
    reading, per_unit, bound = (
        _reading(bounded, at, 0, step, entry),
        bounded.per_unit[entry],
        _bound(bounded, at, step, entry),
    )
    offset = (_along(direction, reading) - bound) * per_unit
    found.steps[row], found.entries[row], found.touching[row] = step, entry, offset
    for axis in range(len(at.nudges)):
        change = _along(direction, _reading(bounded, at, axis + 1, step, entry) - reading) * per_unit
        found.slope[row, axis] = change / at.nudges[axis] if abs(change) > _NOISE else 0.0
        offset -= found.slope[row, axis] * at.powers[step, axis]
    found.offset[row], found.weight[row], found.spare[row] = offset, 0.0, False


class _Candidates(NamedTuple):
    """For one step. Places are by ray for the firm limits, by ray for the goals, and then by limit."""

    rank: Floats
    """The distance along the ray, or minus the excess."""
    entries: Ints
    directions: Complexes
    broken: Ints
    """The goals' entries that are beyond their bounds, at the plan's powers or without any."""
    broken_by: Floats
    changes: Complexes
    """By axis, of the entry at hand."""


@inlined
def _scan(bounded: Bounded, at: Linearised, rays: Floats, step: int, best: _Candidates) -> int:
    """Fill `best`, whose ranks start as the worst that is of interest. Returns the number of broken goals."""
    changes, broken = best.changes, 0
    for entry in range(len(bounded.gauge)):
        reading, bound = _reading(bounded, at, 0, step, entry), _bound(bounded, at, step, entry)
        direction, per_unit = _direction(bounded, entry, reading), bounded.per_unit[entry]
        excess = at_rest = (_along(direction, reading) - bound) * per_unit
        swing = 0.0
        for axis in range(len(changes)):
            changes[axis] = change = (_reading(bounded, at, axis + 1, step, entry) - reading) * (1 / at.nudges[axis])
            slope = _along(direction, change)
            at_rest -= slope * per_unit * at.powers[step, axis]
            fastest = abs(change.real) + abs(change.imag) if bounded.kind[entry] == CURRENT else abs(slope)
            swing += fastest * (at.most[axis] + abs(at.powers[step, axis]))
        if not excess + swing * abs(per_unit) > -NEGLIGIBLE:
            continue
        if bounded.is_goal[entry] and max(excess, at_rest) > TOLERANCE:
            best.broken[broken], best.broken_by[broken] = entry, -max(excess, at_rest)
            broken += 1
        place = 2 * len(rays) + bounded.limit[entry]
        if -excess < best.rank[place]:
            best.rank[place], best.entries[place], best.directions[place] = -excess, entry, direction
        for ray in range(len(rays)):
            change = 0j
            for axis in range(len(changes)):
                change += changes[axis] * rays[ray, axis]
            distance, tangent = _meeting(bounded, entry, reading, direction, bound, change)
            place = ray + len(rays) * bounded.is_goal[entry]
            if -_FURTHEST < distance < best.rank[place]:
                best.rank[place], best.entries[place], best.directions[place] = distance, entry, tangent
    return broken


@inlined
def _room(at: Linearised, step: int, ray: Floats) -> float:
    """How far along a ray the last of its axes reaches its largest power, and a little more."""
    room = 0.0
    for axis in range(len(ray)):
        if ray[axis]:
            room = max(room, 1.05 - at.powers[step, axis] / ray[axis])
    return room


@inlined
def _repeats(best: _Candidates, place: int, other: int, rays: int, axes: int) -> bool:
    if best.entries[other] != best.entries[place]:
        return False
    is_worst_of_limit = place >= 2 * rays
    return abs(best.directions[other] - best.directions[place]) < _SAME_TANGENT or (is_worst_of_limit and axes == 1)


@compiled
def choose_rows(bounded: Bounded, at: Linearised, rays: Floats, sample: int) -> Any:
    """The columns of the rows: those that the rays meet, each limit's worst, and a `sample` of the broken goals."""
    steps, axes = at.powers.shape
    places, sample = 2 * len(rays) + len(at.shifts), min(sample, bounded.is_goal.sum())
    size = steps * (places + sample)
    found = _Found(
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty((size, axes)),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size, np.bool_),
    )
    best = _Candidates(
        np.empty(places),
        np.empty(places, np.int64),
        np.empty(places, np.complex128),
        np.empty(len(bounded.gauge), np.int64),
        np.empty(len(bounded.gauge)),
        np.empty(axes, np.complex128),
    )
    count = 0
    for step in range(steps):
        if not at.solved[step]:
            continue
        for place in range(places):
            best.entries[place] = -1
            best.rank[place] = _room(at, step, rays[place % len(rays)]) if place < 2 * len(rays) else NEGLIGIBLE
        broken = _scan(bounded, at, rays, step, best)
        for place in range(places):
            is_new = best.entries[place] >= 0
            for other in range(place):
                is_new = is_new and not _repeats(best, place, other, len(rays), axes)
            if is_new:
                _write(bounded, at, found, count, step, best.entries[place], best.directions[place])
                found.spare[count] = axes == 1 and place < len(rays) and best.rank[place + len(rays)] < best.rank[place]
                count += 1
        order = np.argsort(best.broken_by[:broken]) if broken > sample else np.arange(broken)
        groups = min(sample, broken)
        for group in range(groups):  # the middle one of each group of like excess stands for it
            first, stop = group * broken // groups, (group + 1) * broken // groups
            entry = best.broken[order[(first + stop) // 2]]
            _write(
                bounded,
                at,
                found,
                count,
                step,
                entry,
                _direction(bounded, entry, _reading(bounded, at, 0, step, entry)),
            )
            for member in range(first, stop):
                found.weight[count] += bounded.weight[best.broken[order[member]]]
            found.spare[count] = True
            count += 1
    return (
        found.steps[:count],
        found.entries[:count],
        found.slope[:count],
        found.offset[:count],
        found.touching[:count],
        found.weight[:count],
        found.spare[:count],
    )
