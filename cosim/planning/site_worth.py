"""What a little more storage would earn at each site, at the prices that a plan leaves."""

from typing import NamedTuple

import numpy as np

from cosim.planning.effort import affordable_runs
from cosim.planning.price_taker import PriceTaker
from cosim.planning.pricing import linear_prices, sampled_prices
from cosim.planning.sizing import smallest_battery
from cosim.search.problem import Problem
from cosim.search.shadow_prices import ShadowPrices
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.sensitivity import distances

_USUAL_HOURS = 4.0
"""Where no plan has cells to go by."""
_SHARE_OF_A_PASS = 0.5
"""Of the power flows of a pass over the sites. If they would take more, the feeder's linear response stands in."""
_MOST_CARRIED_PRICES = 200_000
"""Sites × steps up to which each site gets its own price for the energy that a run starts and ends with."""


class SiteWorth(NamedTuple):
    """For a battery of 1 kW and so many `hours`. Money is in the objective's unit."""

    hours: float
    earnings: Floats
    """By site, less wear."""
    cost: float
    """Of its kW and kWh."""
    is_sampled: bool
    """Whether power flows gave the prices. Otherwise only energy, losses, peaks and limits are in them."""


def site_worth(problem: Problem, spec: BatterySpec, plan: Plans, prices: ShadowPrices | None) -> SiteWorth | None:
    """Beside a plan with these prices, or else on the feeder as it is. The problem's taps must not move in steps."""
    has_cells = prices is not None and plan.kwh.sum() > 1e-3 * plan.kva.sum()
    hours = float(plan.kwh.sum() / plan.kw.sum()) if has_cells else _likely_hours(spec)
    if prices is None:
        nearest = int(distances(problem.case.network, problem.ports).argmin())
        if (small := smallest_battery(problem, spec, nearest)) is None:
            return None
        plan, prices = problem.idle(), small.prices
    if is_sampled := len(problem.ports) <= _SHARE_OF_A_PASS * affordable_runs(problem):
        site_prices = sampled_prices(problem, spec, prices, plan)[1]
    else:
        site_prices = linear_prices(problem, prices, plan)
    if np.isnan(site_prices).any():
        return None
    earnings, carried = [], list[float]()
    for by_step in site_prices:
        taker = PriceTaker(problem, spec.cells, by_step)
        if not carried or site_prices.size <= _MOST_CARRIED_PRICES:
            carried = taker.carried_prices(hours)
        earnings.append(taker.earnings(hours, carried))
    own = problem.objective.prices(spec.cells)
    return SiteWorth(hours, np.array(earnings), own.per_kw + hours * own.per_kwh, is_sampled)


def _likely_hours(spec: BatterySpec) -> float:
    offered = [*spec.hours, *(units.product.kwh / units.product.kw for units in spec.units)]
    return min(offered, key=lambda hours: abs(hours - _USUAL_HOURS), default=_USUAL_HOURS)
