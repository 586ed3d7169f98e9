"""Read the times of a table's rows, in the common spellings, without guessing."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd

from cosim.series import zones
from cosim.series.options import FileOptions
from cosim.series.time_columns import CLOCK, HOUR_NAMES, TimeTexts, time_texts
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.tables import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPREADSHEET_EPOCH = pd.Timestamp(1899, 12, 30)
_NO_YEAR = 1904
"""A leap year, for dates that have none."""
_HOUR = pd.Timedelta(hours=1)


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


def read_stamps(table: Table, options: FileOptions, zone: str | None) -> Stamps | None:
    """The rows' times, or None if the table has no time column. `zone` is that of the run, if it is known."""
    if (texts := time_texts(table)) is None:
        return None
    if options.stamps:
        texts = texts._replace(ending=options.stamps == "end")
    reader = _Reader(table, texts, options, zone)
    return reader.from_numbers() if texts.cells is None else reader.from_text(texts.cells)


def _interval(values: Floats) -> float:
    lengths, counts = np.unique(np.round(np.diff(np.unique(values)) * 3.6e6), return_counts=True)
    return float(lengths[counts.argmax()]) / 3.6e6 if len(lengths) else 0.0


def _hours(times: pd.DatetimeIndex, origin: pd.Timestamp) -> Floats:
    return np.asarray((times - origin) / _HOUR, dtype=float)


