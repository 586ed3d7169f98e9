"""The margins that the next plan keeps, where one broke a limit or may do so with other taps.

A regulator rests anywhere in its band, and any change of load or schedule can change where. So at each step that is at
risk, the next plan assumes the worse edge of every band. That would cost most at the few steps that decide a size. They
get the worst place in the band that was seen, with the loads as given and a little off. A breach that the bands do not
explain narrows the limit.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.effort import Effort
from cosim.planning.model.response import Axes
from cosim.search.problem import Finalist, Problem
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats
from cosim_adapters.results import FlowResult

_LOAD_FACTORS = (0.99, 0.995, 1.005, 1.01)
"""A plan that cures a voltage is tried with these too, since each leaves the taps elsewhere."""
_NEAR_RATING = 0.9
_RESERVE_PU = 2e-4
"""At a step with less than the whole margin, for the loads between those that were tried."""
_FURTHER_SHARE = 0.05
"""Of the way to a band's edge, beyond what was seen, for each round so far."""
_BEYOND = 10 * TOLERANCE
"""A limit is narrowed by this much more than it was broken."""


class Margins:
    """What has been learnt from the plans so far."""

    def __init__(self, problem: Problem, specs: Sequence[BatterySpec], found: Finalist) -> None:
        """Limits that are beyond the reach of `found`, even with smooth taps, are left as they are."""
        self._problem, self._axes, self._lessons = problem, Axes(problem, specs), 0
        self._edges = np.zeros(problem.steps)
        """By step, how far to go towards the top (1) or the bottom (−1) of the bands."""
        self._narrowing = np.zeros((len(problem.limits), problem.steps))
        self._needed: Bools = self._excess(problem.without_batteries.flow)[:, 0] > TOLERANCE
        """[limit, step]: where the feeder breaks it without the plan."""
        self._reachable = np.ones((len(problem.limits), 1), bool)
        if found.score.violation:
            self._reachable = self._least_excess(found.plan, 0.0).max(axis=1, keepdims=True) <= TOLERANCE
        is_voltage = np.array([limit.is_voltage for limit in problem.limits], bool)
        has_taps = bool(problem.live_engine and problem.case.network.controls.regulators)
        self._cures_voltage = (problem.limits.is_goal & is_voltage & has_taps)[:, None] & self._reachable

    def breaches(self, plan: Plans, flow: FlowResult) -> Floats:
        """[limit, step]: the excess over limits within reach, in a plan's live `flow` or with the loads a bit off."""
        excess = self._excess(flow)[:, 0]
        for factor in _LOAD_FACTORS if self._cures_voltage.any() else ():
            off = self._excess(self._with_loads(plan, factor))[:, 0]
            excess = np.where(self._cures_voltage, np.maximum(excess, off), excess)
        excess += _RESERVE_PU * self._cures_voltage * ((self._edges != 0) & (np.abs(self._edges) < 1))
        return np.where(self._reachable, excess, -np.inf)

    def _with_loads(self, plan: Plans, factor: float) -> FlowResult:
        problem, demand = self._problem, self._problem.case.demand
        factors = np.ones((len(demand.p), 1))
        factors[demand.load_rows[[load.kw > 0 for load in problem.case.network.loads]]] = factor
        engine = problem.engine.window(
            np.arange(problem.steps), replace(demand, p=factors * demand.p, q=factors * demand.q)
        )
        flow = engine.solve(plan.beside(problem.installed).injections, problem.limits.detail, problem.limits.gauging)
        return problem.count(flow, 0, engine.power_flows)

    def _excess(self, flow: FlowResult) -> Floats:
        """[limit, candidate, step]."""
        return np.where(flow.converged, self._problem.limits.excess(flow), 1.0)

    def _least_excess(self, plans: Plans, edges: Floats | float) -> Floats:
        """[limit, step], over the candidates."""
        with self._problem.smoothed(edges) as smooth:
            return np.min([self._excess(part.flow).min(axis=1) for part in smooth.outcomes(plans)], axis=0)

    def learn(self, plan: Plans, breaches: Floats) -> None:
        """Add margin where a plan had these `breaches`, and wherever else those limits are at risk."""
        broken, before, self._lessons = breaches > TOLERANCE, self._edges.copy(), self._lessons + 1
        if self._problem.live_engine and self._problem.case.network.controls.regulators:
            power = np.hypot(plan.p_kw[0], plan.q_kvar[0]).max(axis=0, initial=0.0)
            is_last_round = self._lessons == Effort.of(self._problem).margin_rounds
            decides_size = (power > _NEAR_RATING * power.max()) & (not is_last_round)
            plain = self._least_excess(plan, 0.0)
            for sign in (1.0, -1.0):
                at_edge = self._least_excess(plan, sign)
                at_risk = broken.any(axis=1, keepdims=True) & (at_edge > np.maximum(plain, 0) + TOLERANCE)
                seen = (breaches - plain) / np.maximum(at_edge - plain, TOLERANCE) + _FURTHER_SHARE * self._lessons
                share = np.where(at_risk, np.where(decides_size, np.clip(seen, 0, 1), 1.0), 0.0).max(axis=0)
                self._edges = np.where((share > np.abs(before)) & (sign * self._edges >= 0), sign * share, self._edges)
        unexplained = broken & (self._edges == before)
        self._narrowing[unexplained] += self._lessons * breaches[unexplained] + _BEYOND

    @contextmanager
    def problem(self, plan: Plans) -> Iterator[Problem]:
        """The smooth problem with these margins.

        The edge of a band may itself lie beyond a limit. Such a step need only be no worse than without the plan,
        unless the plan is there to keep that limit and can.
        """
        leeway = np.maximum(self._least_excess(self._problem.idle(), self._edges), 0.0) * ~self._needed
        if (needs_plan := self._needed.any(axis=1, keepdims=True) & (leeway > 0)).any():
            leeway[needs_plan & (self._least_excess(self._at_full_power(plan), self._edges) < 0)] = 0
        pairs = zip(self._problem.limits, leeway - self._narrowing, strict=True)
        limits = self._problem.limits.changed(limit.moved(by) for limit, by in pairs)
        with self._problem.smoothed(self._edges, limits=limits) as smooth:
            yield smooth

    def _at_full_power(self, plan: Plans) -> Plans:
        """A candidate for each of the plan's powers, at its largest in either direction."""
        most = np.diag(np.abs(self._axes.powers(plan)).max(axis=0))
        powers = np.vstack([most, -most[: self._axes.of_batteries]])[:, None].repeat(self._problem.steps, axis=1)
        curtailed = powers[..., self._axes.of_batteries :]
        np.minimum(curtailed, self._axes.curtailment.available_kw.T, out=curtailed)
        return self._axes.plans(plan, powers)
