"""What a little more storage would earn at each site, at the prices that a plan leaves."""

from typing import NamedTuple

import numpy as np

from cosim.planning.effort import affordable_runs
from cosim.planning.prices.price_taker import PriceTaker
from cosim.planning.prices.pricing import linear_prices, sampled_prices
from cosim.planning.sizing.refinement import smallest_battery
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import SmoothProblem
from cosim.problem.results import SizingResult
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


def site_worth(problem: SmoothProblem, asset: BatteryAsset, beside: SizingResult | None) -> SiteWorth | None:
    """For a battery like `asset`, beside a plan or else on the feeder as it is. None if a power flow fails.

    Also None for a bill that prices on each step cannot stand for.
    """
    if not problem.objective.has_plain_bill:
        return None
    if beside:
        design = beside.design
        prices = beside.shadow_prices
    else:
        small = smallest_battery(problem, asset, int(distances(problem.case.network, problem.ports).argmin()))
        if not small.has_design:
            return None
        design = problem.idle()
        prices = small.shadow_prices
    has_cells = any(battery.has_cells for battery in design.batteries)
    hours = float(design.kwh.sum() / design.kw.sum()) if has_cells else _likely_hours(asset)
    is_sampled = len(problem.ports) <= _SHARE_OF_A_PASS * affordable_runs(problem)
    if is_sampled:
        site_prices = sampled_prices(problem, asset, prices, design).site_prices
    else:
        site_prices = linear_prices(problem, prices, design)
    if np.isnan(site_prices).any():
        return None
    earnings = []
    carried: list[float] = []
    for by_step in site_prices:
        taker = PriceTaker(problem, asset.cells, by_step)
        if not carried or site_prices.size <= _MOST_CARRIED_PRICES:
            carried = taker.carried_prices(hours)
        auxiliary_cost = asset.cells.auxiliary_kw_per_kwh * hours * by_step.sum()
        earnings.append(taker.earnings(hours, carried) - auxiliary_cost)
    own = problem.objective.prices(asset.cells)
    return SiteWorth(hours, np.array(earnings), cost=own.per_kw + hours * own.per_kwh, is_sampled=is_sampled)


def _likely_hours(asset: BatteryAsset) -> float:
    offered = [*asset.hours, *(product.kwh / product.kw for product in asset.products)]
    return min(offered, key=lambda hours: abs(hours - _USUAL_HOURS), default=_USUAL_HOURS)
