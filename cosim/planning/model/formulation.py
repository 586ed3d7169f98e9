"""The programme that picks kW, kWh and schedules together, over a sampled response. See docs/models.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.demand_charges import DemandCharge
from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.terms import BatteryTerm
from cosim.planning.effort import is_dear
from cosim.planning.model.backup import add_backup, add_reserve
from cosim.planning.model.battery import BatteryVariables, Ratings, add_battery, add_ratings, likely_kwh
from cosim.planning.model.custom_terms import add_size_cost
from cosim.planning.model.pools import Pool, add_number_built
from cosim.planning.model.response import Response
from cosim.planning.model.rows import Rows, prices_of_rows
from cosim.planning.model.switching import add_switching
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.mixed_integer import Branching
from cosim.planning.qp.programme import Programme, Solution
from cosim.search.problem import Problem
from cosim.search.shadow_prices import ShadowPrices
from cosim.search.spec import BatterySpec
from cosim_adapters.arrays import Bools, Floats, Ints

_TOKEN = 1e-6
"""Among plans of equal cost, a price of this share of the stake picks the smallest battery that does the least."""


class Modes(NamedTuple):
    """The choices that make a step convex."""

    directions: Ints
    """[battery, step]: −1 to charge, 1 to discharge, and 0 to leave it open."""
    exporting: Bools | None = None
    """By step, which price counts where export earns more than import costs. None leaves it open."""


class Choice(NamedTuple):
    """The programme is to choose among sites. It has a battery for each pool."""

    pools: Sequence[Pool]
    batteries: int
    branching: Branching


@dataclass(frozen=True, eq=False)
class Model:
    """What is known of the feeder around one plan."""

    problem: Problem
    specs: Sequence[BatterySpec]
    response: Response
    rows: Rows
    margins: Floats
    """For each limit, the excess by which to stay inside it, so that rounding and curvature do not break it."""
    spacing: float
    """Of the samples, as a share of each axis's reach."""
    peak_prices: Floats
    """By step, what a kW of import added to the demand charges in the last programme."""
    choice: Choice | None = None
    """Without one, every battery is built."""

    @property
    def idle_cost(self) -> float:
        return self.problem.idle_score.cost

    @property
    def per_battery(self) -> Floats:
        """The annual cost of each battery's site."""
        buses = (self.response.centre.ports[site].bus for site in self.response.centre.sites[0])
        objective = self.problem.objective
        return np.array([objective.per_battery(spec.cells, bus) for spec, bus in zip(self.specs, buses, strict=True)])

    @property
    def premium(self) -> Floats:
        return np.broadcast_to(self.problem.objective.export_premium, self.problem.steps)

    @property
    def idle_import_kw(self) -> Floats:
        imported = self.response.imported
        return imported.value - (imported.slope * self.response.powers).sum(axis=1)

    @property
    def swing_kw(self) -> Floats:
        """By step, how far the batteries can move the import from there."""
        return np.abs(self.response.imported.slope) @ self.response.axes.most

    @property
    def concave_steps(self) -> Bools:
        """Where export earns more than import costs, and the batteries decide which it is."""
        return (self.premium < 0) & (np.abs(self.idle_import_kw) < self.swing_kw)

    @property
    def must_charge(self) -> Bools:
        """The steps at which a lone battery keeps the limits only by charging, and so cannot also discharge."""
        steps = np.zeros(self.problem.steps, bool)
        if len(self.response.axes) == len(self.specs) == 1:
            steps[self.rows.steps[(self.rows.offset > TOLERANCE) & (self.rows.slope[:, 0] > 0)]] = True
        return steps


