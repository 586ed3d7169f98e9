"""The best sizes and schedules under one local model of the feeder."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.planning.model.formulation import Formulation
from cosim.planning.model.local_model import CHARGING, EITHER, LocalModel, Modes
from cosim.planning.model.modes import choose_modes
from cosim.planning.model.rows import Rows
from cosim.planning.qp.programme import Solution
from cosim.planning.qp.standard import Status
from cosim.problem.shadow_prices import ShadowPrices
from cosim.storage.design import Design
from cosim_adapters.arrays import Bools, Floats, Ints

_ACCURACY = 2e-9
"""Of a programme's optimum, as a share of its stake."""
_RESOLUTION = 100 * _ACCURACY
"""Likewise: a smaller difference between two drafts is rounding."""
_CAPACITY_FACTORS = (1.0, 1.0, 1.15, 0.87, 1.0)
"""Modes are chosen in turn for these multiples of the best capacity so far, to get out of a local optimum."""
_CLOSE = 0.002
"""Or until the plan is within this share of the relaxation's saving."""
_TIER_ROUNDS = 4
"""From each start. The sides of the tiers seldom change after the second."""
_MOST_REPAIRS = 3
"""Of holding further steps' directions, before all are held."""
_EXACT = 1e-8
"""An excess that is only the solver's rounding."""
_FINEST = 1e-13
"""The share of a stake below which double precision gives out."""
_LEAST_WEIGHT = 1e-3
"""Of a goal's row that others stand for in the summed excess."""
_HARM_WEIGHT = 100.0
"""Breaking a limit that held counts this many times as much as missing all the goals by as much."""
_PHASES = 3
"""A bus counts in the summed excess with the mean of its phases."""


class Draft(NamedTuple):
    """A design that real batteries can follow, with what the model expects of it. No power flow has tried it."""

    design: Design
    cost: float
    """NaN if only the least excess was found."""
    violation: float
    wasting: Bools
    """[battery, step]: where the programme charged and discharged at once, which the design cannot."""
    peak_prices: Floats
    prices: ShadowPrices | None
    """None unless it keeps the limits at given sites."""
    resolution: float
    """A difference in cost below this is rounding."""
    units: list[Floats]
    """For each battery, its number of each product."""
    built: Ints
    """For each battery, how many it stands for."""
    has_chords: bool = False
    """Whether a falling tier lies within its reach."""


class Drafted(NamedTuple):
    """How the programme for plans that keep the limits ended, with its draft or else the closest."""

    status: Status
    bound: float
    """On the cost of any plan at these sites that keeps the limits. Infinite if none does."""
    draft: Draft | None = None


class Closest(NamedTuple):
    """The cheapest of the drafts with the least excess."""

    draft: Draft | None
    """None if the batteries cannot keep their own limits."""
    misses_by_rounding: bool = False
    """Whether that excess is only rounding or margins."""


def optimise(model: LocalModel, modes: Modes | None = None, cutoff: float = np.inf) -> Drafted:
    """The cheapest draft that keeps the limits, or else the cheapest of those that come closest.

    There is none if no plan costs less than `cutoff`, or if the batteries cannot keep their own limits.
    """
    drafted = within_limits(model, modes, cutoff)
    if drafted.draft or drafted.status is Status.CANNOT_BEAT_CUTOFF:
        return drafted
    nearest = closest(model, modes)
    return Drafted(drafted.status, -np.inf if nearest.misses_by_rounding else drafted.bound, nearest.draft)


def within_limits(model: LocalModel, modes: Modes | None = None, cutoff: float = np.inf) -> Drafted:
    """The cheapest draft that keeps the limits, if there is one that costs less than `cutoff`."""
    modes = modes or Modes(np.where(model.must_charge, CHARGING, model.open_modes().directions))
    formulation, solution = _cheapest(model, modes, model.rows.only(~model.rows.spare), cutoff=cutoff)
    if not solution.exists:
        return Drafted(solution.status, solution.bound)
    bound = solution.bound - formulation.tokens(solution)
    return Drafted(solution.status, bound, _draft(model, formulation, solution, violation=0.0))


