"""Put a user's own cost term into the linear programme by sampling it. This needs no further power flows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim.assessment.terms import OpaqueTerm
from cosim.search.linear import Programme
from cosim.search.problem import Problem, Unit
from cosim.search.response import OFFSETS, Response
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError

_VALUES_AT_ONCE = 4_000_000
_MOST_STEPS = 1000


def _value(problem: Problem, outcome: Outcome) -> Floats:
    terms = problem.objective.of_form(OpaqueTerm)
    return sum((weight * term.annual(outcome) for weight, term in terms), np.zeros(len(outcome.plans)))


def _copies(outcome: Outcome, count: int) -> Outcome:
    flow = replace(outcome.flow, node_voltage_pu=None).map(lambda values: values[:1].repeat(count, axis=0))
    return replace(outcome, plans=outcome.plans.take([0] * count), flow=flow)


def by_step(problem: Problem, response: Response) -> Floats:
    """[candidate, step]: the cost of the centre with that one step taken from that candidate."""
    source, steps = response.outcome, problem.steps
    if steps > _MOST_STEPS:
        raise InputError(
            f"{problem.case.label}: the default planner samples a custom cost term over at most {_MOST_STEPS} steps. "
            "Add [typical_days], or choose a metaheuristic."
        )
    costs = np.empty(source.flow.import_kw.size)
    chunk = max(_VALUES_AT_ONCE // (steps * len(problem.case.network.bus_phases)), 1)
    for first in range(0, len(costs), chunk):
        candidate, step = np.divmod(np.arange(first, min(first + chunk, len(costs))), steps)
        spliced, own = _copies(source, len(step)), np.arange(len(step))
        for name, values in spliced.flow.arrays().items():
            values[own, step] = getattr(source.flow, name)[candidate, step]
        spliced.plans.p_kw[own, :, step] = source.plans.p_kw[candidate, :, step]
        spliced.plans.q_kvar[own, :, step] = source.plans.q_kvar[candidate, :, step]
        costs[first : first + chunk] = _value(problem, spliced)
    return costs.reshape(-1, steps)


def add_size_costs(
    programme: Programme,
    problem: Problem,
    units: Sequence[Unit],
    response: Response,
    sizes: Sequence[tuple[Ints, Ints]],
) -> None:
    """A piecewise-linear cost on each kW and kWh, which also keeps them within the trust region."""
    for k, (unit, variables) in enumerate(zip(units, sizes, strict=True)):
        for name, variable in zip(("kw", "kwh"), variables, strict=True):
            low, high = getattr(unit, name)
            moved = _copies(response.outcome, len(OFFSETS))
            tried: Any = getattr(moved.plans, name)[:, k]
            tried[:] = np.clip(tried + OFFSETS * high * min(2 * response.radius_kw / unit.kw[1], 1), low, high)
            costs = _value(problem, moved)
            weights = programme.variables((1, len(OFFSETS)), cost=costs - costs.min())
            programme.require(1, 1, 1, (1.0, weights))
            programme.require(1, 0, 0, (tried[None], weights), (-1.0, variable))
