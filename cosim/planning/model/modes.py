"""Choose between charging and discharging, and between import and export, where the cost of a step is not convex.

For given sizes, one battery's schedule is a shortest path through its stored energy, whatever the shape of each
step's cost. Dynamic programming finds it on a grid. Only its modes are kept, and the programme does the rest exactly.
"""

from typing import NamedTuple

import numpy as np

from cosim.compiled import compiled, inlined
from cosim.planning.model.local_model import CHARGING, DISCHARGING, LocalModel, Modes
from cosim.problem.assets.asset import PowerKind
from cosim.storage import energy_balance
from cosim.storage.design import Design
from cosim.storage.energy_balance import Balance
from cosim_adapters.arrays import Bools, Floats

_GRID_VALUES = 1_500_000
"""Steps × levels of energy, which take about a second."""
_LEAST_LEVELS, _MOST_LEVELS = 40, 400
_AT_REST = 1e-4
"""Of the rating: a smaller power says nothing of the direction."""
_PENALTY = 3.0
"""A kW beyond a limit costs this many times the most that a kW can earn."""
# The columns of a step's cost, as a function of the battery's power p.
_SLOPE, _CURVATURE, _CHARGE, _DISCHARGE, _PREMIUM, _METERED, _METERED_SLOPE, _LOWEST, _HIGHEST = range(9)

_end_kwh = inlined(energy_balance.end_kwh)
_power_kw = inlined(energy_balance.power_kw)


class _Store(NamedTuple):
    """A battery of a given size."""

    kw: float
    balance: Balance
    first_kwh: float
    """At the start of each period."""
    last_kwh: float
    """At its end."""
    penalty: float
    """Per kW beyond a limit."""


