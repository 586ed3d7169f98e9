"""A pass forward in time under live controls, which changes each step's powers as little as keeps the limits.

Where it has had to leave a battery's schedule, it steers back to the planned charge. If the batteries are too small
for that, it tries larger ones.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.flow.batch import BatchEngine
from cosim.planning.model.response import Axes
from cosim.search.problem import Finalist, Problem, ranked
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

_log = logging.getLogger(__name__)
_GROWTHS = (1.0, 1.15, 1.35, 1.7, 2.3)
"""Of the batteries' sizes, in turn."""
_CHANGES = np.array([0.005, 0.01, 0.02, 0.035, 0.05, 0.08, 0.12, 0.17, 0.24, 0.33, 0.45, 0.6, 0.8, 1.0, 1.4, 2.0])
"""Of each power's rating: what is tried in either direction. Taps make the effect uneven, so there is no bisection."""
_SAME_ENERGY = 1e-9
"""Of a battery's capacity."""
_WORTH_GROWING = 0.7
"""Larger batteries are tried while each leaves less than this share of the violation, or the one before did."""


def mend(problem: Problem, specs: Sequence[BatterySpec], broken: Finalist) -> Finalist:
    """The best plan that passes make of one that breaks a limit."""
    engine, met, sizes = problem.live_engine, [broken], np.zeros(0)
    assert engine is not None
    for growth in _GROWTHS:
        plan = _grown(broken.plan, specs, growth)
        if np.array_equal(sizes, [plan.kw, plan.kwh, plan.kva]):
            break
        sizes = np.array([plan.kw, plan.kwh, plan.kva])
        met.append(problem.judge(_Pass(problem, engine, specs, plan).run()))
        _log.info("A forward pass with %g times the size: %s", growth, met[-1].score)
        if not met[-1].score.violation:
            break
        if len(met) > 3 and met[-1].score.violation > _WORTH_GROWING * met[-3].score.violation:
            break
    return ranked(met)[0]


def _grown(plan: Plans, specs: Sequence[BatterySpec], growth: float) -> Plans:
    """The same schedules in larger batteries, within their bounds. The further room is half above and half below."""
    grown = plan.take([0])
    for k, spec in enumerate(specs):
        spec, kwh = spec.at(plan.ports[plan.sites[0, k]].bus), plan.kwh[0, k]
        if not kwh or growth == 1:
            continue
        room = [spec.kw[1] / plan.kw[0, k], spec.kwh[1] / kwh]
        factors = np.minimum(growth, [min(room)] * 2 if spec.hours or spec.units else room)
        grown.kw[:, k], grown.kwh[:, k] = plan.kw[:, k] * factors[0], plan.kwh[:, k] * factors[1]
        if spec.units:
            grown.kw[:, k], grown.kwh[:, k] = spec.nearest_built(grown.kw[:, k], grown.kwh[:, k], np.array([""]))
        grown.kva[0, k] = max(min(growth * plan.kva[0, k], spec.kva[1]) if spec.kva else 0.0, grown.kw[0, k])
        middle = (spec.cells.soc_min + spec.cells.soc_max) / 2 if spec.soc_start is None else spec.soc_start
        grown.start_kwh[0, k] += middle * (grown.kwh[0, k] - kwh)
    return grown


