"""The powers between which one asset keeps every element within its bound, step by step.

Each reading is taken to move in a straight line with the power, through two power flows: one for the lower end of the
range, and one for the upper. All the compiled code is in this one file, since Numba renews its cache by file.
"""

from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.compiled import compiled, inlined
from cosim.control.guard.bounds import Bounds
from cosim.control.guard.watchlist import CURRENT, IMPORT_KVAR, IMPORT_KW, Watchlist
from cosim_adapters.arrays import Bools, Complexes, Floats, Ints

_MARGIN, _IMPORT_MARGIN = 2e-5, 2e-6
"""As an excess: for the curvature that the straight line misses, and for the difference between the engines."""
_LEAST_HELP = 0.1
"""An asset takes on a cure only if its full power can do this share of its part. Else it holds the element no worse."""
_NOISE = 1e-9
"""A smaller change in an excess is the power flow's rounding."""
_BASE, _FOR_LEAST, _FOR_MOST = range(3)


class Samples(NamedTuple):
    """Power flows at some steps: as things stand, and then with two changes in the asset's power."""

    steps: Ints
    gauges: Complexes
    """[sample, step, gauge]."""
    imports: Complexes
    """[sample, step]."""
    changes: Floats
    """[sample, step], in kW or kvar. The first is 0."""
    idle_vars: Floats
    """By step, the share of `Role.by_vars` that is not yet used."""


class Role(NamedTuple):
    """An asset's part in curing each entry of the watchlist."""

    relief: Floats
    """The excess that its full power can remove."""
    left_share: Floats
    """Of an excess, that it leaves to the assets after it."""
    most_left: Floats
    """The excess that those can remove."""
    by_vars: Floats
    """The excess that its inverter's full vars can remove, if it is a battery that gives any."""
    free_power: float = np.inf
    """Vars beyond this take active power away. They go only as far as suits the direction in which a reading moves."""
    rating: float = np.inf


class Ranges(NamedTuple):
    """By step, as changes in the asset's power."""

    least: Floats
    most: Floats
    least_for_goals: Floats
    """As if there were no firm bounds. It shows how near a goal is, even while that holds."""
    most_for_goals: Floats
    useful_power: Floats
    """Under a `Role.free_power`: how far it is worth going for the goals that are broken."""


@inlined
def _reading(watchlist: Watchlist, samples: Samples, sample: int, step: int, entry: int) -> complex:
    """A phasor whose magnitude is limited. For the import, its real part is."""
    if watchlist.kind[entry] == IMPORT_KW:
        return samples.imports[sample, step]
    if watchlist.kind[entry] == IMPORT_KVAR:
        return samples.imports[sample, step] * -1j
    return samples.gauges[sample, step, watchlist.gauge[entry]]


@inlined
def _excess(watchlist: Watchlist, entry: int, reading: complex) -> float:
    is_import = watchlist.kind[entry] >= IMPORT_KW
    size = reading.real if is_import else np.sqrt(reading.real**2 + reading.imag**2)
    return (size - watchlist.limit[entry]) * watchlist.per_unit[entry]


@inlined
def _edge(
    watchlist: Watchlist, entry: int, base: complex, moved: complex, change: float, allowed: float, side: float
) -> float:
    """The change in power beyond which an entry has more than the `allowed` excess, downwards (−1) or upwards (1)."""
    if watchlist.kind[entry] == CURRENT:  # |base + x × per_power| ≤ the radius
        per_power = (moved - base) * (1 / change)
        squared = per_power.real**2 + per_power.imag**2
        if squared * (change * watchlist.per_unit[entry]) ** 2 < _NOISE**2:
            return side * np.inf
        radius = watchlist.limit[entry] + allowed / watchlist.per_unit[entry]
        ahead = per_power.real * base.real + per_power.imag * base.imag
        room = ahead**2 + squared * (radius**2 - base.real**2 - base.imag**2)
        return (side * np.sqrt(max(room, 0.0)) - ahead) / squared
    excess = _excess(watchlist, entry, base)
    rise = _excess(watchlist, entry, moved) - excess
    if abs(rise) < _NOISE or side * rise / change < 0:
        return side * np.inf
    return (allowed - excess) * change / rise


