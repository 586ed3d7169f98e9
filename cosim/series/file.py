"""A file of series, and each of its columns on the steps of a run."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.series import gaps, zones
from cosim.series.columns import numeric_columns, taking_turns
from cosim.series.gaps import Intervals
from cosim.series.options import FileOptions, Steps
from cosim.series.resampling import SLACK_H, average
from cosim.series.stamps import hours_in_year
from cosim.series.timed_table import TimedTable, read_timed_table
from cosim.series.units import Unit
from cosim_adapters.arrays import Bools, Floats
from cosim_adapters.errors import InputError, Setting, Unsettled

_HOUR = pd.Timedelta(hours=1)
_SAME_LENGTH_H = 1e-9
"""An interval and a step that differ by less do so by rounding."""
_NEGLIGIBLE_SHARE = 1e-6
"""Of a step: one that lacks no more of its data only touches a gap."""

# A meter's register has enough readings to judge by, rises in a fair share of them, and is more than a few jumps.
_LEAST_READINGS = 8
_LEAST_RISING_SHARE = 0.3
_LEAST_RISES = 4
_COLUMNS_JUDGED = 50


@dataclass(frozen=True)
class Resampled:
    """A column on the steps of a run, and what had to be filled in."""

    values: Floats
    filled: int = 0
    """Of the file's intervals within the run."""
    longest_gap_h: float = 0.0


