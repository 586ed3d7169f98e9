"""The best sizes and schedules under one sampled model of the feeder."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.planning.model.battery import read_battery
from cosim.planning.model.formulation import Formulation, Model, Modes
from cosim.planning.model.modes import choose_modes
from cosim.planning.model.rows import Rows
from cosim.planning.qp.programme import Solution
from cosim.planning.qp.standard import Status
from cosim.search.shadow_prices import ShadowPrices
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats, Ints

_ACCURACY = 2e-9
"""Of a programme's optimum, as a share of its stake."""
_CAPACITY_FACTORS = (1.0, 1.0, 1.15, 0.87, 1.0)
"""Modes are chosen in turn for these multiples of the best capacity so far, to get out of a local optimum."""
_CLOSE = 0.002
"""Or until the plan is within this share of the relaxation's saving."""
_MOST_REPAIRS = 3
_EXACT = 1e-8
"""An excess that is only the solver's rounding."""
_FINEST = 1e-13
"""The share of a stake below which double precision gives out."""
_LEAST_WEIGHT = 1e-3
"""Of a goal's row that others stand for in the summed excess."""
_HARM_WEIGHT = 100.0
"""Breaking a limit that held counts this many times as much as missing all the goals by as much."""


class Draft(NamedTuple):
    """A plan that real batteries can follow, with what the model expects of it."""

    plan: Plans
    cost: float
    """NaN if only the least excess was found."""
    violation: float
    wasting: Bools
    """[battery, step]: where the programme charged and discharged at once, which the plan cannot."""
    peak_prices: Floats
    prices: ShadowPrices
    resolution: float
    """A difference in cost below this is rounding."""
    units: list[Floats]
    """For each battery, its number of each product."""
    built: Ints
    """For each battery, how many it stands for."""


class Drafted(NamedTuple):
    """How the programme for plans that keep the limits ended, with its plan or else the closest."""

    status: Status
    bound: float
    """On the cost of any plan at these sites that keeps the limits. Infinite if none does."""
    draft: Draft | None = None


def optimise(model: Model, modes: Modes | None = None, cutoff: float = np.inf) -> Drafted:
    """The cheapest plan that keeps the limits, or else the cheapest of those that come closest.

    There is no draft if no plan costs less than `cutoff`, or if the batteries cannot keep their own limits.
    """
    drafted = within_limits(model, modes, cutoff)
    if drafted.draft or drafted.status is Status.CANNOT_BEAT_CUTOFF:
        return drafted
    draft, only_by_rounding = closest(model, modes)
    return Drafted(drafted.status, -np.inf if only_by_rounding else drafted.bound, draft)


def _open_modes(model: Model) -> Modes:
    return Modes(np.zeros((len(model.specs), model.problem.steps), np.int64))


def within_limits(model: Model, modes: Modes | None = None, cutoff: float = np.inf) -> Drafted:
    """The cheapest plan that keeps the limits, if there is one that costs less than `cutoff`."""
    modes = modes or Modes(_open_modes(model).directions - model.must_charge)
    formulation, solution = _cheapest(model, modes, model.rows.only(~model.rows.spare), 0.0, cutoff)
    if not solution.exists:
        return Drafted(solution.status, solution.bound)
    bound = solution.bound - formulation.tokens(solution)
    return Drafted(solution.status, bound, _draft(model, formulation, solution, 0.0))


def closest(model: Model, modes: Modes | None = None) -> tuple[Draft | None, bool]:
    """The cheapest of the plans with the least excess, and whether that excess is only rounding or margins."""
    modes = modes or _open_modes(model)
    elastic = Formulation(model, modes)
    if not (nearest := _least_excess(model, elastic)).exists:
        return None, False
    least = model.rows.at(elastic.powers(nearest))
    # Where a lone battery must charge, the limits may seem to hold only because it wastes energy.
    only_by_rounding = not _violation(model, least) and not model.must_charge.any()
    formulation, solution = _cheapest(model, modes, model.rows, _allowed(model, least), np.inf)
    if not solution.exists:
        return _draft(model, elastic, nearest, _violation(model, least))._replace(cost=np.nan), only_by_rounding
    violation = _violation(model, model.rows.at(formulation.powers(solution)))
    return _draft(model, formulation, solution, violation), only_by_rounding