class _Pass:
    def __init__(self, problem: Problem, engine: BatchEngine, specs: Sequence[BatterySpec], plan: Plans) -> None:
        self._problem, self._engine, self._plan, self._axes = problem, engine, plan, Axes(problem, specs)
        self._specs = specs
        self._powers = self._axes.powers(plan)
        self._planned_kwh = np.array(
            [spec.cells.end_kwh(plan.start_kwh[0, k], plan.p_kw[0, k]) for k, spec in enumerate(specs)]
        ).reshape(len(specs), problem.steps)
        """[battery, step], at the end of each step."""
        self._corridor = np.array([self._reachable_kwh(k) for k in range(len(specs))]).reshape(
            len(specs), 2, problem.steps
        )
        reactive = [spec.reactive for spec in specs]
        self._reactive = np.flatnonzero(reactive)
        ratings = np.concatenate([plan.kw[0], plan.kva[0, self._reactive], self._axes.most[self._axes.of_batteries :]])
        directions = np.vstack([np.diag(ratings), *(ratings * together for together in self._axes.joint_directions)])
        directions = np.unique(directions[directions.any(axis=1)], axis=0)
        self._changes = (np.vstack([directions, -directions]) * _CHANGES[:, None, None]).reshape(-1, len(ratings))

    def _reachable_kwh(self, k: int) -> Floats:
        """[side, step]: the energies at the end of each step from which its period can still end as planned."""
        cells, kw, kwh = self._specs[k].cells, self._plan.kw[0, k], self._plan.kwh[0, k]
        corridor, planned = np.empty((2, self._problem.steps)), self._planned_kwh[k]
        for period in self._problem.case.timeline.periods:
            low = high = planned[period.stop - 1]
            for step in range(period.stop - 1, period.start - 1, -1):
                corridor[:, step] = min(low, planned[step]), max(high, planned[step])
                low = max((low - kw * cells.stored_per_kw) / cells.retention, cells.soc_min * kwh)
                high = min((high + kw * cells.drawn_per_kw) / cells.retention, cells.soc_max * kwh)
        return corridor

    def run(self) -> Plans:
        """Steps are taken one by one only from a broken one until taps and charge are as planned again."""
        problem, plan = self._problem, self._plan
        states = self._engine.reference(plan.beside(problem.installed).injections).states
        flow = problem.outcome(plan).flow
        is_broken = ~flow.converged[0] | (problem.limits.excess(flow)[:, 0].max(axis=0) > TOLERANCE)
        start_kwh, state, on_plan = plan.start_kwh.copy(), None, True
        for step in range(problem.steps):
            if on_plan and not is_broken[step]:
                state = states[step]
                continue
            self._powers[step], state = self._step(step, start_kwh[0, :, step], state)
            ends = [s.cells.end_kwh(start_kwh[0, k, step], self._powers[step, k]) for k, s in enumerate(self._specs)]
            off_plan_kwh = ends - self._planned_kwh[:, step]
            start_kwh[0, :, step + 1 : step + 2] += off_plan_kwh[:, None]
            on_plan = (np.abs(off_plan_kwh) <= _SAME_ENERGY * plan.kwh[0]).all() and np.array_equal(state, states[step])
        return replace(self._axes.plans(plan, self._powers[None]), start_kwh=start_kwh)

    def _step(self, step: int, energy_kwh: Floats, state: Floats | None) -> tuple[Floats, Floats]:
        """The powers nearest to those wanted that keep the limits, or else come closest, and the state they leave."""
        wanted = self._powers[step].copy()
        for k, spec in enumerate(self._specs):
            wanted[k] = spec.cells.power_kw(energy_kwh[k], self._planned_kwh[k, step])
        tried = self._possible(step, energy_kwh, wanted[None])
        violation, after = self._try(step, tried, state)
        if violation[0]:
            tried = np.unique(self._possible(step, energy_kwh, tried + np.vstack([0 * wanted, self._changes])), axis=0)
            violation, after = self._try(step, tried, state)
        best = np.lexsort((np.abs(tried - wanted).sum(axis=1), violation))[0]
        return tried[best], after[best]

    def _possible(self, step: int, energy_kwh: Floats, powers: Floats) -> Floats:
        """The nearest [candidate, axis] that the batteries and the PV can follow."""
        powers, plan, axes = powers.copy(), self._plan, self._axes
        for k, spec in enumerate(self._specs):
            most, least = spec.cells.power_kw(energy_kwh[k], self._corridor[k, :, step])
            powers[:, k] = np.clip(np.clip(powers[:, k], least, most), -plan.kw[0, k], plan.kw[0, k])
        spare_kvar = np.sqrt(np.maximum(plan.kva[0, self._reactive] ** 2 - powers[:, self._reactive] ** 2, 0))
        kvar, curtailed = powers[:, axes.batteries : axes.of_batteries], powers[:, axes.of_batteries :]
        np.clip(kvar, -spare_kvar, spare_kvar, out=kvar)
        np.clip(curtailed, 0, axes.curtailment.available_kw[:, step], out=curtailed)
        return powers

    def _try(self, step: int, powers: Floats, state: Floats | None) -> tuple[Floats, Floats]:
        problem, steps = self._problem, np.array([step])
        plans = self._axes.plans(self._plan, powers[:, None], steps).beside(problem.installed.at(steps))
        limits, before = problem.limits.at(steps), None if state is None else np.tile(state, (len(powers), 1))
        flow, after = self._engine.solve_step(step, plans.injections, before, limits.detail, limits.gauging)
        problem.engine.power_flows += len(powers)
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            return limits.judge(flow)[0], after
