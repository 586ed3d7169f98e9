"""What a plan that broke a limit with live controls teaches the next one.

A regulator rests anywhere in its band, and any change of schedule can change where. So at each step that is at risk,
the next plan assumes the worse edge of every band. Only the steps that decide a size get no more than they were seen
to need, because caution costs the most there, and they are few enough to settle one by one.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.response import Axes
from cosim.search.problem import BatterySpec, Finalist, Problem
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats
from cosim_adapters.results import FlowResult

_NEAR_RATING = 0.9
_FEW_STEPS = 20
_SPARING_LESSONS = 4
"""After these, no step is spared."""


class Caution:
    """The margins on limits and the caps on power that the next plan is to keep."""

    def __init__(self, problem: Problem, specs: Sequence[BatterySpec], found: Finalist) -> None:
        """Limits that are beyond the reach of `found`, even with smooth taps, are left as they are."""
        self._problem, self._axes, self._lessons = problem, Axes(problem, specs), 0
        self._edges = np.zeros(problem.steps)
        """By step, how far to go towards the top (1) or the bottom (−1) of the bands."""
        self._margins, self._caps_kw = np.zeros((len(problem.limits), problem.steps)), np.full(problem.steps, np.inf)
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

    def learn(self, plan: Plans, flow: FlowResult) -> None:
        """Tighten them where this plan's live power flow broke a limit."""
        live, self._lessons = self._excess(flow)[:, 0], self._lessons + 1
        broken, before = self.broken(flow), self._edges.copy()
        power = np.hypot(plan.p_kw[0], plan.q_kvar[0]).max(axis=0, initial=0.0)
        spared = (power > _NEAR_RATING * power.max()) | (broken.sum() <= _FEW_STEPS and self._lessons == 1)
        spared &= self._lessons <= _SPARING_LESSONS
        watched = np.where(spared, broken, broken.any(axis=1, keepdims=True))
        plain, top, bottom = (self._least_excess(plan, edge) for edge in (0.0, 1.0, -1.0))
        for sign, at_edge in ((1, top), (-1, bottom)):
            risky = watched & (at_edge > TOLERANCE) & (at_edge - plain > TOLERANCE) & (sign * self._edges >= 0)
            seen = (live - plain) / np.maximum(at_edge - plain, TOLERANCE) + 0.03 * self._lessons
            share = np.where(risky, np.where(spared, np.minimum(seen, 1), 1), 0).max(axis=0)
            self._edges = np.where(share > np.abs(self._edges), sign * share, self._edges)
        self._explain_otherwise(np.where(broken & (self._edges == before), live, 0.0), power)

    def _explain_otherwise(self, excess: Floats, power: Floats) -> None:
        """Where the feeder needs the plan, aim further inside the limit.

        Elsewhere the batteries are the cause, at this step or by the taps that they moved before, and must do less.
        """
        needs_plan = self._needed.any(axis=1, keepdims=True)
        self._margins += np.where(needs_plan & (excess > 0), excess * self._lessons + 10 * TOLERANCE, 0.0)
        for step in np.flatnonzero((~needs_plan & (excess > 0)).any(axis=0)):
            active = np.flatnonzero(power[: step + 1] > 0.01 * power.max())[-1:]
            self._caps_kw[active] = np.minimum(self._caps_kw, power / 2)[active]

    @contextmanager
    def problem(self, plan: Plans) -> Iterator[Problem]:
        """The smooth problem with all that was learnt.

        The edge of a band may itself lie beyond a limit. Such a step need only be no worse than without the plan,
        unless the plan is there to keep that limit and can.
        """
        leeway = np.maximum(self._least_excess(self._problem.idle(), self._edges), 0.0) * ~self._needed
        if (needs_plan := self._needed.any(axis=1, keepdims=True) & (leeway > 0)).any():
            most = np.diag(np.abs(self._axes.powers(plan)).max(axis=0))
            tried = np.vstack([most, -most[: self._axes.of_batteries]])[:, None].repeat(self._problem.steps, axis=1)
            curtailed = tried[..., self._axes.of_batteries :]
            np.minimum(curtailed, self._axes.curtailment.available_kw.T, out=curtailed)
            leeway[needs_plan & (self._least_excess(self._axes.plans(plan, tried), self._edges) < 0)] = 0
        pairs = zip(self._problem.limits, leeway - self._margins, strict=True)
        limits = self._problem.limits.changed(limit.moved(by) for limit, by in pairs)
        with self._problem.smoothed(self._edges, limits=limits, power_caps_kw=self._caps_kw) as smooth:
            yield smooth
