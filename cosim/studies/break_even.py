"""The price of cells at which a battery just pays."""

from dataclasses import replace

import numpy as np

from cosim.planning.regulated import best_at
from cosim.runs.results import StudyResult
from cosim.scenario.years import Project
from cosim.search.problem import Found
from cosim.studies.study import Study

_SMALL = 0.002
"""Of the largest capacity. Each further kWh earns less, so without a cost per site a small battery pays first."""
_ROUNDS = 4


def break_even_per_kwh(study: Study, result: StudyResult, found: Found) -> float | None:
    """The `capital.per_kwh` at which the plan's net present value is 0, or without a plan that of the first to pay."""
    project, economics = Project.of(study.case.scenario), result.economics
    if (capital := project.capital) is None:
        return None
    per_price = capital.weight * capital.net_share

    def price(npv: float, kwh: float) -> float:
        return capital.per_kwh + npv / (per_price * kwh)

    if result.batteries:
        kwh = sum(battery.kwh for battery in result.batteries if battery.has_cells)
        return price(economics.npv, kwh) if kwh and economics.npv is not None else None
    settings, spec, problem = study.case.scenario.plan, study.spec, study.problem
    if (
        settings.controller
        or settings.allocation is not None
        or problem.idle_score.violation
        or not spec.kw[1] * spec.kwh[1]
    ):
        return None
    deferrals = economics.upgrade.deferrals if economics.upgrade else []
    prices = [price(option.npv, option.kwh) for option in deferrals if option.kwh and option.keeps_limits]
    site = next((int(plan.sites[0, 0]) for _, plan in found.finalists if plan.cells), len(problem.ports) - 1)
    least = max(spec.kwh[0], _SMALL * spec.kwh[1], spec.kw[0] * min(spec.hours, default=0))
    specs, tried = [replace(spec, kwh=(least, spec.kwh[1]), kva=None, reactive=settings.reactive)], capital.per_kwh
    name = next(name for name, cost in problem.case.scenario.costs.items() if cost is capital)
    # Dinkelbach's method: the best battery at one price breaks even at a price nearer to the highest.
    for _ in range(_ROUNDS if capital.per_battery or spec.kw[0] else 1):
        priced = problem.with_costs(problem.case.scenario.costs | {name: capital.model_copy(update={"per_kwh": tried})})
        if (best := best_at(priced, specs, priced.idle(specs, [site]), 2)) is None or not best.plan.kwh.any():
            break
        gain = problem.idle_score.cost - problem.judge(best.plan).score.cost
        prices.append(tried := price(gain * project.annuity / problem.objective.years, float(best.plan.kwh.sum())))
    return float(np.max(prices)) if prices else None
