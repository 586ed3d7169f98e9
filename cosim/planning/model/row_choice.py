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
_LONGEST_RAY = 1.05
"""In largest powers. A bound just beyond a battery's reach is kept, since the tangents are not exact."""
_NO_ENTRY = -1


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
    """The true excess of each of `entries` at its step, at the plan's powers. It is negative within the bound."""
    excess = np.empty(len(steps))
    for row in range(len(steps)):
        step = steps[row]
        entry = entries[row]
        reading = _reading(bounded, at, 0, step, entry)
        size = _along(_direction(bounded, entry, reading), reading)
        excess[row] = (size - _bound(bounded, at, step, entry)) * bounded.per_unit[entry]
    return excess


@inlined
def _meeting(
    bounded: Bounded, entry: int, reading: complex, direction: complex, bound: float, change: complex
) -> tuple[float, complex]:
    """How far along a ray the bound is passed, and the direction of the tangent there. `change` is per ray."""
    squared = change.real**2 + change.imag**2
    if bounded.kind[entry] == CURRENT and squared > 0 and bound > 0:
        # The larger root of |reading + distance × change|² = bound².
        ahead = _along(change, reading)
        discriminant = ahead**2 - squared * (reading.real**2 + reading.imag**2 - bound**2)
        if discriminant >= 0:
            distance = (np.sqrt(discriminant) - ahead) / squared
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
    reading = _reading(bounded, at, 0, step, entry)
    per_unit = bounded.per_unit[entry]
    offset = (_along(direction, reading) - _bound(bounded, at, step, entry)) * per_unit
    found.steps[row] = step
    found.entries[row] = entry
    found.touching[row] = offset
    for axis in range(len(at.nudges)):
        change = _along(direction, _reading(bounded, at, axis + 1, step, entry) - reading) * per_unit
        found.slope[row, axis] = change / at.nudges[axis] if abs(change) > _NOISE else 0.0
        offset -= found.slope[row, axis] * at.powers[step, axis]
    found.offset[row] = offset
    found.weight[row] = 0.0
    found.spare[row] = False


class _Candidates(NamedTuple):
    """For one step. Places are by ray for the firm limits, by ray for the goals, and then by limit."""

    rank: Floats
    """The distance along the ray, or minus the excess."""
    entries: Ints
    directions: Complexes
    broken: Ints
    """The goals' entries that are beyond their bounds, at the plan's powers or without any."""
    broken_by: Floats
    """Minus the excess of each, so that the worst sorts first."""
    changes: Complexes
    """By axis, of the entry at hand."""


@inlined
def _scan(bounded: Bounded, at: Linearised, rays: Floats, step: int, best: _Candidates) -> int:
    """Fill `best`, whose ranks start as the worst that is of interest. Returns the number of broken goals."""
    changes = best.changes
    broken = 0
    for entry in range(len(bounded.gauge)):
        reading = _reading(bounded, at, 0, step, entry)
        bound = _bound(bounded, at, step, entry)
        direction = _direction(bounded, entry, reading)
        per_unit = bounded.per_unit[entry]
        excess = (_along(direction, reading) - bound) * per_unit

        at_rest = excess  # becomes the excess without any power
        swing = 0.0  # the most that any powers could move the reading
        for axis in range(len(changes)):
            change = (_reading(bounded, at, axis + 1, step, entry) - reading) * (1 / at.nudges[axis])
            changes[axis] = change
            slope = _along(direction, change)
            at_rest -= slope * per_unit * at.powers[step, axis]
            fastest = abs(change.real) + abs(change.imag) if bounded.kind[entry] == CURRENT else abs(slope)
            swing += fastest * (at.most[axis] + abs(at.powers[step, axis]))
        if not excess + swing * abs(per_unit) > -NEGLIGIBLE:
            continue

        if bounded.is_goal[entry] and max(excess, at_rest) > TOLERANCE:
            best.broken[broken] = entry
            best.broken_by[broken] = -max(excess, at_rest)
            broken += 1
        place = 2 * len(rays) + bounded.limit[entry]
        if -excess < best.rank[place]:
            best.rank[place] = -excess
            best.entries[place] = entry
            best.directions[place] = direction
        for ray in range(len(rays)):
            change = 0j
            for axis in range(len(changes)):
                change += changes[axis] * rays[ray, axis]
            distance, tangent = _meeting(bounded, entry, reading, direction, bound, change)
            place = len(rays) + ray if bounded.is_goal[entry] else ray
            if -_FURTHEST < distance < best.rank[place]:
                best.rank[place] = distance
                best.entries[place] = entry
                best.directions[place] = tangent
    return broken


