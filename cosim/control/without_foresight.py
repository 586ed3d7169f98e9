"""Schedule batteries of given sizes with the controller of `receding`, which cannot see the future.

A real controller learns how the feeder answers its power by measuring. Here the power flow gives that answer for all
steps at once, which is far quicker, and the controller is shown each step only when it has come.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from cosim.assessment.limits.checks import TOLERANCE
from cosim.control.receding import DAYS_LEARNT, Calendar, Signals, Store, control
from cosim.problem.problem import Problem
from cosim.scenario.timeline import Period
from cosim.storage.design import Design
from cosim_adapters.arrays import Bools, Floats

_POWERS = np.linspace(-1, 1, 7)
"""At which the feeder is sampled, as shares of the rating."""
_FAR = 50.0
"""In ratings: a limit further off than this is out of sight."""
_VOLTAGE_MARGIN = 1e-5
_PASSES = 3


def repeats_daily(problem: Problem) -> bool:
    """Whether the run is no longer than a day, so that its past can only be itself."""
    timeline = problem.case.timeline
    return len(timeline.single_year) <= timeline.steps_per_day


def schedule_as_measured(problem: Problem, design: Design, every_year: bool) -> Design:
    """The design with other active powers. Each battery in turn sees what those before it do.

    It starts from the design's charge, and with no past. With `every_year`, the run is taken to follow on itself: a
    long one has its last weeks as its past, and a short one starts from the charge that it ends with, since a
    difference would count many times in a year.
    """
    at_rest = (replace(battery, p_kw=np.zeros(design.steps)) for battery in design.batteries)
    design = Design(design.steps, tuple(at_rest))
    for number, battery in enumerate(design.batteries):
        kw = min(battery.kw, battery.kva)
        signals = _signals(problem.smoothed(), design, number, kw)
        p_kw = np.zeros(design.steps)
        start_kwh = battery.start_kwh.copy()
        for period in problem.case.timeline.periods:
            p_kw[period.steps], start_kwh[period.steps] = _run_period(
                problem, design, number, signals, period, every_year
            )
        q_kvar = _within_circle(battery.q_kvar, p_kw, battery.kva)
        design = design.with_battery(number, replace(battery, p_kw=p_kw, q_kvar=q_kvar, start_kwh=start_kwh))
    return design


def _run_period(
    problem: Problem, design: Design, number: int, signals: Signals, period: Period, every_year: bool
) -> tuple[Floats, Floats]:
    """One battery's power, and its energy at the start of each step."""
    battery = design.batteries[number]
    cells = battery.cells
    bottom_kwh = cells.soc_min * battery.kwh
    store = Store(
        kw=float(min(battery.kw, battery.kva)),
        window_kwh=cells.window * battery.kwh * period.capacity,
        bottom_kwh=float(bottom_kwh),
        balance=cells.balance,
    )
    training_steps = (DAYS_LEARNT + 2) * problem.case.timeline.steps_per_day
    is_short = len(period) <= training_steps
    if repeats_daily(problem):
        history_steps = len(period)  # yesterday was the same day
    elif every_year and not is_short:
        history_steps = training_steps  # the end of the year stands for the weeks before it
    else:
        history_steps = 0
    calendar = _calendar(problem, design, number, period.steps, history_steps)
    steps = np.r_[period.stop - history_steps : period.stop, period.steps]
    seen = Signals._make(signal[steps] for signal in signals)
    load_kw = seen.import_kw[:, len(_POWERS) // 2].copy()
    has_free_start = every_year and is_short and problem.case.scenario.plan.soc_initial is None
    stored_kwh = battery.start_kwh[period.start]
    start_kwh = np.empty(len(period))
    for _ in range(_PASSES if has_free_start else 1):
        p_kw = control(store, seen, calendar, load_kw, history_steps, stored_kwh - bottom_kwh)
        for step in range(len(period)):
            start_kwh[step] = stored_kwh
            stored_kwh = cells.end_kwh(stored_kwh, p_kw[step])
    return p_kw, start_kwh


def _within_circle(q_kvar: Floats, p_kw: Floats, kva: float) -> Floats:
    spare = np.sqrt(np.maximum(kva**2 - p_kw**2, 0))
    return np.clip(q_kvar, -spare, spare)


def _signals(problem: Problem, design: Design, k: int, kw: float) -> Signals:
    objective, powers, tried = problem.objective, kw * _POWERS, problem.batch(design, len(_POWERS))
    tried.p_kw[:, k] = powers[:, None]
    tried.q_kvar[:, k] = _within_circle(tried.q_kvar[:, k], tried.p_kw[:, k], design.batteries[k].kva)
    margins = np.array([_VOLTAGE_MARGIN * limit.is_voltage - TOLERANCE / 2 for limit in problem.limits])
    by_step, parts = objective.by_step(problem.without_batteries.flow), []
    with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
        for flow in (outcome.flow for outcome in problem.outcomes(tried)):
            excess = problem.limits.excess(flow) + margins[:, None, None]
            parts.append(
                np.where(flow.converged, [by_step(flow), flow.import_kw, 0 * flow.import_kw - 1, *excess], np.nan)
            )
    cost, imported, *excess = np.concatenate(parts, axis=1)
    premium, prices = (
        np.broadcast_to(objective.export_premium, problem.steps),
        objective.prices(design.batteries[k].cells),
    )
    cost = cost - premium * np.maximum(-imported, 0)
    cost += np.maximum(powers, 0)[:, None] * prices.discharge - np.minimum(powers, 0)[:, None] * prices.charge
    ranges = np.array([_range(np.nan_to_num(values, nan=1.0), powers) for values in excess])
    least, most = ranges[:, 0].max(axis=0), ranges[:, 1].min(axis=0)
    cost, imported = (np.ascontiguousarray(np.where(np.isnan(x), np.nanmax(x, axis=0), x).T) for x in (cost, imported))
    return Signals(cost, imported, premium.astype(float), least, most)


def _range(excess: Floats, powers: Floats) -> tuple[Floats, Floats]:
    """By step, the powers between which a limit holds, from its `excess` [power, step]. The end pieces go on straight.

    Where it holds at none of them, the range starts at the power that comes closest.
    """
    far, steps, holds = _FAR * powers[-1], np.arange(excess.shape[1]), excess <= 0

    def lowest(excess: Floats, holds: Bools) -> Floats:
        piece = np.maximum(holds.argmax(axis=0), 1)
        fall = (excess[piece - 1, steps] - excess[piece, steps]) / (powers[1] - powers[0])
        crossing = powers[piece - 1] + excess[piece - 1, steps] / np.maximum(fall, 1e-30)
        movable = excess[0] - excess.min(axis=0) > TOLERANCE
        return np.clip(
            np.where(holds.any(axis=0), crossing, np.where(movable, powers[excess.argmin(axis=0)], -far)), -far, far
        )

    return lowest(excess, holds), -lowest(excess[::-1], holds[::-1])


def _calendar(problem: Problem, design: Design, k: int, steps: slice, past: int) -> Calendar:
    case, timeline, length = problem.case, problem.case.timeline, steps.stop - steps.start
    day = min(timeline.steps_per_day, length)

    def extended(values: NDArray[Any]) -> NDArray[Any]:
        """With the run's `past` before it, and its first day once more after it."""
        part = values[..., steps]
        return np.concatenate([part[..., length - past :], part, part[..., :day]], axis=-1)

    charges = [
        c for c in problem.objective.demand_charges if any(steps.start <= s[0] < steps.stop for s in c.steps if len(s))
    ]
    period, count = np.full((len(charges), len(timeline)), -1), 0
    for row, charge in zip(period, charges, strict=True):
        for billed in charge.steps:
            row[billed], count = count, count + 1
    by_clock = not any(isinstance(price, str) for price in case.scenario.prices())
    energy = sum(cost.weight for cost in case.scenario.costs.values() if cost.kind == "energy")
    price = by_clock * energy * problem.objective.years * timeline.tariff_hours * case.price(None)
    reserve = np.zeros(len(timeline))
    if problem.reserve:  # the most that this time of day ever needs, shared out by capacity
        of_day = np.arange(length) % day
        most = np.zeros(day)
        np.maximum.at(most, of_day, (problem.reserve.kwh - problem.installed.deliverable_kwh)[steps])
        cells = design.batteries[k].cells
        needed = most[of_day] * design.batteries[k].kwh / design.kwh.sum() / cells.discharge_efficiency
        reserve[steps] = np.minimum(needed, cells.window * design.batteries[k].kwh * timeline.capacity[steps])
    return Calendar(
        day,
        timeline.step_hours,
        extended(np.asarray(timeline.times.dayofweek >= 5, np.int64)),
        extended(price),
        extended(reserve),
        extended(period)
        if past == length
        else np.pad(extended(period)[:, :-day], ((0, 0), (0, day)), constant_values=-1),
        np.concatenate([np.zeros(0), *(np.maximum(charge.per_kw, 0) for charge in charges)]),
        np.ascontiguousarray(block_diag(np.zeros((0, 0)), *(charge.ratchet for charge in charges))),
        np.concatenate([np.zeros(0), *(charge.reached_kw for charge in charges)]),
    )