@inlined
def _useful_power(watchlist: Watchlist, role: Role, entry: int, base: complex, moved: complex) -> float:
    """The most that goes into curing an entry. On the kVA circle, the best point lies in the direction of its slope."""
    if role.free_power >= role.rating:
        return np.inf
    along = abs(_excess(watchlist, entry, moved) - _excess(watchlist, entry, base))
    in_all = abs(moved - base) * abs(watchlist.per_unit[entry])
    return max(role.free_power, role.rating * along / (in_all + _NOISE))


@compiled
def find_ranges(watchlist: Watchlist, bounds: Bounds, role: Role, samples: Samples, solved: Bools) -> Ranges:
    """Firm bounds come before goals. At a step that is not `solved`, the power may not change."""
    count = len(samples.steps)
    found = Ranges(np.zeros(count), np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf), np.zeros(count))
    for step in range(count):
        if not solved[step]:
            continue
        firm_least = goal_least = -np.inf
        firm_most = goal_most = np.inf
        down = samples.changes[_FOR_LEAST, step]
        up = samples.changes[_FOR_MOST, step]
        for entry in range(len(watchlist.gauge)):
            if samples.steps[step] >= watchlist.until[entry]:
                continue
            base = _reading(watchlist, samples, _BASE, step, entry)
            for_least = _reading(watchlist, samples, _FOR_LEAST, step, entry)
            for_most = _reading(watchlist, samples, _FOR_MOST, step, entry)
            excess = _excess(watchlist, entry, base)
            margin = _IMPORT_MARGIN if watchlist.kind[entry] >= IMPORT_KW else _MARGIN
            column = bounds.column[entry]
            relief = role.relief[entry]

            allowed = bounds.allowed[step, column] if column >= 0 else 0.0
            mends = excess > allowed + TOLERANCE and _LEAST_HELP * (excess - allowed) < relief > NEGLIGIBLE
            allowed = allowed - margin if mends else max(allowed - margin, excess + _NOISE)
            least = _edge(watchlist, entry, base, for_least, down, allowed, -1.0)
            most = _edge(watchlist, entry, base, for_most, up, allowed, 1.0)
            firm_least = max(firm_least, least if mends else min(least, 0.0))
            firm_most = min(firm_most, most if mends else max(most, 0.0))

            if not watchlist.is_goal[entry] or (column >= 0 and bounds.is_set_aside[step, column]):
                continue
            if excess > TOLERANCE:
                allowed = min(role.left_share[entry] * excess, role.most_left[entry]) - margin
                if relief < max(_LEAST_HELP * (excess - allowed), NEGLIGIBLE):
                    continue
            else:
                allowed = max(-margin, excess + _NOISE)
            least = _edge(watchlist, entry, base, for_least, down, allowed, -1.0)
            most = _edge(watchlist, entry, base, for_most, up, allowed, 1.0)
            if excess > TOLERANCE:
                useful = _useful_power(watchlist, role, entry, base, for_most)
                found.useful_power[step] = max(found.useful_power[step], min(useful, role.rating))
                least = min(least, useful)
                most = max(most, -useful)
            goal_least = max(goal_least, least)
            goal_most = min(goal_most, most)
            in_hand = role.by_vars[entry] * samples.idle_vars[step]
            if in_hand > 0 and excess <= TOLERANCE:  # vars would act before the cells do
                least = _edge(watchlist, entry, base, for_least, down, allowed + in_hand, -1.0)
                most = _edge(watchlist, entry, base, for_most, up, allowed + in_hand, 1.0)
            if relief > NEGLIGIBLE:
                found.least_for_goals[step] = max(found.least_for_goals[step], least)
                found.most_for_goals[step] = min(found.most_for_goals[step], most)

        firm_least, firm_most = _resolved(firm_least, firm_most)
        goal_least, goal_most = _resolved(goal_least, goal_most)
        found.least[step] = min(max(goal_least, firm_least), firm_most)
        found.most[step] = min(max(goal_most, firm_least), firm_most)
    return found


@inlined
def _resolved(least: float, most: float) -> tuple[float, float]:
    """Where two bounds conflict, it takes the smallest change between them."""
    if least <= most:
        return least, most
    between = min(max(0.0, most), least)
    return between, between
