"""A battery's offers of grid services in the programme, as DER-VET has them.

Its charge c and discharge d are means, with the usual share of each offer called. An offer is split by whether a call
changes the charge or the discharge.
"""

import numpy as np

from cosim.planning.model.battery_constraints import Operation, Ratings
from cosim.planning.qp.expressions import Affine, weighted_sum, where
from cosim.planning.qp.programme import Programme, Solution
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.storage.offers import Demands
from cosim_adapters.arrays import Bools, Floats, Ints

_ROUNDING = 1e-6
"""Of the reach: what the solver leaves of 0."""


class OfferVariables:
    """Making them adds their constraints.

    Args:
        programme: It gets the variables.
        problem: With the services and their prices.
        asset: The battery.
        operation: Its mean powers and its stored energy.
        ratings: Its sizes.
        reach_kw: Its largest likely power.
        directions: See `battery_constraints.energy`.
    """

    def __init__(
        self,
        programme: Programme,
        problem: Problem,
        asset: BatteryAsset,
        operation: Operation,
        ratings: Ratings,
        *,
        reach_kw: float,
        directions: Ints,
    ) -> None:
        self._programme = programme
        self._operation = operation
        self._reach_kw = reach_kw
        self._most_kw = asset.kw[1]
        services = problem.case.scenario.service
        self.prices = problem.objective.offer_prices
        """[service, step]: what a kW earns."""
        self._on_charge = [self._part((prices > 0) & (directions <= 0)) for prices in self.prices]
        self._on_discharge = [self._part((prices > 0) & (directions >= 0)) for prices in self.prices]
        self.kw = [one + other for one, other in zip(self._on_charge, self._on_discharge, strict=True)]
        """For each service, by step."""
        self._is_up = np.array([service.is_up for service in services], float)
        self._called = np.array([service.deployed for service in services]) * (2 * self._is_up - 1)
        """By service, the mean change in power for each kW of offer."""
        self._headroom(ratings)

        needs = Demands.of(services, asset.cells)
        self.up_kw, self.down_kw, held_kwh, room_kwh = (_summed(per_kw, self.kw) for per_kw in needs)
        usable = asset.cells.window * (problem.case.timeline.capacity if asset.fades else np.ones(problem.steps))
        holding, leaving = (np.flatnonzero((self.prices > 0).T @ per_kw) for per_kw in (needs.held_kwh, needs.room_kwh))
        programme.at_most(held_kwh[holding], operation.start_kwh[holding])
        programme.at_most((operation.start_kwh + room_kwh)[leaving], usable[leaving] * ratings.kwh)

    def _part(self, is_open: Bools) -> Affine:
        steps = np.flatnonzero(is_open)
        nothing = Affine.of(np.zeros(len(is_open)))
        if not len(steps):
            return nothing
        part = self._programme.variables(steps, (0.0, self._most_kw), self._reach_kw, guess=self._reach_kw / 16)
        self._programme.at_most(0, part)
        return where(is_open, part[np.maximum(np.cumsum(is_open) - 1, 0)], nothing)

    def _scheduled(self) -> tuple[Affine, Affine]:
        """The charge and the discharge while nothing is called."""
        return (
            self._operation.charge_kw + _summed(self._called, self._on_charge),
            self._operation.discharge_kw - _summed(self._called, self._on_discharge),
        )

    def _headroom(self, ratings: Ratings) -> None:
        """up_c ≤ c,   up_d ≤ P − d,   down_c ≤ P − c,   down_d ≤ d,   for the scheduled c and d"""
        charge_kw, discharge_kw = self._scheduled()
        is_up, is_down = self._is_up, 1 - self._is_up
        steps = np.flatnonzero((self.prices > 0).any(axis=0))
        for smaller, larger in (
            (_summed(is_up, self._on_charge), charge_kw),
            (_summed(is_up, self._on_discharge) + discharge_kw, ratings.kw),
            (_summed(is_down, self._on_charge) + charge_kw, ratings.kw),
            (_summed(is_down, self._on_discharge), discharge_kw),
        ):
            self._programme.at_most((smaller - larger).merged()[steps], 0)

    def read(self, solution: Solution) -> tuple[Floats, Floats]:
        """The offers [service, step], and the power that their calls cycle. A schedule itself cannot cycle any."""
        offers_kw = np.array([solution(each) for each in self.kw])
        offers_kw[offers_kw < _ROUNDING * self._reach_kw] = 0.0
        both_ways_kw = np.minimum(solution(self._operation.charge_kw), solution(self._operation.discharge_kw))
        scheduled_both_ways_kw = np.minimum(*map(solution, self._scheduled()))
        cycled_kw = np.clip(both_ways_kw - scheduled_both_ways_kw, 0, np.abs(self._called) @ offers_kw)
        return offers_kw, cycled_kw


def _summed(factors: Floats, parts: list[Affine]) -> Affine:
    """Of those with a factor, since each term costs the solver time."""
    used = np.flatnonzero(factors)
    if not len(used):
        return Affine.of(np.zeros(len(parts[0])))
    return weighted_sum(np.tile(factors[used], (len(parts[0]), 1)), [parts[number] for number in used])
