"""A pass forward in time under live controls, which changes each step's powers as little as keeps the limits.

Where it has had to leave a battery's schedule, it steers back to the planned charge. If the batteries are too small
for that, it tries larger ones.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.model.axes import Axes
from cosim.problem.assets.asset import PowerKind
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.results import SizingResult, best_of
from cosim.scenario.timeline import Timeline
from cosim.storage.design import Design, SitedBattery
from cosim_adapters.arrays import Floats

_log = logging.getLogger(__name__)
_GROWTHS = (1.0, 1.15, 1.35, 1.7, 2.3)
"""Of the batteries' sizes, in turn."""
_CHANGES = np.array([0.005, 0.01, 0.02, 0.035, 0.05, 0.08, 0.12, 0.17, 0.24, 0.33, 0.45, 0.6, 0.8, 1.0, 1.4, 2.0])
"""Of each power's rating: what is tried in either direction. Taps make the effect uneven, so there is no bisection."""
_SAME_ENERGY = 1e-9
"""Of a battery's capacity."""
_WORTH_GROWING = 0.7
"""Larger batteries are tried while two growths leave less than this share of the violation."""


def mend(problem: Problem, assets: Sequence[BatteryAsset], broken: SizingResult) -> SizingResult:
    """The best design that passes make of one that breaks a limit with live taps."""
    met = [broken]
    sizes_before = np.zeros(0)
    for growth in _GROWTHS:
        pairs = zip(broken.batteries, assets, strict=True)
        design = broken.design.with_batteries(_grown(battery, asset, growth) for battery, asset in pairs)
        sizes = np.array([design.kw, design.kwh, design.kva])
        if np.array_equal(sizes, sizes_before):  # they have reached their bounds
            break
        sizes_before = sizes
        met.append(problem.judge(_Pass(problem, assets, design).run()))
        violation = met[-1].score.violation
        _log.info("A forward pass with %g times the size: %s", growth, met[-1].score)
        if not violation or (len(met) > 3 and violation > _WORTH_GROWING * met[-3].score.violation):
            break
    return best_of(*met)


def _grown(battery: SitedBattery, asset: BatteryAsset, growth: float) -> SitedBattery:
    """The same schedule in a larger battery, within its bounds. The further room is half above and half below."""
    if not battery.kwh or growth == 1:
        return battery
    asset = asset.at(battery.port.bus)
    kw_factor = min(growth, asset.kw[1] / battery.kw)
    kwh_factor = min(growth, asset.kwh[1] / battery.kwh)
    if asset.hours or asset.units:
        kw_factor = kwh_factor = min(kw_factor, kwh_factor)
    kw = kw_factor * battery.kw
    kwh = kwh_factor * battery.kwh
    if asset.units:
        nearest = asset.nearest_built(np.array([kw]), np.array([kwh]), np.array([battery.port.bus]))
        kw, kwh = (size.item() for size in nearest)
    kva = max(min(growth * battery.kva, asset.kva[1]), kw) if asset.kva else kw
    middle = (asset.cells.soc_min + asset.cells.soc_max) / 2 if asset.soc_start is None else asset.soc_start
    return replace(battery, kw=kw, kwh=kwh, kva=kva, start_kwh=battery.start_kwh + middle * (kwh - battery.kwh))


def _reachable_kwh(battery: SitedBattery, timeline: Timeline) -> Floats:
    """[side, step]: the energies at the end of each step from which its period can still end as planned."""
    cells = battery.cells
    planned_kwh = battery.end_kwh
    corridor = np.empty((2, len(timeline)))
    for period in timeline.periods:
        low = high = planned_kwh[period.stop - 1]
        for step in reversed(range(period.start, period.stop)):
            corridor[:, step] = min(low, planned_kwh[step]), max(high, planned_kwh[step])
            low = max(cells.start_kwh(low, -battery.kw), cells.soc_min * battery.kwh)
            high = min(cells.start_kwh(high, battery.kw), cells.soc_max * battery.kwh)
    return corridor


def trial_changes(design: Design, axes: Axes, most: Floats) -> Floats:
    """[change, axis]: none, and then ever larger ones along each axis and along the batteries' together.

    A battery's go up to its rating, and any other asset's to the `most` of its axis.
    """
    ratings = most.copy()
    for place, (number, power) in enumerate(axes.axes):
        if power.kind is PowerKind.ACTIVE:
            ratings[place] = design.batteries[number].kw
        elif power.kind is PowerKind.REACTIVE:
            ratings[place] = design.batteries[number].kva
    directions = np.vstack([np.diag(ratings), *(ratings * together for together in axes.joint_directions)])
    directions = np.unique(directions[directions.any(axis=1)], axis=0)
    changes = (np.vstack([directions, -directions]) * _CHANGES[:, None, None]).reshape(-1, len(axes))
    return np.vstack([np.zeros(len(axes)), changes])


