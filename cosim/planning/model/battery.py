"""A battery in the programme: its variables, its prices, and how it is read off a solution."""

from dataclasses import replace

import numpy as np

from cosim.planning.model import battery_constraints as constraints
from cosim.planning.model.battery_constraints import Operation, Ratings, likely_kwh
from cosim.planning.model.custom_terms import add_size_cost
from cosim.planning.model.local_model import LocalModel
from cosim.planning.model.offers import OfferVariables
from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme, Solution
from cosim.problem.assets.asset import PowerKind
from cosim.problem.assets.battery import Bounds
from cosim.scenario.schema.batteries import LEAST_KWH_PER_KVA, has_cells
from cosim.storage.design import Design, SitedBattery
from cosim_adapters.arrays import Bools, Ints

_TOKEN_CELLS = LEAST_KWH_PER_KVA / 100
"""An inverter without cells gets this many kW and kWh per kVA, since a scenario's battery must have some."""
_NOT_BUILT = 1e-5
"""Of the reach: a smaller inverter is what the solver leaves of 0."""
_ON_BOUND = 1e-7
"""The method stops within this share of a bound that the optimum lies on."""
_NO_WASTE = 1e-6
"""Of the reach."""


class BatteryVariables:
    """One of a model's batteries, by its `number`. See `AssetVariables`."""

    def __init__(
        self, programme: Programme, model: LocalModel, number: int, ratings: Ratings, directions: Ints
    ) -> None:
        self._model = model
        self._number = number
        self._reach = model.axes.reach_of(number)
        self.asset = asset = model.batteries[number]
        self.ratings = ratings
        self.built = Affine.of(1.0)
        """How many batteries it stands for."""
        timeline = model.problem.case.timeline
        nothing = Affine.of(np.zeros(len(timeline)))
        self._q_kvar = nothing
        self.offers: OfferVariables | None = None
        if asset.units and not any(units.most for units in asset.units):
            self.operation = Operation(nothing, nothing, nothing, start_kwh=nothing, end_kwh=nothing)
            return
        if asset.snapshot:
            self.operation = constraints.snapshot(timeline, asset, ratings)
        else:
            self.operation = constraints.energy(programme, timeline, asset, ratings, self._reach, directions)
            constraints.power(programme, self.operation, ratings)
        constraints.window(programme, timeline, asset, self.operation, ratings)
        if model.problem.sells_services and (model.problem.objective.offer_prices > 0).any():
            self.offers = OfferVariables(
                programme, model.problem, asset, self.operation, ratings, reach_kw=self._reach.kw, directions=directions
            )
        if asset.reactive:
            self._q_kvar = constraints.inverter(programme, asset, self.operation, ratings, self._reach)

    def power(self, kind: PowerKind) -> Affine:
        """The feeder was sampled with the centre's auxiliary load, so a change in that counts as active power."""
        if kind is not PowerKind.ACTIVE:
            return self._q_kvar
        if not self.asset.cells.auxiliary_kw_per_kwh:
            return self.operation.p_kw
        further_kwh = self.ratings.kwh - self._model.response.centre.batteries[self._number].kwh
        return self.operation.p_kw - self.asset.cells.auxiliary_kw_per_kwh * further_kwh

    def add_costs(self, programme: Programme) -> float:
        """site × built + Σ price per unit × n + price per kW × S + price per kWh × C + Σ wear × (c + d)"""
        model = self._model
        problem = model.problem
        prices = problem.objective.prices(self.asset.cells)
        programme.pay(model.site_cost(self._number), self.built)
        for product, count in zip(self.asset.products, self.ratings.units, strict=True):
            programme.pay(problem.objective.quotes.per_unit[product], count)
        prices_inverter = problem.case.scenario.plan.kva is not None
        stake = self._pay_for_size(programme, "kw", 0.0 if prices_inverter else prices.per_kw, self._reach.kw)
        stake += self._pay_for_size(programme, "kwh", prices.per_kwh, likely_kwh(self.asset, self._reach.kw))
        if prices_inverter:
            stake += self._pay_for_size(programme, "kva", prices.per_kw, self._reach.kva)
        programme.pay(prices.charge, self.operation.charge_kw)
        programme.pay(prices.discharge, self.operation.discharge_kw)
        for earned, offer_kw in zip(self.offers.prices, self.offers.kw, strict=True) if self.offers else ():
            programme.pay(-earned, offer_kw)
            stake += self._reach.kw * float(np.abs(earned).sum())
        return stake + self._reach.kw * float(np.abs(np.broadcast_to(prices.discharge, problem.steps)).sum())

    def _pay_for_size(self, programme: Programme, name: str, price: float, scale: float) -> float:
        model = self._model
        rating = getattr(self.ratings, name)
        programme.pay(price, rating)
        centre = model.response.outcome
        custom = add_size_cost(programme, model.problem, centre, self._number, name, rating, model.spacing * scale)
        return abs(price) * scale + custom / model.spacing

    def extents(self) -> list[Affine]:
        throughput_kw = self.operation.charge_kw + self.operation.discharge_kw
        return [
            self.ratings.kw * (1 / self._reach.kw),
            self.ratings.kwh * (1 / likely_kwh(self.asset, self._reach.kw)),
            throughput_kw * (1 / self._reach.kw / self._model.problem.steps),
        ]

    def read(self, solution: Solution, design: Design) -> Design:
        port = design.batteries[self._number].port
        return design.with_battery(
            self._number, self._solved(solution, SitedBattery.idle(port, self.asset.cells, design.steps))
        )

    def _solved(self, solution: Solution, idle: SitedBattery) -> SitedBattery:
        """As a real battery would follow the solution's stored energy."""
        asset = self.asset
        cells = asset.cells
        kw = _snapped(solution(self.ratings.kw).item(), asset.kw)
        kwh = _snapped(solution(self.ratings.kwh).item(), asset.kwh)
        kva = max(_snapped(solution(self.ratings.kva).item(), asset.kva), kw) if asset.kva else kw
        q_kvar = solution(self._q_kvar)
        may_lack_cells = not asset.kw[0] and not asset.kwh[0]
        if may_lack_cells and not asset.inverter_kva[0] and kva < _NOT_BUILT * self._reach.kva:
            return idle
        token = _TOKEN_CELLS * kva
        if may_lack_cells and asset.kva and not has_cells(kwh, kva):
            empty_kwh = np.full(len(q_kvar), token * cells.soc_min)
            return replace(idle, kw=token, kwh=token, kva=kva, q_kvar=q_kvar, start_kwh=empty_kwh)
        start_kwh = solution(self.operation.start_kwh) + cells.soc_min * kwh
        end_kwh = solution(self.operation.end_kwh) + cells.soc_min * kwh
        if self.offers:
            offers_kw, cycled_kw = self.offers.read(solution)
            idle = replace(idle, offers_kw=offers_kw, cycled_kw=cycled_kw)
            end_kwh += cells.cycling_loss_kwh * cycled_kw
        p_kw = np.clip(cells.power_kw(start_kwh, end_kwh), -kw, kw)
        if asset.kva and not asset.hours:  # the kW have no price then, and are what the schedule needs
            kw = max(float(np.abs(p_kw).max()), asset.kw[0], token)
        kwh = max(kwh, _TOKEN_CELLS * kw)
        return replace(idle, kw=kw, kwh=kwh, kva=kva, p_kw=p_kw, q_kvar=q_kvar, start_kwh=start_kwh)

    def wastes(self, solution: Solution, design: Design) -> Bools:
        """By step, whether the solution charges and discharges at once, which the battery in `design` cannot."""
        battery = design.batteries[self._number]
        if not battery.is_built or (self.asset.kva and not battery.has_cells):
            return np.zeros(design.steps, bool)
        return battery.p_kw - solution(self.operation.p_kw) > _NO_WASTE * self._reach.kva


def _snapped(value: float, bounds: Bounds) -> float:
    low, high = bounds
    if value > (1 - _ON_BOUND) * high:
        return high
    if value < (1 + _ON_BOUND) * low:
        return low
    return value
