"""The margins that the next plan keeps, where one broke a limit or may do so with other taps.

A regulator rests anywhere in its band, and any change of load or schedule can change where. So at each step that is at
risk, the next plan assumes the worse edge of every band. That would cost most at the few steps that decide a size. They
get the worst place in the band that was seen, with the loads as given and a little off. A breach that the bands do not
explain narrows the limit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.effort import Effort
from cosim.planning.model.axes import Axes
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.results import SizingResult
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats
from cosim_adapters.results import FlowResult

_LOAD_FACTORS = (0.99, 0.995, 1.005, 1.01)
"""A plan that cures a voltage is tried with these too, since each leaves the taps elsewhere."""
_NEAR_RATING = 0.9
"""A step with this share of a plan's highest power decides its size."""
_RESERVE_PU = 2e-4
"""At a step with less than the whole margin, for the loads between those that were tried."""
_FURTHER_SHARE = 0.05
"""Of the way to a band's edge, beyond what was seen, for each round so far."""
_BEYOND = 10 * TOLERANCE
"""A limit is narrowed by this much more than it was broken."""
_TOP, _BOTTOM = 1.0, -1.0
"""Of the bands."""


class Margins:
    """What has been learnt from the plans so far."""

    def __init__(self, problem: Problem, assets: Sequence[BatteryAsset], promised: SizingResult) -> None:
        """Limits that are beyond the reach of the `promised` design, even with smooth taps, are left as they are."""
        self._problem = problem
        self._axes = Axes(problem, assets)
        self._rounds = 0
        self._has_taps = bool(problem.evaluator.live_engine and problem.case.network.controls.regulators)
        self._edges = np.zeros(problem.steps)
        """By step, how far to go towards the top or the bottom of the bands."""
        self._narrowing = np.zeros((len(problem.limits), problem.steps))
        self._needed: Bools = self._excess(problem.without_batteries.flow)[:, 0] > TOLERANCE
        """[limit, step]: where the feeder breaks it without the plan."""
        self._reachable = np.ones((len(problem.limits), 1), bool)
        if promised.score.violation:
            smooth_excess = self._least_excess(problem.batch(promised.design), 0.0)
            self._reachable = smooth_excess.max(axis=1, keepdims=True) <= TOLERANCE
        is_voltage = np.array([limit.is_voltage for limit in problem.limits], bool)
        self._cures_voltage = (problem.limits.is_goal & is_voltage & self._has_taps)[:, None] & self._reachable

    def breaches(self, design: Design, flow: FlowResult) -> Floats:
        """[limit, step]: the excess over limits within reach, in a design's live `flow` or with the loads a bit off."""
        excess = self._excess(flow)[:, 0]
        if self._cures_voltage.any():
            for factor in _LOAD_FACTORS:
                with_other_loads = self._excess(self._with_loads(design, factor))[:, 0]
                excess = np.where(self._cures_voltage, np.maximum(excess, with_other_loads), excess)
            has_part_of_margin = (self._edges != 0) & (np.abs(self._edges) < 1)
            excess[self._cures_voltage & has_part_of_margin] += _RESERVE_PU
        return np.where(self._reachable, excess, -np.inf)

    def learn(self, design: Design, breaches: Floats) -> None:
        """Add margin where a design had these `breaches`, and wherever else those limits are at risk."""
        self._rounds += 1
        edges_before = self._edges
        if self._has_taps:
            self._edges = self._wider_edges(design, breaches)
        unexplained = (breaches > TOLERANCE) & (self._edges == edges_before)
        self._narrowing[unexplained] += self._rounds * breaches[unexplained] + _BEYOND

    def problem(self, design: Design) -> SmoothProblem:
        """The problem with these margins, for sizing a design anew.

        The edge of a band may itself lie beyond a limit. Such a step need only be no worse than without the plan,
        unless the plan is there to keep that limit and can.
        """
        problem = self._problem
        without_plan = self._least_excess(problem.batch(problem.idle()), self._edges)
        leeway = np.where(self._needed, 0.0, np.maximum(without_plan, 0.0))
        needs_plan = self._needed.any(axis=1, keepdims=True) & (leeway > 0)
        if needs_plan.any():
            can_keep = self._least_excess(self._at_full_power(design), self._edges) < 0
            leeway[needs_plan & can_keep] = 0
        moved = (limit.moved(by) for limit, by in zip(problem.limits, leeway - self._narrowing, strict=True))
        return problem.with_margins(self._edges, problem.limits.changed(moved))

    def _wider_edges(self, design: Design, breaches: Floats) -> Floats:
        power_kva = np.hypot(design.p_kw, design.q_kvar).max(axis=0, initial=0.0)
        is_last_round = self._rounds == Effort.of(self._problem).margin_rounds
        is_spared = (power_kva > _NEAR_RATING * power_kva.max()) & (not is_last_round)
        is_broken = (breaches > TOLERANCE).any(axis=1, keepdims=True)
        plans = self._problem.batch(design)
        plain = self._least_excess(plans, 0.0)
        edges = self._edges
        for side in (_TOP, _BOTTOM):
            at_edge = self._least_excess(plans, side)
            at_risk = is_broken & (at_edge > np.maximum(plain, 0) + TOLERANCE)
            seen = (breaches - plain) / np.maximum(at_edge - plain, TOLERANCE) + _FURTHER_SHARE * self._rounds
            share = np.where(at_risk, np.where(is_spared, np.clip(seen, 0, 1), 1.0), 0.0).max(axis=0)
            edges = np.where((share > np.abs(self._edges)) & (side * edges >= 0), side * share, edges)
        return edges

    def _with_loads(self, design: Design, factor: float) -> FlowResult:
        problem = self._problem
        demand = problem.case.demand
        factors = np.ones((len(demand.p), 1))
        factors[demand.load_rows[[load.kw > 0 for load in problem.case.network.loads]]] = factor
        return problem.evaluator.solve_at(
            steps=np.arange(problem.steps),
            plans=problem.with_installed(design),
            detail=problem.limits.detail,
            gauging=problem.limits.gauging,
            demand=replace(demand, p=factors * demand.p, q=factors * demand.q),
        )

    def _excess(self, flow: FlowResult) -> Floats:
        """[limit, candidate, step]. A flow without a solution is far beyond every limit."""
        return np.where(flow.converged, self._problem.limits.excess(flow), 1.0)

    def _least_excess(self, plans: Plans, edges: Floats | float) -> Floats:
        """[limit, step] over the candidates, with smooth taps at these `edges`."""
        smooth = self._problem.with_margins(edges, self._problem.limits)
        return np.min([self._excess(part.flow).min(axis=1) for part in smooth.outcomes(plans)], axis=0)

    def _at_full_power(self, design: Design) -> Plans:
        """A candidate for each of the design's powers, at its largest in each direction that it has."""
        axes = self._axes
        most = np.diag(np.abs(axes.powers(design)).max(axis=0))
        powers = np.vstack([most, -most[axes.of_batteries]])[:, None].repeat(design.steps, axis=1)
        return axes.plans(design, np.minimum(powers, axes.ceilings))