def closest(model: LocalModel, modes: Modes | None = None) -> Closest:
    """Make the excess as small as can be, and then the cost."""
    modes = modes or model.open_modes()
    elastic = Formulation(model, modes)
    nearest = _least_excess(model, elastic)
    if not nearest.exists:
        return Closest(None)
    least_excess = model.rows.at(elastic.powers(nearest))
    least_violation = _violation(model, least_excess)
    # Where a lone battery must charge, the limits may seem to hold only because it wastes energy.
    misses_by_rounding = not least_violation and not model.must_charge.any()
    formulation, solution = _cheapest(model, modes, model.rows, allowed=_allowed(model, least_excess))
    if not solution.exists:
        return Closest(_draft(model, elastic, nearest, least_violation)._replace(cost=np.nan), misses_by_rounding)
    violation = _violation(model, model.rows.at(formulation.powers(solution)))
    return Closest(_draft(model, formulation, solution, violation), misses_by_rounding)


def _cheapest(
    model: LocalModel, modes: Modes, rows: Rows, allowed: Floats | float = 0.0, cutoff: float = np.inf
) -> tuple[Formulation, Solution]:
    formulation = Formulation(model, modes)
    formulation.add_limits(rows, allowed)
    formulation.add_costs()
    stake = formulation.stake
    return formulation, formulation.solve(stake, _ACCURACY * stake, cutoff=cutoff, reference=model.idle_cost)


def _is_soft(model: LocalModel) -> Bools:
    """The rows of goals, at the steps in which the feeder misses those without the plan."""
    limits = model.problem.limits
    missed = limits.excess(model.problem.without_batteries.flow)[:, 0] > TOLERANCE
    return limits.is_goal[model.rows.limits] & missed[model.rows.limits, model.rows.steps]


def _least_excess(model: LocalModel, formulation: Formulation) -> Solution:
    """Keep all that holds without the plan, and then make the summed excess over the goals as small as can be."""
    programme = formulation.programme
    rows = model.rows
    soft = _is_soft(model)
    scales = np.abs(rows.slope) @ model.axes.reach + np.abs(rows.offset) + NEGLIGIBLE
    most = np.abs(rows.slope) @ model.axes.most + np.abs(rows.offset) + NEGLIGIBLE

    weights = np.maximum(rows.weight[soft], _LEAST_WEIGHT)
    excesses = programme.variables(rows.steps[soft], (0.0, most[soft]), scales[soft], guess=scales[soft])
    programme.at_most(0, excesses)
    programme.pay(weights, excesses)
    formulation.add_limits(rows.only(soft), excesses)

    # Only a battery that may not rest, or that must keep a reserve, can need to do harm.
    harm_scale = scales[~soft].max(initial=NEGLIGIBLE)
    harm_weight = _HARM_WEIGHT * (weights.sum() + 1)
    harm = programme.variables(model.problem.steps, (0.0, most.max(initial=0.0)), harm_scale, guess=harm_scale)
    programme.at_most(0, harm)
    programme.pay(harm_weight, harm)
    formulation.add_limits(rows.only(~soft), harm)

    stake = float(weights @ scales[soft]) + harm_weight * harm_scale
    return formulation.solve(stake, tolerance=max(_EXACT / 10, _FINEST * stake))


def _allowed(model: LocalModel, least: Floats) -> Floats:
    """The excess that each row may have, from the `least` that it can.

    Where that is noticeable, a little more is allowed, so that no large battery is bought for a gain that no one
    could measure.
    """
    least = least + model.margins[model.rows.limits]
    leeway = np.where((least > NEGLIGIBLE) & _is_soft(model), NEGLIGIBLE / 2, TOLERANCE / 4)
    return np.where(least > _EXACT, least + leeway, _EXACT)


