"""The constraints that tie the assets to the feeder. Each is a function that is named as in docs/models.md.

I(t, u) is the metered power at step t, as a plane in the open powers u.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.money.demand_charges import DemandCharge
from cosim.planning.effort import is_dear
from cosim.planning.model.battery import BatteryVariables
from cosim.planning.model.local_model import LocalModel
from cosim.planning.model.rows import Rows
from cosim.planning.qp.expressions import Affine, weighted_sum, where
from cosim.planning.qp.programme import Programme
from cosim.problem.assets.asset import PowerKind
from cosim.problem.problem import Problem
from cosim_adapters.arrays import Floats, Ints

_NEARLY = 1 - 1e-5
"""The method needs room within each constraint."""


class StepRows(NamedTuple):
    """Rows of the programme, one for each of some steps."""

    steps: Ints
    place: slice
    """Among the multipliers."""


class Signal(NamedTuple):
    """A figure at the meter, by step."""

    value: Affine
    idle: Floats
    """With all powers at 0."""
    swing: Floats
    """How far they can move it."""

    def averaged(self, charge: DemandCharge) -> "Signal":
        """Each step has the mean of its interval."""
        if charge.interval is None:
            return self
        _, starts, lengths = np.unique(charge.interval, return_index=True, return_counts=True)
        first, count = starts.repeat(lengths), lengths.repeat(lengths)
        within = np.arange(lengths.max())
        weights = (within < count[:, None]) / count[:, None]
        value = weighted_sum(weights, [self.value[first + np.minimum(place, count - 1)] for place in within])
        return Signal(value, charge.averaged(self.idle), charge.averaged(self.swing))


class Billed(NamedTuple):
    """A period's billed demand, with the range that it lies in."""

    kw: Affine
    low_kw: float
    high_kw: float


def export(programme: Programme, model: LocalModel, metered_kw: Affine, steps: Ints) -> tuple[Affine, StepRows]:
    """Add the export x at some steps. Returns it, and the rows that tie it to the meter.

    x(t) ≥ 0,   x(t) ≥ −I(t, u)
    """
    idle_kw = model.idle_metered_kw[steps]
    reach_kw = float(model.axes.reach.sum())
    span = 0.0, model.swing_kw[steps] - idle_kw
    export_kw = programme.variables(steps, span, reach_kw, guess=np.maximum(-idle_kw, 0) + reach_kw / 4)
    programme.at_most(0, export_kw)
    return export_kw, StepRows(steps, programme.at_most(-metered_kw[steps], export_kw))


def peaks(
    programme: Programme, model: LocalModel, metered: Signal, charge: DemandCharge
) -> tuple[dict[int, Billed], list[StepRows]]:
    """Add the peak D and the billed demand B of each billing period m. Returns B by period, and the rows under D.

    D(m) ≥ I(t, u) in m's window,   B(m) ≥ D(m),   B(m) ≥ ratchet × D(an earlier m)
    """
    metered_kw, idle_kw, swing_kw = metered.averaged(charge)
    lowest_kw = metered.idle - metered.swing
    highest_kw = metered.idle + metered.swing
    least_peaks_kw = charge.peaks_kw(lowest_kw[None])[0]
    reach_kw = float(model.axes.reach.sum())
    span = 0.0, max(float(highest_kw.max()), float(charge.reached_kw.max()))
    peak_kw: dict[int, Affine] = {}
    rows = []
    for period in np.flatnonzero(charge.is_billed @ charge.ratchet).tolist():
        reached_kw = charge.reached_kw[period]
        steps = charge.steps[period]
        unavoidable_kw = float(least_peaks_kw[period])
        steps = steps[idle_kw[steps] + swing_kw[steps] > unavoidable_kw]
        if charge.interval is not None:
            steps = steps[np.unique(charge.interval[steps], return_index=True)[1]]
        if not len(steps):
            peak_kw[period] = Affine.of(unavoidable_kw)
            continue
        guess = max(idle_kw[steps].max(), reached_kw) + reach_kw / 4
        peak_kw[period] = programme.variables(steps[-1] + 0.5, span, reach_kw, guess)
        programme.at_most(reached_kw, peak_kw[period])
        rows.append(StepRows(steps, programme.at_most(metered_kw[steps], peak_kw[period])))

    billed_kw = {}
    for period in np.flatnonzero(charge.is_billed).tolist():
        counted = np.flatnonzero(charge.ratchet[period]).tolist()
        if counted == [period]:
            billed_kw[period] = peak_kw[period]
            continue
        guess = max(idle_kw.max(), charge.reached_kw.max()) + reach_kw / 2
        billed_kw[period] = programme.variables(len(idle_kw), span, reach_kw, guess)
        for other in counted:
            programme.at_most(charge.ratchet[period, other] * peak_kw[other], billed_kw[period])
    low_kw, high_kw = charge.billed_kw(np.array([lowest_kw, highest_kw]))
    return {period: Billed(kw, low_kw[period], high_kw[period]) for period, kw in billed_kw.items()}, rows


