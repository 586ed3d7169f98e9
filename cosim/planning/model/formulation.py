"""The programme that picks kW, kWh and schedules together, over a local model of the feeder."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.planning.model import battery_constraints, feeder_constraints
from cosim.planning.model.battery import BatteryVariables
from cosim.planning.model.battery_constraints import Ratings
from cosim.planning.model.costs import FeederCosts
from cosim.planning.model.curtailment import CurtailmentVariables
from cosim.planning.model.local_model import LocalModel, Modes
from cosim.planning.model.pools import add_number_built
from cosim.planning.model.rows import Rows, prices_of_rows
from cosim.planning.model.variables import AssetVariables
from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme, Solution
from cosim.problem.assets.curtailment import CurtailablePv
from cosim.problem.shadow_prices import ShadowPrices
from cosim.storage.design import Design
from cosim_adapters.arrays import Floats

_TOKEN = 1e-6
"""Among plans of equal cost, a price of this share of the stake picks the smallest battery that does the least."""
_VARIABLES_OF: dict[type, Callable[[Programme, Any], AssetVariables]] = {CurtailablePv: CurtailmentVariables}
"""For each kind of asset that is planned beside the batteries."""


class Formulation:
    """The assets on the feeder. With open `modes` it is a relaxation, which no real plan can beat."""

    def __init__(self, model: LocalModel, modes: Modes) -> None:
        self.programme = programme = Programme()
        self.stake = 0.0
        """About how far the objective can vary."""
        self._model = model
        self._modes = modes
        self._costs: FeederCosts | None = None
        self._limit_rows: list[tuple[Rows, slice]] = []
        self._tokens: list[Affine] = []

        ratings = self._add_ratings()
        self.batteries = [
            BatteryVariables(programme, model, number, ratings[number], modes.directions[number])
            for number in range(len(model.batteries))
        ]
        if model.choice:
            numbers = add_number_built(
                programme, model.problem.steps, model.choice.pools, ratings, model.choice.batteries
            )
            for battery, built in zip(self.batteries, numbers, strict=True):
                battery.built = built
        others = [_VARIABLES_OF[type(asset)](programme, asset) for asset in model.problem.other_assets]
        self._assets: list[AssetVariables] = [*self.batteries, *others]
        self.open_powers = [self._assets[number].power(power.kind) for number, power in model.axes.axes]
        """For each axis, by step."""
        feeder_constraints.trust_region(programme, model, self.open_powers)
        feeder_constraints.backup(programme, model.problem, self.batteries)

    def _add_ratings(self) -> list[Ratings]:
        model = self._model
        whole = model.choice is not None
        ratings: list[Ratings] = []
        for number, asset in enumerate(model.batteries):
            if ratings and asset.uniform:
                ratings.append(ratings[0])
            else:
                reach = model.axes.reach_of(number)
                ratings.append(battery_constraints.sizes(self.programme, asset, model.problem.steps, reach, whole))
        return ratings

    def add_limits(self, rows: Rows, allowed: Affine | Floats | float = 0.0) -> None:
        """Each row holds, but for the excess that it is `allowed`."""
        if any(battery.offers for battery in self.batteries):
            allowed = allowed - feeder_constraints.when_called(self._model, self.batteries, rows)
        place = feeder_constraints.limits(self.programme, self._model, self.open_powers, rows, allowed)
        self._limit_rows.append((rows, place))

    def add_costs(self) -> None:
        """Add every term of the objective."""
        self._costs = FeederCosts(self.programme, self._model, self.open_powers, self.batteries, self._modes.exporting)
        stake = self._costs.stake + sum(asset.add_costs(self.programme) for asset in self._assets)
        self.stake = stake or 1.0
        self._tokens = [_TOKEN * self.stake * extent for asset in self._assets for extent in asset.extents()]
        for token in self._tokens:
            self.programme.pay(1.0, token)

    def solve(self, stake: float, tolerance: float, cutoff: float = np.inf, reference: float = 0.0) -> Solution:
        """See `Programme.solve`. A choice of sites stops within a share of its distance from the cost `reference`."""
        if self._model.choice:
            return self.programme.solve_whole(stake, self._model.choice.branching._replace(reference=reference))
        solution = self.programme.solve(stake, tolerance, cutoff)
        return replace(solution, bound=solution.bound - self._costs.overstated) if self._costs else solution

    def design(self, solution: Solution) -> Design:
        """What real assets can follow of a solution."""
        design = self._model.response.centre
        for asset in self._assets:
            design = asset.read(solution, design)
        return design

    def powers(self, solution: Solution) -> Floats:
        """[step, axis] of a solution."""
        steps = self._model.problem.steps
        return np.column_stack([np.broadcast_to(solution(power), steps) for power in self.open_powers])

    def tokens(self, solution: Solution) -> float:
        """The part of the objective that is no cost."""
        return sum(float(solution(token).sum()) for token in self._tokens)

    @property
    def has_chords(self) -> bool:
        """Whether a falling tier lies within reach, which is not convex."""
        return bool(self._costs and self._costs.bill.has_chords)

    def peak_prices(self, solution: Solution) -> Floats:
        """By step, what a metered kW costs through the demand charges."""
        return self._costs.bill.peak_prices(solution) if self._costs else np.zeros(self._model.problem.steps)

    def shadow_prices(self, solution: Solution) -> ShadowPrices | None:
        """The multipliers of the peaks, the export and the limits. None if the programme has no costs."""
        if self._costs is None:
            return None
        problem = self._model.problem
        reach = self._model.axes.reach
        rows = Rows.joined([rows for rows, _ in self._limit_rows])
        multipliers = np.concatenate([solution.multipliers[place] for _, place in self._limit_rows])
        pressure = multipliers * (np.abs(rows.slope) @ reach)
        binding = pressure > _TOKEN * self.stake
        peak_prices = self._costs.bill.peak_prices(solution)
        return prices_of_rows(problem, rows.only(binding), multipliers[binding])._replace(
            metered_kw=peak_prices - self._costs.export_prices(solution),
            pressure=np.bincount(rows.steps[binding], pressure[binding], problem.steps) + peak_prices * reach.sum(),
        )
