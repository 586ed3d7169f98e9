"""The controller that can be installed: every set-point follows from its own step and the earlier ones.

Limits come first, and then the bill. Each asset decides in turn, and sees what those before it do:

1. Vars, as far as a limit needs them.
2. Each battery's active power, from the far end of the feeder to the source. The guard gives it a range and a reserve,
   and the economic controller picks within them.
3. Vars again, with what the inverter has left: for the limits, and then for the cost.
4. Curtailment, for what is still beyond a limit, or where it saves.
5. Where taps move, a reflex under live ones.

A run of one day is taken to repeat, so that it is its own past. Any other starts with no past.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.control.economic.billing import calendar_of
from cosim.control.economic.receding import Signals, control
from cosim.control.guard.bounds import AtRest, Means, bounds_of
from cosim.control.guard.probing import Probed, Prober, on_curve
from cosim.control.guard.ranges import Role
from cosim.control.guard.reflex import Reflex
from cosim.control.guard.reserve import Caution, Store, backup_to_keep, reserves
from cosim.control.guard.trading import widened
from cosim.control.guard.watchlist import CURRENT, levers
from cosim.control.settings import Settings
from cosim.planning.model.axes import Axes
from cosim.problem.assets.asset import PowerKind
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.assets.curtailment import CurtailablePv
from cosim.problem.problem import Problem
from cosim.runs.journal import Series
from cosim.scenario.timeline import Period, Timeline
from cosim.storage.design import Design, SitedBattery
from cosim_adapters.arrays import Floats
from cosim_adapters.sensitivity import distances

_SAME_COST = 1e-9
"""Of a step's cost."""
_PASSES = 3
"""Over a day that repeats, each from the charge that the one before ended with."""
_POINTS = np.linspace(0, 1, 9)
"""Across a range of vars or of curtailment, at which the cost is compared."""


def repeats_daily(timeline: Timeline) -> bool:
    """Whether a run is no longer than a day, so that its past can only be itself."""
    return len(timeline.single_year) <= timeline.steps_per_day


class Needs(NamedTuple):
    """By battery, the least with which it keeps the goals if it does nothing else."""

    kw: Series
    kwh: Series
    kva: Series


class MeasuredControl:
    """Runs any design on one problem, whose own limits play no part: they are made from the whole run."""

    def __init__(self, problem: Problem, reactive: bool, settings: Settings | None = None) -> None:
        """`reactive` says whether the batteries give vars too."""
        self.reactive = reactive
        self.repeats_daily = repeats_daily(problem.case.timeline)
        self.settings = settings or Settings()
        if self.repeats_daily:
            self.settings = self.settings._replace(later_days=0.0, stress=0.0, caution=0.0)
        self.idle = problem.idle()
        """No batteries, and no curtailment."""
        for asset in problem.other_assets:
            if isinstance(asset, CurtailablePv):
                self.idle = asset.with_schedule(self.idle, np.zeros(problem.steps))
        self.problem = _with_taps_of(problem, self.idle)
        self.at_rest = AtRest.of(self.problem, self.idle)

    def operate(self, design: Design, settles: bool = False) -> Design:
        """A design with the controller's schedules in place of its own. Each battery starts with its first charge.

        If it `settles`, a day that repeats starts instead with the charge that it ends with.
        """
        return _Run(self, design).operate(settles)

    def needs(self, design: Design) -> Needs:
        """What the goals ask of a design's batteries, whose sizes only say how they share them."""
        return _Run(self, design).needs()


