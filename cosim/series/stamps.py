"""Read the times of a table's rows, in the common spellings, without guessing."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd

from cosim.series import zones
from cosim.series.options import FileOptions
from cosim.series.time_columns import CLOCK, HOUR_NAMES, TimeTexts, time_texts
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.tables import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPREADSHEET_EPOCH = pd.Timestamp(1899, 12, 30)
_NO_YEAR = 1904
"""A leap year, for dates that have none."""
_HOUR = pd.Timedelta(hours=1)
_DAY_SECONDS = 86_400
MS_PER_HOUR = 3.6e6
_FIRST_SHORT_YEAR = 70
"""A year of two digits is from 1970 to 2069."""

# The size of a plain number tells how it counts the time.
_COMPACT_DATES = (1.9e7, 2.2e7)
"""YYYYMMDD, from 1900 to 2200."""
_LEAST_COMPACT_HOUR = 1.9e9
"""YYYYMMDDHH, from 1900."""
_LEAST_UNIX_SECONDS = 1e8
_LEAST_UNIX_MS = 1e11
"""Both are in 1973."""
_SPREADSHEET_DAYS = (20_000, 100_000)
"""From 1954 to 2173."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time of each row of a table."""

    columns: list[int]
    hours: Floats
    """At the start of each row's interval, from `origin`. NaN for a blank row at a time that the clock skips."""
    origin: pd.Timestamp | None
    """None if the rows have no date, and so count from the midnight at which the run starts."""
    is_typical: bool = False
    """Whether the rows are of no one year. `origin` is then 1 January of a year with as many days."""
    ending: bool = False
    """Whether the file's own stamps end their intervals."""


def read_stamps(table: Table, options: FileOptions, zone: str | None) -> Stamps | None:
    """The rows' times, or None if the table has no time column. `zone` is that of the run, if it is known."""
    if (texts := time_texts(table)) is None:
        return None
    if options.stamps:
        texts = texts._replace(ending=options.stamps == "end")
    reader = _Reader(table, texts, options=options, zone=zone)
    return reader.from_numbers() if texts.cells is None else reader.from_text(texts.cells)


def _interval(hours: Floats) -> float:
    """The commonest spacing in hours, to the millisecond. It is 0 for a single time."""
    spacings_ms = np.round(np.diff(np.unique(hours)) * MS_PER_HOUR)
    lengths_ms, counts = np.unique(spacings_ms, return_counts=True)
    return float(lengths_ms[counts.argmax()]) / MS_PER_HOUR if len(lengths_ms) else 0.0


def _interval_starts(hours: Floats, ending: bool) -> Floats:
    return hours - _interval(hours) if ending else hours


def _hours(times: pd.DatetimeIndex, origin: pd.Timestamp) -> Floats:
    return np.asarray((times - origin) / _HOUR, dtype=float)


