"""What the controller knows beforehand: the calendar, and the tariff as far as it goes by the clock."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from cosim.problem.problem import Problem
from cosim.scenario.costs.bill import Coincident
from cosim.scenario.costs.energy import Energy
from cosim.scenario.timeline import Period
from cosim.scenario.years import weight_of
from cosim_adapters.arrays import Floats, Ints

_SATURDAY = 5


class Calendar(NamedTuple):
    """Each series starts with the controller's past, and reaches a day beyond the last step."""

    day: int
    """Its steps."""
    step_hours: float
    weekend: Ints
    price: Floats
    """The annual cost of a metered kW, as far as the clock sets it."""
    period: Ints
    """[charge, step]: the billing period, or −1 outside the charge's window."""
    per_kw: Floats
    """By billing period, like the next two."""
    reached_kw: Floats
    last_step: Ints
    ratchet: Floats
    """[period, period]."""


def calendar_of(problem: Problem, period: Period, past_steps: int) -> Calendar:
    """For one period of a run, whose last `past_steps` come once more before it."""
    case = problem.case
    timeline = case.timeline
    day = min(timeline.steps_per_day, len(period))

    def extended(values: NDArray[Any]) -> NDArray[Any]:
        part = values[..., period.steps]
        return np.concatenate([part[..., len(period) - past_steps :], part, part[..., -day:]], axis=-1)

    charges = [
        charge
        for charge in problem.objective.demand_charges
        if any(period.start <= steps[0] < period.stop for steps in charge.steps if len(steps))
    ]
    billing_period = np.full((len(charges), len(timeline)), -1)
    last_steps: list[int] = []
    for row, charge in zip(billing_period, charges, strict=True):
        for steps in charge.steps:
            row[steps] = len(last_steps)
            last_steps.append(int(steps.max(initial=0)) - period.start + past_steps)
    billing_period = extended(billing_period)
    if not past_steps:  # nothing is billed after the run
        billing_period[:, -day:] = -1

    scenario = case.scenario
    costs = scenario.costs.values()
    price = np.zeros(len(timeline))
    if not any(isinstance(given, str) for given in case.scenario.prices()):
        price += sum(weight_of(cost, scenario) for cost in costs if isinstance(cost, Energy)) * case.price(None)
    for cost in costs:
        if isinstance(cost, Coincident) and cost.weight and cost.times:
            price += weight_of(cost, scenario) * case.series[cost.series_name]
    price *= problem.objective.years * timeline.tariff_hours
    usual_peak_kw = (
        float(case.meter.kw(problem.without_batteries.flow).max()) if any(each.tiers for each in charges) else 0.0
    )
    per_kw = (np.maximum(charge.marginal_per_kw(usual_peak_kw), 0) for charge in charges)
    return Calendar(
        day=day,
        step_hours=timeline.step_hours,
        weekend=extended(np.asarray(timeline.times.dayofweek >= _SATURDAY, np.int64)),
        price=extended(price),
        period=np.ascontiguousarray(billing_period),
        per_kw=np.concatenate([np.zeros(0), *per_kw]),
        reached_kw=np.concatenate([np.zeros(0), *(charge.reached_kw for charge in charges)]),
        last_step=np.array(last_steps, np.int64),
        ratchet=np.ascontiguousarray(block_diag(np.zeros((0, 0)), *(charge.ratchet for charge in charges))),
    )
