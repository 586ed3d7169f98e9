"""The best sizes and schedules under one sampled model of the feeder."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits import NEGLIGIBLE, TOLERANCE
from cosim.planning.battery import read_battery
from cosim.planning.formulation import Formulation, Model, Modes
from cosim.planning.modes import choose_modes
from cosim.planning.programme import Affine, Solution
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats

_ACCURACY = 2e-9
"""Of a programme's optimum, as a share of its stake."""
_CAPACITY_FACTORS = (1.0, 1.0, 1.15, 0.87, 1.0)
"""Modes are chosen in turn for these multiples of the best capacity so far, to get out of a local optimum."""
_CLOSE = 0.002
"""Or until the plan is within this share of the relaxation's saving."""
_MOST_REPAIRS = 3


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
    allowed = np.zeros(len(model.problem.limits))
    open_modes = Modes(np.zeros((len(model.specs), model.problem.steps), np.int64))
    formulation, solution = _cheapest(model, modes or Modes(open_modes.directions - model.must_charge), allowed, cutoff)
    modes = modes or open_modes
    if solution is not None and solution.bound > cutoff:
        return solution.bound
    if solution is not None:
        return _draft(model, formulation, solution, 0.0)
    closest = Formulation(model, modes)
    least, nearest = _least_excess(model, closest)
    if nearest is None:
        return None
    # A little more excess is allowed, so that no large battery is bought for a gain that no one could measure.
    allowed = np.where(least > NEGLIGIBLE, least + NEGLIGIBLE / 2, np.where(least > 1e-8, least + TOLERANCE / 4, 1e-8))
    formulation, solution = _cheapest(model, modes, allowed, np.inf)
    broken = np.where(allowed - model.margins > TOLERANCE, allowed - model.margins, 0.0)
    if solution is None:
        return _draft(model, closest, nearest, broken.sum())._replace(cost=np.nan, bound=-np.inf)
    draft = _draft(model, formulation, solution, broken.sum())
    # If the limits seem to hold after all, and with their margins, then only by wasting energy.
    return draft._replace(bound=np.inf) if least.max() <= 1e-8 and model.must_charge.any() else draft


def _cheapest(model: Model, modes: Modes, allowed: Floats, cutoff: float) -> tuple[Formulation, Solution | None]:
    formulation = Formulation(model, modes)
    formulation.add_limits(allowed.tolist())
    formulation.add_costs()
    return formulation, formulation.programme.solve(formulation.stake, _ACCURACY * formulation.stake, cutoff)


def _least_excess(model: Model, formulation: Formulation) -> tuple[Floats, Solution | None]:
    """The worst excess of each limit, where their sum is least."""
    programme, stake = formulation.programme, NEGLIGIBLE
    excesses = [Affine.of(0.0)] * len(model.problem.limits)
    for limit in sorted({tangents.limit for tangents in model.tangents}):
        rows = [tangents for tangents in model.tangents if tangents.limit == limit]
        scale = max((np.abs(row.slope) @ model.response.axes.reach + np.abs(row.offset)).max() for row in rows)
        excesses[limit] = programme.variables(model.problem.steps, scale + NEGLIGIBLE, scale + NEGLIGIBLE)
        programme.at_most(0, excesses[limit])
        programme.pay(1.0, excesses[limit])
        stake += scale
    formulation.add_limits(excesses)
    solution = programme.solve(stake, 1e-9)
    return np.array([solution(excess)[0] if solution else 0.0 for excess in excesses]), solution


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
