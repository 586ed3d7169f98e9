"""A file of series, and each of its columns on the steps of a run."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.series import gaps, layouts, zones
from cosim.series.options import FileOptions, Steps
from cosim.series.resampling import SLACK_H, average
from cosim.series.stamps import MS_PER_HOUR, hours_in_year, read_stamps
from cosim.series.time_columns import TimeNames
from cosim.series.units import Unit
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.tables import read_table

_HOUR = pd.Timedelta(hours=1)
_SECOND_H = 1 / 3600
"""A logger's stamps may be off by this much."""
_SAME_LENGTH_H = 1e-9
"""An interval and a step that differ by less do so by rounding."""
_NEGLIGIBLE_SHARE = 1e-6
"""Of a step: one that lacks no more of its data only touches a gap."""
_REPEATS_OF_LONG_TABLE = 0.25
"""If more than this share of the times repeat, the table holds several series. A clock change repeats far fewer."""

# A meter's register has enough readings to judge by, rises in a fair share of them, and is more than a few jumps.
_LEAST_READINGS = 8
_LEAST_RISING_SHARE = 0.3
_LEAST_RISES = 4


@dataclass(frozen=True)
class Resampled:
    """A column on the steps of a run, and what had to be filled in."""

    values: Floats
    filled: int = 0
    """Of the file's intervals within the run."""
    longest_gap_h: float = 0.0


class _Intervals(NamedTuple):
    """A column in the order of time."""

    hours: Floats
    """At the start of each, on the file's scale."""
    values: Floats
    """NaN where missing."""
    rows: Ints
    """The row of the table that a message about each should name."""