def _violation(model: LocalModel, excess: Floats) -> float:
    """What the plan's true violation should be, from the `excess` of its rows."""
    limits = model.problem.limits
    soft = _is_soft(model)
    harm = excess[~soft].max(initial=0.0)
    worst_miss = excess[soft].max(initial=0.0)
    shortfall = 0.0
    if worst_miss > TOLERANCE:
        # The rows are only a sample of the goals, so they give the change from the centre, where the sum is known.
        flow = model.response.outcome.flow
        at_centre = limits.shortfall(flow, limits.excess(flow)).item()
        change = model.rows.weight @ (np.maximum(excess, 0) - np.maximum(model.rows.at(model.response.powers), 0))
        shortfall = max(float(at_centre + change), worst_miss / _PHASES)
    return float(limits.ranked(harm if harm > TOLERANCE else 0.0, shortfall))


def _draft(model: LocalModel, formulation: Formulation, solution: Solution, violation: float) -> Draft:
    design = formulation.design(solution)
    batteries = formulation.batteries
    cost = solution.objective - formulation.tokens(solution)
    if not model.choice:  # the programme pays for every site
        cost -= sum(model.site_cost(number) for number, battery in enumerate(design.batteries) if not battery.kw)
    wasting = np.array([battery.wastes(solution, design) for battery in batteries], bool)
    return Draft(
        design=design,
        cost=cost,
        violation=violation,
        wasting=wasting.reshape(len(batteries), design.steps),
        peak_prices=formulation.peak_prices(solution),
        prices=None if violation or model.choice else formulation.shadow_prices(solution),
        resolution=_RESOLUTION * formulation.stake,
        units=[np.array([solution(count).item() for count in battery.ratings.units]) for battery in batteries],
        built=np.array([solution(battery.built).item() for battery in batteries], np.int64),
        has_chords=formulation.has_chords,
    )


def with_tiers(model: LocalModel, relaxed: Draft) -> tuple[LocalModel, Draft]:
    """From a draft on the chords of falling tiers, one at their true prices, with the model that it is for.

    Each round takes every tier on the side where the last plan lay, which can only lower the cost. It starts from that
    draft, from rest, and from full discharge, where the most demand is in the dearer tiers.
    """
    rest = np.zeros_like(model.response.powers)
    full = rest + np.where(model.response.metered.slope < 0, model.axes.most, 0.0)
    best: tuple[LocalModel, Draft] | None = None
    for powers in (model.axes.powers(relaxed.design), rest, full):
        last_cost = np.inf
        for _ in range(_TIER_ROUNDS):
            sided = replace(model, tiers_at=powers)
            draft = optimise(sided).draft
            if draft is None or not draft.cost + draft.resolution < last_cost:
                break
            if not best or (draft.violation, draft.cost) < (best[1].violation, best[1].cost):
                best = sided, draft
            last_cost = draft.cost
            powers = model.axes.powers(draft.design)
        if best and best[1].cost - relaxed.cost <= _CLOSE * abs(model.idle_cost - relaxed.cost):
            break
    return best or (model, relaxed)


def with_modes(model: LocalModel, relaxed: Draft) -> Draft:
    """From a `relaxed` draft, one that neither wastes energy nor counts on a price that it does not get.

    Dynamic programming picks each doubtful step's mode for the sizes so far, and the programme then resizes.
    """
    doubtful = relaxed.wasting.copy()
    best: Draft | None = None
    for factor in _CAPACITY_FACTORS:
        last = (best or relaxed).design
        resized = last.with_batteries(
            replace(battery, kwh=factor * battery.kwh, start_kwh=factor * battery.start_kwh)
            for battery in last.batteries
        )
        draft = _at_modes(model, choose_modes(model, resized), doubtful)
        if draft and (not best or (draft.violation, draft.cost + draft.resolution) < (best.violation, best.cost)):
            best = draft
        if best and best.cost - relaxed.cost <= _CLOSE * abs(model.idle_cost - relaxed.cost):
            break
    return best or relaxed


def _at_modes(model: LocalModel, modes: Modes, doubtful: Bools) -> Draft | None:
    """Hold the directions of the `doubtful` steps, to which it adds those that then waste energy."""
    for repair in range(_MOST_REPAIRS + 1):
        directions = modes.directions if repair == _MOST_REPAIRS else np.where(doubtful, modes.directions, EITHER)
        draft = optimise(model, modes._replace(directions=directions)).draft
        if draft is None or not (draft.wasting & ~doubtful).any():
            break
        doubtful |= draft.wasting
    return draft
