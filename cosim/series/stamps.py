"""Read the times of a table's rows. Whatever has to be inferred is said."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd

from cosim.series import notes, zones
from cosim.series.options import FileOptions
from cosim.series.rhythm import commonest_interval
from cosim.series.spellings import CLOCK, DAY_SECONDS, NO_YEAR, offset_seconds, parse_date, seconds_of
from cosim.series.time_columns import HOUR_NAMES, TimeColumns
from cosim.series.time_texts import Counted, TimeTexts, time_texts
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError, Setting, Unsettled
from cosim_adapters.tables.table import Table

_SPREADSHEET_EPOCH = pd.Timestamp(1899, 12, 30)
_HOUR = pd.Timedelta(hours=1)

# The size of a plain number tells how it counts the time.
_COMPACT_DATES = (1.9e7, 2.2e7)
"""YYYYMMDD, from 1900 to 2200."""
_LEAST_COMPACT_HOUR = 1.9e9
"""YYYYMMDDHH, from 1900."""
_LEAST_UNIX_SECONDS = 1e8
_LEAST_UNIX_MS = 1e11
"""Both are in 1973."""
_MOST_UNIX_MS = 7e12
"""In 2191."""
_SPREADSHEET_DAYS = (20_000, 100_000)
"""From 1954 to 2173."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time of each row of a table."""

    hours: Floats
    """At the start of each row's interval, from `origin`. NaN for a blank row at a time that the clock skips."""
    origin: pd.Timestamp | None
    """None if the rows have no date, and so count from the midnight at which the run starts."""
    is_typical: bool = False
    """Whether the rows are of no one year. `origin` is then 1 January of a year with as many days."""
    ending: bool = False
    """Whether the file's own stamps end their intervals."""
    is_start_assumed: bool = False
    """Whether nothing says which end of its interval a stamp is."""
    doubts: tuple[str, ...] = ()
    """A warning for each thing that the file leaves open."""


def read_stamps(table: Table, columns: TimeColumns, options: FileOptions, zone: str | None) -> Stamps:
    """The rows' times. `zone` is that of the run, if it is known."""
    texts = time_texts(table, columns, options)
    reader = _Reader(table, columns, texts, options=options, zone=zone)
    stamps = reader.from_text(texts.cells) if columns.number is None else reader.from_numbers(columns.number)
    is_unzoned = stamps.origin is not None and not (options.timezone or texts.zone or reader.has_offsets)
    if is_unzoned and notes.mentions_utc(table):
        reader.doubts.append(
            f"a note mentions UTC, and its times are read as local. To settle that, set timezone in {options.table}."
        )
    is_assumed = texts.ending is None and not stamps.ending and not stamps.is_typical and stamps.origin is not None
    return replace(stamps, doubts=tuple(reader.doubts), is_start_assumed=is_assumed)


def from_start(table: Table, options: FileOptions, zone: str | None) -> Stamps:
    """For rows that follow each other from `start`."""
    assert options.step_minutes
    start = pd.Timestamp(options.start)
    if start.tz is None and (own_zone := options.timezone or zone):
        start = start.tz_localize(own_zone, ambiguous=True, nonexistent="shift_forward")
    if zone:
        start = start.tz_convert(zone)
    return Stamps(np.arange(len(table), dtype=np.float64) * options.step_minutes / 60, start)


def _interval_starts(hours: Floats, ending: bool) -> Floats:
    return hours - commonest_interval(hours) if ending else hours


def _hours(times: pd.DatetimeIndex, origin: pd.Timestamp) -> Floats:
    return np.asarray((times - origin) / _HOUR, dtype=float)


