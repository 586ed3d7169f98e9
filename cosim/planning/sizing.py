"""The best sizes and schedules under one sampled model of the feeder."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.planning.battery import read_battery
from cosim.planning.formulation import Formulation, Model, Modes
from cosim.planning.modes import choose_modes
from cosim.planning.programme import Solution
from cosim.planning.rows import Rows
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats

_ACCURACY = 2e-9
"""Of a programme's optimum, as a share of its stake."""
_CAPACITY_FACTORS = (1.0, 1.0, 1.15, 0.87, 1.0)
"""Modes are chosen in turn for these multiples of the best capacity so far, to get out of a local optimum."""
_CLOSE = 0.002
"""Or until the plan is within this share of the relaxation's saving."""
_MOST_REPAIRS = 3
_EXACT = 1e-8
"""An excess that is only the solver's rounding."""
_LEAST_WEIGHT = 1e-3
"""Of a goal's row that others stand for in the summed excess."""
_HARM_WEIGHT = 100.0
"""Breaking a limit that held counts this many times as much as missing all the goals by as much."""


class Draft(NamedTuple):
    """A plan that real batteries can follow, with what the model expects of it."""

    plan: Plans
    cost: float
    violation: float
    bound: float
    """On the cost of any plan at these sites that keeps the limits. Infinite if none does."""
    wasting: Bools
    """[battery, step]: where the programme charged and discharged at once, which the plan cannot."""
    peak_prices: Floats
    resolution: float
    """A difference in cost below this is rounding."""


def optimise(model: Model, modes: Modes | None = None, cutoff: float = np.inf) -> Draft | float | None:
    """The cheapest plan that keeps the limits, or else the cheapest of those that come closest.

    If no plan costs less than `cutoff`, only a bound above it. None if the batteries cannot keep their own limits.
    """
    open_modes = Modes(np.zeros((len(model.specs), model.problem.steps), np.int64))
    needed = model.rows.only(~model.rows.spare)
    first_modes = modes or Modes(open_modes.directions - model.must_charge)
    formulation, solution = _cheapest(model, first_modes, needed, 0.0, cutoff)
    modes = modes or open_modes
    if solution is not None and solution.bound > cutoff:
        return solution.bound
    if solution is not None:
        return _draft(model, formulation, solution, 0.0)
    closest = Formulation(model, modes)
    if (nearest := _least_excess(model, closest)) is None:
        return None
    least = model.rows.at(closest.powers(nearest))
    formulation, solution = _cheapest(model, modes, model.rows, _allowed(model, least), np.inf)
    if solution is None:
        return _draft(model, closest, nearest, _violation(model, least))._replace(cost=np.nan, bound=-np.inf)
    draft = _draft(model, formulation, solution, _violation(model, model.rows.at(formulation.powers(solution))))
    # If the limits seem to hold after all, and with their margins, then only by wasting energy.
    holds = (least + model.margins[model.rows.limits] <= _EXACT).all()
    return draft._replace(bound=np.inf) if holds and model.must_charge.any() else draft


def _cheapest(
    model: Model, modes: Modes, rows: Rows, allowed: Floats | float, cutoff: float
) -> tuple[Formulation, Solution | None]:
    formulation = Formulation(model, modes)
    formulation.add_limits(rows, allowed)
    formulation.add_costs()
    return formulation, formulation.programme.solve(formulation.stake, _ACCURACY * formulation.stake, cutoff)


def _is_soft(model: Model) -> Bools:
    """The rows of goals, at the steps in which the feeder misses those without the plan."""
    problem, rows = model.problem, model.rows
    missed = problem.limits.excess(problem.without_batteries.flow)[:, 0] > TOLERANCE
    return problem.limits.is_goal[rows.limits] & missed[rows.limits, rows.steps]


def _least_excess(model: Model, formulation: Formulation) -> Solution | None:
    """Keep all that holds without the plan, and then make the summed excess over the goals as small as can be."""
    programme, soft = formulation.programme, _is_soft(model)
    scales = np.abs(model.rows.slope) @ model.response.axes.reach + np.abs(model.rows.offset) + NEGLIGIBLE
    weights = np.maximum(model.rows.weight[soft], _LEAST_WEIGHT)
    excesses = programme.variables(model.rows.steps[soft], scales[soft], scales[soft])
    programme.at_most(0, excesses)
    programme.pay(weights, excesses)
    formulation.add_limits(model.rows.only(soft), excesses)
    # Only a battery that may not rest, or that must keep a reserve, can need this.
    harm_scale = scales[~soft].max(initial=NEGLIGIBLE)
    harm = programme.variables(model.problem.steps, harm_scale, harm_scale)
    programme.at_most(0, harm)
    programme.pay(_HARM_WEIGHT * (weights.sum() + 1), harm)
    formulation.add_limits(model.rows.only(~soft), harm)
    stake = float(weights @ scales[soft]) + _HARM_WEIGHT * (weights.sum() + 1) * harm_scale
    return programme.solve(stake, _EXACT / 10)


