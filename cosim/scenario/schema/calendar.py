"""Parts of the calendar, as a tariff names them: months, days of the week and hours on the local clock."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, Field, Strict

from cosim.scenario.schema.fields import Number, Pair, Section
from cosim.scenario.timeline import Timeline
from cosim.series.resampling import average
from cosim_adapters.arrays import Bools, Floats

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
Months = Annotated[list[Annotated[int, Strict(), Field(ge=1, le=12)]], Field(min_length=1)]
Holidays = tuple[date, ...]
"""Each counts as a Sunday."""
_SUNDAY = 6
_LEAST_SHARE = 1e-6
"""A step counts for a peak if more than this share of it lies within the charge's hours."""


def _not_empty(hours: tuple[float, float]) -> tuple[float, float]:
    if hours[0] == hours[1] or hours == (24, 0):
        raise ValueError("give the hour at which it starts and the hour at which it ends, as [17, 21]")
    return hours


class CalendarWindow(Section):
    """Some months, weekdays and hours."""

    months: Months | None = None
    """Every month in which it applies, from 1 for January. The default is all."""
    weekdays: Annotated[list[Weekday], Field(min_length=1)] | None = None
    """Every day on which it applies. The default is all."""
    hours: Annotated[Pair[Annotated[Number, Field(ge=0, le=24)]], AfterValidator(_not_empty)] | None = None
    """From and until, on the local clock: [17, 21] ends at 21:00, and [22, 6.5] at 6:30. The default is all day."""

    def covers(self, month: int, week_hours: Floats) -> Bools:
        """Whether it holds at each moment of a week in `month`, counted from Monday at 0:00."""
        day, hour = np.divmod(week_hours, 24)
        start, end = self.hours or (0, 24)
        in_hours = (start <= hour) & (hour < end) if start < end else (start <= hour) | (hour < end)
        days = [number for number, name in enumerate(get_args(Weekday)) if name in (self.weekdays or [name])]
        return in_hours & np.isin(day, days) & (month in (self.months or [month]))


class SplitWindow(CalendarWindow):
    """A window that may have several parts."""

    windows: Annotated[list[CalendarWindow], Field(max_length=600)] = []
    """Parts of one window, each with its own months, weekdays and hours. The highest step of them all is billed."""

    @property
    def has_all_hours(self) -> bool:
        return not (self.weekdays or self.hours or self.windows)

    def in_every_month(self) -> Self:
        """The same weekdays and hours, all year."""
        parts = [part.model_copy(update={"months": None}) for part in self.windows]
        return self.model_copy(update={"months": None, "windows": parts})

    def counts(self, timeline: Timeline, holidays: Holidays) -> Bools:
        """By step, whether any of it lies within the window, and within one of its parts if it has any."""
        counts = shares([self], timeline, holidays)[0] > _LEAST_SHARE
        return (
            counts & (shares(self.windows, timeline, holidays).sum(axis=0) > _LEAST_SHARE) if self.windows else counts
        )


def shares(windows: Sequence[CalendarWindow], timeline: Timeline, holidays: Holidays = ()) -> Floats:
    """[window, step]: the share of each step that lies in a window, and in no later one."""
    breaks = np.unique([0.0, *(hour % 24 for window in windows for hour in window.hours or ())])
    edges = np.append((24 * np.arange(7)[:, None] + breaks).ravel(), 7 * 24)
    week_hours = timeline.week_hours
    if holidays:
        is_holiday = np.isin(
            timeline.times.tz_localize(None).to_numpy("datetime64[D]"), np.array(holidays, "datetime64[D]")
        )
        week_hours = np.where(is_holiday, 24 * _SUNDAY + week_hours % 24, week_hours)
    result = np.zeros((len(windows), len(timeline)))
    for month in np.unique(timeline.months % 12).tolist():
        steps = timeline.months % 12 == month
        owner = np.full(len(edges) - 1, -1)
        for index, window in enumerate(windows):
            owner[window.covers(month + 1, (edges[1:] + edges[:-1]) / 2)] = index
        for index in np.unique(owner[owner >= 0]):
            result[index, steps] = average(
                edges, (owner == index).astype(float), week_hours[steps], timeline.step_hours
            )
    return result