class _Reader:
    def __init__(
        self, table: Table, columns: TimeColumns, texts: TimeTexts, options: FileOptions, zone: str | None
    ) -> None:
        self._table = table
        self._columns = columns
        self._texts = texts
        self._options = options
        self._run_zone = zone
        self._file_zone = options.timezone or texts.zone or zone
        self._ending = texts.ending
        self.has_offsets = False
        self.doubts: list[str] = []

    def from_numbers(self, column: int) -> Stamps:
        table = self._table
        values = table.numbers(column)
        if np.isnan(values).any():
            raise InputError(f"{table.place(int(np.isnan(values).argmax()), column)}: the time is missing. Add it.")
        least = values.min()
        if least > _COMPACT_DATES[0] and values.max() < _COMPACT_DATES[1]:
            return self.from_text([f"{value:.0f}" for value in values])
        if least > _LEAST_COMPACT_HOUR and (values % 100 <= 24).all() and commonest_interval(values) < 24:
            return self.from_text([f"{value // 100:.0f} {value % 100:.0f}:00" for value in values])
        if least > _LEAST_UNIX_SECONDS and values.max() < _MOST_UNIX_MS:
            self.has_offsets = True
            return self._absolute(pd.to_datetime(values, unit="ms" if least > _LEAST_UNIX_MS else "s", utc=True))
        if _SPREADSHEET_DAYS[0] < least and values.max() < _SPREADSHEET_DAYS[1]:
            return self._absolute((_SPREADSHEET_EPOCH + pd.to_timedelta(values, unit="D")).round("s"))
        if table.keys[column] not in HOUR_NAMES and not re.search(r"[(\[](h|hr|hours?)[)\]]", table.keys[column]):
            raise Unsettled(
                f"{table.place(0, column)}: plain numbers could be hours, minutes or steps. "
                "Write dates and times, or name the column 'hour', or give the file's start and step.",
                Setting("start", datetime(2026, 1, 1), "of the first row's interval"),
                Setting("step_minutes", 60, "the length of a row"),
            )
        ending = self._ending
        if ending is None:  # hours that count from 1 end their intervals
            ending = len(values) > 1 and bool(np.isclose(least, commonest_interval(values)))
        return Stamps(_interval_starts(values, ending), origin=None, ending=ending)

    def _place(self, row: int) -> str:
        return self._table.place(row, self._columns.read[0])

    def _unreadable(self, row: int, what: str) -> InputError:
        cell = " ".join(self._table.cell(row, column) for column in self._columns.read)
        return InputError(
            f"{self._place(row)}: '{cell}' is not a {what}. "
            f"Write it as 2026-07-01 13:00, or set time_columns and time_format in {self._options.table}."
        )

    def from_text(self, cells: list[str]) -> Stamps:
        days, seconds, offsets = self._split(cells)
        if counted := self._texts.counted:
            seconds = counted.numbers.astype(np.float64) * (DAY_SECONDS / counted.per_day)
        if self._ending is None and seconds.max() == DAY_SECONDS and seconds.min() > 0:
            self._ending = True  # it has 24:00 and no 0:00
        seconds = self._on_the_beat(seconds)
        if not any(days):
            ending = bool(self._ending)
            hours = np.where(ending & (seconds == 0), 24.0, seconds / 3600)
            return Stamps(_interval_starts(hours, ending), origin=None, ending=ending)
        dates = self._dates(days)
        times = dates + pd.to_timedelta(seconds, unit="s")
        if self._texts.within_hour and len(set(seconds % 3600)) == 1 and commonest_interval(seconds / 3600) == 1:
            times = times.floor("h")
        if self._ending is None and not counted and not self._texts.utc:
            self._ending = self._ends_by_span(times, offsets[0])
        if typical := self._typical(dates, times):
            return typical
        if counted and self._counts_elapsed_time(dates, counted):
            times = dates.tz_localize(self._file_zone, nonexistent="shift_forward", ambiguous=True) + (times - dates)
        elif self._texts.utc:
            times = _with_offsets(times, self._offsets_from_utc(self._texts.utc, dates, times))
        elif any(offsets):
            times = _with_offsets(times, self._written_offsets(offsets))
        self.has_offsets = times.tz is not None
        return self._absolute(times)

    def _on_the_beat(self, seconds: Floats) -> Floats:
        """Times such as 00:14 and 00:29, or 00:59:59, are the last moments of their intervals."""
        interval_s = round(3600 * commonest_interval(seconds / 3600))
        for short_s in (1, 60):
            if self._ending is not False and interval_s >= 300 and not ((seconds + short_s) % interval_s).any():
                self._ending = True
                return seconds + short_s
        return seconds

    def _ends_by_span(self, times: pd.DatetimeIndex, offset: str | None) -> bool:
        """Whole days that run from one interval after midnight up to midnight are stamped at their ends."""
        first = times.min()
        interval_h = commonest_interval(_hours(times, first))
        first_h = (first - first.normalize()) / _HOUR
        if not (0 < interval_h < 12 and np.isclose(first_h, interval_h) and times.max() == times.max().normalize()):
            return False
        is_utc_day = offset is not None and np.isclose(offset_seconds(offset) / 3600, first_h)
        run_start = self._options.run_start
        ending = not is_utc_day and (run_start is None or run_start.replace(tzinfo=None) != first)
        self.doubts.append(
            f"its times run from {first:%H:%M} to midnight, and are taken to {'end' if ending else 'start'} their "
            f'intervals. To settle that, set stamps = "end" or "start" in {self._options.table}.'
        )
        return ending

    def _counts_elapsed_time(self, dates: pd.DatetimeIndex, counted: Counted) -> bool:
        """Whether the numbers run on through a change of the clock, so that such a day has more or fewer."""
        last = pd.Series(counted.numbers + (not self._ending)).groupby(dates).max()
        if self._file_zone:
            day_hours = zones.hours_of_days(pd.DatetimeIndex(last.index), self._file_zone)
            if ((day_hours != 24) & (last.to_numpy() == day_hours * counted.per_day / 24)).any():
                return True
        if counted.numbers.max() <= counted.per_day:
            return False
        row = int(counted.numbers.argmax())
        problem = f"{self._place(row)}: this day has {counted.numbers[row]} periods, so its clock goes back."
        raise zones.needs_zone(problem, dates[row], self._file_zone)

    def _offsets_from_utc(self, utc_cells: list[str], dates: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Ints:
        """By row, the seconds by which the local time is ahead of the UTC beside it."""
        days, seconds, _ = self._split(utc_cells)
        utc = self._dates(days, near=dates) + pd.to_timedelta(seconds, unit="s")
        return np.rint(3600 * np.asarray((times - utc) / _HOUR)).astype(np.int64)

    def _written_offsets(self, offsets: list[str | None]) -> Ints:
        """By row, the seconds that an offset such as "+02:00" stands for."""
        if None in offsets:
            place = self._place(offsets.index(None))
            raise InputError(f"{place}: this time has no UTC offset, but other rows do. Give all rows one, or none.")
        seconds = {offset: offset_seconds(offset or "") for offset in set(offsets)}
        return np.array([seconds[offset] for offset in offsets])

    def _split(self, cells: list[str]) -> tuple[list[str], Floats, list[str | None]]:
        """Each cell's date, its seconds from midnight, and its offset."""
        days: list[str] = []
        seconds: list[float] = []
        offsets: list[str | None] = []
        for row, cell in enumerate(cells):
            clock = CLOCK.search(cell)
            second = seconds_of(clock) if clock else 0.0
            if not cell or second is None:
                raise self._unreadable(row, "time")
            days.append(cell[: clock.start()] if clock else cell)
            seconds.append(second)
            offsets.append(clock[5] if clock else None)
        return days, np.array(seconds), offsets

    def _dates(self, days: list[str], near: pd.DatetimeIndex | None = None) -> pd.DatetimeIndex:
        """Each row's date. Where the day or the month could be first, the reading closest to `near` counts."""
        distinct = list(dict.fromkeys(days))
        orders = (True, False) if self._options.day_first is None else (self._options.day_first,)
        readings = [[parse_date(day, day_first) for day in distinct] for day_first in orders]
        valid = [reading for reading in readings if None not in reading]
        if not valid:
            raise self._unreadable(days.index(distinct[max(reading.index(None) for reading in readings)]), "date")
        is_ambiguous = valid[0] != valid[-1]
        if is_ambiguous and near is not None:
            valid.sort(key=lambda reading: abs(pd.Timestamp(reading[0]) - near[0]))
        elif is_ambiguous:
            # Of two readings, one of consecutive days rules out one that jumps by months.
            valid = [r for r in valid if set(np.diff(sorted(set(r)))) == {timedelta(days=1)}]  # type: ignore[type-var]
            if len(valid) != 1:
                raise self._order_is_open(distinct[0])
        position = {day: index for index, day in enumerate(distinct)}
        return pd.DatetimeIndex(valid[0])[[position[day] for day in days]]

    def _order_is_open(self, day: str) -> InputError:
        likely = "/" not in day
        return Unsettled(
            f"{self._place(0)}: '{day}' could have its day or its month first. "
            f"Set day_first = true or false in {self._options.table}.",
            Setting(
                "day_first", likely, f"so {day} is {parse_date(day, likely):%d %B}; else {str(not likely).lower()}"
            ),
        )

    def _typical(self, dates: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Stamps | None:
        """For rows without a year, or with each month from a year of its own."""
        if dates[0].year != NO_YEAR and not _has_months_of_mixed_years(dates):
            return None
        has_leap_day = ((dates.month == 2) & (dates.day == 29)).any()
        origin = pd.Timestamp(NO_YEAR if has_leap_day else NO_YEAR + 1, 1, 1)
        days = pd.to_datetime({"year": origin.year, "month": dates.month, "day": dates.day})
        hours = _hours(pd.DatetimeIndex(days) + (times - dates), origin)
        ending = bool(self._ending)
        hours = _interval_starts(hours, ending) % hours_in_year(origin)
        if self._file_zone:
            origin = origin.tz_localize(self._file_zone)
        return Stamps(hours, origin, is_typical=True, ending=ending)

    def _absolute(self, times: pd.DatetimeIndex) -> Stamps:
        """For rows of real dates."""
        ending = bool(self._ending)
        back_h = commonest_interval(_hours(times, times[0])) if ending else 0.0
        back = pd.to_timedelta(back_h, unit="h").round("ms")
        starts = self._in_zone(times, back, self._file_zone) if self._file_zone and times.tz is None else times - back
        shown_zone = self._run_zone or self._options.timezone or self._table.clock_zone
        if not shown_zone and zones.is_regional(self._texts.zone):
            shown_zone = self._texts.zone if times.tz is not None else None
        if shown_zone and starts.tz is not None:
            starts = starts.tz_convert(shown_zone)
        return Stamps(_hours(starts, starts.min()), starts.min(), ending=ending)

    def _in_zone(self, times: pd.DatetimeIndex, back: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
        """The starts of the intervals. Across a change, an end may be written on the old clock or on the new."""
        repeated = self._texts.repeated
        tries = [zones.localised(times - back, zone, repeated), zones.localised(times, zone, repeated) - back]
        starts = min(tries, key=lambda local: local.isna().sum() + local.duplicated().sum())
        interval = pd.to_timedelta(commonest_interval(_hours(times, times[0])), unit="h").round("ms")
        starts = zones.mended(starts, times - back, interval)
        skipped = [row for row in np.flatnonzero(starts.isna()).tolist() if self._has_values(row)]
        if not skipped:
            return starts
        is_whole_hour = len(skipped) * interval >= _HOUR
        if not is_whole_hour or (self._options.timezone and self._options.fill):
            self.doubts.append(
                f"the clock in {zone} skips the time of {self._table.row_name(skipped[0])}, so such rows are left out. "
                "If the file ignores daylight saving, give it a fixed timezone."
            )
            return starts
        winter = zones.winter_offset(zone, times[0].year)
        if zone == self._texts.zone and not self._options.timezone:  # "CET" may mean winter time all year
            return (times - back).tz_localize(timezone(winter))
        problem = (
            f"{self._place(skipped[0])}: the clock in {zone} skips this time. "
            f"If the file ignores daylight saving, give it a fixed timezone in {self._options.table}."
        )
        fixed = zones.fixed_zone(winter / timedelta(hours=1))
        if fixed is None:
            raise InputError(problem)
        raise Unsettled(problem, Setting("timezone", fixed, f'winter time of {zone} all year; or "UTC"'))

    def _has_values(self, row: int) -> bool:
        """A program that fills in the hour which the clock skips leaves it blank."""
        cells = (cell for column, cell in enumerate(self._table.row(row)) if column not in self._columns.every)
        return any(re.fullmatch(r"[-+\d.,e]*\d", cell) for cell in cells)


def hours_in_year(moment: pd.Timestamp) -> float:
    """Of the year that a moment is in."""
    return 24.0 * (366 if moment.is_leap_year else 365)


def _has_months_of_mixed_years(dates: pd.DatetimeIndex) -> bool:
    """Whether each month is there once, and they do not follow each other, as in a typical meteorological year."""
    if dates.year.min() == dates.year.max():
        return False
    months = set(zip(dates.year, dates.month, strict=True))
    has_each_once = len(months) == 12 and len({month for _, month in months}) == 12
    return has_each_once and bool(np.ptp([12 * year + month for year, month in months]) > 11)


def _with_offsets(times: pd.DatetimeIndex, offsets_s: Ints) -> pd.DatetimeIndex:
    """Local times, in a zone that has these offsets from UTC."""
    utc = (times - pd.to_timedelta(offsets_s, unit="s")).tz_localize("UTC")
    return utc.tz_convert(zones.zone_of_offsets(utc, offsets_s))