class SeriesFile:
    """A table of series, with the time of each row.

    Rows without a date that cover exactly one day repeat every day, and a typical year repeats every year.

    Args:
        options: The file, and what the scenario says about it.
        zone: The run's time zone, if it is known.
    """

    def __init__(self, options: FileOptions, zone: str | None = None) -> None:
        self.options = options
        self.zone = zone
        self.timed: TimedTable = read_timed_table(options, zone)
        self.table = self.timed.table
        self.stamps = self.timed.stamps
        self._rhythm = self.timed.rhythm
        self._order = self.timed.order
        times = self.timed.time_columns
        self.names = [name for column, name in enumerate(self.table.names) if name and column not in times]
        self.interval_h = (
            self._rhythm.beats_h[0] if self._rhythm else options.step_minutes and options.step_minutes / 60
        )
        """The shortest that it keeps to."""
        self._known_starts: tuple[Steps, Floats] | None = None

    @property
    def origin(self) -> pd.Timestamp | None:
        """The start of the first row, if the rows are of real dates."""
        if not self.stamps or self.stamps.is_typical or self.stamps.origin is None:
            return None
        first_h = self._rhythm.starts_h[0] if self._rhythm else 0.0
        return self.stamps.origin + pd.Timedelta(hours=first_h).round("ms") if first_h else self.stamps.origin

    @property
    def span_h(self) -> float | None:
        """The hours that the file covers. None where its interval is unknown."""
        if self._rhythm:
            return float(self._rhythm.starts_h[-1] + self._rhythm.lengths_h[-1] - self._rhythm.starts_h[0])
        return self.interval_h and self.interval_h * len(self._order)

    def hours_without_values(self, columns: Collection[int]) -> tuple[float, float]:
        """At its start and at its end, in all these columns. They count only where `fill` cannot bridge them."""
        if self._rhythm is None or self.origin is None or self.options.fill not in (None, "linear"):
            return 0.0, 0.0
        has_value = np.zeros(len(self._order), bool)
        for column in columns:
            has_value |= np.isfinite(self.readings(column))
            if has_value[0] and has_value[-1]:
                break
        if not has_value.any():
            return 0.0, 0.0
        first, last = np.flatnonzero(has_value)[[0, -1]]
        starts_h = self._rhythm.starts_h
        ends_h = starts_h + self._rhythm.lengths_h
        return float(starts_h[first] - starts_h[0]), float(ends_h[-1] - ends_h[last])

    @property
    def has_plain_clock(self) -> bool:
        """Whether its rows are known to start at real dates in local time, so that there is nothing to tell."""
        return self.origin is not None and self.origin.tz is None and not (self._is_ending or self._is_assumed)

    @property
    def _is_assumed(self) -> bool:
        return self.stamps is not None and self.stamps.is_start_assumed and self.options.text is None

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
        if self._is_assumed:
            return f'{words}, taken to start their intervals (else set stamps = "end")'
        return f"{words}, which end their intervals" if self._is_ending else words

    def readings(self, column: int) -> Floats:
        """A column's values in the order of time, with NaN for each that is missing or outside `valid_range`."""
        values = self.table.numbers(column)[self._order]
        values[gaps.marked_missing(values)] = np.nan
        if self.options.valid_range:
            lowest, highest = self.options.valid_range
            values[(values < lowest) | (values > highest)] = np.nan
        return values

    def is_running_total(self, column: int) -> bool:
        """Whether a column of energy is a meter's register: it never falls, and is far above its own steps."""
        rises = self._rises_if_never_falling(column)
        return rises is not None and (_rise_like_a_register(rises) or (self.options.holds_many and self._has_registers))

    def _rises_if_never_falling(self, column: int) -> Floats | None:
        values = self.readings(column)
        rises = np.diff(values[np.isfinite(values)])
        if len(rises) < _LEAST_READINGS or rises.min() < 0 or (self.stamps and self.stamps.is_typical):
            return None
        return rises

    @cached_property
    def _has_registers(self) -> bool:
        """Whether most series that change are registers. An idle meter beside them is then one too."""
        verdicts = []
        for column in numeric_columns(self.table, self.timed.time_columns)[:_COLUMNS_JUDGED]:
            with suppress(InputError):
                rises = self._rises_if_never_falling(column)
                if rises is None or _rise_like_a_register(rises):
                    verdicts.append(rises is not None)
        return 2 * sum(verdicts) > len(verdicts)

    def resample(self, column: int, steps: Steps, unit: Unit | None = None, running_total: bool = False) -> Resampled:
        """The mean of a column over each step.

        Args:
            column: Its index in the table.
            steps: Those of the run.
            unit: The column's own. With one, the means are in kW or per kWh.
            running_total: Whether the column is a meter's register, whose rises are the energy of each interval.
        """
        starts = self._starts(steps)
        intervals = self._intervals(column, self.interval_h or steps.step_hours)
        fill = self.options.fill
        if running_total:
            intervals = self._at_instants(intervals)
        if fill:
            intervals = gaps.with_missing_rows(intervals)
        was_missing = np.isnan(intervals.values)
        if running_total:
            intervals = self._rises(gaps.filled(intervals, "linear") if fill else intervals, column)
        if unit:
            factor = unit.factor / intervals.lengths_h if unit.is_energy else unit.factor
            intervals = intervals._replace(values=intervals.values * factor)
        if fill and was_missing.any() and not running_total:
            intervals = gaps.filled(intervals, fill)
        means = self._means(intervals, column, starts=starts, steps=steps)
        if not (fill and was_missing.any()):
            return Resampled(means)
        ends_after_start = intervals.hours + intervals.lengths_h > starts.min() + SLACK_H
        starts_before_end = intervals.hours < starts.max() + steps.step_hours - SLACK_H
        filled = was_missing[: len(intervals.hours)] & ends_after_start & starts_before_end
        return Resampled(means, int(filled.sum()), longest_gap_h=gaps.longest_run_h(filled, intervals.lengths_h))

    def check_gaps(self, column: int) -> None:
        """Refuse the first gap anywhere in a column, unless `fill` is set."""
        intervals = self._intervals(column, self.interval_h or 1.0)
        missing = _missing(intervals)
        if self.origin is not None:  # blank ends are left out of the run
            has_value = np.isfinite(intervals.values).repeat(2)[:-1]
            missing &= np.logical_or.accumulate(has_value) & np.logical_or.accumulate(has_value[::-1])[::-1]
        if missing.any() and not self.options.fill:
            raise self._gap(intervals, int(missing.argmax()), column)

    def _intervals(self, column: int, length_h: float) -> Intervals:
        values = self.readings(column)
        if self._rhythm:
            return Intervals(self._rhythm.starts_h, self._rhythm.lengths_h, values, self._order)
        hours = self.stamps.hours[self._order] if self.stamps else np.arange(len(values), dtype=np.float64) * length_h
        return Intervals(hours, np.full(len(values), length_h), values, self._order)

    def _at_instants(self, readings: Intervals) -> Intervals:
        """A register's reading is of an instant, whichever end of an interval that is."""
        if not self._is_ending:
            return readings
        lengths_h = np.append(readings.lengths_h[1:], readings.lengths_h[-1])
        return readings._replace(hours=readings.hours + readings.lengths_h, lengths_h=lengths_h)

    def _rises(self, readings: Intervals, column: int) -> Intervals:
        """The energy between each reading of a register and the next."""
        rises = np.diff(readings.values)
        rows = np.where(np.isnan(readings.values[:-1]), readings.rows[:-1], readings.rows[1:])
        if (rises < 0).any():
            place = self.table.place(rows[(rises < 0).argmax()], column)
            raise InputError(f"{place}: the running total falls here. Correct the reading, or empty it and set fill.")
        return Intervals(readings.hours[:-1], readings.lengths_h[:-1], rises, rows)

    def _means(self, intervals: Intervals, column: int, starts: Floats, steps: Steps) -> Floats:
        hours, lengths_h, values, _ = intervals
        step_h = steps.step_hours
        if (aligned := _values_at(intervals, starts, step_h)) is not None:
            return aligned
        ends = np.minimum(hours + lengths_h, np.append(hours[1:], np.inf))
        span_h = ends[-1] - hours[0]
        repeats = self._period_h is not None and abs(span_h - self._period_h) < SLACK_H
        if not repeats and (starts.min() < hours[0] - SLACK_H or starts.max() + step_h > ends[-1] + SLACK_H):
            raise InputError(self._too_short(steps))
        edges = np.column_stack([hours, ends]).ravel()
        missing = _missing(intervals)
        if missing.any():
            lacks_data = average(edges, missing.astype(float), starts, step_h) > _NEGLIGIBLE_SHARE
            if lacks_data.any():
                begin = (starts[lacks_data.argmax()] - hours[0]) % span_h + hours[0]
                raise self._gap(intervals, int((missing & (edges[1:] > begin + SLACK_H)).argmax()), column)
        return average(np.append(hours, ends[-1]), np.nan_to_num(values), starts, step_h)

    def _gap(self, intervals: Intervals, piece: int, column: int) -> InputError:
        """The refusal of a piece of `_missing`."""
        index, is_after_row = divmod(piece, 2)
        row = int(intervals.rows[index])
        place = self.table.place(row, column)
        if self.options.fill:
            return Unsettled(
                f'{place}: the value is missing, with none to bridge it from. Fill it in, or set fill = "zero".',
                Setting("fill", "zero", "or start and end the run within the values"),
            )
        bridge = f'set fill in {self.options.table} to "linear", "previous", "day_before" or "zero"'
        is_missing = np.isnan(intervals.values)
        how = "zero" if self.origin is None and (is_missing[0] or is_missing[-1]) else "linear"
        fill = Setting("fill", how, 'of "linear", "previous", "day_before" and "zero"')
        if skip := self._skipped_hour(intervals, index, bool(is_after_row)):
            problem = f"{place}: an hour is missing here, on a day on which clocks go forward."
            return zones.needs_zone(problem, skip, None)
        if is_after_row:
            return Unsettled(f"{place}: rows are missing after this one. Add them, or {bridge}.", fill)
        if not self.options.holds_many and (turns := taking_turns(self.table, column, self.timed.time_columns)):
            problem = f"{place}: the value is missing, and '{turns[1]}' has one instead. Give both as column."
            return Unsettled(problem, Setting("column", turns, "they take turns, and are added up"))
        cell = self.table.cell(row, column)
        marker = f" ({cell} stands for no reading)" if cell else ""
        return Unsettled(f"{place}: the value is missing{marker}. Fill it in, or {bridge}.", fill)

    def _skipped_hour(self, intervals: Intervals, index: int, is_after_row: bool) -> pd.Timestamp | None:
        """The start of a gap in a file without a zone, if it is of one hour and some region's clock skips it."""
        if self.stamps is None or self.origin is None or self.origin.tz is not None:
            return None
        start_h = intervals.hours[index] + is_after_row * intervals.lengths_h[index]
        later = np.flatnonzero(np.isfinite(intervals.values[index + 1 :]))
        if not len(later) or abs(intervals.hours[index + 1 + later[0]] - start_h - 1) > SLACK_H:
            return None
        start = self.stamps.origin + pd.Timedelta(hours=start_h)
        return start if zones.zone_changing_on(start) else None

    @property
    def _period_h(self) -> float | None:
        """After which the file repeats, if it covers that much."""
        if self.stamps is None or self.origin is not None:
            return None
        return 24.0 if self.stamps.origin is None else hours_in_year(self.stamps.origin)

    def _starts(self, steps: Steps) -> Floats:
        """Of the run's steps, on this file's scale of hours."""
        if self._known_starts is None or self._known_starts[0] is not steps:
            self._known_starts = steps, self._find_starts(steps)
        return self._known_starts[1]

    def _find_starts(self, steps: Steps) -> Floats:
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
        has = f"{len(self.table)} rows"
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


def _rise_like_a_register(rises: Floats) -> bool:
    return bool((rises > 0).mean() > _LEAST_RISING_SHARE and rises.sum() > _LEAST_RISES * rises.max())


def _missing(intervals: Intervals) -> Bools:
    """For each row, and for the gap that may follow each but the last, in turns."""
    return np.column_stack([np.isnan(intervals.values), intervals.gaps_after_h > 0]).ravel()[:-1]


def _values_at(intervals: Intervals, starts: Floats, step_h: float) -> Floats | None:
    """The values as they are, if consecutive rows are just these steps and none is missing."""
    first = int(np.searchsorted(intervals.hours, starts[0] - SLACK_H))
    rows = slice(first, first + len(starts))
    hours = intervals.hours[rows]
    if len(hours) != len(starts) or np.abs(hours - starts).max() >= SLACK_H:
        return None
    values = intervals.values[rows]
    is_aligned = np.abs(intervals.lengths_h[rows] - step_h).max() < _SAME_LENGTH_H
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
