"""Read the time column of a profile table, in the common spellings, without guessing."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.tables import Table, key

HOUR_NAMES = ("hour", "hours", "hr", "h")
TIME_NAMES = (*HOUR_NAMES, "time", "date", "datetime", "date_time", "date/time", "timestamp", "time_stamp")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[T\s,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?$", re.I
)
_SPREADSHEET_EPOCH = pd.Timestamp(1899, 12, 30)


@dataclass(frozen=True, eq=False)
class Stamps:
    columns: list[int]
    hours: Floats
    """Of each row, from `origin`."""
    origin: pd.Timestamp | None
    """None if the rows have no date, and so count from the midnight at which the run starts."""
    note: str = ""


def read_stamps(table: Table, day_first: bool | None, zone: str | None) -> Stamps | None:
    """The rows' times, or None if the table has no time column."""
    columns = [c for c, name in enumerate(table.names) if key(re.sub(r"[(\[].*", "", name)) in TIME_NAMES]
    dated = [c for c, cell in enumerate(table.rows[0]) if re.search(r"\d:\d\d|\d+[-/.]\w+[-/.]\d", cell)]
    dated = [c for c in dated if not re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d*)?", table.rows[0][c])]
    if not dated and not columns:
        return None
    cells = table.cells((dated or columns)[0])
    if not dated and not any(letter.isalpha() for letter in cells[0]):
        return _from_numbers(table, columns[0], zone)
    used = (dated or columns)[:1]
    if len({*dated, *columns}) > 1 and all(cell.endswith(" 00:00:00") for cell in cells):  # a workbook's dates
        cells = [cell.removesuffix(" 00:00:00") for cell in cells]
    if not _CLOCK.search(cells[0]):  # the clock is in a column of its own
        clocks = [c for c in dated if c not in used and _CLOCK.fullmatch(table.rows[0][c])]
        hours = [c for c in columns if c not in used and table.rows[0][c].isdigit()]
        used += (clocks or hours)[:1]
    elif _CLOCK.fullmatch(cells[0]):
        used = [c for c in dated if not _CLOCK.fullmatch(table.rows[0][c])][:1] + used
    if len(used) == 2:
        pairs = zip((day.removesuffix(" 00:00:00") for day in table.cells(used[0])), table.cells(used[1]), strict=True)
        cells = [f"{day} {clock}{':00' * clock.isdigit()}" for day, clock in pairs]
    return _from_text(table, cells, used, [*used, *columns], day_first, zone)


def _from_numbers(table: Table, column: int, zone: str | None) -> Stamps:
    values = table.numbers(column)
    if np.isnan(values).any():
        raise InputError(f"{table.place(int(np.isnan(values).argmax()), column)}: the time is missing. Add it.")
    if values.min() > 1e8:
        unit = "ms" if values.min() > 1e11 else "s"
        return _absolute(table, pd.to_datetime(values, unit=unit, utc=True), [column], zone)
    if 20_000 < values.min() < 100_000:
        times = (_SPREADSHEET_EPOCH + pd.to_timedelta(values, unit="D")).round("s")
        return _absolute(table, times, [column], zone)
    name = key(table.names[column])
    if name not in HOUR_NAMES and not re.search(r"[(\[](h|hr|hours?)[)\]]", name):
        raise InputError(
            f"{table.place(0, column)}: plain numbers could be hours, minutes or steps. "
            "Write dates and times, or name the column 'hour', or delete it to have one row per step."
        )
    ordered = np.sort(values)
    ending = len(values) > 1 and np.isclose(2 * ordered[0], ordered[1])
    return Stamps([column], values - ordered[0] * ending, None)


def _from_text(
    table: Table, cells: list[str], used: list[int], columns: list[int], day_first: bool | None, zone: str | None
) -> Stamps:
    def fail(row: int, why: str) -> InputError:
        return InputError(f"{table.place(row, used[0])}: '{cells[row]}' {why}")

    days, seconds, offsets = [], np.zeros(len(cells)), []
    for row, cell in enumerate(cells):
        clock = _CLOCK.search(cell)
        days.append(cell[: clock.start()] if clock else cell)
        offsets.append(clock[5] if clock else None)
        if clock:
            hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
            seconds[row] = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        if not cell or seconds[row] > 86_400 or (clock and int(clock[2]) > 59):
            raise fail(row, "is not a time. Write it as 2026-07-01 13:00.")
    note = ""
    if seconds.max() == 86_400 and seconds.min() > 0:
        seconds -= seconds.min()
        note = f"{table.path.name} counts up to 24:00, so its times are read as the ends of the intervals."
    if not any(days):
        return Stamps(columns, seconds / 3600, None, note)

    readings = []
    for order in (True, False) if day_first is None else (day_first,):
        known = {day: _date(day, order) for day in set(days)}
        readings.append([known[day] for day in days])
    valid = [reading for reading in readings if None not in reading]
    if not valid:
        row = max(reading.index(None) for reading in readings)
        raise fail(row, "is not a date. Write it as 2026-07-01 13:00.")
    if valid[0] != valid[-1]:
        # Of two readings, one of consecutive days rules out one that jumps by months.
        valid = [r for r in valid if set(np.diff(sorted(set(r)))) == {timedelta(days=1)}]  # type: ignore[type-var]
        if len(valid) != 1:
            raise fail(0, "could have its day or its month first. Set day_first = true or false in [profiles].")
    times = pd.DatetimeIndex(valid[0]) + pd.to_timedelta(seconds, unit="s")
    if any(offsets):
        if None in offsets:
            raise fail(offsets.index(None), "has no UTC offset, but other rows do. Give all rows one, or none.")
        shifts = np.array([_offset_seconds(offset or "") for offset in offsets])
        own = timezone(timedelta(seconds=int(shifts[times.argmin()])))
        times = (times - pd.to_timedelta(shifts, unit="s")).tz_localize("UTC").tz_convert(own)
    return _absolute(table, times, columns, zone, note)


def _offset_seconds(offset: str) -> int:
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    return (-60 if offset.startswith("-") else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def _date(text: str, day_first: bool) -> datetime | None:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    numbers = [word for word in words if word.isdigit()]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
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


def _absolute(table: Table, times: pd.DatetimeIndex, columns: list[int], zone: str | None, note: str = "") -> Stamps:
    if zone and times.tz is None:
        # In the hour that comes twice, the first row is still on summer time.
        summer = ~times.duplicated(keep="first" if times[0] <= times[-1] else "last")
        local = times.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
        if local.hasnans:
            raise InputError(
                f"{table.place(int(local.isna().argmax()), columns[0])}: the clock in {zone} skips this time. "
                "If the file ignores daylight saving, remove timezone from [time]."
            )
        times = local
    elif zone:
        times = times.tz_convert(zone)
    origin = times.min()
    return Stamps(columns, np.asarray((times - origin) / pd.Timedelta(hours=1), dtype=float), origin, note)
