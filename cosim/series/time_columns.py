"""Find the columns of a table that tell the time, and join them into one text for each row."""

import re
from typing import NamedTuple

import numpy as np

from cosim.series.zones import zone_in_header
from cosim_adapters.arrays import Bools
from cosim_adapters.tables import Table, key

HOUR_NAMES = (
    "hour",
    "hours",
    "hr",
    "h",
    "he",
    "hour_ending",
    "hour_beginning",
    "delivery_hour",
    "deliveryhour",
    "hourending",
)
_TIME_NAMES = (
    *HOUR_NAMES,
    "time",
    "date",
    "datetime",
    "date_time",
    "date/time",
    "timestamp",
    "time_stamp",
    "epoch",
    "unix_time",
)
_PARTS = {
    "year": ("year", "yr"),
    "month": ("month", "mo"),
    "day": ("day", "dy"),
    "hour": HOUR_NAMES,
    "minute": ("minute", "min"),
}
CLOCK = re.compile(
    r"(?:^|[T\s,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?$", re.I
)
_RANGE = re.compile(r"(.*?\d:\d\d.*?|\d\d?)\s+[-\u2013]\s+.*\d.*|(\d\d?:\d\d)[-\u2013]\d\d?:\d\d")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[:T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
_ENDING = re.compile(r"(?<![a-z])(end|ending|ende|he|to|bis|until)(?![a-z])|hourending|intervalend")


def _bare(name: str) -> str:
    return key(re.sub(r"[(\[].*", "", name)).strip("_")


class TimeNames:
    """The names that mark a table's header row."""

    def __contains__(self, name: object) -> bool:
        bare = _bare(str(name))
        return bare in _TIME_NAMES or bool(
            re.fullmatch(r"datetime_\w+|delivery_?date|mtu|interval_(start|end)\w*", bare)
        )


class TimeTexts(NamedTuple):
    """Each row's time as one text, and the columns that it came from."""

    cells: list[str] | None
    """None where the time is a plain number, in the first of the `used` columns."""
    used: list[int]
    columns: list[int]
    """All that tell the time, and so are no series."""
    ending: bool | None = None
    """Whether the header or the form says that stamps end their intervals."""
    zone: str | None = None
    utc: list[str] | None = None
    """The same times in UTC, where a column beside has them."""
    repeated: Bools | None = None
    within_hour: bool = False
    """Whether a model's hourly value may be stamped at any minute of its hour."""


def time_texts(table: Table) -> TimeTexts | None:
    """Join a table's time columns. None if it has none."""
    names, first = [_bare(name) for name in table.names], table.rows[0]
    flags = [
        c
        for c, name in enumerate(names)
        if re.search(r"repeat|dst", name) and first[c].upper() in ("N", "Y", "FALSE", "0")
    ]
    repeated = (
        np.array([cell.upper() in ("Y", "TRUE", "1") for cell in table.cells(flags[0])])
        if flags and "repeat" in names[flags[0]]
        else None
    )
    found = _from_parts(table, names) or _from_columns(table, names)
    return found and found._replace(columns=[*found.columns, *flags], repeated=repeated)


def _from_parts(table: Table, names: list[str]) -> TimeTexts | None:
    at = {
        part: c
        for part, known in _PARTS.items()
        for c, name in enumerate(names)
        if name in known and table.rows[0][c].isdigit()
    }
    if not {"month", "day"} <= at.keys() or any(_is_dated(cell) for cell in table.rows[0]):
        return None
    cells = {part: table.cells(at[part]) if part in at else ["0"] * len(table.rows) for part in _PARTS}
    hours, minutes = set(cells["hour"]), set(cells["minute"])
    if "24" in hours and minutes <= {"0", "60"}:  # each row is the hour that ends then
        cells["minute"] = ["0"] * len(table.rows)
    texts = [
        f"{f'{year}-' * ('year' in at)}{month}-{day} {hour}:{minute:0>2}"
        for year, month, day, hour, minute in zip(*cells.values(), strict=True)
    ]
    ending = ("hour" in at and bool(_ENDING.search(names[at["hour"]]))) or None
    return TimeTexts(texts, [at["month"]], list(at.values()), ending, within_hour=True)


def _is_dated(cell: str) -> bool:
    written = re.search(r"\d:\d\d|\d+[-/.]\w+[-/.]\d|^\d\d - \d\d$", cell) or re.fullmatch(r"\d{8}[:T_]\d{4,6}Z?", cell)
    return bool(written) and not re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d*)?", cell)


