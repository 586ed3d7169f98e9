"""A Lagrangian bound for any number of batteries over a long run.

At a plan's shadow prices, the feeder's cost G is a sum over steps that is convex in the powers u at all the sites.
So it lies above its tangent at any ū, whose slopes are the prices μ of power at each site and step:

    cost ≥ G(ū) + μ·ū − Σ over the best sites of (what the best battery there earns at μ, less its cost)

That holds for every ū. It is tightest where no site has much to earn, so ū spreads the plan's schedule over all the
sites, in shares that Newton's method improves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.money.charges import BatteryCharge
from cosim.planning.effort import Effort
from cosim.planning.prices.price_taker import PriceTaker, highest
from cosim.planning.prices.pricing import priced_steps, sampled_prices
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.programme import Programme
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.results import SizingResult
from cosim.storage.design import Design
from cosim_adapters.arrays import Floats
from cosim_adapters.sensitivity import Sensitivity

_SHORTEST_HOURS = 1e-3
_LONGEST_HOURS = 1e3
"""Where the duration is free, the best one is sought between these two."""
_SMALLEST_SHARE = 1e-4
"""Of the largest share. A site with less is left out of the power flows."""
_SHARES_TOLERANCE = 1e-7
"""Of the stake, in the programme for the next shares."""
_LEAST_STAKE = 1e-9
_TINY = 1e-30
"""These two keep divisors above 0."""
_SETTLED = 0.002
"""The rounds end when they gain less than this share of the saving."""


class _Offer(NamedTuple):
    """The best battery at a site, at given prices."""

    profit: float
    profit_per_kw: float
    """Without the cost of the site. It is negative where no battery pays."""


def bound_by_prices(problem: SmoothProblem, asset: BatteryAsset, guide: SizingResult, batteries: int) -> float:
    """A bound on the cost of any plan with at least one battery. It is NaN if a power flow failed.

    Args:
        problem: Its ports are the sites.
        asset: What may be built at each.
        guide: It gives the shadow prices, and the schedule that is spread over the sites.
        batteries: The most that a plan may have.
    """
    design = guide.design
    prices = guide.shadow_prices
    schedule = design.p_kw.sum(axis=0) / design.kw.sum()
    hours = design.kwh.sum() / design.kw.sum()
    shares_kw = np.bincount(problem.sites_of(design), design.kw, len(problem.ports)).astype(float)
    assets = [asset.at(port.bus) for port in problem.ports]
    most_kw = np.array([each.kw[1] for each in assets])
    constant = prices.constant + problem.objective.value_of_form(BatteryCharge, problem.without_batteries).item()
    settled = _SETTLED * problem.saving(guide.score)
    curvature = None
    bound = -np.inf
    for _ in range(Effort.of(problem).price_rounds):
        spread = _spread(problem, asset, shares_kw, schedule)
        by_step, site_prices = sampled_prices(problem, asset, prices, spread)
        if np.isnan(site_prices).any():
            return bound if np.isfinite(bound) else np.nan
        tangent_at_rest = by_step.sum() + float((site_prices[problem.sites_of(spread)] * spread.p_kw).sum())
        offers = [_best_offer(problem, assets[site], site_prices[site], site, hours) for site in range(len(assets))]
        before = bound
        bound = max(bound, tangent_at_rest + constant - _most_profit(offers, batteries))
        if 0 < bound - before < settled or guide.score.cost - bound < settled:
            break
        if curvature is None:
            at_rest = priced_steps(problem, prices, problem.batch(problem.idle())).sum()
            curvature = _curvature(problem, shares_kw, at_rest - tangent_at_rest)
        profits_per_kw = np.array([offer.profit_per_kw for offer in offers])
        shares_kw = _next_shares(shares_kw, profits_per_kw, curvature, most_kw, batteries)
    return float(bound)


def _most_profit(offers: list[_Offer], batteries: int) -> float:
    """The best site is built whether it pays or not, and the next best only if they do."""
    best_profit, *other_profits = sorted((offer.profit for offer in offers), reverse=True)
    return best_profit + sum(max(profit, 0.0) for profit in other_profits[: batteries - 1])


def _spread(problem: Problem, asset: BatteryAsset, shares_kw: Floats, schedule: Floats) -> Design:
    """Each site with its share of the `schedule`, which is that of 1 kW."""
    sites = np.flatnonzero(shares_kw > _SMALLEST_SHARE * shares_kw.max()).tolist()
    idle = problem.idle([asset] * len(sites), sites)
    pairs = zip(idle.batteries, shares_kw[sites], strict=True)
    return idle.with_batteries(replace(battery, p_kw=share_kw * schedule) for battery, share_kw in pairs)


def _best_offer(problem: Problem, asset: BatteryAsset, site_prices: Floats, site: int, likely_hours: float) -> _Offer:
    """Least sizes, whole units and a fixed first charge are left out, which can only raise the profit."""
    objective = problem.objective
    prices = objective.prices(asset.cells)
    taker = PriceTaker(problem, asset.cells, site_prices)
    carried = taker.carried_prices(likely_hours)

    def offer(hours: float, surcharge_per_kw: float = 0.0) -> _Offer:
        per_kw = taker.earnings(hours, carried) - prices.per_kw - prices.per_kwh * hours - surcharge_per_kw
        kw = min(asset.kw[1], asset.kwh[1] / hours) if per_kw > 0 else asset.kw[1]
        return _Offer(per_kw * kw, per_kw)

    if asset.units:
        quotes = objective.quotes.per_unit
        offers = [offer(product.kwh / product.kw, quotes[product] / product.kw) for product in asset.products]
    elif asset.hours:
        offers = [offer(hours) for hours in asset.hours]
    else:  # the profit has a kink where both bounds are reached, which a search would only come near to
        logarithm, _ = highest(lambda at: offer(np.exp(at)).profit, np.log(_SHORTEST_HOURS), np.log(_LONGEST_HOURS))
        offers = [offer(np.exp(logarithm)), offer(asset.kwh[1] / asset.kw[1])]
    best = max(offers)
    site_cost = objective.per_battery(asset.cells, problem.ports[site].bus)
    return _Offer(max(best.profit, 0.0) - site_cost, best.profit_per_kw)


def _curvature(problem: Problem, shares_kw: Floats, below_tangent: float) -> Floats:
    """[site, site], of G in the shares. It goes with the resistance that two sites share, as that of losses does."""
    mutual = Sensitivity(problem.case.network.grid, problem.ports).mutual().real
    mutual = (mutual + mutual.T) / 2
    return mutual * max(2 * below_tangent, 0.0) / (shares_kw @ mutual @ shares_kw + _TINY)


def _next_shares(
    shares_kw: Floats, profits_per_kw: Floats, curvature: Floats, most_kw: Floats, batteries: int
) -> Floats:
    """maximise  profits·Δ − ½ Δ'·curvature·Δ,  within the sites' bounds and the batteries' sum of them."""
    programme = Programme()
    scale = float(shares_kw.sum())
    shares = programme.variables(
        np.zeros(len(shares_kw)), within=(0.0, most_kw), scale=scale, guess=np.minimum(most_kw, scale) / 4
    )
    programme.at_most(0, shares)
    programme.at_most(shares, most_kw)
    each = [shares[[site]] for site in range(len(shares_kw))]
    programme.at_most(sum(each, Affine.of(0.0)), np.sort(most_kw)[-batteries:].sum())
    programme.pay(-profits_per_kw, shares)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    roots = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T  # curvature = roots' × roots
    programme.pay_squares(weighted_sum(roots, each) - roots @ shares_kw)
    stake = scale * float(np.abs(profits_per_kw).max()) + float(shares_kw @ curvature @ shares_kw) + _LEAST_STAKE
    solution = programme.solve(stake, _SHARES_TOLERANCE * stake)
    return np.maximum(solution(shares), 0.0)
