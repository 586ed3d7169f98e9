"""A battery's own variables and limits in the programme.

Its variables are the ratings, and at each step the stored energy and the charging power. Discharge follows from the
energy balance, so the programme needs no equalities.
"""

from typing import NamedTuple

import numpy as np

from cosim.planning.qp.expressions import Affine, where
from cosim.planning.qp.programme import Programme, Solution
from cosim.scenario.timeline import Timeline
from cosim.search.spec import BatterySpec
from cosim.storage.plans import NO_CELLS
from cosim_adapters.arrays import Floats, Ints

_SIDES_PER_QUADRANT = 8


class Ratings(NamedTuple):
    """A battery's kW, kWh and kVA in the programme."""

    kw: Affine
    kwh: Affine
    kva: Affine
    units: list[Affine]
    """Of each product."""


class BatteryVariables(NamedTuple):
    """A battery's ratings and schedule in the programme."""

    kw: Affine
    kwh: Affine
    kva: Affine
    charge_kw: Affine
    discharge_kw: Affine
    p_kw: Affine
    q_kvar: Affine
    start_kwh: Affine
    """Energy at the start of each step, counted from the bottom of the window."""
    end_kwh: Affine


def likely_kwh(spec: BatterySpec, reach_kw: float) -> float:
    """The capacity that goes with the largest likely power."""
    return max(min(spec.kwh[1], 24 * reach_kw), spec.kwh[0])


def add_ratings(
    programme: Programme, spec: BatterySpec, steps: int, reach: tuple[float, float], whole: bool = False
) -> Ratings:
    """Add a battery's ratings, within their bounds. Its units may be fractions, unless they are to be `whole`."""
    reach_kw, reach_kva = reach
    # Bounds that leave one size would leave the solver no room.
    room_kw = 1e-6 * reach_kw

    def between(low: float, high: float, scale: float, whole: bool = False) -> Affine:
        if high - low <= 1e-9 * high:
            return Affine.of(high)
        rating = programme.variables(steps, (low, high), scale, (low + min(high, low + scale)) / 2, whole)
        programme.at_most(low, rating)
        programme.at_most(rating, high)
        return rating

    units = [between(least, most, max(reach_kw / product.kw, 1.0), whole) for product, least, most in spec.units]
    if units:
        kw = kwh = Affine.of(0.0)
        for (product, _, _), count in zip(spec.units, units, strict=True):
            kw, kwh = kw + product.kw * count, kwh + product.kwh * count
        for rating, (low, high) in ((kw, spec.kw), (kwh, spec.kwh)):
            programme.at_most(low, rating + room_kw)
            programme.at_most(rating, high + room_kw)
    elif len(set(spec.hours)) == 1:
        hours = spec.hours[0]
        kw = between(max(spec.kw[0], spec.kwh[0] / hours), min(spec.kw[1], spec.kwh[1] / hours), reach_kw)
        kwh = hours * kw
        programme.at_most(spec.kw[0], kw + room_kw)
        programme.at_most(spec.kwh[0], hours * (kw + room_kw))
    else:
        kw, kwh = between(*spec.kw, reach_kw), between(*spec.kwh, likely_kwh(spec, reach_kw))
        if spec.hours:  # a duration between those on offer is settled later
            programme.at_most(min(spec.hours) * kw, kwh)
            programme.at_most(kwh, max(spec.hours) * kw)
    if spec.kva is None:
        return Ratings(kw, kwh, kw, units)
    programme.at_most(kw, kva := between(*spec.kva, reach_kva))
    return Ratings(kw, kwh, kva, units)


def add_battery(
    programme: Programme,
    timeline: Timeline,
    spec: BatterySpec,
    ratings: Ratings,
    reach: tuple[float, float],
    directions: Ints,
) -> BatteryVariables:
    """Add a battery's schedule and its limits to the programme.

    It may only charge where `directions` is −1, and only discharge where it is 1. At 0 it may do both at once.
    """
    cells, steps = spec.cells, np.arange(len(timeline))
    kw, kwh, kva, _ = ratings
    reach_kw, reach_kva = reach
    leak = (1 - cells.retention) * cells.soc_min * kwh if cells.retention < 1 else Affine.of(0.0)
    nothing = Affine.of(np.zeros(len(steps)))
    if spec.units and not any(units.most for units in spec.units):
        return BatteryVariables(kw, kwh, kva, *[nothing] * 6)
    if spec.snapshot:
        start = ((spec.soc_start or 0.0) - cells.soc_min) * kwh
        end = cells.retention * start - leak - cells.drawn_per_kw * kw
        charge, discharge, power = nothing, kw, kw
    else:
        start, end = _stored_energy(programme, timeline, spec, kwh, likely_kwh(spec, reach_kw))
        spent = cells.retention * start - leak - end
        free_charge = programme.variables(steps, (0.0, spec.kw[1]), reach_kw, reach_kw / 8) * (directions == 0)
        charging = directions < 0
        charge = where(charging, spent * (-1 / cells.stored_per_kw), free_charge)
        discharge = where(charging, nothing, (spent + cells.stored_per_kw * free_charge) * (1 / cells.drawn_per_kw))
        wasted = (cells.stored_per_kw / cells.drawn_per_kw - 1) * free_charge
        power = spent * np.where(charging, 1 / cells.stored_per_kw, 1 / cells.drawn_per_kw) + wasted
        programme.at_most(0, charge)
        programme.at_most(0, discharge)
        programme.at_most(charge + discharge, kw)
        usable = cells.window * timeline.by_year("capacity") if spec.fades else cells.window
        programme.at_most(end, np.maximum(usable, (spec.soc_start or 0.0) - cells.soc_min) * kwh)
    programme.at_most(0.0 if spec.soc_end is None else _lowest_reachable(spec, len(steps)), end)
    reactive = nothing
    if spec.reactive:
        reactive = _add_reactive_power(programme, steps, charge + discharge, kva, (reach_kva, spec.most_kva))
    return BatteryVariables(kw, kwh, kva, charge, discharge, power, reactive, start, end)