def backup(programme: Programme, problem: Problem, batteries: Sequence[BatteryVariables]) -> None:
    """Keep the charge and the power of `[plan.backup]`, or as much of them as the largest batteries can.

    Σ η_discharge (E(t) − soc_min × C) ≥ the outage's kWh,   Σ P ≥ its kW
    """
    if problem.reserve is None or not batteries:
        return
    deliverable_kwh = total_kw = Affine.of(0.0)
    most_kwh = most_kw = 0.0
    for battery in batteries:
        asset = battery.asset
        cells = asset.cells
        deliverable_kwh += cells.discharge_efficiency * battery.operation.start_kwh
        total_kw += battery.ratings.kw
        kw = min(asset.kw[1], asset.most_kva)
        kwh = asset.kwh[1]
        if asset.hours:
            kw = min(kw, kwh / min(asset.hours))
            kwh = min(kwh, kw * max(asset.hours))
        if asset.soc_start is None:
            usable = cells.window * problem.case.timeline.capacity.min()
        else:
            usable = asset.soc_start - cells.soc_min
        most_kwh += cells.discharge_efficiency * usable * kwh
        most_kw += kw
    needed_kwh = problem.reserve.kwh - problem.installed.deliverable_kwh
    needed_kw = problem.reserve.kw.max() - problem.installed.kw.sum()
    programme.at_most(np.minimum(needed_kwh, _NEARLY * most_kwh), deliverable_kwh)
    programme.at_most(min(needed_kw, _NEARLY * most_kw), total_kw)


def limits(
    programme: Programme, model: LocalModel, powers: list[Affine], rows: Rows, allowed: Affine | Floats | float
) -> slice:
    """Each row holds, but for the excess that it is `allowed`. Returns their place among the multipliers.

    g(t, u) ≤ 0   for voltage, loading, import and export
    """
    excess = weighted_sum(rows.slope, [power[rows.steps] for power in powers]) + rows.offset
    # A step that already keeps the limit need not reach the margin, which it may be unable to. Where a second
    # replay would be dear, only a step that keeps it without the batteries is spared.
    excess_now = rows.offset if is_dear(model.problem) else rows.at(model.response.powers)
    room = np.where(excess_now <= TOLERANCE, -excess_now, np.inf)
    return programme.at_most(excess, allowed, margin=np.minimum(model.margins[rows.limits], room))


def when_called(model: LocalModel, batteries: Sequence[BatteryVariables], rows: Rows) -> Affine:
    """What each row's excess rises by, with the offers that are called for it.

    A choice among sites has no rows for calls. There, every row takes each battery's in the way that raises it.
    """
    rise = Affine.of(np.zeros(len(rows)))
    for number, battery in enumerate(batteries):
        if battery.offers:
            slope = rows.slope[:, model.axes.place(number, PowerKind.ACTIVE)]
            up, down = battery.offers.up_kw[rows.steps], battery.offers.down_kw[rows.steps]
            call = np.sign(slope) if model.choice else rows.call
            rise += where(call > 0, up, down) * (call * slope)
    return rise


def trust_region(programme: Programme, model: LocalModel, powers: list[Affine]) -> None:
    """|u − the centre's u| ≤ how far the samples are trusted"""
    response = model.response
    for power, centre, radius in zip(powers, response.powers.T, response.trusted.T, strict=True):
        steps = np.flatnonzero(np.isfinite(radius))
        if len(steps):
            programme.at_most((centre - radius)[steps], power[steps])
            programme.at_most(power[steps], (centre + radius)[steps])
