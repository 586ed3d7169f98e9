"""Choose between charging and discharging, and between import and export, where the cost of a step is not convex.

For given sizes, one battery's schedule is a shortest path through its stored energy, whatever the shape of each
step's cost. Dynamic programming finds it on a grid. Only its modes are kept, and the programme does the rest exactly.
"""

import numpy as np

from cosim.compiled import compiled
from cosim.planning.model.formulation import Model, Modes
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats

_GRID_VALUES = 1_500_000
_LEVELS = (40, 400)
# The columns of a step's cost, as a function of the battery's power p.
_SLOPE, _CURVATURE, _CHARGE, _DISCHARGE, _PREMIUM, _IMPORT, _IMPORT_SLOPE, _LOWEST, _HIGHEST = range(9)


def choose_modes(model: Model, plan: Plans) -> Modes:
    """Each battery in turn, with the others held."""
    response, timeline = model.response, model.problem.case.timeline
    powers = response.axes.powers(plan)
    ceiling_kw = _paid_peaks_kw(model, _import_kw(model, powers))
    closes = np.isin(np.arange(len(timeline)), [period.stop - 1 for period in timeline.periods])
    levels = int(np.clip(_GRID_VALUES // len(timeline), *_LEVELS))
    directions = np.where(plan.p_kw[0] > 0, 1, -1)
    for k, (spec, kw, kwh) in enumerate(zip(model.specs, plan.kw[0], plan.kwh[0], strict=True)):
        if not kw or spec.snapshot:
            continue
        cells, first = spec.cells, plan.start_kwh[0, k, 0]
        powers[:, k] = _shortest_path(
            _step_costs(model, powers, k, ceiling_kw),
            closes,
            np.linspace(cells.soc_min * kwh, cells.soc_max * kwh, levels),
            (kw, cells.retention, cells.stored_per_kw, cells.drawn_per_kw),
            first,
            first if spec.soc_end is None else spec.soc_end * kwh,
        )
        directions[k] = np.where(np.abs(powers[:, k]) > 1e-4 * kw, np.sign(powers[:, k]), directions[k])
    return Modes(directions, _import_kw(model, powers) < 0)


def _import_kw(model: Model, powers: Floats) -> Floats:
    return model.idle_import_kw + (model.response.imported.slope * powers).sum(axis=1)


def _paid_peaks_kw(model: Model, import_kw: Floats) -> Floats:
    """By step, the import that raises no demand charge."""
    ceiling = np.full(len(import_kw), np.inf)
    for charge in model.problem.objective.demand_charges:
        for steps, peak in zip(charge.steps, charge.peaks_kw(import_kw[None])[0], strict=True):
            ceiling[steps] = np.minimum(ceiling[steps], peak)
    return ceiling


def _step_costs(model: Model, powers: Floats, k: int, ceiling_kw: Floats) -> Floats:
    """[step, column] for battery `k`. The limits and the peaks become a range of power."""
    response, others = model.response, powers.copy()
    others[:, k] = 0
    prices, curvature = model.problem.objective.prices(model.specs[k].cells), response.cost.curvature[:, k]
    costs = np.empty((len(powers), 9))
    costs[:, _SLOPE] = response.cost.slope[:, k] + (curvature * (others - response.powers)).sum(axis=1)
    costs[:, _CURVATURE], costs[:, _PREMIUM] = curvature[:, k], model.premium
    costs[:, _CHARGE], costs[:, _DISCHARGE] = prices.charge, prices.discharge
    costs[:, _IMPORT], costs[:, _IMPORT_SLOPE] = _import_kw(model, others), response.imported.slope[:, k]
    costs[:, _LOWEST], costs[:, _HIGHEST] = -np.inf, np.inf
    needed = model.rows.only(~model.rows.spare)
    rows = [(needed.steps, needed.at(others), needed.slope[:, k])]
    rows.append((np.arange(len(powers)), costs[:, _IMPORT] - ceiling_kw, costs[:, _IMPORT_SLOPE]))
    for steps, excess, slope in rows:
        for column, side, tighter in ((_LOWEST, slope < 0, np.maximum), (_HIGHEST, slope > 0, np.minimum)):
            tighter.at(costs[:, column], steps[side], -excess[side] / slope[side])
    return costs


@compiled
def _best_move(
    cost: Floats, ahead: Floats, grid: Floats, battery: tuple[float, ...], energy: float, penalty: float, goal: float
) -> tuple[float, float, float]:
    """The least cost from `energy` on, with the power that gives it and the energy that this leaves."""
    kw, retention, stored_per_kw, drawn_per_kw = battery
    kept = retention * energy
    lowest, highest = max(-kw, (kept - grid[-1]) / stored_per_kw), min(kw, max(kept - grid[0], 0.0) / drawn_per_kw)
    no_import = -cost[_IMPORT] / cost[_IMPORT_SLOPE] if cost[_IMPORT_SLOPE] else 0.0
    to_goal = (kept - goal) / (drawn_per_kw if kept > goal else stored_per_kw)
    per_kwh = (len(grid) - 1) / (grid[-1] - grid[0])
    best = (np.inf, 0.0, kept)
    for tried in (0.0, -kw, kw, cost[_LOWEST], cost[_HIGHEST], no_import, to_goal, -kw / 2, kw / 2, -kw / 4, kw / 4):
        p = min(max(tried, lowest), highest)
        left = kept - p * (drawn_per_kw if p > 0 else stored_per_kw)
        level = min(max((left - grid[0]) * per_kwh, 0.0), len(grid) - 1.000001)
        below = int(level)
        total = ahead[below] + (level - below) * (ahead[below + 1] - ahead[below])
        total += p * (cost[_SLOPE] + cost[_CURVATURE] * p / 2 + (cost[_DISCHARGE] if p > 0 else -cost[_CHARGE]))
        total += cost[_PREMIUM] * max(-cost[_IMPORT] - cost[_IMPORT_SLOPE] * p, 0.0)
        total += penalty * (max(min(cost[_LOWEST], kw) - p, 0.0) + max(p - max(cost[_HIGHEST], -kw), 0.0))
        if total < best[0]:
            best = (total, p, left)
    return best


@compiled
def _shortest_path(
    costs: Floats, closes: Bools, grid: Floats, battery: tuple[float, ...], first_kwh: float, last_kwh: float
) -> Floats:
    """The power at each step. Each period starts at `first_kwh`, and pays for ending away from `last_kwh`."""
    steps, penalty = len(costs), 1e-9
    for step in range(steps):
        cost = costs[step]
        penalty = max(
            penalty, 3 * (abs(cost[_SLOPE]) + abs(cost[_PREMIUM]) + abs(cost[_CHARGE]) + abs(cost[_DISCHARGE]))
        )
    ahead = np.empty((steps, len(grid)))  # the least cost after each step, by the energy that it leaves
    for step in range(steps - 1, -1, -1):
        for level in range(len(grid)):
            if closes[step]:
                ahead[step, level] = penalty * abs(grid[level] - last_kwh) / battery[2]
            else:
                move = _best_move(costs[step + 1], ahead[step + 1], grid, battery, grid[level], penalty, last_kwh)
                ahead[step, level] = move[0]
    powers, energy = np.empty(steps), first_kwh
    for step in range(steps):
        _, powers[step], energy = _best_move(costs[step], ahead[step], grid, battery, energy, penalty, last_kwh)
        energy = first_kwh if closes[step] else energy
    return powers