class _Run:
    """One design under the controller."""

    def __init__(self, controller: MeasuredControl, design: Design) -> None:
        self._controller = controller
        self._problem = problem = controller.problem
        self._design = design
        self._axes = Axes(problem, [_as_asset(battery, controller.reactive) for battery in design.batteries])
        watchlist = controller.at_rest.watchlist
        network = problem.case.network
        self._order = np.argsort(-distances(network, design.ports), kind="stable").tolist()

        # [axis, entry]: the excess that each power can remove, and for active power that its energy can.
        self._relief, self._relief_hours = np.zeros((2, len(self._axes), len(watchlist.gauge)))
        for number, (battery, lever) in enumerate(
            zip(design.batteries, levers(watchlist, network, list(design.ports)), strict=True)
        ):
            active = self._axes.place(number, PowerKind.ACTIVE)
            if battery.has_cells:
                self._relief[active] = lever.real * min(battery.kw, battery.kva)
                self._relief_hours[active] = lever.real * battery.cells.window * battery.kwh
            if controller.reactive:
                self._relief[self._axes.place(number, PowerKind.REACTIVE)] = lever.imag * battery.kva
        for number, asset in enumerate(problem.other_assets, len(design.batteries)):
            if isinstance(asset, CurtailablePv):
                plants = [network.loads[network.inverters[plant].load] for plant in asset.plants]
                lever = levers(watchlist, network, [plant.port for plant in plants]).real
                self._relief[self._axes.place(number, PowerKind.CURTAILED)] = [-plant.kw for plant in plants] @ lever
        is_active = self._axes.of_kind(PowerKind.ACTIVE)
        means = Means(
            lasting=self._relief[~is_active].sum(axis=0),
            stored=self._relief[is_active].sum(axis=0),
            stored_hours=self._relief_hours.sum(axis=0),
        )
        self._bounds = bounds_of(controller.at_rest, problem.case.timeline, means, controller.repeats_daily)
        self._prober = Prober(problem.smoothed(), design, self._axes, watchlist, self._bounds)
        self._powers = self._prober.powers

    def operate(self, settles: bool) -> Design:
        self._set_vars_aside()
        vars_alone = self._powers.copy()
        start_kwh = {}
        for number in self._order:
            self._powers[:, number], start_kwh[number] = self._active_power(number, settles)
            if self._controller.reactive:  # its active power may have taken the room of some vars
                axis = self._axes.place(number, PowerKind.REACTIVE)
                self._powers[:, axis] = np.clip(self._powers[:, axis], *self._span(axis))
        for axis in np.flatnonzero(~self._axes.of_kind(PowerKind.ACTIVE)).tolist():
            probed = self._prober.probe(axis, *self._span(axis), self._alone(axis))
            self._powers[:, axis] = self._cheapest(probed)
        design = self._axes.design(self._design, self._powers)
        design = design.with_batteries(
            replace(battery, start_kwh=start_kwh[number]) for number, battery in enumerate(design.batteries)
        )
        if self._problem.evaluator.live_engine is None:
            return design
        return Reflex(self._problem, design, self._axes, self._controller.at_rest.watchlist, self._bounds).run(
            vars_alone
        )

    def needs(self) -> Needs:
        self._set_vars_aside(ahead=False)
        needs = Needs(*np.zeros((3, len(self._design.batteries))))
        for number in self._order:
            battery = self._design.batteries[number]
            if battery.has_cells:
                probed = self._probe_battery(number)
                self._powers[:, number] = np.clip(0.0, probed.least, probed.most)
                needs.kw[number] = np.abs(self._powers[:, number]).max()
                needs.kwh[number] = _deepest_swing_kwh(battery, probed, needs.kw[number]) / battery.cells.window
            needs.kva[number] = np.hypot(self._powers[:, number], self._vars(number)).max()
        return needs

    def _vars(self, number: int) -> Floats:
        if not self._controller.reactive:
            return np.zeros(self._problem.steps)
        return self._powers[:, self._axes.place(number, PowerKind.REACTIVE)]

    def _span(self, axis: int) -> tuple[Floats, Floats]:
        """By step, the lowest and the highest power that an axis can have beside the others."""
        number, power = self._axes.axes[axis]
        if power.kind is PowerKind.CURTAILED:
            return np.zeros(self._problem.steps), self._axes.ceilings[:, axis]
        battery = self._design.batteries[number]
        taken = self._vars(number) if power.kind is PowerKind.ACTIVE else self._powers[:, number]
        most = np.minimum(battery.spare(taken), power.most_rating)
        return -most, most

    def _alone(self, axis: int) -> Role:
        """It leaves nothing to others."""
        nothing = np.zeros(self._relief.shape[1])
        return Role(self._relief[axis], left_share=nothing, most_left=nothing, by_vars=nothing)

    def _set_vars_aside(self, ahead: bool = True) -> None:
        """Before the active powers, so that no charge is spent on what vars can do."""
        if not self._controller.reactive or not self._controller.at_rest.watchlist.is_goal.any():
            return
        if ahead and not any(battery.has_cells for battery in self._design.batteries):
            return
        for number in self._order:
            battery = self._design.batteries[number]
            axis = self._axes.place(number, PowerKind.REACTIVE)
            free_kvar = float(battery.spare(battery.kw)) if battery.has_cells else battery.kva
            role = self._alone(axis)._replace(free_power=float(free_kvar), rating=float(battery.kva))
            probed = self._prober.probe(axis, *self._span(axis), role)
            q_kvar = np.clip(0.0, probed.least, probed.most)
            if ahead:
                # More than is needed, so that no charge is kept for what vars can do.
                further_kvar = np.sign(q_kvar) * np.maximum(np.abs(q_kvar), probed.useful_power)
                q_kvar = np.clip(further_kvar, probed.least, probed.most)
            self._powers[:, axis] = q_kvar

    def _probe_battery(self, number: int) -> Probed:
        """It shares each cure with the batteries after it by their energy, as far as their power allows."""
        later = self._order[self._order.index(number) + 1 :]
        later_hours = self._relief_hours[later].sum(axis=0)
        left_share = later_hours / np.maximum(later_hours + self._relief_hours[number], np.finfo(float).tiny)
        by_vars = np.zeros(len(left_share))
        if self._controller.reactive:
            is_current = self._controller.at_rest.watchlist.kind == CURRENT  # which is mostly active
            by_vars = np.where(is_current, 0.0, self._relief[self._axes.place(number, PowerKind.REACTIVE)])
        role = Role(self._relief[number], left_share, most_left=self._relief[later].sum(axis=0), by_vars=by_vars)
        return self._prober.probe(number, *self._span(number), role)

    def _active_power(self, number: int, settles: bool) -> tuple[Floats, Floats]:
        """One battery's power, and its energy at the start of each step."""
        problem = self._problem
        battery = self._design.batteries[number]
        p_kw = np.zeros(problem.steps)
        start_kwh = np.full(problem.steps, battery.start_kwh[0])
        if not battery.has_cells:
            return p_kw, start_kwh
        probed = self._probe_battery(number)
        if self._controller.reactive:
            probed = widened(self._prober, probed, battery, number, self._axes.place(number, PowerKind.REACTIVE))
        prices = problem.objective.prices(battery.cells)
        by_step = (problem.objective.export_premium, prices.charge, prices.discharge)
        premium, charge_price, discharge_price = (np.full(problem.steps, price, float) for price in by_step)
        signals = Signals(
            probed.cost, probed.metered_kw, premium, charge_price, discharge_price, probed.least, probed.most
        )
        energy_kwh = np.append(start_kwh, 0.0)
        for period in problem.case.timeline.periods:
            passes = _PASSES if settles and self._controller.repeats_daily and not period.start else 1
            in_period = self._in_period(number, probed, signals, period, energy_kwh[period.start], passes)
            p_kw[period.steps], energy_kwh[period.start : period.stop + 1] = in_period
        return p_kw, energy_kwh[:-1]

    def _in_period(
        self, number: int, probed: Probed, signals: Signals, period: Period, first_kwh: float, passes: int
    ) -> tuple[Floats, Floats]:
        """See `control`."""
        controller = self._controller
        battery = self._design.batteries[number]
        cells = battery.cells
        store = Store(
            kw=float(min(battery.kw, battery.kva)),
            empty_kwh=float(cells.soc_min * battery.kwh),
            full_kwh=float((cells.soc_min + cells.window * period.capacity) * battery.kwh),
            balance=cells.balance,
        )
        past_steps = len(period) if controller.repeats_daily else 0
        steps = np.r_[period.stop - past_steps : period.stop, period.steps]
        calendar = calendar_of(self._problem, period, past_steps)
        seen = Signals._make(signal[steps] for signal in signals)
        kept = reserves(
            store,
            duties=np.array([probed.least_for_goals, probed.most_for_goals])[:, steps],
            now=np.array([seen.least_kw, seen.most_kw]),
            useful_kw=np.minimum(battery.spare(self._vars(number)), store.kw)[steps],
            backup_kwh=np.minimum(store.empty_kwh + self._backup_kwh(battery, steps, calendar.day), store.full_kwh),
            day=calendar.day,
            hours=calendar.step_hours,
            caution=Caution(
                controller.settings.caution, fleet_kw=float(np.minimum(self._design.kw, self._design.kva).sum())
            ),
        )
        for _ in range(passes):
            p_kw, energy_kwh = control(store, seen, kept, calendar, controller.settings, past_steps, first_kwh)
            first_kwh = energy_kwh[-1]
        return p_kw, energy_kwh

    def _backup_kwh(self, battery: SitedBattery, steps: np.ndarray, day: int) -> Floats:
        """For some steps and a day beyond, its share by capacity of what `[plan.backup]` needs."""
        problem = self._problem
        backup = problem.case.scenario.plan.backup
        if problem.reserve is None or backup is None:
            return np.zeros(len(steps) + day)
        share = battery.kwh / self._design.kwh.sum() / battery.cells.discharge_efficiency
        needed_kwh = share * np.maximum(problem.reserve.kwh - problem.installed.deliverable_kwh, 0)[steps]
        if self._controller.repeats_daily:
            return np.concatenate([needed_kwh, needed_kwh[:day]])
        outage_steps = int(np.ceil(backup.hours / problem.case.timeline.step_hours))
        return backup_to_keep(needed_kwh, outage_steps, day, self._controller.settings.caution)

    def _cheapest(self, probed: Probed) -> Floats:
        """By step, the power within the range that costs least. Of equal ones, it takes that nearest to 0."""
        smallest = np.clip(0.0, probed.least, probed.most)
        _, slope, curvature = probed.cost.T
        vertex = np.divide(-slope, 2 * curvature, out=np.zeros(len(slope)), where=curvature > 0)
        across = probed.least + _POINTS[:, None] * (probed.most - probed.least)
        powers = np.vstack([smallest, np.clip(vertex, probed.least, probed.most), across])
        exported_kw = np.maximum(-on_curve(probed.metered_kw, powers), 0)
        costs = on_curve(probed.cost, powers) + self._problem.objective.export_premium * exported_kw
        costs[0] -= _SAME_COST * np.abs(costs[0])
        return powers[costs.argmin(axis=0), np.arange(len(slope))]


