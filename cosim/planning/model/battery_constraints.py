"""A battery's own constraints. Each is a function that is named as in docs/models.md.

Stored energy is counted from the bottom of the window. The variables are the ratings, and at each step the stored
energy and the charging power. Discharge follows from the energy balance, so the programme needs no equalities.
"""

from typing import NamedTuple

import numpy as np

from cosim.planning.model.axes import Reach
from cosim.planning.qp.expressions import Affine, where
from cosim.planning.qp.programme import Programme
from cosim.problem.assets.battery import BatteryAsset, Bounds
from cosim.scenario.timeline import Timeline
from cosim.storage import energy_balance
from cosim_adapters.arrays import Floats, Ints

_SIDES_PER_QUADRANT = 8
"""Of the polygon that stands for the kVA circle. It gives away at most 0.5 %."""
_ROOM = 1e-6
"""Of the reach. Bounds that leave exactly one size would leave the solver no interior."""
_SAME_BOUND = 1e-9
_LIKELY_HOURS = 24


class Ratings(NamedTuple):
    """A battery's P, C and S in the programme."""

    kw: Affine
    kwh: Affine
    kva: Affine
    units: list[Affine]
    """Of each product."""


class Operation(NamedTuple):
    """A battery's active power and stored energy in the programme, by step."""

    charge_kw: Affine
    discharge_kw: Affine
    p_kw: Affine
    start_kwh: Affine
    end_kwh: Affine


def likely_kwh(asset: BatteryAsset, reach_kw: float) -> float:
    """The capacity that goes with the largest likely power. It only scales the programme."""
    return max(min(asset.kwh[1], _LIKELY_HOURS * reach_kw), asset.kwh[0])


def sizes(programme: Programme, asset: BatteryAsset, steps: int, reach: Reach, whole: bool) -> Ratings:
    """Add a battery's ratings, for a run of so many `steps`. Its units may be fractions, unless they are to be `whole`.

        P, C and S within plan.kw, plan.kwh and plan.kva,   P ≤ S,   shortest hours × P ≤ C ≤ longest hours × P

    A duration between those on offer is settled later.
    """
    room_kw = _ROOM * reach.kw
    counts: list[Affine] = []
    if asset.units:
        kw, kwh, counts = units(programme, asset, steps, reach, whole)
    elif len(set(asset.hours)) == 1:
        hours = asset.hours[0]
        bounds = max(asset.kw[0], asset.kwh[0] / hours), min(asset.kw[1], asset.kwh[1] / hours)
        kw = _rating(programme, steps, bounds, reach.kw)
        kwh = hours * kw
        programme.at_most(asset.kw[0], kw + room_kw)
        programme.at_most(asset.kwh[0], hours * (kw + room_kw))
    else:
        kw = _rating(programme, steps, asset.kw, reach.kw)
        kwh = _rating(programme, steps, asset.kwh, likely_kwh(asset, reach.kw))
        if asset.hours:
            programme.at_most(min(asset.hours) * kw, kwh)
            programme.at_most(kwh, max(asset.hours) * kw)
    kva = kw
    if asset.kva:
        kva = _rating(programme, steps, asset.kva, reach.kva)
        programme.at_most(kw, kva)
    return Ratings(kw=kw, kwh=kwh, kva=kva, units=counts)


def units(
    programme: Programme, asset: BatteryAsset, steps: int, reach: Reach, whole: bool
) -> tuple[Affine, Affine, list[Affine]]:
    """Add a number n of each product j. Returns the kW, the kWh and those numbers.

    P = Σ n(j) × kW(j),   C = Σ n(j) × kWh(j)
    """
    counts = [
        _rating(programme, steps, (least, most), max(reach.kw / product.kw, 1.0), whole)
        for product, least, most in asset.units
    ]
    kw = kwh = Affine.of(0.0)
    for product, count in zip(asset.products, counts, strict=True):
        kw += product.kw * count
        kwh += product.kwh * count
    room = _ROOM * reach.kw
    for rating, (low, high) in ((kw, asset.kw), (kwh, asset.kwh)):
        programme.at_most(low, rating + room)
        programme.at_most(rating, high + room)
    return kw, kwh, counts


def _rating(programme: Programme, steps: int, bounds: Bounds, scale: float, whole: bool = False) -> Affine:
    """A variable within its bounds, or a constant if they are the same."""
    low, high = bounds
    if high - low <= _SAME_BOUND * high:
        return Affine.of(high)
    rating = programme.variables(steps, bounds, scale, guess=(low + min(high, low + scale)) / 2, whole=whole)
    programme.at_most(low, rating)
    programme.at_most(rating, high)
    return rating


def energy(
    programme: Programme, timeline: Timeline, asset: BatteryAsset, ratings: Ratings, reach: Reach, directions: Ints
) -> Operation:
    """Add the stored energy and the charging power, and find the discharge from the balance.

        E(t) = retention × E(t − 1) + (η_charge c − d / η_discharge) × hours,   E(last) = E(0)

    Where `directions` is negative it only charges, and where it is positive it only discharges. At 0 it may do both.
    """
    balance = asset.cells.balance
    steps = np.arange(len(timeline))
    nothing = Affine.of(np.zeros(len(steps)))
    start, end = _stored_energy(programme, timeline, asset, ratings.kwh, likely_kwh(asset, reach.kw))
    end_but_for_leak = end + _leak_kwh(asset, ratings.kwh)
    free_charge = programme.variables(steps, (0.0, asset.kw[1]), reach.kw, guess=reach.kw / 8)
    free_charge = where(directions == 0, free_charge, nothing)
    charging = directions < 0
    charge = where(charging, energy_balance.charge_kw(balance, start, end_but_for_leak), free_charge)
    discharge = where(charging, nothing, energy_balance.discharge_kw(balance, start, end_but_for_leak, free_charge))
    return Operation(charge, discharge, (discharge - charge).merged(), start_kwh=start, end_kwh=end)


