"""A pass forward in time under live taps, which mends a step that the smooth ones foretold wrongly.

It changes the step's powers as little as keeps the guard's bounds, and afterwards steers each battery back to the
charge that the economic controller counts on. It reads nothing of later steps.
"""

from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.control.guard.bounds import Bounds, slices
from cosim.control.guard.watchlist import Watchlist
from cosim.planning.model.axes import Axes
from cosim.planning.regulators.forward_pass import trial_changes, within_inverters
from cosim.problem.problem import Problem
from cosim.storage.design import Design
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.results import Detail, FlowResult

_SAME_ENERGY = 1e-9
"""Of a battery's capacity."""
_HARM_WEIGHT = 1e3
"""Going beyond a firm bound counts this many times as much as missing a goal."""
_WORTH_A_CHANGE = 0.8
"""Where no change keeps the bounds, one must leave less than this share of the violation."""
_TIE = 0.01
"""Of changes that are alike to this share, the first is taken. Else the engine's rounding would choose."""


class Reflex:
    """One pass over one design. A battery's active power is the axis of its own number."""

    def __init__(self, problem: Problem, design: Design, axes: Axes, watchlist: Watchlist, bounds: Bounds) -> None:
        assert problem.evaluator.live_engine is not None
        self._problem = problem
        self._engine = problem.evaluator.live_engine
        self._design = design
        self._axes = axes
        self._watchlist = watchlist
        self._bounds = bounds
        self._planned_kwh = np.array([battery.end_kwh for battery in design.batteries]).reshape(-1, design.steps)
        self._capacity = problem.case.timeline.capacity

    def run(self, vars_alone: Floats) -> Design:
        """Steps are taken one by one only from a broken one until taps and charge are as planned again.

        `vars_alone` [step, axis] is what the limits were given before any active power. It is always among the tries.
        """
        design = self._design
        powers = self._axes.powers(design)
        start_kwh = design.start_kwh
        planned_states, is_broken = self._as_planned()
        state = None
        is_on_plan = True
        for step in range(design.steps):
            if is_on_plan and not is_broken[step]:
                state = planned_states[step]
                continue
            powers[step], state = self._step(step, powers[step], vars_alone[step], start_kwh[:, step], state)
            end_kwh = [
                battery.cells.end_kwh(start_kwh[number, step], powers[step, number])
                for number, battery in enumerate(design.batteries)
            ]
            off_plan_kwh = end_kwh - self._planned_kwh[:, step]
            start_kwh[:, step + 1 : step + 2] += off_plan_kwh[:, None]
            has_its_charge = (np.abs(off_plan_kwh) <= _SAME_ENERGY * design.kwh).all()
            is_on_plan = has_its_charge and np.array_equal(state, planned_states[step])
        mended = self._axes.design(design, powers)
        pairs = zip(mended.batteries, start_kwh, strict=True)
        return mended.with_batteries(replace(battery, start_kwh=stored) for battery, stored in pairs)

    def _as_planned(self) -> tuple[Floats, Bools]:
        """By step, where the live controls come to rest, and whether a bound is broken then."""
        injections = self._problem.with_installed(self._design).injections
        reference = self._engine.reference(injections)
        held = self._engine.held_at(reference)
        violations = [
            self._violation(held.window(steps).solve(injections.at(steps), Detail.GAUGES), steps)[0]
            for steps in slices(np.arange(self._design.steps), self._watchlist)
        ]
        return reference.states, np.concatenate(violations) > 0

    def _violation(self, flow: FlowResult, steps: Ints) -> Floats:
        """[candidate, step]."""
        excesses = self._bounds.at(steps).excesses(self._watchlist, self._watchlist.excess(flow, steps))
        harm, shortfall = (np.where(excess > TOLERANCE / 2, excess, 0.0).sum(axis=2) for excess in excesses)
        return np.where(flow.converged, _HARM_WEIGHT * harm + shortfall, np.inf)

    def _step(
        self, step: int, planned: Floats, vars_alone: Floats, energy_kwh: Floats, state: Floats | None
    ) -> tuple[Floats, Floats]:
        """The powers nearest to those wanted that keep the bounds, and the state that they leave."""
        wanted = planned.copy()
        for number, battery in enumerate(self._design.batteries):
            wanted[number] = battery.cells.power_kw(energy_kwh[number], self._planned_kwh[number, step])
        wanted = self._possible(step, energy_kwh, wanted[None])
        (violation,), (state_after,) = self._try(step, wanted, state)
        if not violation:
            return wanted[0], state_after
        resting = np.where(self._axes.of_batteries, 0.0, wanted)
        changes = trial_changes(self._design, self._axes, most=self._axes.ceilings[step])
        tried = self._possible(step, energy_kwh, np.vstack([wanted + changes, planned, resting, vars_alone]))
        tried = tried[np.sort(np.unique(tried, axis=0, return_index=True)[1])]
        violations, states = self._try(step, tried, state)
        distances = np.abs(tried - wanted).sum(axis=1)
        distances[violations > violations.min() * (1 + _TIE)] = np.inf
        best = np.argmax(distances <= distances.min() * (1 + _TIE))
        if violations[best] > _WORTH_A_CHANGE * violation:
            return wanted[0], state_after
        return tried[best], states[best]

    def _possible(self, step: int, energy_kwh: Floats, powers: Floats) -> Floats:
        """The nearest [candidate, axis] that the batteries and the PV can follow."""
        powers = powers.copy()
        for number, battery in enumerate(self._design.batteries):
            cells = battery.cells
            window_kwh = battery.kwh * (cells.soc_min + np.array([0.0, cells.window * self._capacity[step]]))
            to_empty_kw, to_fill_kw = cells.power_kw(energy_kwh[number], window_kwh)
            powers[:, number] = np.clip(powers[:, number], min(to_fill_kw, 0.0), max(to_empty_kw, 0.0))
        return within_inverters(self._design, self._axes, step, powers)

    def _try(self, step: int, powers: Floats, state: Floats | None) -> tuple[Floats, Floats]:
        """The violation of each of `powers` [candidate, axis] from the controls' `state`, and the state it leaves."""
        steps = np.array([step])
        installed = self._problem.evaluator.installed.at(steps)
        plans = self._axes.plans(self._design, powers[:, None], steps).beside(installed)
        states = None if state is None else np.tile(state, (len(powers), 1))
        flow, states = self._engine.solve_step(step, plans.injections, states, Detail.GAUGES, None)
        return self._violation(flow, steps)[:, 0], states
