"""A file of series, and each of its columns on the steps of a run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.series import gaps, layouts, zones
from cosim.series.options import FileOptions, Steps
from cosim.series.resampling import SLACK_H, average
from cosim.series.stamps import read_stamps
from cosim.series.time_columns import TimeNames
from cosim.series.units import Unit
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.tables import read_table

_HOUR = pd.Timedelta(hours=1)
_LEAST_READINGS = 8


@dataclass(frozen=True)
class Resampled:
    """A column on the steps of a run, and what had to be filled in."""

    values: Floats
    filled: int = 0
    """Of the file's intervals within the run."""
    longest_gap_h: float = 0.0


class SeriesFile:
    """Rows without a date that cover exactly one day repeat every day, and a typical year repeats every year."""

    def __init__(self, options: FileOptions, zone: str | None = None) -> None:
        self.options, expected = options, (*options.expected, *options.where, *options.where.values())
        table = read_table(
            Path(options.file), TimeNames(), options.decimal, options.sheet, options.encoding, expected, options.text
        )
        table = layouts.with_a_row_per_interval(layouts.filtered(table, options))
        self.stamps = stamps = read_stamps(table, options, zone)
        self.table = table = table if stamps or options.where else layouts.with_blank_rows(table)
        self.names = [name for c, name in enumerate(table.names) if name and not (stamps and c in stamps.columns)]
        self.interval_h = options.step_minutes and options.step_minutes / 60
        self._order = np.arange(len(table.rows))
        if stamps:
            self._order = np.argsort(stamps.hours, kind="stable")[: np.isfinite(stamps.hours).sum()]
            self._hours = stamps.hours[self._order]
            self._check_rhythm(stamps.columns[0])

    def _check_rhythm(self, column: int) -> None:
        table, steps = self.table, np.round(np.diff(self._hours) * 3.6e6) / 3.6e6
        if (steps == 0).any():
            first, second = self._order[int((steps == 0).argmax()) :][:2]
            pairs = zip(table.names, table.rows[first], table.rows[second], strict=True)
            labels = [f'"{name}" = "{one}"' for name, one, other in pairs if one != other and one[:1].isalpha()]
            labels.append("COLUMN = VALUE")
            advice = "Delete one row or, if the clock went back, set timezone in [time]."
            if (steps == 0).mean() > 0.25:
                advice = f"If the table holds several series, pick one, as where = {{ {labels[0]} }}."
            raise InputError(f"{table.place(second, column)}: this time is also on line {table.lines[first]}. {advice}")
        if len(steps):
            lengths, counts = np.unique(steps, return_counts=True)
            self.interval_h = float(lengths[counts.argmax()])
            if (short := steps < self.interval_h - 1 / 3600).any():
                raise InputError(
                    f"{table.place(self._order[short.argmax() + 1], column)}: this time breaks the "
                    f"file's rhythm of {60 * self.interval_h:g} minutes. Space the rows evenly."
                )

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
    def clock(self) -> str:
        """How its times were read, in words."""
        if self.stamps is None or self.stamps.origin is None:
            words = "one row to a step, with no time column" if self.stamps is None else "times of day"
        elif self.stamps.is_typical:
            words = "a typical year, laid onto the run's calendar "
            words += f"in standard time of {zone}" if (zone := self.stamps.origin.tz) else "by the local clock"
        else:
            words = f"times in {self.stamps.origin.tz}" if self.stamps.origin.tz else "local times"
        return words + ", which end their intervals" * bool(self.stamps and self.stamps.ending)

    def is_running_total(self, column: int) -> bool:
        """Whether a column of energy is a meter's register: it never falls, and is far above its own steps."""
        values = self.table.numbers(column)[self._order]
        rises = np.diff(values[np.isfinite(values) & ~gaps.marked_missing(values)])
        if len(rises) < _LEAST_READINGS or rises.min() < 0 or (self.stamps and self.stamps.is_typical):
            return False
        return bool((rises > 0).mean() > 0.3 and rises.sum() > 4 * rises.max())

    def resample(self, column: int, steps: Steps, unit: Unit | None = None, running_total: bool = False) -> Resampled:
        """The mean of a column over each step. With a `unit`, in kW or per kWh."""
        length = self.interval_h or steps.step_hours
        values = self.table.numbers(column)[self._order]
        values[gaps.marked_missing(values)] = np.nan
        hours, starts = (
            self._hours if self.stamps else np.arange(len(values), dtype=np.float64) * length,
            self._starts(steps),
        )
        rows, was_missing = self._order, None
        if self.options.fill and (np.isnan(values).any() or hours[-1] - hours[0] > (len(hours) - 0.5) * length):
            places, known = np.rint((hours - hours[0]) / length).astype(int), values
            hours, values = hours[0] + length * np.arange(places[-1] + 1), np.full(places[-1] + 1, np.nan)
            values[places], rows = known, rows[np.searchsorted(places, np.arange(len(hours)), side="right") - 1]
            was_missing = np.isnan(values)
            values = gaps.filled(values, "linear" if running_total else self.options.fill, max(round(24 / length), 1))
        if running_total:  # a reading is of an instant, whichever end of an interval that is
            hours = hours[:-1] + length * bool(self.stamps and self.stamps.ending)
            values, rows = np.diff(values), np.where(np.isnan(values[:-1]), rows[:-1], rows[1:])
            if (values < 0).any():
                place = self.table.place(rows[(values < 0).argmax()], column)
                raise InputError(
                    f"{place}: the running total falls here. Correct the reading, or empty it and set fill."
                )
        if unit:
            values = values * (unit.factor / length if unit.is_energy else unit.factor)
        means = self._means(column, rows, hours, values, starts, steps)
        if was_missing is None:
            return Resampled(means)
        used = (
            was_missing[: len(hours)]
            & (hours + length > starts.min() + SLACK_H)
            & (hours < starts.max() + steps.step_hours - SLACK_H)
        )
        return Resampled(means, int(used.sum()), gaps.longest_run(used) * length)

    def _means(self, column: int, rows: Ints, hours: Floats, values: Floats, starts: Floats, steps: Steps) -> Floats:
        length, step = self.interval_h or steps.step_hours, steps.step_hours
        first = int(np.searchsorted(hours, starts[0] - SLACK_H))
        same = slice(first, first + len(starts))
        aligned = abs(length - step) < 1e-9 and len(hours[same]) == len(starts)
        if aligned and np.abs(hours[same] - starts).max() < SLACK_H and not np.isnan(values[same]).any():
            return values[same]
        ends, period = np.minimum(hours + length, np.append(hours[1:], np.inf)), self._period_h
        repeats = period is not None and abs(ends[-1] - hours[0] - period) < SLACK_H
        if not repeats and (starts.min() < hours[0] - SLACK_H or starts.max() + step > ends[-1] + SLACK_H):
            raise InputError(self._too_short(steps))
        # Each row is followed by a gap, which is nearly always empty.
        edges = np.column_stack([hours, ends]).ravel()
        missing = np.column_stack([np.isnan(values), np.append(hours[1:] - ends[:-1], 0) > 1 / 3600]).ravel()[:-1]
        if missing.any() and (hit := average(edges, missing.astype(float), starts, step) > 1e-6).any():
            begin = (starts[hit.argmax()] - hours[0]) % (ends[-1] - hours[0]) + hours[0]
            index, is_gap = divmod(int((missing & (edges[1:] > begin + SLACK_H)).argmax()), 2)
            raise InputError(self._gap(int(rows[index]), column, bool(is_gap)))
        return average(np.append(hours, ends[-1]), np.nan_to_num(values), starts, step)

    def _gap(self, row: int, column: int, after_it: bool) -> str:
        place, cell = self.table.place(row, column), self.table.rows[row][column]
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
        return (
            f"{place}: the value is missing{f' ({cell} stands for no reading)' * bool(cell)}. Fill it in, or {bridge}."
        )

    @property
    def _period_h(self) -> float | None:
        if self.stamps is None or self.origin is not None:
            return None
        return 24.0 if self.stamps.origin is None else 24.0 * (365 + self.stamps.origin.is_leap_year)

    def _starts(self, steps: Steps) -> Floats:
        """Of the run's steps, on this file's scale of hours."""
        times, origin = steps.times, self.stamps.origin if self.stamps else None
        if self.stamps is None:
            return np.arange(len(times), dtype=np.float64) * steps.step_hours
        if origin is None:
            return steps.clock_hours - 24 * (steps.clock_hours[0] // 24)
        if self.stamps.is_typical:
            in_zone = times.tz is not None and origin.tz is not None
            times = zones.standard_time(times.tz_convert(origin.tz)) if in_zone else times.tz_localize(None)
            day, late = times.dayofyear.to_numpy() - 1, (times.month > 2) | (times.dayofyear == 60) & times.is_leap_year
            day = day + late * (
                int(origin.is_leap_year) - times.is_leap_year
            )  # a leap day that it lacks repeats the day before
            return 24 * day + np.asarray((times - times.normalize()) / _HOUR, dtype=float)
        if (times.tz is None) != (origin.tz is None):  # both are then read on the same local clock
            times, origin = times.tz_localize(None), origin.tz_localize(None)
        return np.asarray((times - origin) / _HOUR, dtype=float)

    def _too_short(self, steps: Steps) -> str:
        has = f"{len(self.table.rows)} rows" + (f" from {self.origin.isoformat()}" if self.origin is not None else "")
        has += f", {60 * self.interval_h:g} minutes apart" if self.interval_h else ""
        early = self.origin is not None and self.origin.date() > steps.times[0].date()
        return (
            f"{self.table.path}: the series {'starts after the run does' if early else 'is too short for the run'}. "
            f"It has {has}; the run has {len(steps.times)} steps of {60 * steps.step_hours:g} minutes from "
            f"{steps.times[0].isoformat()}. Add rows, or change [time], "
            "or leave that table out to take the file's times."
        )
