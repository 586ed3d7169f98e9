"""Put a user's own cost term into the programme by sampling it. This needs no further power flows."""

from dataclasses import replace

import numpy as np

from cosim.assessment.money.charges import BlackBoxCharge
from cosim.assessment.outcome import Outcome
from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme
from cosim.problem.problem import Problem
from cosim_adapters.arrays import Floats

_VALUES_AT_ONCE = 4_000_000
"""Copies × steps × buses, to bound memory."""
_MOST_STEPS = 1000
"""Sampling a stretch step by step takes the square of its steps, so a run of more is sampled a day at a time."""
_MOST_STEPS_IN_A_STRETCH = 96
"""A day of more steps is sampled in parts, for the same reason."""
_LEAST_MIDDLE = 1.001
"""In spacings. It keeps the lowest sample above a size of 0, which is not built, and so may cost far less."""


def _value(problem: Problem, outcome: Outcome) -> Floats:
    return problem.objective.value_of_form(BlackBoxCharge, outcome)


def _copies(outcome: Outcome, count: int) -> Outcome:
    """So many copies of the first candidate, which may be written to."""
    flow = replace(outcome.flow, node_voltage_pu=None).map(lambda values: values[:1].repeat(count, axis=0))
    return replace(outcome, plans=outcome.plans.take([0] * count), flow=flow)


def _stretch(outcome: Outcome, steps: slice) -> Outcome:
    case = replace(outcome.case, timeline=outcome.case.timeline.at(np.arange(steps.start, steps.stop)))
    return Outcome(case, outcome.plans.at(steps), outcome.flow.map(lambda values: values[:, steps]))


def by_step(problem: Problem, centre: Outcome, moved: Outcome) -> Floats | float:
    """[candidate, step]: how the custom terms change if `centre` takes that one step from that candidate of `moved`.

    It is a plain 0 if there are no such terms.
    """
    if moved is centre or not any(problem.objective.of_form(BlackBoxCharge)):
        return 0.0
    if problem.steps <= _MOST_STEPS:
        return _splice(problem, centre, moved)
    length = min(problem.case.timeline.steps_per_day, _MOST_STEPS_IN_A_STRETCH)
    stretches = [slice(start, min(start + length, problem.steps)) for start in range(0, problem.steps, length)]
    days = [(_stretch(centre, day), _stretch(moved, day)) for day in stretches]
    # A term that is no sum over steps, such as one on the highest import, would count once for each day.
    changes_by_day = [_value(problem, after) - _value(problem, before) for before, after in days]
    summed_change = np.nansum(np.abs(np.sum(changes_by_day, axis=0)))
    true_change = np.nansum(np.abs(_value(problem, moved) - _value(problem, centre)))
    share = true_change / summed_change if summed_change else 1.0
    return share * np.hstack([_splice(problem, before, after) for before, after in days])


def _splice(problem: Problem, centre: Outcome, moved: Outcome) -> Floats:
    """`by_step`, from one copy of the centre for each candidate and step."""
    steps = len(centre.case.timeline)
    costs = np.empty(moved.flow.import_kw.size)
    chunk = max(_VALUES_AT_ONCE // (steps * len(problem.case.network.bus_phases)), 1)
    for first in range(0, len(costs), chunk):
        candidate, step = np.divmod(np.arange(first, min(first + chunk, len(costs))), steps)
        spliced = _copies(centre, len(step))
        row = np.arange(len(step))
        for name, values in moved.flow.arrays().items():
            spliced.flow.get(name)[row, step] = values[candidate, step]
        spliced.plans.p_kw[row, :, step] = moved.plans.p_kw[candidate, :, step]
        spliced.plans.q_kvar[row, :, step] = moved.plans.q_kvar[candidate, :, step]
        costs[first : first + chunk] = _value(problem, spliced)
    return costs.reshape(-1, steps) - _value(problem, centre)


def add_size_cost(
    programme: Programme, problem: Problem, centre: Outcome, battery: int, name: str, rating: Affine, spacing: float
) -> float:
    """Add the custom terms to the objective, as a parabola through three samples of one size of one battery.

    Args:
        programme: It gets the cost.
        problem: Its objective has the terms, if there are any.
        centre: The plan around which they are sampled.
        battery: Its place in that plan.
        name: The size, as `Plans` calls it, such as "kw" or "kwh".
        rating: That size in the programme.
        spacing: Between the samples, in the size's unit.

    Returns:
        How much the terms vary over the samples, in the objective's unit.
    """
    if not any(problem.objective.of_form(BlackBoxCharge)):
        return 0.0
    tried = _copies(centre, 3)
    sizes = getattr(tried.plans, name)[:, battery]
    middle = max(float(sizes[0]), _LEAST_MIDDLE * spacing)
    sizes[:] = middle + spacing * np.array([-1, 0, 1])
    below, at, above = _value(problem, tried)
    slope = (above - below) / (2 * spacing)
    second_difference = max(above - 2 * at + below, 0)  # a concave term is taken as a straight line
    programme.pay(slope, rating - middle)
    programme.pay_squares(np.sqrt(second_difference) / spacing * (rating - middle))
    return float(abs(above - at) + abs(below - at))