def _allowed(model: Model, least: Floats) -> Floats:
    """The excess that each row may have, from the `least` that it can.

    Where that is noticeable, a little more is allowed, so that no large battery is bought for a gain that no one
    could measure.
    """
    least = least + model.margins[model.rows.limits]
    leeway = np.where((least > NEGLIGIBLE) & _is_soft(model), NEGLIGIBLE / 2, TOLERANCE / 4)
    return np.where(least > _EXACT, least + leeway, _EXACT)


def _violation(model: Model, excess: Floats) -> float:
    """What the plan's true violation should be, from the `excess` of its rows."""
    limits, rows, soft = model.problem.limits, model.rows, _is_soft(model)
    harm = excess[~soft].max(initial=0.0)
    shortfall = 0.0
    if excess[soft].max(initial=0.0) > TOLERANCE:
        # The rows are only a sample of the goals, so they give the change from the centre, where the sum is known.
        flow = model.response.outcome.flow
        change = rows.weight @ (np.maximum(excess, 0) - np.maximum(rows.at(model.response.powers), 0))
        shortfall = max(float(limits.shortfall(flow, limits.excess(flow))[0] + change), excess[soft].max() / 3)
    return float(limits.ranked(harm * (harm > TOLERANCE), shortfall))


def _draft(model: Model, formulation: Formulation, solution: Solution, violation: float) -> Draft:
    axes, plan = model.response.axes, model.response.centre.take([0])
    wasting = np.zeros(plan.p_kw[0].shape, bool)
    for k, (spec, battery) in enumerate(zip(model.specs, formulation.batteries, strict=True)):
        solved = read_battery(solution, spec, battery, axes.reach_of(k))
        for name in ("kw", "kwh", "kva", "p_kw", "q_kvar", "start_kwh"):
            getattr(plan, name)[0, k] = getattr(solved, name)
        wasting[k] = solved.wasted_kw > 1e-6 * axes.reach_of(k)[1]
    if formulation.curtailed_kw:
        totals = np.minimum([solution(kw) for kw in formulation.curtailed_kw], axes.curtailment.available_kw)
        totals[totals < 1e-7 * axes.most[axes.of_batteries :, None]] = 0
        plan = replace(plan, curtailed_kw=axes.curtailment.by_inverter(totals[None]))
    tokens = formulation.tokens(solution)
    return Draft(
        plan,
        solution.objective - tokens,
        violation,
        np.inf if violation else solution.bound - tokens,
        wasting,
        formulation.peak_prices(solution),
        100 * _ACCURACY * formulation.stake,
    )


def with_modes(model: Model, relaxed: Draft) -> Draft:
    """A plan that neither wastes energy nor counts on a price that it does not get.

    Dynamic programming picks each doubtful step's mode for the sizes so far, and the programme then resizes.
    """
    doubtful, best = relaxed.wasting.copy(), None
    for factor in _CAPACITY_FACTORS:
        last = (best or relaxed).plan
        draft = _at_modes(
            model,
            choose_modes(model, replace(last, kwh=factor * last.kwh, start_kwh=factor * last.start_kwh)),
            doubtful,
        )
        if draft and (not best or (draft.violation, draft.cost + draft.resolution) < (best.violation, best.cost)):
            best = draft
        if best and best.cost - relaxed.cost <= _CLOSE * abs(model.idle_cost - relaxed.cost):
            break
    return (best or relaxed)._replace(bound=relaxed.bound)


def _at_modes(model: Model, modes: Modes, doubtful: Bools) -> Draft | None:
    """Hold the directions of the `doubtful` steps, to which it adds those that then waste energy."""
    for repair in range(_MOST_REPAIRS + 1):
        draft = optimise(model, modes._replace(directions=modes.directions * (doubtful | (repair == _MOST_REPAIRS))))
        if not isinstance(draft, Draft):
            return None
        if not (draft.wasting & ~doubtful).any():
            break
        doubtful |= draft.wasting
    return draft if isinstance(draft, Draft) else None