def _cheapest(
    model: Model, modes: Modes, rows: Rows, allowed: Floats | float, cutoff: float
) -> tuple[Formulation, Solution]:
    formulation = Formulation(model, modes)
    formulation.add_limits(rows, allowed)
    formulation.add_costs()
    return formulation, formulation.solve(formulation.stake, _ACCURACY * formulation.stake, cutoff, model.idle_cost)


def _is_soft(model: Model) -> Bools:
    """The rows of goals, at the steps in which the feeder misses those without the plan."""
    problem, rows = model.problem, model.rows
    missed = problem.limits.excess(problem.without_batteries.flow)[:, 0] > TOLERANCE
    return problem.limits.is_goal[rows.limits] & missed[rows.limits, rows.steps]


def _least_excess(model: Model, formulation: Formulation) -> Solution:
    """Keep all that holds without the plan, and then make the summed excess over the goals as small as can be."""
    programme, soft = formulation.programme, _is_soft(model)
    scales = np.abs(model.rows.slope) @ model.response.axes.reach + np.abs(model.rows.offset) + NEGLIGIBLE
    weights = np.maximum(model.rows.weight[soft], _LEAST_WEIGHT)
    most = np.abs(model.rows.slope) @ model.response.axes.most + np.abs(model.rows.offset) + NEGLIGIBLE
    excesses = programme.variables(model.rows.steps[soft], (0.0, most[soft]), scales[soft], scales[soft])
    programme.at_most(0, excesses)
    programme.pay(weights, excesses)
    formulation.add_limits(model.rows.only(soft), excesses)
    # Only a battery that may not rest, or that must keep a reserve, can need this.
    harm_scale = scales[~soft].max(initial=NEGLIGIBLE)
    harm = programme.variables(model.problem.steps, (0.0, most.max(initial=0.0)), harm_scale, harm_scale)
    programme.at_most(0, harm)
    programme.pay(_HARM_WEIGHT * (weights.sum() + 1), harm)
    formulation.add_limits(model.rows.only(~soft), harm)
    stake = float(weights @ scales[soft]) + _HARM_WEIGHT * (weights.sum() + 1) * harm_scale
    return formulation.solve(stake, max(_EXACT / 10, _FINEST * stake))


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
    is_priced = not violation and not model.choice
    unused_sites = 0.0 if model.choice else float(model.per_battery @ (plan.kw[0] == 0))
    return Draft(
        plan=plan,
        cost=solution.objective - formulation.tokens(solution) - unused_sites,
        violation=violation,
        wasting=wasting,
        peak_prices=formulation.peak_prices(solution),
        prices=formulation.shadow_prices(solution) if is_priced else ShadowPrices.none(model.problem.steps),
        resolution=100 * _ACCURACY * formulation.stake,
        units=[np.array([solution(count)[0] for count in ratings.units]) for ratings in formulation.ratings],
        built=np.array([solution(count)[0] for count in formulation.built], np.int64),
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
    return best or relaxed


def _at_modes(model: Model, modes: Modes, doubtful: Bools) -> Draft | None:
    """Hold the directions of the `doubtful` steps, to which it adds those that then waste energy."""
    for repair in range(_MOST_REPAIRS + 1):
        held = doubtful | (repair == _MOST_REPAIRS)
        if (draft := optimise(model, modes._replace(directions=modes.directions * held)).draft) is None:
            return None
        if not (draft.wasting & ~doubtful).any():
            break
        doubtful |= draft.wasting
    return draft
