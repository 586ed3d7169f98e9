"""The price of cells at which a battery just pays."""

from dataclasses import replace

from cosim.planning.prices.site_worth import SiteWorth
from cosim.planning.siting.moves import best_site
from cosim.planning.sizing.refinement import SMALL_SHARE, refine
from cosim.runs.results import StudyResult
from cosim.scenario.costs.ownership import Capital
from cosim.scenario.years import Project, weight_of
from cosim.studies.setup.study import Study
from cosim_adapters.sensitivity import distances

_PRICES_TRIED = 4
_SIZING_ROUNDS = 2
"""The price is given as "about"."""


def break_even_per_kwh(study: Study, result: StudyResult, worth: SiteWorth | None) -> float | None:
    """The `capital.per_kwh` at which the plan's net present value is 0, or without a plan that of the first to pay.

    None where no price of cells decides it. The `worth` of the sites says where a first battery would go.
    """
    capital = Project.of(study.case.scenario).capital
    settings = study.settings
    economics = result.economics
    if capital is None or any(product.price is not None for product in settings.product):
        return None
    if result.batteries:
        kwh = sum(battery.kwh for battery in result.batteries if battery.has_cells)
        return _price(study, capital, economics.npv, kwh) if kwh and economics.npv is not None else None
    if settings.controller or settings.allocation is not None:
        return None
    if study.problem.idle_score.violation or not study.asset.can_be_built:
        return None
    deferrals = economics.upgrade.deferrals if economics.upgrade else []
    prices = [
        _price(study, capital, option.npv, option.kwh) for option in deferrals if option.kwh and option.keeps_limits
    ]
    return max([*prices, *_prices_of_small_batteries(study, capital, worth)], default=None)


def _price(study: Study, capital: Capital, npv: float, kwh: float) -> float:
    """Per kWh, at which batteries of this capacity and this net present value just pay."""
    return capital.per_kwh + npv / (weight_of(capital, study.case.scenario) * capital.net_share * kwh)


def _prices_of_small_batteries(study: Study, capital: Capital, worth: SiteWorth | None) -> list[float]:
    """Dinkelbach's method: the best battery at one price breaks even at a price nearer to the highest.

    Each further kWh earns less, so without a cost per site a small battery pays first.
    """
    settings = study.settings
    asset = study.asset
    smooth = study.problem.smoothed()  # a small battery's gain would be lost among the steps of live taps
    costs = smooth.case.scenario.costs
    name = next(name for name, cost in costs.items() if cost is capital)
    least_kwh = max(asset.kwh[0], SMALL_SHARE * asset.kwh[1], asset.kw[0] * min(asset.hours, default=0))
    assets = [replace(asset, kwh=(least_kwh, asset.kwh[1]), kva=None, reactive=settings.reactive)]
    is_lumpy = bool(capital.per_battery or asset.kw[0] or asset.kwh[0] or settings.site or settings.product)
    to_present_value = Project.of(study.case.scenario).annuity / smooth.objective.years
    site = int(worth.earnings.argmax() if worth else distances(study.case.network, smooth.ports).argmax())
    per_kwh = capital.per_kwh
    prices = []
    for _ in range(_PRICES_TRIED):
        repriced = smooth.with_costs(costs | {name: capital.model_copy(update={"per_kwh": per_kwh})})
        best = refine(repriced, assets, repriced.idle(assets, [site]), _SIZING_ROUNDS)
        if not best.design.kwh.any():
            break
        gain = smooth.judge(smooth.idle()).score.cost - smooth.judge(best.design).score.cost
        per_kwh = _price(study, capital, gain * to_present_value, float(best.design.kwh.sum()))
        prices.append(per_kwh)
        better_site = best_site(repriced, best)
        if better_site == site and not is_lumpy:
            break
        site = better_site
    return prices
