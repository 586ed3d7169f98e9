"""A Lagrangian bound for any number of batteries over a long run.

At a plan's shadow prices, the feeder's cost G is a sum over steps that is convex in the powers u at all the sites.
So it lies above its tangent at any ū, whose slopes are the prices μ of power at each site and step:

    cost ≥ G(ū) + μ·ū − Σ over the best sites of (what the best battery there earns at μ, less its cost)

That holds for every ū. It is tightest where no site has much to earn, so ū spreads the plan's schedule over all the
sites, in shares that Newton's method improves.
"""

from typing import NamedTuple

import numpy as np

from cosim.assessment.terms import BatteryTerm
from cosim.planning.effort import Effort
from cosim.planning.price_taker import PriceTaker, highest
from cosim.planning.pricing import priced_steps, sampled_prices
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.programme import Programme
from cosim.planning.sizing import Priced
from cosim.search.problem import Problem
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.sensitivity import Sensitivity

_SHORTEST_HOURS, _LONGEST_HOURS = 1e-3, 1e3
_SMALLEST_SHARE = 1e-4
_SETTLED = 0.002
"""The rounds end when they gain less than this share of the saving."""


class _Offer(NamedTuple):
    """The best battery at a site, at given prices."""

    profit: float
    profit_per_kw: float
    """Without the cost of the site. It is negative where no battery pays."""


def bound_by_prices(problem: Problem, spec: BatterySpec, guide: Priced, batteries: int) -> float:
    """On the cost of any plan with at least one battery. It is NaN if a power flow failed."""
    total_kw, saving = guide.plan.kw.sum(), abs(problem.idle_score.cost - guide.score.cost)
    schedule, hours = guide.plan.p_kw[0].sum(axis=0) / total_kw, guide.plan.kwh.sum() / total_kw
    shares_kw = np.bincount(guide.plan.sites[0], guide.plan.kw[0], len(problem.ports)).astype(float)
    installed = sum(
        weight * term.annual(problem.without_batteries)[0] for weight, term in problem.objective.of_form(BatteryTerm)
    )
    specs, curvature, bound = [spec.at(port.bus) for port in problem.ports], None, -np.inf
    for _ in range(Effort.of(problem).price_rounds):
        spread = _spread(problem, spec, shares_kw, schedule)
        by_step, site_prices = sampled_prices(problem, spec, guide.prices, spread)
        if np.isnan(site_prices).any():
            return bound if np.isfinite(bound) else np.nan
        paid = float((site_prices[spread.sites[0]] * spread.p_kw[0]).sum())
        offers = [
            _best_offer(problem, *site, hours) for site in zip(specs, site_prices, range(len(specs)), strict=True)
        ]
        profits = np.sort([offer.profit for offer in offers])[::-1]
        earned = profits[0] + np.maximum(profits[1:batteries], 0).sum()
        before, bound = bound, max(bound, by_step.sum() + guide.prices.constant + installed + paid - earned)
        if 0 < bound - before < _SETTLED * saving or guide.score.cost - bound < _SETTLED * saving:
            break
        if curvature is None:
            below_tangent = priced_steps(problem, guide.prices, problem.idle()).sum() - by_step.sum() - paid
            curvature = _curvature(problem, shares_kw, below_tangent)
        most_kw = np.array([each.kw[1] for each in specs])
        shares_kw = _next_shares(shares_kw, np.array([o.profit_per_kw for o in offers]), curvature, most_kw, batteries)
    return float(bound)


def _spread(problem: Problem, spec: BatterySpec, shares_kw: Floats, schedule: Floats) -> Plans:
    sites = np.flatnonzero(shares_kw > _SMALLEST_SHARE * shares_kw.max())
    plan = problem.idle([spec] * len(sites), sites.tolist())
    plan.p_kw[0] = shares_kw[sites, None] * schedule
    return plan


def _best_offer(problem: Problem, spec: BatterySpec, site_prices: Floats, site: int, likely_hours: float) -> _Offer:
    """Least sizes, whole units and a fixed first charge are left out, which can only raise the profit."""
    objective, taker = problem.objective, PriceTaker(problem, spec.cells, site_prices)
    prices, carried = objective.prices(spec.cells), taker.carried_prices(likely_hours)

    def offer(hours: float, surcharge_per_kw: float = 0.0) -> _Offer:
        per_kw = taker.earnings(hours, carried) - prices.per_kw - prices.per_kwh * hours - surcharge_per_kw
        return _Offer(per_kw * (min(spec.kw[1], spec.kwh[1] / hours) if per_kw > 0 else spec.kw[1]), per_kw)

    if spec.units:
        quotes = objective.quotes.per_unit
        offers = [offer(unit.kwh / unit.kw, quotes[unit] / unit.kw) for unit, _, _ in spec.units]
    elif spec.hours:
        offers = [offer(hours) for hours in spec.hours]
    else:  # the profit has a kink where both bounds are reached, which a search would only come near to
        logarithm, _ = highest(lambda at: offer(np.exp(at)).profit, np.log(_SHORTEST_HOURS), np.log(_LONGEST_HOURS))
        offers = [offer(np.exp(logarithm)), offer(spec.kwh[1] / spec.kw[1])]
    best = max(offers)
    return _Offer(
        max(best.profit, 0.0) - objective.per_battery(spec.cells, problem.ports[site].bus), best.profit_per_kw
    )


def _curvature(problem: Problem, shares_kw: Floats, below_tangent: float) -> Floats:
    """[site, site], of G in the shares. It goes with the resistance that two sites share, as that of losses does."""
    mutual = Sensitivity(problem.case.network.grid, problem.ports).mutual().real
    mutual = (mutual + mutual.T) / 2
    return mutual * max(2 * below_tangent, 0.0) / (shares_kw @ mutual @ shares_kw + 1e-30)


def _next_shares(
    shares_kw: Floats, profits_per_kw: Floats, curvature: Floats, most_kw: Floats, batteries: int
) -> Floats:
    """maximise  profits·Δ − ½ Δ'·curvature·Δ,  within the sites' bounds and the batteries' sum of them."""
    programme, scale = Programme(), float(shares_kw.sum())
    shares = programme.variables(np.zeros(len(shares_kw)), (0.0, most_kw), scale, np.minimum(most_kw, scale) / 4)
    programme.at_most(0, shares)
    programme.at_most(shares, most_kw)
    each = [shares[[site]] for site in range(len(shares_kw))]
    programme.at_most(sum(each, Affine.of(0.0)), np.sort(most_kw)[-batteries:].sum())
    programme.pay(-profits_per_kw, shares)
    values, vectors = np.linalg.eigh(curvature)
    roots = (vectors * np.sqrt(np.maximum(values, 0))).T
    programme.pay_squares(weighted_sum(roots, each) - roots @ shares_kw)
    stake = scale * float(np.abs(profits_per_kw).max()) + float(shares_kw @ curvature @ shares_kw) + 1e-9
    return np.maximum(programme.solve(stake, 1e-7 * stake)(shares), 0.0)
