"""The margins that the next plan keeps, where one broke a limit or may do so with other taps.

A regulator rests anywhere in its band, and any change of load or schedule can change where. So at each step that is at
risk, the next plan assumes the worse edge of every band. A breach that the bands do not explain narrows the limit.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.model.response import Axes
from cosim.search.problem import Finalist, Problem
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats
from cosim_adapters.results import FlowResult

_BEYOND = 10 * TOLERANCE
"""A limit is narrowed by this much more than it was broken."""


class Margins:
    """What has been learnt from the plans so far."""

    def __init__(self, problem: Problem, specs: Sequence[BatterySpec], found: Finalist) -> None:
        """Limits that are beyond the reach of `found`, even with smooth taps, are left as they are."""
        self._problem, self._axes, self._lessons = problem, Axes(problem, specs), 0
        self._edges = np.zeros(problem.steps)
        """By step, whether to assume the top (1) or the bottom (−1) of the bands."""
        self._narrowing = np.zeros((len(problem.limits), problem.steps))
        self._needed: Bools = self._excess(problem.without_batteries.flow)[:, 0] > TOLERANCE
        """[limit, step]: where the feeder breaks it without the plan."""
        self._reachable = np.ones((len(problem.limits), 1), bool)
        if found.score.violation:
            self._reachable = self._least_excess(found.plan, 0.0).max(axis=1, keepdims=True) <= TOLERANCE

    def broken(self, flow: FlowResult) -> Bools:
        """[limit, step], of those within reach."""
        return self._reachable & (self._excess(flow)[:, 0] > TOLERANCE)

    def _excess(self, flow: FlowResult) -> Floats:
        """[limit, candidate, step]."""
        return np.where(flow.converged, self._problem.limits.excess(flow), 1.0)

    def _least_excess(self, plans: Plans, edges: Floats | float) -> Floats:
        """[limit, step], over the candidates."""
        with self._problem.smoothed(edges) as smooth:
            return np.min([self._excess(part.flow).min(axis=1) for part in smooth.outcomes(plans)], axis=0)

    def learn(self, plan: Plans, flow: FlowResult) -> bool:
        """Add margin for a plan with this live power flow. Returns whether any was needed.

        A plan that cures a voltage is at that limit by design. It gets its margin even if the taps happen to keep it.
        """
        limits, broken, before = self._problem.limits, self.broken(flow), self._edges.copy()
        cures_voltage = limits.is_goal & np.array([limit.is_voltage for limit in limits], bool)
        watched = broken.any(axis=1, keepdims=True) | (cures_voltage[:, None] & self._reachable)
        if self._problem.case.network.controls.regulators and watched.any():
            plain = self._least_excess(plan, 0.0)
            for sign in (1.0, -1.0):
                at_edge = self._least_excess(plan, sign)
                at_risk = watched & (at_edge > TOLERANCE) & (at_edge - plain > TOLERANCE)
                self._edges[at_risk.any(axis=0) & (self._edges == 0)] = sign
        self._lessons += 1
        unexplained = broken & (self._edges == before)
        self._narrowing[unexplained] += self._lessons * self._excess(flow)[:, 0][unexplained] + _BEYOND
        return bool(broken.any() or (self._edges != before).any())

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
