"""The steps of a run that a coincident-peak charge falls on."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cosim.scenario.billing_months import billing_months
from cosim.scenario.costs.bill import Coincident
from cosim.scenario.schema.calendar import Holidays
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError


def coincident_price(cost: Coincident, timeline: Timeline, series: Mapping[str, Floats], holidays: Holidays) -> Floats:
    """By step of a whole run, the price per kWh that the charge comes to."""
    months = billing_months(timeline)
    if cost.times:
        peaks = [_steps_from(pd.Timestamp(time), cost, timeline) for time in cost.times]
    else:
        peaks = _highest(cost, timeline, series[cost.system_load or ""], holidays)
    month_of_peak = np.array([months.of_step[steps[0]] for steps in peaks])
    per_kw = np.zeros(len(timeline))
    for steps, month in zip(peaks, month_of_peak, strict=True):
        monthly = cost.per_kw_month * months.times[month] / (month_of_peak == month).sum()
        per_kw[steps] += (cost.per_kw_year / len(peaks) + monthly) / len(steps)
    return per_kw / timeline.annual_hours


def _steps_from(time: pd.Timestamp, cost: Coincident, timeline: Timeline) -> Ints:
    times = timeline.times if time.tz and timeline.times.tz else timeline.times.tz_localize(None)
    start = time if times.tz else time.tz_localize(None)
    hours_after = np.asarray((times - start) / pd.Timedelta(hours=1), float)
    length_hours = (cost.interval_minutes or 0.0) / 60
    steps = np.flatnonzero((hours_after > -timeline.step_hours + 1e-9) & (hours_after < max(length_hours - 1e-9, 1e-9)))
    if not len(steps):
        raise InputError(
            f"times: {time.isoformat()} is on no step of the run, which is from {timeline.label(0)} to "
            f"{timeline.label(len(timeline) - 1)}. Give the peaks of the run's own year, and no time that a "
            "change of the clock skips."
        )
    return steps


def _highest(cost: Coincident, timeline: Timeline, system_load: Floats, holidays: Holidays) -> list[Ints]:
    """The steps of each peak."""
    interval = timeline.intervals(cost.interval_minutes)
    means = np.bincount(interval, system_load) / np.bincount(interval)
    starts = np.unique(interval, return_index=True)[1]
    counts = cost.counts(timeline, holidays)[starts]
    if not counts.any():
        raise InputError("no step of the run lies in its months, weekdays and hours. Lengthen the run, or remove them.")
    days = timeline.clock_hours[starts] // 24
    groups = timeline.months[starts] if cost.each_month or cost.per_kw_month else np.zeros(len(starts), int)
    peaks = []
    for group in np.unique(groups[counts]):
        among = np.flatnonzero(counts & (groups == group))
        among = among[np.argsort(-means[among], kind="stable")]
        if cost.one_a_day:
            among = among[np.sort(np.unique(days[among], return_index=True)[1])]
        peaks += [np.flatnonzero(interval == each) for each in among[: cost.highest]]
    return peaks