class Formulation:
    """The batteries on the feeder. With open `modes` it is a relaxation, which no real plan can beat."""

    def __init__(self, model: Model, modes: Modes) -> None:
        self.programme = Programme()
        self.stake = 0.0
        """About how far the objective can vary."""
        self._model, self._modes, self._steps = model, modes, np.arange(model.problem.steps)
        self._peak_rows: list[tuple[Ints, slice]] = []
        self._export_rows: tuple[Ints, slice] = self._steps[:0], slice(0)
        self._limit_rows: list[tuple[Rows, slice]] = []
        self._tokens: list[Affine] = []
        self.overstated = 0.0
        """The most by which the programme can overstate a cost, because it takes what is concave as straight."""
        self.ratings = self._add_ratings()
        self.batteries = self._add_batteries()
        self.built = [Affine.of(1.0)] * len(self.batteries)
        if choice := model.choice:
            self.built = add_number_built(
                self.programme, len(self._steps), choice.pools, self.ratings, choice.batteries
            )
        self._powers = [battery.p_kw for battery in self.batteries]
        self._powers += [
            battery.q_kvar for battery, spec in zip(self.batteries, model.specs, strict=True) if spec.reactive
        ]
        self.curtailed_kw = [self._add_curtailment(group) for group in model.response.axes.curtailment.available_kw]
        self._powers += self.curtailed_kw
        self._changes = [power - centre for power, centre in zip(self._powers, model.response.powers.T, strict=True)]
        self._import_kw = weighted_sum(model.response.imported.slope, self._powers) + model.idle_import_kw
        self._add_trust_region()
        add_reserve(self.programme, model.problem, model.specs, self.batteries)

    def _add_ratings(self) -> list[Ratings]:
        model, ratings = self._model, list[Ratings]()
        for k, spec in enumerate(model.specs):
            if k and spec.uniform:
                ratings.append(ratings[0])
                continue
            reach = model.response.axes.reach_of(k)
            ratings.append(add_ratings(self.programme, spec, len(self._steps), reach, whole=model.choice is not None))
        return ratings

    def _add_batteries(self) -> list[BatteryVariables]:
        axes, timeline = self._model.response.axes, self._model.problem.case.timeline
        return [
            add_battery(self.programme, timeline, spec, self.ratings[k], axes.reach_of(k), self._modes.directions[k])
            for k, spec in enumerate(self._model.specs)
        ]

    def _add_curtailment(self, available_kw: Floats) -> Affine:
        shining, scale = available_kw > 1e-6 * available_kw.max(), available_kw.max() or 1.0
        curtailed = self.programme.variables(self._steps, (0.0, available_kw), scale, available_kw / 4) * shining
        self.programme.at_most(0, curtailed)
        self.programme.at_most(curtailed, available_kw)
        return curtailed

    def _add_trust_region(self) -> None:
        response = self._model.response
        for axis, power in enumerate(self._powers):
            if len(steps := np.flatnonzero(np.isfinite(radius := response.trusted[:, axis]))):
                self.programme.at_most((response.powers[:, axis] - radius)[steps], power[steps])
                self.programme.at_most(power[steps], (response.powers[:, axis] + radius)[steps])

    def add_limits(self, rows: Rows, allowed: Affine | Floats | float = 0.0) -> None:
        """Each row holds, but for the excess that it is `allowed`."""
        excess = weighted_sum(rows.slope, [power[rows.steps] for power in self._powers]) + rows.offset
        # A step that already keeps the limit need not reach the margin, which it may be unable to. Where a second
        # replay would be dear, only a step that keeps it without the batteries is spared.
        now = rows.offset if is_dear(self._model.problem) else rows.at(self._model.response.powers)
        margin = np.minimum(self._model.margins[rows.limits], np.where(now <= TOLERANCE, -now, np.inf))
        self._limit_rows.append((rows, self.programme.at_most(excess, allowed, margin)))

    def powers(self, solution: Solution) -> Floats:
        """[step, axis] of a solution."""
        return np.column_stack([np.broadcast_to(solution(power), len(self._steps)) for power in self._powers])

    def add_costs(self) -> None:
        """Add every term of the objective."""
        model = self._model
        self._add_feeder_cost()
        self._add_export_premium()
        for charge in model.problem.objective.demand_charges:
            self._add_demand_charge(charge)
        self._add_battery_costs()
        self.stake += add_switching(self.programme, model.problem, model.response, self._changes)
        self.stake += add_backup(
            self.programme, model.problem, model.response.centre, self.batteries, model.response.axes
        )
        self.stake = self.stake or 1.0
        self._add_tokens()

    def _add_feeder_cost(self) -> None:
        """The sampled parabolas. The import's curvature counts too, at the price that its linear rows will bear."""
        model, response = self._model, self._model.response
        changes = self._changes
        self.programme.pay(1.0, weighted_sum(response.cost.slope, changes) + response.cost.value)
        price = model.peak_prices - model.premium * (response.imported.value < 0)
        curvature = response.cost.curvature + price[:, None, None] * response.imported.curvature
        reach = response.axes.reach
        self.stake += float((np.abs(response.cost.slope) @ reach).sum() + (np.abs(curvature) @ reach @ reach).sum() / 2)
        if model.choice:  # HiGHS takes no squares beside whole numbers
            return
        if len(changes) == 1:
            values, vectors = curvature[:, 0], np.ones(curvature.shape)
        else:
            values, vectors = np.linalg.eigh(curvature)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]  # what is concave is taken as straight
        furthest = (np.abs(vectors) * (response.axes.most + np.abs(response.powers))[:, :, None]).sum(axis=1)
        self.overstated = float((np.maximum(-values, 0) * furthest**2).sum() / 2)
        for direction in range(len(changes)):
            self.programme.pay_squares(weighted_sum(roots[:, :, direction], changes))

    def _add_export_premium(self) -> None:
        """premium × max(−import, 0), which is convex where export earns less than import costs."""
        model, premium, idle = self._model, self._model.premium, self._model.idle_import_kw
        if not premium.any():
            return
        reach = float(model.response.axes.reach.sum())
        self.stake += reach * float(np.abs(premium).sum())
        either, concave = np.abs(idle) < model.swing_kw, model.concave_steps
        self.programme.pay(-premium * (~either & (idle < 0)), self._import_kw)
        if len(steps := np.flatnonzero(either & (premium > 0))):
            span = 0.0, (model.swing_kw - idle)[steps]
            export = self.programme.variables(steps, span, reach, np.maximum(-idle[steps], 0) + reach / 4)
            self.programme.at_most(0, export)
            self._export_rows = steps, self.programme.at_most(-self._import_kw[steps], export)
            self.programme.pay(premium[steps], export)
        if self._modes.exporting is not None:
            self.programme.pay(-premium * (concave & self._modes.exporting), self._import_kw)
        elif concave.any():
            self._add_export_chords(premium * concave)

    def _add_export_chords(self, premium: Floats) -> None:
        """Overstate the export by its chords from rest to full discharge and to full charge."""
        model, idle = self._model, self._model.idle_import_kw
        swing = np.maximum(model.swing_kw, 1e-9)
        self.programme.pay(premium, np.maximum(-idle, 0))
        for battery, slope in zip(self.batteries, model.response.imported.slope.T, strict=False):
            self.programme.pay(-premium * slope * np.clip(1 - idle / swing, 0, 1), battery.discharge_kw)
            self.programme.pay(premium * slope * np.clip(-idle / swing, 0, 1), battery.charge_kw)

    def _add_demand_charge(self, charge: DemandCharge) -> None:
        model, programme = self._model, self.programme
        idle, swing, reach = model.idle_import_kw, model.swing_kw, float(model.response.axes.reach.sum())
        if (charge.per_kw < 0).any():  # a reward for a high peak is not convex, and is left to the true cost
            return
        ratcheted = (charge.ratchet > 0).sum(axis=1) > 1
        span = 0.0, max(float((idle + swing).max()), float(charge.reached_kw.max()))
        peaks: dict[int, Affine] = {}
        for period in np.flatnonzero(charge.per_kw @ charge.ratchet).tolist():
            steps, reached = charge.steps[period], charge.reached_kw[period]
            floor = float((idle - swing)[steps].max(initial=reached))
            steps = steps[(idle + swing)[steps] > floor]
            peaks[period] = Affine.of(floor)
            if len(steps):
                peaks[period] = programme.variables(
                    steps[-1] + 0.5, span, reach, max(idle[steps].max(), reached) + reach / 4
                )
                programme.at_most(reached, peaks[period])
                self._peak_rows.append((steps, programme.at_most(self._import_kw[steps], peaks[period])))
        for period in np.flatnonzero(charge.per_kw).tolist():
            billed = peaks[period]
            if ratcheted[period]:
                billed = programme.variables(
                    len(idle), span, reach, max(idle.max(), charge.reached_kw.max()) + reach / 2
                )
                for other in np.flatnonzero(charge.ratchet[period]).tolist():
                    programme.at_most(charge.ratchet[period, other] * peaks[other], billed)
            programme.pay(charge.per_kw[period], billed)
        self.stake += reach * float(charge.per_kw.sum())

    def _add_battery_costs(self) -> None:
        model, problem, programme = self._model, self._model.problem, self.programme
        for weight, term in problem.objective.of_form(BatteryTerm):
            programme.pay(weight, term.annual(problem.without_batteries))
        for k, (spec, battery) in enumerate(zip(model.specs, self.batteries, strict=True)):
            prices, (reach, reach_kva) = problem.objective.prices(spec.cells), model.response.axes.reach_of(k)
            programme.pay(model.per_battery[k], self.built[k])
            for units, count in zip(spec.units, self.ratings[k].units, strict=True):
                programme.pay(problem.objective.quotes.per_unit[units.product], count)
            sizes = [("kw", prices.per_kw, reach), ("kwh", prices.per_kwh, likely_kwh(spec, reach))]
            if problem.case.scenario.plan.kva:
                sizes = [("kw", 0.0, reach), sizes[1], ("kva", prices.per_kw, reach_kva)]
            for name, price, scale in sizes:
                rating, spacing = getattr(battery, name), model.spacing * scale
                programme.pay(price, rating)
                custom = add_size_cost(programme, problem, model.response.outcome, k, name, rating, spacing)
                self.stake += abs(price) * scale + custom / model.spacing
            programme.pay(prices.charge, battery.charge_kw)
            programme.pay(prices.discharge, battery.discharge_kw)
            self.stake += reach * float(np.abs(np.broadcast_to(prices.discharge, problem.steps)).sum())

    def _add_tokens(self) -> None:
        token = _TOKEN * self.stake
        for spec, battery, reach in zip(
            self._model.specs, self.batteries, self._model.response.axes.reach, strict=False
        ):
            self._tokens += [token / reach * battery.kw, token / likely_kwh(spec, reach) * battery.kwh]
            self._tokens.append(token / reach / len(self._steps) * (battery.charge_kw + battery.discharge_kw))
        reaches = self._model.response.axes.reach[self._model.response.axes.of_batteries :]
        self._tokens += [
            token / reach / len(self._steps) * kw for kw, reach in zip(self.curtailed_kw, reaches, strict=True)
        ]
        for cost in self._tokens:
            self.programme.pay(1.0, cost)

    def tokens(self, solution: Solution) -> float:
        """The part of the objective that is no cost."""
        return sum(float(solution(cost).sum()) for cost in self._tokens)

    def peak_prices(self, solution: Solution) -> Floats:
        """By step, what a kW of import costs through the demand charges, from their multipliers."""
        prices = np.zeros(len(self._steps))
        for steps, rows in self._peak_rows:
            prices[steps] += solution.multipliers[rows]
        return prices

    def shadow_prices(self, solution: Solution) -> ShadowPrices:
        """The multipliers of the peaks, the export and the limits."""
        model, reach = self._model, self._model.response.axes.reach
        peak_prices, export_prices = self.peak_prices(solution), model.premium * (solution(self._import_kw) < 0)
        export_prices[self._export_rows[0]] = solution.multipliers[self._export_rows[1]]
        rows = Rows.joined([rows for rows, _ in self._limit_rows])
        multipliers = np.concatenate([solution.multipliers[place] for _, place in self._limit_rows])
        pressure = multipliers * (np.abs(rows.slope) @ reach)
        binding = pressure > _TOKEN * self.stake
        prices = prices_of_rows(model.problem, rows.only(binding), multipliers[binding])
        by_limits = np.bincount(rows.steps[binding], pressure[binding], len(self._steps))
        return prices._replace(
            import_kw=prices.import_kw + peak_prices - export_prices, pressure=by_limits + peak_prices * reach.sum()
        )

    def solve(self, stake: float, tolerance: float, cutoff: float = np.inf, reference: float = 0.0) -> Solution:
        """See `Programme.solve`. A choice of sites stops within a share of its distance from `reference`."""
        if choice := self._model.choice:
            return self.programme.solve_whole(stake, choice.branching._replace(reference=reference))
        solution = self.programme.solve(stake, tolerance, cutoff)
        return replace(solution, bound=solution.bound - self.overstated)