def snapshot(timeline: Timeline, asset: BatteryAsset, ratings: Ratings) -> Operation:
    """In place of `energy`, for a battery that feeds in its rating and never recharges."""
    cells = asset.cells
    start = ((asset.soc_start or 0.0) - cells.soc_min) * ratings.kwh
    end = cells.retention * start - _leak_kwh(asset, ratings.kwh) - cells.drawn_per_kw * ratings.kw
    return Operation(Affine.of(np.zeros(len(timeline))), ratings.kw, ratings.kw, start_kwh=start, end_kwh=end)


def _leak_kwh(asset: BatteryAsset, kwh: Affine) -> Affine:
    """What the charge below the window loses in a step."""
    cells = asset.cells
    return (1 - cells.retention) * cells.soc_min * kwh if cells.retention < 1 else Affine.of(0.0)


def _stored_energy(
    programme: Programme, timeline: Timeline, asset: BatteryAsset, kwh: Affine, scale: float
) -> tuple[Affine, Affine]:
    """The stored energy at the start and at the end of each step."""
    steps = np.arange(len(timeline))
    soc_min = asset.cells.soc_min
    guess = asset.cells.window * (asset.kwh[0] + scale) / 4
    lowest = 0.0 if asset.soc_end is None else -soc_min * asset.kwh[1]
    span = lowest, (1 - soc_min) * asset.kwh[1]
    if asset.soc_start is not None:
        first = (asset.soc_start - soc_min) * kwh
    elif asset.own_starts:
        stops = np.array([period.stop for period in timeline.periods])
        first = programme.variables(stops - 0.5, span, scale, guess)[np.searchsorted(stops, steps, side="right")]
    else:
        first = programme.variables(len(steps), span, scale, guess)
    last = first if asset.soc_end is None else (asset.soc_end - soc_min) * kwh
    opens_period = np.isin(steps, [period.start for period in timeline.periods])
    closes_period = np.roll(opens_period, -1)
    end = where(closes_period, last, programme.variables(steps, span, scale, guess))
    return where(opens_period, first, end[steps - 1]), end


def power(programme: Programme, operation: Operation, ratings: Ratings) -> None:
    """c ≥ 0,   d ≥ 0,   c + d ≤ P"""
    programme.at_most(0, operation.charge_kw)
    programme.at_most(0, operation.discharge_kw)
    programme.at_most(operation.charge_kw + operation.discharge_kw, ratings.kw)


def window(
    programme: Programme, timeline: Timeline, asset: BatteryAsset, operation: Operation, ratings: Ratings
) -> None:
    """soc_min × C ≤ E(t) ≤ soc_max × C, of which the top sinks as the cells fade."""
    cells = asset.cells
    if not asset.snapshot:
        usable = cells.window * timeline.capacity if asset.fades else cells.window
        at_start = (asset.soc_start or 0.0) - cells.soc_min
        programme.at_most(operation.end_kwh, np.maximum(usable, at_start) * ratings.kwh)
    lowest = 0.0 if asset.soc_end is None else _lowest_reachable(asset, len(timeline))
    programme.at_most(lowest, operation.end_kwh)


def _lowest_reachable(asset: BatteryAsset, steps: int) -> Floats:
    """Self-discharge can leave an installed battery below its window, from where it has to climb back."""
    floor_kwh = asset.cells.soc_min * asset.kwh[0]
    stored_kwh = (asset.soc_start or 0.0) * asset.kwh[0]
    lowest = np.zeros(steps)
    for step in range(steps):
        stored_kwh = asset.cells.end_kwh(stored_kwh, -asset.kw[0])
        if stored_kwh >= floor_kwh:
            break
        lowest[step] = stored_kwh - floor_kwh
    return lowest


def inverter(programme: Programme, asset: BatteryAsset, operation: Operation, ratings: Ratings, reach: Reach) -> Affine:
    """Add the reactive power q, and return it. A polygon inside the circle stands for it.

    (c + d)² + q² ≤ S²
    """
    steps = np.arange(len(operation.charge_kw))
    active_kw = operation.charge_kw + operation.discharge_kw
    q_kvar = programme.variables(steps, (-asset.most_kva, asset.most_kva), reach.kva)
    widest = 1.01 * asset.most_kva  # without its margin, the polygon lies outside the circle
    magnitude = programme.variables(steps, (0.0, widest), reach.kva, guess=reach.kva / 8)
    programme.at_most(q_kvar, magnitude)
    programme.at_most(-q_kvar, magnitude)
    half_side = np.pi / 4 / _SIDES_PER_QUADRANT
    for angle in half_side * np.arange(1, 2 * _SIDES_PER_QUADRANT, 2):
        along_normal = np.cos(angle) * active_kw + np.sin(angle) * magnitude
        programme.at_most(along_normal, ratings.kva, margin=(1 - np.cos(half_side)) * ratings.kva)
    return q_kvar