class _Reader:
    def __init__(self, table: Table, texts: TimeTexts, options: FileOptions, zone: str | None) -> None:
        self._table = table
        self._texts = texts
        self._options = options
        self._run_zone = zone
        self._file_zone = options.timezone or texts.zone or zone

    def from_numbers(self) -> Stamps:
        table = self._table
        (column,) = self._texts.used
        values = table.numbers(column)
        if np.isnan(values).any():
            raise InputError(f"{table.place(int(np.isnan(values).argmax()), column)}: the time is missing. Add it.")
        least = values.min()
        if least > _COMPACT_DATES[0] and values.max() < _COMPACT_DATES[1]:
            return self.from_text([f"{value:.0f}" for value in values])
        if least > _LEAST_COMPACT_HOUR and (values % 100 <= 24).all() and _interval(values) < 24:
            return self.from_text([f"{value // 100:.0f} {value % 100:.0f}:00" for value in values])
        if least > _LEAST_UNIX_SECONDS:
            return self._absolute(pd.to_datetime(values, unit="ms" if least > _LEAST_UNIX_MS else "s", utc=True))
        if _SPREADSHEET_DAYS[0] < least < _SPREADSHEET_DAYS[1]:
            return self._absolute((_SPREADSHEET_EPOCH + pd.to_timedelta(values, unit="D")).round("s"))
        if table.keys[column] not in HOUR_NAMES and not re.search(r"[(\[](h|hr|hours?)[)\]]", table.keys[column]):
            raise InputError(
                f"{table.place(0, column)}: plain numbers could be hours, minutes or steps. "
                "Write dates and times, or name the column 'hour', or delete it to have one row per step."
            )
        ending = self._texts.ending
        if ending is None:  # hours that count from 1 end their intervals
            ending = len(values) > 1 and bool(np.isclose(least, _interval(values)))
        return Stamps([column], _interval_starts(values, ending), origin=None, ending=ending)

    def _fail(self, cells: list[str], row: int, why: str) -> InputError:
        return InputError(f"{self._table.place(row, self._texts.used[0])}: '{cells[row]}' {why}")

    def from_text(self, cells: list[str]) -> Stamps:
        days, seconds, offsets = self._split(cells)
        if self._texts.ending is None and seconds.max() == _DAY_SECONDS and seconds.min() > 0:
            self._texts = self._texts._replace(ending=True)  # it has 24:00 and no 0:00
        if not any(days):
            ending = bool(self._texts.ending)
            hours = np.where(ending & (seconds == 0), 24.0, seconds / 3600)
            return Stamps(self._texts.columns, _interval_starts(hours, ending), origin=None, ending=ending)
        dates = self._dates(cells, days)
        times = dates + pd.to_timedelta(seconds, unit="s")
        if self._texts.within_hour and len(set(seconds % 3600)) == 1 and _interval(seconds / 3600) == 1:
            times = times.floor("h")
        if typical := self._typical(dates, times):
            return typical
        if self._texts.utc:
            times = _with_offsets(times, self._offsets_from_utc(self._texts.utc, dates, times))
        elif any(offsets):
            times = _with_offsets(times, self._written_offsets(cells, offsets))
        return self._absolute(times)

    def _offsets_from_utc(self, utc_cells: list[str], dates: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Ints:
        """By row, the seconds by which the local time is ahead of the UTC beside it."""
        days, seconds, _ = self._split(utc_cells)
        utc = self._dates(utc_cells, days, near=dates) + pd.to_timedelta(seconds, unit="s")
        return np.rint(3600 * np.asarray((times - utc) / _HOUR)).astype(np.int64)

    def _written_offsets(self, cells: list[str], offsets: list[str | None]) -> Ints:
        """By row, the seconds that an offset such as "+02:00" stands for."""
        if None in offsets:
            why = "has no UTC offset, but other rows do. Give all rows one, or none."
            raise self._fail(cells, offsets.index(None), why)
        seconds = {offset: _offset_seconds(offset or "") for offset in set(offsets)}
        return np.array([seconds[offset] for offset in offsets])

    def _split(self, cells: list[str]) -> tuple[list[str], Floats, list[str | None]]:
        """Each cell's date, its seconds from midnight, and its offset."""
        days: list[str] = []
        seconds: list[float] = []
        offsets: list[str | None] = []
        for row, cell in enumerate(cells):
            clock = CLOCK.search(cell)
            second = _seconds_of(clock) if clock else 0.0
            if not cell or second is None:
                raise self._fail(cells, row, "is not a time. Write it as 2026-07-01 13:00.")
            days.append(cell[: clock.start()] if clock else cell)
            seconds.append(second)
            offsets.append(clock[5] if clock else None)
        return days, np.array(seconds), offsets

    def _dates(self, cells: list[str], days: list[str], near: pd.DatetimeIndex | None = None) -> pd.DatetimeIndex:
        """Each row's date. Where the day or the month could be first, the reading closest to `near` counts."""
        distinct = list(dict.fromkeys(days))
        orders = (True, False) if self._options.day_first is None else (self._options.day_first,)
        readings = [[_date(day, day_first) for day in distinct] for day_first in orders]
        valid = [reading for reading in readings if None not in reading]
        if not valid:
            row = days.index(distinct[max(reading.index(None) for reading in readings)])
            raise self._fail(cells, row, "is not a date. Write it as 2026-07-01 13:00.")
        is_ambiguous = valid[0] != valid[-1]
        if is_ambiguous and near is not None:
            valid.sort(key=lambda reading: abs(pd.Timestamp(reading[0]) - near[0]))
        elif is_ambiguous:
            # Of two readings, one of consecutive days rules out one that jumps by months.
            valid = [r for r in valid if set(np.diff(sorted(set(r)))) == {timedelta(days=1)}]  # type: ignore[type-var]
            if len(valid) != 1:
                why = f"could have its day or its month first. Set day_first = true or false in {self._options.table}."
                raise self._fail(cells, 0, why)
        position = {day: index for index, day in enumerate(distinct)}
        return pd.DatetimeIndex(valid[0])[[position[day] for day in days]]

    def _typical(self, dates: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Stamps | None:
        """For rows without a year, or with each month from a year of its own."""
        if dates[0].year != _NO_YEAR and not _has_months_of_mixed_years(dates):
            return None
        has_leap_day = ((dates.month == 2) & (dates.day == 29)).any()
        origin = pd.Timestamp(_NO_YEAR if has_leap_day else _NO_YEAR + 1, 1, 1)
        days = pd.to_datetime({"year": origin.year, "month": dates.month, "day": dates.day})
        hours = _hours(pd.DatetimeIndex(days) + (times - dates), origin)
        ending = bool(self._texts.ending)
        hours = _interval_starts(hours, ending) % hours_in_year(origin)
        if self._file_zone:
            origin = origin.tz_localize(self._file_zone)
        return Stamps(self._texts.columns, hours, origin, is_typical=True, ending=ending)

    def _absolute(self, times: pd.DatetimeIndex) -> Stamps:
        """For rows of real dates."""
        ending = bool(self._texts.ending)
        back_h = _interval(_hours(times, times[0])) if ending else 0.0
        back = pd.to_timedelta(back_h, unit="h").round("ms")
        starts = self._in_zone(times, back, self._file_zone) if self._file_zone and times.tz is None else times - back
        shown_zone = self._run_zone or self._options.timezone
        if shown_zone and starts.tz is not None:
            starts = starts.tz_convert(shown_zone)
        return Stamps(self._texts.columns, _hours(starts, starts.min()), starts.min(), ending=ending)

    def _in_zone(self, times: pd.DatetimeIndex, back: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
        """The starts of the intervals. Across a change, an end may be written on the old clock or on the new."""
        repeated = self._texts.repeated
        tries = [zones.localised(times - back, zone, repeated), zones.localised(times, zone, repeated) - back]
        starts = min(tries, key=lambda local: local.isna().sum() + local.duplicated().sum())
        skipped = [row for row in np.flatnonzero(starts.isna()).tolist() if self._has_values(row)]
        if not skipped:
            return starts
        if zone == self._texts.zone and not self._options.timezone:  # "CET" may mean winter time all year
            winter = pd.Timestamp(times[0].year, 1, 1, tz=zone).utcoffset()
            return (times - back).tz_localize(timezone(winter or timedelta()))
        raise InputError(
            f"{self._table.place(skipped[0], self._texts.used[0])}: the clock in {zone} skips this time. "
            f"If the file ignores daylight saving, give it a fixed timezone in {self._options.table}, "
            'such as "Etc/GMT-1" for UTC+1.'
        )

    def _has_values(self, row: int) -> bool:
        cells = (cell for column, cell in enumerate(self._table.rows[row]) if column not in self._texts.columns)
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


def _seconds_of(clock: re.Match[str]) -> float | None:
    """From midnight. None where no clock shows that."""
    hour = int(clock[1])
    minute = int(clock[2])
    if half_of_day := clock[4]:
        hour = hour % 12 + (12 if half_of_day.lower() == "pm" else 0)
    seconds = 3600 * hour + 60 * minute + float(clock[3] or 0)
    return seconds if seconds <= _DAY_SECONDS and minute < 60 else None


def _offset_seconds(offset: str) -> int:
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    return (-60 if offset.startswith("-") else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def _date(text: str, day_first: bool) -> datetime | None:
    """A date in numbers, or with the name of its month. None if the text is none."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    numbers = [word for word in words if word.isdigit()]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) + len(months) == 2 and all(len(number) < 3 for number in numbers):
        numbers.append(str(_NO_YEAR))
        day_first &= "." in text  # programs that leave the year out write the month first
    if len(numbers) + len(months) != 3 or len(months) > 1:
        return None
    if len(numbers[0]) == 4:
        year, month, day = map(int, (numbers[0], *months, *numbers[1:]))
    elif months:
        day, year = map(int, numbers)
        month = months[0]
    elif day_first:
        day, month, year = map(int, numbers)
    else:
        month, day, year = map(int, numbers)
    if year < 100:
        year += 2000 if year < _FIRST_SHORT_YEAR else 1900
    try:
        return datetime(year, month, day) if 1900 <= year <= 2200 else None
    except ValueError:
        return None