class _Reader:
    def __init__(self, table: Table, texts: TimeTexts, options: FileOptions, zone: str | None) -> None:
        self._table, self._texts, self._options, self._zone = table, texts, options, zone

    def from_numbers(self) -> Stamps:
        table, (column,) = self._table, self._texts.used
        values = table.numbers(column)
        if np.isnan(values).any():
            raise InputError(f"{table.place(int(np.isnan(values).argmax()), column)}: the time is missing. Add it.")
        if 1.9e7 < values.min() <= values.max() < 2.2e7:
            return self.from_text([f"{value:.0f}" for value in values])
        if values.min() > 1.9e9 and (values % 100 <= 24).all() and _interval(values) < 24:
            return self.from_text([f"{value // 100:.0f} {value % 100:.0f}:00" for value in values])
        if values.min() > 1e8:
            return self._absolute(pd.to_datetime(values, unit="ms" if values.min() > 1e11 else "s", utc=True))
        if 20_000 < values.min() < 100_000:
            return self._absolute((_SPREADSHEET_EPOCH + pd.to_timedelta(values, unit="D")).round("s"))
        if table.keys[column] not in HOUR_NAMES and not re.search(r"[(\[](h|hr|hours?)[)\]]", table.keys[column]):
            raise InputError(
                f"{table.place(0, column)}: plain numbers could be hours, minutes or steps. "
                "Write dates and times, or name the column 'hour', or delete it to have one row per step."
            )
        ending = self._texts.ending
        ending = len(values) > 1 and bool(np.isclose(values.min(), _interval(values))) if ending is None else ending
        return Stamps([column], values - _interval(values) * ending, None, ending=ending)

    def _fail(self, cells: list[str], row: int, why: str) -> InputError:
        return InputError(f"{self._table.place(row, self._texts.used[0])}: '{cells[row]}' {why}")

    def from_text(self, cells: list[str]) -> Stamps:
        days, seconds, offsets = self._split(cells)
        if self._texts.ending is None and seconds.max() == 86_400 and seconds.min() > 0:
            self._texts = self._texts._replace(ending=True)
        if not any(days):
            ending = bool(self._texts.ending)
            hours = np.where(ending & (seconds == 0), 24.0, seconds / 3600)
            return Stamps(self._texts.columns, hours - _interval(hours) * ending, None, ending=ending)
        dates = self._dates(cells, days)
        times = dates + pd.to_timedelta(seconds, unit="s")
        if self._texts.within_hour and len(set(seconds % 3600)) == 1 and _interval(seconds / 3600) == 1:
            times = times.floor("h")
        if typical := self._typical(dates, times):
            return typical
        shifts = None
        if self._texts.utc:
            utc_days, utc_seconds, _ = self._split(self._texts.utc)
            utc = self._dates(self._texts.utc, utc_days, near=dates) + pd.to_timedelta(utc_seconds, unit="s")
            shifts = np.rint(3600 * np.asarray((times - utc) / _HOUR)).astype(np.int64)
        elif any(offsets):
            if None in offsets:
                why = "has no UTC offset, but other rows do. Give all rows one, or none."
                raise self._fail(cells, offsets.index(None), why)
            known = {offset: _offset_seconds(offset or "") for offset in set(offsets)}
            shifts = np.array([known[offset] for offset in offsets])
        if shifts is not None:
            times = (times - pd.to_timedelta(shifts, unit="s")).tz_localize("UTC")
            times = times.tz_convert(zones.zone_of_offsets(times, shifts))
        return self._absolute(times)

    def _split(self, cells: list[str]) -> tuple[list[str], Floats, list[str | None]]:
        """Each cell's date, its seconds from midnight, and its offset."""
        days, seconds, offsets = [], [], []
        for row, cell in enumerate(cells):
            clock, second = CLOCK.search(cell), 0.0
            days.append(cell[: clock.start()] if clock else cell)
            offsets.append(clock[5] if clock else None)
            if clock:
                hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
                second = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
            if not cell or second > 86_400 or (clock and int(clock[2]) > 59):
                raise self._fail(cells, row, "is not a time. Write it as 2026-07-01 13:00.")
            seconds.append(second)
        return days, np.array(seconds), offsets

    def _dates(self, cells: list[str], days: list[str], near: pd.DatetimeIndex | None = None) -> pd.DatetimeIndex:
        distinct, day_first = list(dict.fromkeys(days)), self._options.day_first
        readings = [
            [_date(day, order) for day in distinct] for order in ((True, False) if day_first is None else (day_first,))
        ]
        valid = [reading for reading in readings if None not in reading]
        if not valid:
            row = days.index(distinct[max(reading.index(None) for reading in readings)])
            raise self._fail(cells, row, "is not a date. Write it as 2026-07-01 13:00.")
        if valid[0] != valid[-1] and near is not None:
            valid.sort(key=lambda reading: abs(pd.Timestamp(reading[0]) - near[0]))
        elif valid[0] != valid[-1]:
            # Of two readings, one of consecutive days rules out one that jumps by months.
            valid = [r for r in valid if set(np.diff(sorted(set(r)))) == {timedelta(days=1)}]  # type: ignore[type-var]
            if len(valid) != 1:
                why = f"could have its day or its month first. Set day_first = true or false in {self._options.table}."
                raise self._fail(cells, 0, why)
        position = {day: index for index, day in enumerate(distinct)}
        return pd.DatetimeIndex(valid[0])[[position[day] for day in days]]

    def _typical(self, dates: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Stamps | None:
        """For rows without a year, or with each month from a year of its own."""
        months = set(zip(dates.year, dates.month, strict=True)) if dates.year.min() != dates.year.max() else set()
        mixed = (
            len(months) == 12 == len({month for _, month in months}) and np.ptp([12 * y + m for y, m in months]) > 11
        )
        if dates[0].year != _NO_YEAR and not mixed:
            return None
        origin = pd.Timestamp(_NO_YEAR if ((dates.month == 2) & (dates.day == 29)).any() else _NO_YEAR + 1, 1, 1)
        days = pd.to_datetime({"year": origin.year, "month": dates.month, "day": dates.day})
        hours = _hours(pd.DatetimeIndex(days) + (times - dates), origin)
        hours = (hours - _interval(hours) * bool(self._texts.ending)) % (24 * (365 + origin.is_leap_year))
        zone = self._options.timezone or self._texts.zone or self._zone
        return Stamps(
            self._texts.columns, hours, origin.tz_localize(zone) if zone else origin, True, bool(self._texts.ending)
        )

    def _absolute(self, times: pd.DatetimeIndex) -> Stamps:
        ending, zone = bool(self._texts.ending), self._options.timezone or self._texts.zone or self._zone
        back = pd.to_timedelta(_interval(_hours(times, times[0])) * ending, unit="h").round("ms")
        times = self._in_zone(times, back, zone) if zone and times.tz is None else times - back
        if times.tz is not None and (shown := self._zone or self._options.timezone):
            times = times.tz_convert(shown)
        return Stamps(self._texts.columns, _hours(times, times.min()), times.min(), ending=ending)

    def _in_zone(self, times: pd.DatetimeIndex, back: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
        """The starts of the intervals. Across a change, an end may be written on the old clock or on the new."""
        table, repeated = self._table, self._texts.repeated
        tries = [zones.localised(times - back, zone, repeated), zones.localised(times, zone, repeated) - back]
        starts = min(tries, key=lambda local: local.isna().sum() + local.duplicated().sum())
        for row in np.flatnonzero(starts.isna()).tolist():
            if any(
                re.fullmatch(r"[-+\d.,e]*\d", cell)
                for c, cell in enumerate(table.rows[row])
                if c not in self._texts.columns
            ):
                if zone == self._texts.zone and not self._options.timezone:  # "CET" may mean winter time all year
                    winter = pd.Timestamp(times[0].year, 1, 1, tz=zone).utcoffset()
                    return (times - back).tz_localize(timezone(winter or timedelta()))
                raise InputError(
                    f"{table.place(row, self._texts.used[0])}: the clock in {zone} skips this time. "
                    f"If the file ignores daylight saving, give it a fixed timezone in {self._options.table}, "
                    'such as "Etc/GMT-1" for UTC+1.'
                )
        return starts


def _offset_seconds(offset: str) -> int:
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    return (-60 if offset.startswith("-") else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def _date(text: str, day_first: bool) -> datetime | None:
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
        day, month, year = int(numbers[0]), months[0], int(numbers[1])
    else:
        day, month, year = map(int, numbers if day_first else (numbers[1], numbers[0], numbers[2]))
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    try:
        return datetime(year, month, day) if 1900 <= year <= 2200 else None
    except ValueError:
        return None
