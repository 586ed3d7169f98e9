"""How each form of charge goes into the programme. A kind of cost that takes one of these forms needs nothing here."""

from collections.abc import Sequence

import numpy as np

from cosim.assessment.money.charges import BatteryCharge, OfferCharge
from cosim.planning.model import feeder_constraints as constraints
from cosim.planning.model.battery import BatteryVariables
from cosim.planning.model.bill import BillCosts
from cosim.planning.model.feeder_constraints import Signal, StepRows
from cosim.planning.model.islands import add_outage_charges
from cosim.planning.model.local_model import LocalModel
from cosim.planning.model.switching import add_switching_charges
from cosim.planning.qp.expressions import Affine, weighted_sum, where
from cosim.planning.qp.programme import Programme, Solution
from cosim_adapters.arrays import Bools, Floats


class FeederCosts:
    """The charges on the feeder. Making it adds them to the programme."""

    def __init__(
        self,
        programme: Programme,
        model: LocalModel,
        powers: list[Affine],
        batteries: Sequence[BatteryVariables],
        exporting: Bools | None,
    ) -> None:
        """`powers` has an entry for each axis. For `exporting`, see `Modes`."""
        self._programme = programme
        self._model = model
        self._batteries = batteries
        self._changes = [power - centre for power, centre in zip(powers, model.response.powers.T, strict=True)]
        self._metered_kw = weighted_sum(model.response.metered.slope, powers) + model.idle_metered_kw
        self._reach_kw = float(model.axes.reach.sum())
        self._export_kw = Affine.of(np.zeros(model.problem.steps))
        self._export_rows: list[StepRows] = []
        self.overstated = 0.0
        """The most by which the programme can overstate a cost, because it takes what is concave as straight."""

        problem = model.problem
        programme.pay(1.0, problem.objective.value_of_form(BatteryCharge, problem.without_batteries))  # installed ones
        programme.pay(1.0, problem.objective.value_of_form(OfferCharge, problem.without_batteries))
        self.stake = self._add_sampled_charges()
        """About how far these costs can vary."""
        self.stake += self._add_export_premium(exporting)
        metered = Signal(self._metered_kw, model.idle_metered_kw, model.swing_kw)
        self.bill = BillCosts(programme, model, powers, metered, self._export_kw)
        self.stake += self.bill.stake
        self.stake += add_switching_charges(programme, problem, model.response, self._changes)
        self.stake += add_outage_charges(programme, model, batteries)

    def _add_sampled_charges(self) -> float:
        """Σ f(t, u). The meter's curvature counts too, at the price that its linear rows will bear."""
        model = self._model
        response = model.response
        self._programme.pay(1.0, weighted_sum(response.cost.slope, self._changes) + response.cost.value)
        price = model.peak_prices - np.where(response.metered.value < 0, model.premium, 0.0)
        curvature = response.cost.curvature + price[:, None, None] * response.metered.curvature
        if not model.choice:  # HiGHS takes no squares beside whole numbers
            self._add_convex_part(curvature)
        reach = model.axes.reach
        return float((np.abs(response.cost.slope) @ reach).sum() + (np.abs(curvature) @ reach @ reach).sum() / 2)

    def _add_convex_part(self, curvature: Floats) -> None:
        """½ Δ'·curvature·Δ, along the eigenvectors whose values are positive."""
        if len(self._changes) == 1:
            values = curvature[:, 0]
            vectors = np.ones(curvature.shape)
        else:
            values, vectors = np.linalg.eigh(curvature)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        for direction in range(len(self._changes)):
            self._programme.pay_squares(weighted_sum(roots[:, :, direction], self._changes))
        largest_change = self._model.axes.most + np.abs(self._model.response.powers)
        furthest = (np.abs(vectors) * largest_change[:, :, None]).sum(axis=1)
        self.overstated = float((np.maximum(-values, 0) * furthest**2).sum() / 2)

    def _add_export_premium(self, exporting: Bools | None) -> float:
        """Σ premium(t) × max(−I(t, u), 0), which is convex where export earns less than import costs."""
        model = self._model
        premium = model.premium
        if not premium.any():
            return 0.0
        always_exports = ~model.may_reverse & (model.idle_metered_kw < 0)
        self._programme.pay(np.where(always_exports, -premium, 0.0), self._metered_kw)
        self._export_kw = self._metered_kw * -always_exports.astype(float)
        is_convex = model.may_reverse & (premium > 0)
        convex_steps = np.flatnonzero(is_convex)
        if len(convex_steps):
            export_kw, rows = constraints.export(self._programme, model, self._metered_kw, convex_steps)
            self._export_rows.append(rows)
            self._programme.pay(premium[convex_steps], export_kw)
            self._export_kw = where(is_convex, export_kw[np.maximum(np.cumsum(is_convex) - 1, 0)], self._export_kw)
        if exporting is not None:
            self._programme.pay(np.where(model.concave_steps & exporting, -premium, 0.0), self._metered_kw)
        elif model.concave_steps.any():
            self._add_export_chords(np.where(model.concave_steps, premium, 0.0))
        return self._reach_kw * float(np.abs(premium).sum())

    def _add_export_chords(self, premium: Floats) -> None:
        """Overstate the export by its chords from rest to full discharge and to full charge."""
        model = self._model
        idle_kw = model.idle_metered_kw
        idle_share = idle_kw / np.maximum(model.swing_kw, 1e-9)
        self._programme.pay(premium, np.maximum(-idle_kw, 0))
        for battery, slope in zip(self._batteries, model.response.metered.slope.T, strict=False):
            self._programme.pay(-premium * slope * np.clip(1 - idle_share, 0, 1), battery.operation.discharge_kw)
            self._programme.pay(premium * slope * np.clip(-idle_share, 0, 1), battery.operation.charge_kw)

    def export_prices(self, solution: Solution) -> Floats:
        """By step, what a metered kW saves of the export premium."""
        prices = np.where(solution(self._metered_kw) < 0, self._model.premium, 0.0)
        for steps, place in self._export_rows:
            prices[steps] = solution.multipliers[place]
        return prices