def _with_taps_of(problem: Problem, idle: Design) -> Problem:
    """The problem's own smooth taps follow a baseline whose curtailment may have been planned with foresight."""
    engine = problem.evaluator.live_engine
    if engine is None or idle.curtailed_kw is None:
        return problem
    reference = engine.reference(problem.with_installed(idle).injections)
    return replace(problem, evaluator=replace(problem.evaluator, known_reference=reference))


def _as_asset(battery: SitedBattery, reactive: bool) -> BatteryAsset:
    return BatteryAsset(
        cells=battery.cells,
        kw=(battery.kw, battery.kw),
        kwh=(battery.kwh, battery.kwh),
        kva=(battery.kva, battery.kva),
        reactive=reactive,
    )


def _deepest_swing_kwh(battery: SitedBattery, probed: Probed, kw: float) -> float:
    """The most that a battery of so many kW is ever drawn down if it is kept full, or filled if it is kept empty."""
    deepest_kwh = 0.0
    for p_kw, sign in ((np.maximum(probed.least, -kw), -1.0), (np.minimum(probed.most, kw), 1.0)):
        moved_kwh = np.append(0.0, np.cumsum(sign * battery.cells.end_kwh(0.0, p_kw)))
        deepest_kwh = max(deepest_kwh, float((moved_kwh - np.minimum.accumulate(moved_kwh)).max()))
    return deepest_kwh
