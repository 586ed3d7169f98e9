"""The linear programme that picks kW, kWh and schedules together, over a sampled response.

At each step and along each direction, the programme mixes the samples with weights that sum to 1. That
follows a convex response exactly at the samples, and never overstates one that is not convex.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.limits import NEGLIGIBLE, TOLERANCE, Limit
from cosim.assessment.terms import OpaqueTerm
from cosim.search import opaque
from cosim.search.battery_rows import Variables, add_backup, add_battery
from cosim.search.linear import Programme
from cosim.search.problem import Problem, Unit
from cosim.search.response import Response
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats, Ints

_MARGIN = 1e-5
"""Aim this far inside a limit, so that the replay does not break it by rounding."""
_ROW_SCALE = 1e3
_MOST_BINARIES = 24


def optimise(problem: Problem, units: Sequence[Unit], response: Response) -> Plans | None:
    """The best plan under the response, or None if the batteries cannot keep their own limits.

    A battery's duration may fall between those on offer.
    """
    # The programme may charge and discharge at once, to waste energy where that pays. No battery can.
    either = np.zeros((len(units), problem.steps), dtype=bool)
    signs = np.zeros(either.shape)
    while True:
        programme, batteries, slacks = _formulate(problem, units, response, either, signs)
        solution = programme.minimise(slacks, _ROW_SCALE * NEGLIGIBLE)
        if solution is None:
            return None
        kw, kwh, charge, discharge, reactive, start = (
            solution[np.array(part)] for part in zip(*batteries, strict=True)
        )
        both = (np.minimum(charge, discharge) > 1e-6 * max(unit.kw[1] for unit in units)) & (signs == 0)
        if not both.any():
            break
        if (either | both).sum() <= _MOST_BINARIES and (both & ~either).any():
            either |= both
        else:
            gains = np.array([[unit.cells.stored_per_kw / unit.cells.drawn_per_kw] for unit in units])
            signs = np.where(both, np.where(discharge > gains * charge, 1, -1), signs)
    least = np.array([1e-5 * unit.kw[1] if unit.kw[0] == 0 else 0.0 for unit in units])
    built = (kw > least)[None]
    return replace(
        response.centre,
        kw=built * kw,
        kwh=built * kwh,
        p_kw=built[..., None] * (discharge - charge),
        q_kvar=built[..., None] * reactive,
        start_kwh=built[..., None] * (start + (kwh * [unit.cells.soc_min for unit in units])[:, None]),
    )


def _formulate(
    problem: Problem, units: Sequence[Unit], response: Response, either: Bools, signs: Floats
) -> tuple[Programme, list[Variables], Ints]:
    programme, flow, steps = Programme(), response.outcome.flow, problem.steps
    sampled = any(problem.objective.of_form(OpaqueTerm))
    cost = response.changes(problem.objective.by_step(flow) + (opaque.by_step(problem, response) if sampled else 0))
    weights = programme.variables(cost.shape, 0.0, np.where(response.usable, 1.0, 0.0), cost * response.usable)
    programme.require(steps * cost.shape[1], 1, 1, (1.0, weights.reshape(-1, cost.shape[2])))

    per_kw_of_peak = problem.objective.per_kw_of_peak
    # Among plans of equal cost, a token price picks the smallest battery that does the least.
    token = 1e-7 * (np.abs(cost).sum() / np.abs(response.moves_kva[:, 0]).sum() + per_kw_of_peak) + 1e-12
    batteries = []
    for k, unit in enumerate(units):
        battery = add_battery(programme, problem, unit, token, either[k], signs[k])
        centre = response.centre.p_kw[0, k]
        moved = (-response.moves_kva[k].real, weights)
        programme.require(steps, centre, centre, (1.0, battery.discharge), (-1.0, battery.charge), moved)
        if unit.reactive:
            centre, moved = response.centre.q_kvar[0, k], (-response.moves_kva[k].imag, weights)
            programme.require(steps, centre, centre, (1.0, battery.reactive), moved)
        batteries.append(battery)

        if unit.uniform and k:
            for own, first in zip(battery[:2], batteries[0][:2], strict=True):
                programme.require(1, 0, 0, (1.0, own), (-1.0, first))
    add_backup(programme, problem, response.centre, batteries)
    if sampled:
        opaque.add_size_costs(programme, problem, units, response, [battery[:2] for battery in batteries])

    if per_kw_of_peak > 0:
        peak = programme.variables((), problem.peak_so_far_kw, np.inf, per_kw_of_peak)
        programme.require(steps, -np.inf, -flow.import_kw[0], (response.changes(flow.import_kw), weights), (-1, peak))

    slacks = []
    for limit in problem.limits:
        at, excess = _watched_excess(problem, limit, response)
        changes = response.changes(excess) * response.usable[at]
        # A step that already keeps the limit need not reach the margin, which it may be unable to.
        target = np.where(excess[0] <= TOLERANCE, np.maximum(excess[0], -_MARGIN), -_MARGIN)
        rows = np.flatnonzero(excess[0] + changes.max(axis=2).sum(axis=1) > target)
        if rows.size:
            slacks.append(programme.variables(()))
            room, rise = _ROW_SCALE * (target - excess[0])[rows], _ROW_SCALE * changes[rows]
            programme.require(len(rows), -np.inf, room, (rise, weights[at[rows]]), (-1.0, slacks[-1]))
    return programme, batteries, np.array(slacks, dtype=np.int64)


def _watched_excess(problem: Problem, limit: Limit, response: Response) -> tuple[Ints, Floats]:
    """Rows that must stay within a limit: the step of each, and its excess as [candidate, row]."""
    if limit.figure not in ("v_min_pu", "v_max_pu") or (voltages := response.voltages_pu) is None:
        return np.arange(problem.steps), limit.excess(response.outcome.flow)
    worst = voltages.argmax(axis=2) if limit.sign > 0 else voltages.argmin(axis=2)
    at, node = np.divmod(np.unique(np.arange(problem.steps) * voltages.shape[2] + worst), voltages.shape[2])
    bound = np.broadcast_to(limit.bound, problem.steps)[at]
    return at, replace(limit, bound=bound).excess_of(voltages[:, at, node])