def choose_modes(model: LocalModel, design: Design) -> Modes:
    """The modes that suit a design's sizes. Each battery is taken in turn, with the others held."""
    timeline = model.problem.case.timeline
    powers = model.axes.powers(design)
    ceiling_kw = _paid_peaks_kw(model, model.metered_kw(powers))
    closes_period = np.isin(np.arange(len(timeline)), [period.stop - 1 for period in timeline.periods])
    levels = int(np.clip(_GRID_VALUES // len(timeline), _LEAST_LEVELS, _MOST_LEVELS))
    directions = np.where(design.p_kw > 0, DISCHARGING, CHARGING)
    for number, (asset, battery) in enumerate(zip(model.batteries, design.batteries, strict=True)):
        if not battery.kw or asset.snapshot:
            continue
        costs = _step_costs(model, powers, number, ceiling_kw)
        first_kwh = float(battery.start_kwh[0])
        store = _Store(
            kw=float(battery.kw),
            balance=asset.cells.balance,
            first_kwh=first_kwh,
            last_kwh=first_kwh if asset.soc_end is None else asset.soc_end * battery.kwh,
            penalty=max(_PENALTY * np.abs(costs[:, [_SLOPE, _PREMIUM, _CHARGE, _DISCHARGE]]).sum(axis=1).max(), 1e-9),
        )
        grid = np.linspace(asset.cells.soc_min * battery.kwh, asset.cells.soc_max * battery.kwh, levels)
        p_kw = _shortest_path(costs, closes_period, grid, store)
        powers[:, model.axes.place(number, PowerKind.ACTIVE)] = p_kw
        directions[number] = np.where(np.abs(p_kw) > _AT_REST * battery.kw, np.sign(p_kw), directions[number])
    return Modes(directions, exporting=model.metered_kw(powers) < 0)


def _paid_peaks_kw(model: LocalModel, metered_kw: Floats) -> Floats:
    """By step, the metered power that raises no demand charge."""
    ceiling = np.full(len(metered_kw), np.inf)
    for charge in model.problem.objective.demand_charges:
        for steps, peak in zip(charge.steps, charge.peaks_kw(metered_kw[None])[0], strict=True):
            ceiling[steps] = np.minimum(ceiling[steps], peak)
    return ceiling


def _step_costs(model: LocalModel, powers: Floats, number: int, ceiling_kw: Floats) -> Floats:
    """[step, column] for one battery. The limits and the peaks become a range of power."""
    response = model.response
    axis = model.axes.place(number, PowerKind.ACTIVE)
    others = powers.copy()
    others[:, axis] = 0
    prices = model.problem.objective.prices(model.batteries[number].cells)
    curvature = response.cost.curvature[:, axis]
    costs = np.empty((len(powers), _HIGHEST + 1))
    costs[:, _SLOPE] = response.cost.slope[:, axis] + (curvature * (others - response.powers)).sum(axis=1)
    costs[:, _CURVATURE] = curvature[:, axis]
    costs[:, _CHARGE] = prices.charge
    costs[:, _DISCHARGE] = prices.discharge
    costs[:, _PREMIUM] = model.premium
    costs[:, _METERED] = model.metered_kw(others)
    costs[:, _METERED_SLOPE] = response.metered.slope[:, axis]
    costs[:, _LOWEST] = -np.inf
    costs[:, _HIGHEST] = np.inf
    needed = model.rows.only(~model.rows.spare)
    _narrow(costs, needed.steps, needed.at(others), needed.slope[:, axis])
    _narrow(costs, np.arange(len(powers)), costs[:, _METERED] - ceiling_kw, costs[:, _METERED_SLOPE])
    return costs


def _narrow(costs: Floats, steps: np.ndarray, excess: Floats, slope: Floats) -> None:
    """Keep the range of power to where excess + slope × p ≤ 0, at each of `steps`."""
    falls = slope < 0
    rises = slope > 0
    np.maximum.at(costs[:, _LOWEST], steps[falls], -excess[falls] / slope[falls])
    np.minimum.at(costs[:, _HIGHEST], steps[rises], -excess[rises] / slope[rises])


@compiled
def _best_move(cost: Floats, ahead: Floats, grid: Floats, store: _Store, energy: float) -> tuple[float, float, float]:
    """The least cost from `energy` on, with the power that gives it and the energy that this leaves."""
    kw = store.kw
    lowest = max(-kw, _power_kw(store.balance, energy, grid[-1]))
    highest = min(kw, max(_power_kw(store.balance, energy, grid[0]), 0.0))
    to_no_flow = -cost[_METERED] / cost[_METERED_SLOPE] if cost[_METERED_SLOPE] else 0.0
    to_goal = _power_kw(store.balance, energy, store.last_kwh)
    levels_per_kwh = (len(grid) - 1) / (grid[-1] - grid[0])
    best = (np.inf, 0.0, _end_kwh(store.balance, energy, 0.0))
    for tried in (0.0, -kw, kw, cost[_LOWEST], cost[_HIGHEST], to_no_flow, to_goal, -kw / 2, kw / 2, -kw / 4, kw / 4):
        p = min(max(tried, lowest), highest)
        left = _end_kwh(store.balance, energy, p)
        level = min(max((left - grid[0]) * levels_per_kwh, 0.0), len(grid) - 1.000001)
        below = int(level)
        total = ahead[below] + (level - below) * (ahead[below + 1] - ahead[below])
        total += p * (cost[_SLOPE] + cost[_CURVATURE] * p / 2 + (cost[_DISCHARGE] if p > 0 else -cost[_CHARGE]))
        total += cost[_PREMIUM] * max(-cost[_METERED] - cost[_METERED_SLOPE] * p, 0.0)
        total += store.penalty * (max(min(cost[_LOWEST], kw) - p, 0.0) + max(p - max(cost[_HIGHEST], -kw), 0.0))
        if total < best[0]:
            best = (total, p, left)
    return best


@compiled
def _shortest_path(costs: Floats, closes_period: Bools, grid: Floats, store: _Store) -> Floats:
    """The power at each step. Each period starts at the store's first energy, and pays for missing its last."""
    steps = len(costs)
    ahead = np.empty((steps, len(grid)))  # the least cost after each step, by the energy that it leaves
    for step in range(steps - 1, -1, -1):
        for level in range(len(grid)):
            if closes_period[step]:
                ahead[step, level] = store.penalty * abs(grid[level] - store.last_kwh) / store.balance.stored_per_kw
            else:
                ahead[step, level] = _best_move(costs[step + 1], ahead[step + 1], grid, store, grid[level])[0]
    powers = np.empty(steps)
    energy = store.first_kwh
    for step in range(steps):
        _, powers[step], energy = _best_move(costs[step], ahead[step], grid, store, energy)
        if closes_period[step]:
            energy = store.first_kwh
    return powers