def within_inverters(design: Design, axes: Axes, step: int, powers: Floats) -> Floats:
    """The nearest `powers` [candidate, axis] within the ratings, and within what PV has. Active power comes first."""
    powers = np.clip(powers, np.where(axes.of_batteries, -np.inf, 0.0), axes.ceilings[step])
    for place, (number, power) in enumerate(axes.axes):
        if power.kind is PowerKind.CURTAILED:
            continue
        battery = design.batteries[number]
        most: Floats | float = battery.kw
        if power.kind is PowerKind.REACTIVE:
            most = battery.spare(powers[:, axes.place(number, PowerKind.ACTIVE)])
        powers[:, place] = np.clip(powers[:, place], -most, most)
    return powers


class _Pass:
    """One pass over one design. A battery's active power is the axis of its own number."""

    def __init__(self, problem: Problem, assets: Sequence[BatteryAsset], design: Design) -> None:
        assert problem.evaluator.live_engine is not None
        self._problem = problem
        self._engine = problem.evaluator.live_engine
        self._design = design
        self._batteries = design.batteries
        self._axes = axes = Axes(problem, assets)
        self._powers = axes.powers(design)
        self._planned_kwh = np.array([battery.end_kwh for battery in design.batteries]).reshape(-1, design.steps)
        """[battery, step], at the end of each step."""
        self._corridors = [_reachable_kwh(battery, problem.case.timeline) for battery in design.batteries]
        self._changes = trial_changes(design, axes, axes.most)

    def run(self) -> Design:
        """Steps are taken one by one only from a broken one until taps and charge are as planned again."""
        problem = self._problem
        outcome = problem.outcome(self._design)
        planned_states = self._engine.reference(outcome.plans.injections).states
        is_beyond = problem.limits.excess(outcome.flow)[:, 0].max(axis=0) > TOLERANCE
        is_broken = ~outcome.flow.converged[0] | is_beyond
        start_kwh = self._design.start_kwh
        same_energy_kwh = _SAME_ENERGY * self._design.kwh
        state = None
        is_on_plan = True
        for step in range(problem.steps):
            if is_on_plan and not is_broken[step]:
                state = planned_states[step]
                continue
            self._powers[step], state = self._step(step, start_kwh[:, step], state)
            end_kwh = [
                battery.cells.end_kwh(start_kwh[number, step], self._powers[step, number])
                for number, battery in enumerate(self._batteries)
            ]
            off_plan_kwh = end_kwh - self._planned_kwh[:, step]
            start_kwh[:, step + 1 : step + 2] += off_plan_kwh[:, None]
            is_on_plan = (np.abs(off_plan_kwh) <= same_energy_kwh).all() and np.array_equal(state, planned_states[step])
        mended = self._axes.design(self._design, self._powers)
        pairs = zip(mended.batteries, start_kwh, strict=True)
        return mended.with_batteries(replace(battery, start_kwh=stored) for battery, stored in pairs)

    def _step(self, step: int, energy_kwh: Floats, state: Floats | None) -> tuple[Floats, Floats]:
        """The powers nearest to those wanted that keep the limits, or else come closest, and the state they leave."""
        wanted = self._powers[step].copy()
        for number, battery in enumerate(self._batteries):
            wanted[number] = battery.cells.power_kw(energy_kwh[number], self._planned_kwh[number, step])
        tried = self._possible(step, energy_kwh, wanted[None])
        violation, states = self._try(step, tried, state)
        if violation[0]:
            tried = np.unique(self._possible(step, energy_kwh, tried + self._changes), axis=0)
            violation, states = self._try(step, tried, state)
        best = np.lexsort((np.abs(tried - wanted).sum(axis=1), violation))[0]
        return tried[best], states[best]

    def _possible(self, step: int, energy_kwh: Floats, powers: Floats) -> Floats:
        """The nearest [candidate, axis] that the batteries and the PV can follow."""
        powers = powers.copy()
        for number, battery in enumerate(self._batteries):
            most_kw, least_kw = battery.cells.power_kw(energy_kwh[number], self._corridors[number][:, step])
            powers[:, number] = np.clip(powers[:, number], least_kw, most_kw)
        return within_inverters(self._design, self._axes, step, powers)

    def _try(self, step: int, powers: Floats, state: Floats | None) -> tuple[Floats, Floats]:
        """The violation of each of `powers` [candidate, axis] from the controls' `state`, and the state it leaves."""
        problem = self._problem
        steps = np.array([step])
        plans = self._axes.plans(self._design, powers[:, None], steps).beside(problem.evaluator.installed.at(steps))
        limits = problem.limits.at(steps)
        states = None if state is None else np.tile(state, (len(powers), 1))
        flow, states = self._engine.solve_step(step, plans.injections, states, limits.detail, limits.gauging)
        problem.evaluator.tally.power_flows += len(powers)
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            return limits.judge(flow)[0], states