class SeriesFile:
    """A table of series, with the time of each row.

    Rows without a date that cover exactly one day repeat every day, and a typical year repeats every year.

    Args:
        options: The file, and what the scenario says about it.
        zone: The run's time zone, if it is known.
    """

    def __init__(self, options: FileOptions, zone: str | None = None) -> None:
        self.options = options
        expected = (*options.expected, *options.where, *options.where.values())
        table = read_table(
            Path(options.file),
            landmarks=TimeNames(),
            decimal=options.decimal,
            sheet=options.sheet,
            encoding=options.encoding,
            expected=expected,
            text=options.text,
        )
        table = layouts.with_a_row_per_interval(layouts.filtered(table, options))
        self.stamps = read_stamps(table, options, zone)
        if not self.stamps and not options.where:
            table = layouts.with_blank_rows(table)
        self.table = table
        time_columns = self.stamps.columns if self.stamps else []
        self.names = [name for column, name in enumerate(table.names) if name and column not in time_columns]
        self.interval_h = options.step_minutes and options.step_minutes / 60
        self._order = np.arange(len(table.rows))
        if self.stamps:
            hours = self.stamps.hours
            self._order = np.argsort(hours, kind="stable")[: np.isfinite(hours).sum()]
            self._hours = hours[self._order]
            self._check_rhythm(time_columns[0])

    def _check_rhythm(self, column: int) -> None:
        """Take the commonest spacing as the interval, and refuse any that is shorter."""
        spacings_h = np.round(np.diff(self._hours) * MS_PER_HOUR) / MS_PER_HOUR
        if not len(spacings_h):
            return
        if (spacings_h == 0).any():
            raise InputError(self._repeated_time(spacings_h == 0, column))
        lengths, counts = np.unique(spacings_h, return_counts=True)
        self.interval_h = float(lengths[counts.argmax()])
        is_short = spacings_h < self.interval_h - _SECOND_H
        if is_short.any():
            raise InputError(
                f"{self.table.place(self._order[is_short.argmax() + 1], column)}: this time breaks the "
                f"file's rhythm of {60 * self.interval_h:g} minutes. Space the rows evenly."
            )

    def _repeated_time(self, is_repeated: Bools, column: int) -> str:
        table = self.table
        first, second = self._order[int(is_repeated.argmax()) :][:2]
        advice = "Delete one row or, if the clock went back, set timezone in [time]."
        if is_repeated.mean() > _REPEATS_OF_LONG_TABLE:
            cells = zip(table.names, table.rows[first], table.rows[second], strict=True)
            labels = (f'"{name}" = "{one}"' for name, one, other in cells if one != other and one[:1].isalpha())
            advice = f"If the table holds several series, pick one, as where = {{ {next(labels, 'COLUMN = VALUE')} }}."
        return f"{table.place(second, column)}: this time is also on line {table.lines[first]}. {advice}"

    @property
    def origin(self) -> pd.Timestamp | None:
        """The start of the first row, if the rows are of real dates."""
        return self.stamps.origin if self.stamps and not self.stamps.is_typical else None

    @property
    def span_h(self) -> float | None:
        """The hours that the file covers. None where its interval is unknown."""
        if self.interval_h is None:
            return None
        return self._hours[-1] + self.interval_h - self._hours[0] if self.stamps else self.interval_h * len(self._order)

    @property
    def has_plain_clock(self) -> bool:
        """Whether its rows start at real dates in local time, of which there is nothing to tell the user."""
        return self.origin is not None and self.origin.tz is None and not self._is_ending

    @property
    def _is_ending(self) -> bool:
        return self.stamps is not None and self.stamps.ending

    @property
    def clock(self) -> str:
        """How its times were read, in words."""
        if self.stamps is None:
            return "one row to a step, with no time column"
        origin = self.stamps.origin
        if origin is None:
            words = "times of day"
        elif self.stamps.is_typical:
            words = "a typical year, laid onto the run's calendar "
            words += f"in standard time of {origin.tz}" if origin.tz else "by the local clock"
        else:
            words = f"times in {origin.tz}" if origin.tz else "local times"
        return f"{words}, which end their intervals" if self._is_ending else words

    def is_running_total(self, column: int) -> bool:
        """Whether a column of energy is a meter's register: it never falls, and is far above its own steps."""
        values = self.table.numbers(column)[self._order]
        rises = np.diff(values[np.isfinite(values) & ~gaps.marked_missing(values)])
        if len(rises) < _LEAST_READINGS or rises.min() < 0 or (self.stamps and self.stamps.is_typical):
            return False
        return bool((rises > 0).mean() > _LEAST_RISING_SHARE and rises.sum() > _LEAST_RISES * rises.max())

    def resample(self, column: int, steps: Steps, unit: Unit | None = None, running_total: bool = False) -> Resampled:
        """The mean of a column over each step.

        Args:
            column: Its index in the table.
            steps: Those of the run.
            unit: The column's own. With one, the means are in kW or per kWh.
            running_total: Whether the column is a meter's register, whose rises are the energy of each interval.
        """
        length_h = self.interval_h or steps.step_hours
        starts = self._starts(steps)
        intervals = self._intervals(column, length_h)
        was_missing = None
        if self.options.fill and _has_gaps(intervals, length_h):
            intervals = _evenly_spaced(intervals, length_h)
            was_missing = np.isnan(intervals.values)
            how = "linear" if running_total else self.options.fill
            per_day = max(round(24 / length_h), 1)
            intervals = intervals._replace(values=gaps.filled(intervals.values, how, per_day))
        if running_total:
            intervals = self._rises(intervals, column, length_h)
        if unit:
            factor = unit.factor / length_h if unit.is_energy else unit.factor
            intervals = intervals._replace(values=intervals.values * factor)
        means = self._means(intervals, column, starts=starts, steps=steps)
        if was_missing is None:
            return Resampled(means)
        ends_after_start = intervals.hours + length_h > starts.min() + SLACK_H
        starts_before_end = intervals.hours < starts.max() + steps.step_hours - SLACK_H
        filled = was_missing[: len(intervals.hours)] & ends_after_start & starts_before_end
        return Resampled(means, filled=int(filled.sum()), longest_gap_h=gaps.longest_run(filled) * length_h)

    def _intervals(self, column: int, length_h: float) -> _Intervals:
        values = self.table.numbers(column)[self._order]
        values[gaps.marked_missing(values)] = np.nan
        hours = self._hours if self.stamps else np.arange(len(values), dtype=np.float64) * length_h
        return _Intervals(hours, values, self._order)

    def _rises(self, readings: _Intervals, column: int, length_h: float) -> _Intervals:
        """The energy between each reading of a register and the next."""
        hours = readings.hours[:-1]
        if self._is_ending:  # a reading is of an instant, whichever end of an interval that is
            hours = hours + length_h
        rises = np.diff(readings.values)
        rows = np.where(np.isnan(readings.values[:-1]), readings.rows[:-1], readings.rows[1:])
        if (rises < 0).any():
            place = self.table.place(rows[(rises < 0).argmax()], column)
            raise InputError(f"{place}: the running total falls here. Correct the reading, or empty it and set fill.")
        return _Intervals(hours, rises, rows)

    def _means(self, intervals: _Intervals, column: int, starts: Floats, steps: Steps) -> Floats:
        hours, values, rows = intervals
        step_h = steps.step_hours
        length_h = self.interval_h or step_h
        if abs(length_h - step_h) < _SAME_LENGTH_H and (aligned := _values_at(intervals, starts)) is not None:
            return aligned
        ends = np.minimum(hours + length_h, np.append(hours[1:], np.inf))
        span_h = ends[-1] - hours[0]
        repeats = self._period_h is not None and abs(span_h - self._period_h) < SLACK_H
        if not repeats and (starts.min() < hours[0] - SLACK_H or starts.max() + step_h > ends[-1] + SLACK_H):
            raise InputError(self._too_short(steps))
        # Each row is followed by a gap, which is nearly always empty.
        edges = np.column_stack([hours, ends]).ravel()
        has_gap_after = np.append(hours[1:] - ends[:-1], 0) > _SECOND_H
        missing = np.column_stack([np.isnan(values), has_gap_after]).ravel()[:-1]
        if missing.any():
            lacks_data = average(edges, missing.astype(float), starts, step_h) > _NEGLIGIBLE_SHARE
            if lacks_data.any():
                begin = (starts[lacks_data.argmax()] - hours[0]) % span_h + hours[0]
                index, is_gap = divmod(int((missing & (edges[1:] > begin + SLACK_H)).argmax()), 2)
                raise InputError(self._gap(int(rows[index]), column, after_it=bool(is_gap)))
        return average(np.append(hours, ends[-1]), np.nan_to_num(values), starts, step_h)

    def _gap(self, row: int, column: int, after_it: bool) -> str:
        place = self.table.place(row, column)
        bridge = f'set fill in {self.options.table} to "linear", "previous", "day_before" or "zero"'
        if self.options.fill:
            return (
                f'{place}: the value is missing, and there is none to bridge it from. Fill it in, or set fill = "zero".'
            )
        if after_it:
            return (
                f"{place}: rows are missing after this one. Add them, or {bridge}. "
                "If the clock went forward, set timezone in [time]."
            )
        cell = self.table.rows[row][column]
        marker = f" ({cell} stands for no reading)" if cell else ""
        return f"{place}: the value is missing{marker}. Fill it in, or {bridge}."

    @property
    def _period_h(self) -> float | None:
        """After which the file repeats, if it covers that much."""
        if self.stamps is None or self.origin is not None:
            return None
        return 24.0 if self.stamps.origin is None else hours_in_year(self.stamps.origin)

    def _starts(self, steps: Steps) -> Floats:
        """Of the run's steps, on this file's scale of hours."""
        times = steps.times
        if self.stamps is None:
            return np.arange(len(times), dtype=np.float64) * steps.step_hours
        origin = self.stamps.origin
        if origin is None:
            return steps.clock_hours - 24 * (steps.clock_hours[0] // 24)
        if self.stamps.is_typical:
            return _hours_in_typical_year(times, origin)
        if (times.tz is None) != (origin.tz is None):  # both are then read on the same local clock
            times = times.tz_localize(None)
            origin = origin.tz_localize(None)
        return np.asarray((times - origin) / _HOUR, dtype=float)

    def _too_short(self, steps: Steps) -> str:
        has = f"{len(self.table.rows)} rows"
        if self.origin is not None:
            has += f" from {self.origin.isoformat()}"
        if self.interval_h:
            has += f", {60 * self.interval_h:g} minutes apart"
        starts_late = self.origin is not None and self.origin.date() > steps.times[0].date()
        fault = "starts after the run does" if starts_late else "is too short for the run"
        return (
            f"{self.table.path}: the series {fault}. "
            f"It has {has}; the run has {len(steps.times)} steps of {60 * steps.step_hours:g} minutes from "
            f"{steps.times[0].isoformat()}. Add rows, or change [time], "
            "or leave that table out to take the file's times."
        )


def _has_gaps(intervals: _Intervals, length_h: float) -> bool:
    """Whether any value or any row is missing."""
    hours = intervals.hours
    return bool(np.isnan(intervals.values).any() or hours[-1] - hours[0] > (len(hours) - 0.5) * length_h)


def _evenly_spaced(intervals: _Intervals, length_h: float) -> _Intervals:
    """With NaN for each row that is missing."""
    first_h = intervals.hours[0]
    places = np.rint((intervals.hours - first_h) / length_h).astype(int)
    every_place = np.arange(places[-1] + 1)
    values = np.full(len(every_place), np.nan)
    values[places] = intervals.values
    rows = intervals.rows[np.searchsorted(places, every_place, side="right") - 1]
    return _Intervals(first_h + length_h * every_place, values, rows)


def _values_at(intervals: _Intervals, starts: Floats) -> Floats | None:
    """The values as they are, if consecutive rows have just these starts and none is missing."""
    first = int(np.searchsorted(intervals.hours, starts[0] - SLACK_H))
    hours = intervals.hours[first : first + len(starts)]
    values = intervals.values[first : first + len(starts)]
    is_aligned = len(hours) == len(starts) and np.abs(hours - starts).max() < SLACK_H
    return values if is_aligned and not np.isnan(values).any() else None


def _hours_in_typical_year(times: pd.DatetimeIndex, origin: pd.Timestamp) -> Floats:
    """The same dates and clocks in the year of `origin`. A leap day that it lacks repeats the day before."""
    if times.tz is not None and origin.tz is not None:
        times = zones.standard_time(times.tz_convert(origin.tz))
    else:
        times = times.tz_localize(None)
    day = times.dayofyear.to_numpy() - 1
    is_past_28_february = (times.month > 2) | ((times.month == 2) & (times.day == 29))
    extra_days = int(origin.is_leap_year) - times.is_leap_year.astype(int)
    day = np.where(is_past_28_february, day + extra_days, day)
    return 24 * day + np.asarray((times - times.normalize()) / _HOUR, dtype=float)