def _stored_energy(
    programme: Programme, timeline: Timeline, spec: BatterySpec, kwh: Affine, scale: float
) -> tuple[Affine, Affine]:
    """The stored energy at the start and at the end of each step."""
    steps, soc_min = np.arange(len(timeline)), spec.cells.soc_min
    guess = spec.cells.window * (spec.kwh[0] + scale) / 4
    span = 0.0 if spec.soc_end is None else -soc_min * spec.kwh[1], (1 - soc_min) * spec.kwh[1]
    if spec.soc_start is not None:
        first = (spec.soc_start - soc_min) * kwh
    elif spec.own_starts:
        stops = np.array([period.stop for period in timeline.periods])
        first = programme.variables(stops - 0.5, span, scale, guess)[np.searchsorted(stops, steps, side="right")]
    else:
        first = programme.variables(len(steps), span, scale, guess)
    last = first if spec.soc_end is None else (spec.soc_end - soc_min) * kwh
    opens = np.isin(steps, [period.start for period in timeline.periods])
    end = where(np.roll(opens, -1), last, programme.variables(steps, span, scale, guess))
    return where(opens, first, end[steps - 1]), end


def _add_reactive_power(
    programme: Programme, steps: Ints, active: Affine, kva: Affine, sizes_kva: tuple[float, float]
) -> Affine:
    """Within the kVA circle, for which a polygon inside it stands. `sizes_kva` are the likely and the largest."""
    likely, most = sizes_kva
    reactive = programme.variables(steps, (-most, most), likely)
    size = programme.variables(
        steps, (0.0, 1.01 * most), likely, likely / 8
    )  # without its margin, the polygon is wider
    programme.at_most(reactive, size)
    programme.at_most(-reactive, size)
    half = np.pi / 4 / _SIDES_PER_QUADRANT
    for angle in half * np.arange(1, 2 * _SIDES_PER_QUADRANT, 2):
        programme.at_most(np.cos(angle) * active + np.sin(angle) * size, kva, margin=(1 - np.cos(half)) * kva)
    return reactive


def _lowest_reachable(spec: BatterySpec, steps: int) -> Floats:
    """Self-discharge can leave an installed battery below its window, from where it has to climb back."""
    cells, lowest = spec.cells, np.zeros(steps)
    energy = (spec.soc_start or 0.0) * spec.kwh[0]
    for step in range(steps):
        energy = cells.end_kwh(energy, -spec.kw[0])
        if energy >= cells.soc_min * spec.kwh[0]:
            break
        lowest[step] = energy - cells.soc_min * spec.kwh[0]
    return lowest


class Solved(NamedTuple):
    """One battery of a solution, as a real one would follow its stored energy."""

    kw: float
    kwh: float
    kva: float
    p_kw: Floats
    q_kvar: Floats
    start_kwh: Floats
    wasted_kw: Floats
    """What the solution takes from the feeder beyond that, by charging and discharging at once."""


def read_battery(
    solution: Solution, spec: BatterySpec, battery: BatteryVariables, reach: tuple[float, float]
) -> Solved:
    """Read a battery's ratings and schedule off a solution."""
    kw = _snapped(float(solution(battery.kw)[0]), *spec.kw)
    kwh = _snapped(float(solution(battery.kwh)[0]), *spec.kwh)
    kva = max(_snapped(float(solution(battery.kva)[0]), *spec.kva), kw) if spec.kva else kw
    nothing, no_cells = np.zeros(len(battery.p_kw)), not spec.kw[0] and not spec.kwh[0]
    if no_cells and kva < 1e-5 * reach[1] and not (spec.kva and spec.kva[0]):
        return Solved(0.0, 0.0, 0.0, nothing, nothing, nothing, nothing)
    if no_cells and spec.kva and kwh < 1e-4 * kva:
        least = NO_CELLS * kva
        return Solved(
            least, least, kva, nothing, solution(battery.q_kvar), nothing + least * spec.cells.soc_min, nothing
        )
    start, end = (solution(energy) + spec.cells.soc_min * kwh for energy in (battery.start_kwh, battery.end_kwh))
    p_kw = np.clip(spec.cells.power_kw(start, end), -kw, kw)
    if spec.kva and not spec.hours:  # the kW have no price then, and are what the schedule needs
        kw = max(float(np.abs(p_kw).max()), spec.kw[0], NO_CELLS * kva)
    return Solved(kw, max(kwh, 1e-6 * kw), kva, p_kw, solution(battery.q_kvar), start, p_kw - solution(battery.p_kw))


def _snapped(value: float, low: float, high: float) -> float:
    """The method stops just short of a bound that the optimum lies on."""
    return high if value > (1 - 1e-7) * high else low if value < (1 + 1e-7) * low else value