@inlined
def _room(at: Linearised, step: int, ray: Floats) -> float:
    """How far along a ray the last of its axes reaches its largest power, and a little more."""
    room = 0.0
    for axis in range(len(ray)):
        if ray[axis]:
            room = max(room, _LONGEST_RAY - at.powers[step, axis] / ray[axis])
    return room


@inlined
def _repeats(best: _Candidates, place: int, other: int, rays: int, axes: int) -> bool:
    """Whether the candidate at `place` would give the same row as that at `other`."""
    if best.entries[other] != best.entries[place]:
        return False
    is_worst_of_limit = place >= 2 * rays
    return abs(best.directions[other] - best.directions[place]) < _SAME_TANGENT or (is_worst_of_limit and axes == 1)


@inlined
def _clear(at: Linearised, rays: Floats, step: int, best: _Candidates) -> None:
    """Empty each place, and give it the worst rank that is of interest."""
    for place in range(len(best.entries)):
        best.entries[place] = _NO_ENTRY
        if place < 2 * len(rays):
            best.rank[place] = _room(at, step, rays[place % len(rays)])
        else:
            best.rank[place] = NEGLIGIBLE


@inlined
def _write_candidates(
    bounded: Bounded, at: Linearised, found: _Found, first_row: int, step: int, best: _Candidates, rays: int
) -> int:
    """Write a row for each candidate that repeats no other. Returns the next free row."""
    axes = len(at.nudges)
    row = first_row
    for place in range(len(best.entries)):
        is_new = best.entries[place] != _NO_ENTRY
        for other in range(place):
            is_new = is_new and not _repeats(best, place, other, rays, axes)
        if is_new:
            _write(bounded, at, found, row, step, best.entries[place], best.directions[place])
            is_behind_goal = place < rays and best.rank[place + rays] < best.rank[place]
            found.spare[row] = axes == 1 and is_behind_goal
            row += 1
    return row


@inlined
def _write_broken_goals(
    bounded: Bounded,
    at: Linearised,
    found: _Found,
    first_row: int,
    step: int,
    best: _Candidates,
    order: Ints,
    sample: int,
) -> int:
    """Put the broken goals in groups of like excess, and write the middle one of each with the weight of all.

    `order` lists them by excess. Returns the next free row.
    """
    broken = len(order)
    groups = min(sample, broken)
    for group in range(groups):
        row = first_row + group
        first = group * broken // groups
        stop = (group + 1) * broken // groups
        entry = best.broken[order[(first + stop) // 2]]
        direction = _direction(bounded, entry, _reading(bounded, at, 0, step, entry))
        _write(bounded, at, found, row, step, entry, direction)
        for member in range(first, stop):
            found.weight[row] += bounded.weight[best.broken[order[member]]]
        found.spare[row] = True
    return first_row + groups


@compiled
def choose_rows(bounded: Bounded, at: Linearised, rays: Floats, sample: int) -> Any:
    """The rows that the rays meet, each limit's worst, and a sample of the broken goals.

    Args:
        bounded: The gauges to choose among.
        at: Their readings. A step that is not solved gets no rows.
        rays: [ray, axis], in the unit of the powers.
        sample: The most rows for broken goals at a step.

    Returns:
        The columns of `_Found`, in its order.
    """
    steps, axes = at.powers.shape
    places = 2 * len(rays) + len(at.shifts)
    sample = min(sample, bounded.is_goal.sum())
    size = steps * (places + sample)
    found = _Found(
        steps=np.empty(size, np.int64),
        entries=np.empty(size, np.int64),
        slope=np.empty((size, axes)),
        offset=np.empty(size),
        touching=np.empty(size),
        weight=np.empty(size),
        spare=np.empty(size, np.bool_),
    )
    best = _Candidates(
        rank=np.empty(places),
        entries=np.empty(places, np.int64),
        directions=np.empty(places, np.complex128),
        broken=np.empty(len(bounded.gauge), np.int64),
        broken_by=np.empty(len(bounded.gauge)),
        changes=np.empty(axes, np.complex128),
    )
    count = 0
    for step in range(steps):
        if not at.solved[step]:
            continue
        _clear(at, rays, step, best)
        broken = _scan(bounded, at, rays, step, best)
        count = _write_candidates(bounded, at, found, count, step, best, len(rays))
        order = np.argsort(best.broken_by[:broken]) if broken > sample else np.arange(broken)
        count = _write_broken_goals(bounded, at, found, count, step, best, order, sample)
    return (
        found.steps[:count],
        found.entries[:count],
        found.slope[:count],
        found.offset[:count],
        found.touching[:count],
        found.weight[:count],
        found.spare[:count],
    )
