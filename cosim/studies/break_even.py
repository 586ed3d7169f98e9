"""The price of cells at which a battery just pays."""

from dataclasses import replace

import numpy as np

from cosim.planning.moves import best_site
from cosim.planning.site_worth import SiteWorth
from cosim.planning.sizing import refine
from cosim.runs.results import StudyResult
from cosim.scenario.years import Project
from cosim.studies.study import Study
from cosim_adapters.sensitivity import distances

_SMALL = 0.002
"""Of the largest capacity. Each further kWh earns less, so without a cost per site a small battery pays first."""
_ROUNDS = 4


def break_even_per_kwh(study: Study, result: StudyResult, worth: SiteWorth | None) -> float | None:
    """The `capital.per_kwh` at which the plan's net present value is 0, or without a plan that of the first to pay."""
    project, economics = Project.of(study.case.scenario), result.economics
    if (capital := project.capital) is None:
        return None
    per_price = capital.weight * capital.net_share

    def price(npv: float, kwh: float) -> float:
        return capital.per_kwh + npv / (per_price * kwh)

    if any(product.price is not None for product in study.case.scenario.plan.product):
        return None  # their price does not follow that of cells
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
    least = max(spec.kwh[0], _SMALL * spec.kwh[1], spec.kw[0] * min(spec.hours, default=0))
    specs, tried = [replace(spec, kwh=(least, spec.kwh[1]), kva=None, reactive=settings.reactive)], capital.per_kwh
    name = next(name for name, cost in problem.case.scenario.costs.items() if cost is capital)
    site = int(worth.earnings.argmax() if worth else distances(study.case.network, problem.ports).argmax())
    is_lumpy = bool(capital.per_battery or spec.kw[0] or spec.kwh[0] or settings.site or settings.product)
    # Dinkelbach's method: the best battery at one price breaks even at a price nearer to the highest.
    for _ in range(_ROUNDS):
        changed = problem.case.scenario.costs | {name: capital.model_copy(update={"per_kwh": tried})}
        with problem.with_costs(changed).smoothed() as priced:
            if (best := refine(priced, specs, priced.idle(specs, [site]), 2).best) is None or not best.plan.kwh.any():
                break
            sized_at, site = site, best_site(priced, best)
        with problem.smoothed() as smooth:  # a small battery's gain would be lost among the steps of live taps
            gain = smooth.judge(smooth.idle()).score.cost - smooth.judge(best.plan).score.cost
        prices.append(tried := price(gain * project.annuity / problem.objective.years, float(best.plan.kwh.sum())))
        if site == sized_at and not is_lumpy:
            break
    return float(np.max(prices)) if prices else None