def _from_columns(table: Table, names: list[str]) -> TimeTexts | None:
    first = table.rows[0]
    named = [c for c, name in enumerate(names) if name in _TIME_NAMES]
    dated = [c for c, cell in enumerate(first) if _is_dated(cell)]
    if not dated and not named:
        return None
    # Of several columns, one with date and clock comes first, the start before the end, and local time before UTC.
    zones = {c: zone_in_header(table.names[c]) for c in (*dated, *named)}
    whole = [
        c
        for c in dated
        if CLOCK.search(first[c]) and not CLOCK.fullmatch(first[c]) and len(set(table.cells(c)[:3])) > 1
    ]
    dated.sort(key=lambda c: (c not in whole, bool(_ENDING.search(table.keys[c])), zones[c] == "UTC"))
    column = (dated or named)[0]
    cells, is_range = _starts(table.cells(column))
    is_date = re.fullmatch(r"(19|20)\d{6}", cells[0]) and len(named) > 1
    if not dated and not is_date and not any(letter.isalpha() or letter == ":" for letter in cells[0]):
        return TimeTexts(None, [column], [column], bool(_ENDING.search(table.keys[column])) or None)
    used = [column]
    if len({*dated, *named}) > 1 and all(cell.endswith(" 00:00:00") for cell in cells):  # a workbook's dates
        cells = [cell.removesuffix(" 00:00:00") for cell in cells]
    clocks = [c for c in dated if CLOCK.fullmatch(_starts([first[c]])[0][0])]
    if not CLOCK.search(cells[0]):  # the clock is in a column of its own
        used += [c for c in (*clocks, *(c for c in named if first[c].isdigit())) if c != column][:1]
    elif column in clocks:
        used = [c for c in dated if c not in clocks][:1] + used
    if len(used) == 2:
        times, is_range = _starts(table.cells(used[1]))
        parts = [
            c for c, name in enumerate(names) if re.fullmatch(r"(delivery_?)?interval", name) and first[c].isdigit()
        ]
        times, named = (
            (_with_intervals(times, table.cells(parts[0])), named + parts)
            if parts and times[0].isdigit()
            else (times, named)
        )
        pairs = zip((day.removesuffix(" 00:00:00") for day in table.cells(used[0])), times, strict=True)
        cells = [f"{day} {clock}{':00' * clock.isdigit()}" for day, clock in pairs]
    ending = False if is_range else bool(_ENDING.search(table.keys[used[-1]])) or None
    twins = [
        c
        for c in dated
        if zones[c] == "UTC" != zones[column] and len(used) == 1 and bool(_ENDING.search(table.keys[c])) == bool(ending)
    ]
    utc = _starts(table.cells(twins[0]))[0] if twins else None
    zone = next((zones[c] for c in used if zones.get(c)), None)
    return TimeTexts(
        cells, used, [*used, *dated, *named], ending, zone, utc, within_hour=bool(_COMPACT.fullmatch(first[column]))
    )


def _starts(cells: list[str]) -> tuple[list[str], bool]:
    """The cells in a plain spelling, with a range cut to its start. And whether they are ranges."""
    if _COMPACT.fullmatch(cells[0]):
        return [_spelt_out(cell) for cell in cells], False
    if not _RANGE.fullmatch(cells[0].replace("\u00a0", " ")):
        return cells, False
    matches = ((cell, _RANGE.fullmatch(cell.replace("\u00a0", " "))) for cell in cells)
    starts = (re.sub(r"\s*\(\w+\)$", "", match[1] or match[2]) if match else cell for cell, match in matches)
    return [f"{start}{':00' * start.isdigit()}" for start in starts], True


def _spelt_out(cell: str) -> str:
    match = _COMPACT.fullmatch(cell)
    return f"{match[1]}-{match[2]}-{match[3]} {match[4]}:{match[5]}:{match[6] or '00'}{match[7]}" if match else cell


def _with_intervals(hours: list[str], parts: list[str]) -> list[str]:
    """Hours counted from 1, each with its parts counted from 1, as the clock at the start of each part."""
    minutes = 60 // max(int(part) for part in parts if part.isdigit())
    pairs = zip(hours, parts, strict=True)
    return [
        f"{int(hour) - 1}:{(int(part) - 1) * minutes:02}" if (hour + part).isdigit() and hour and part else ""
        for hour, part in pairs
    ]
