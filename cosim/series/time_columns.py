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
"""At the end of a cell. Its groups are the hour, the minute, the second, am or pm, and the offset from UTC."""
_RANGE = re.compile(r"(.*?\d:\d\d.*?|\d\d?)\s+[-\u2013]\s+.*\d.*|(\d\d?:\d\d)[-\u2013]\d\d?:\d\d")
"""Such as "01:00 - 02:00". Either group is the start."""
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[:T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
"""Such as "20260701:1310"."""
_ENDING = re.compile(r"(?<![a-z])(end|ending|ende|he|to|bis|until)(?![a-z])|hourending|intervalend")
_MIDNIGHT = " 00:00:00"
"""A workbook adds this to a date."""


def _bare(name: str) -> str:
    """A header's key, without a unit or a zone in brackets."""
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
    """The columns that the text is made of."""
    columns: list[int]
    """All that tell the time, and so are no series."""
    ending: bool | None = None
    """Whether the header or the form says that stamps end their intervals."""
    zone: str | None = None
    utc: list[str] | None = None
    """The same times in UTC, where a column beside has them."""
    repeated: Bools | None = None
    """By row, whether it is flagged as the second pass through the hour that comes twice."""
    within_hour: bool = False
    """Whether a model's hourly value may be stamped at any minute of its hour."""


def time_texts(table: Table) -> TimeTexts | None:
    """Join a table's time columns. None if it has none."""
    names = [_bare(name) for name in table.names]
    texts = _from_parts(table, names) or _from_columns(table, names)
    if texts is None:
        return None
    # A market's table may flag daylight saving, or the second pass through the hour that comes twice.
    flags = [
        column
        for column, name in enumerate(names)
        if re.search(r"repeat|dst", name) and table.rows[0][column].upper() in ("N", "Y", "FALSE", "0")
    ]
    repeated = None
    if flags and "repeat" in names[flags[0]]:
        repeated = np.array([cell.upper() in ("Y", "TRUE", "1") for cell in table.cells(flags[0])])
    return texts._replace(columns=[*texts.columns, *flags], repeated=repeated)


def _names_end(header: str) -> bool:
    """Whether a header says that its times end their intervals."""
    return bool(_ENDING.search(header))


def _from_parts(table: Table, names: list[str]) -> TimeTexts | None:
    """For a table with the month, the day and so on in columns of their own."""
    column_of = {
        part: column
        for part, known in _PARTS.items()
        for column, name in enumerate(names)
        if name in known and table.rows[0][column].isdigit()
    }
    if not {"month", "day"} <= column_of.keys() or any(_is_dated(cell) for cell in table.rows[0]):
        return None
    zeros = ["0"] * len(table.rows)
    cells = {part: table.cells(column_of[part]) if part in column_of else zeros for part in _PARTS}
    if "24" in cells["hour"] and set(cells["minute"]) <= {"0", "60"}:  # each row is the hour that ends then
        cells["minute"] = zeros
    texts = []
    for year, month, day, hour, minute in zip(*cells.values(), strict=True):
        date = f"{year}-{month}-{day}" if "year" in column_of else f"{month}-{day}"
        texts.append(f"{date} {hour}:{minute:0>2}")
    ending = True if "hour" in column_of and _names_end(names[column_of["hour"]]) else None
    return TimeTexts(
        texts, used=[column_of["month"]], columns=list(column_of.values()), ending=ending, within_hour=True
    )


def _is_dated(cell: str) -> bool:
    """Whether a cell is written as a date or a clock. A number with points between its thousands is not."""
    written = re.search(r"\d:\d\d|\d+[-/.]\w+[-/.]\d|^\d\d - \d\d$", cell) or re.fullmatch(r"\d{8}[:T_]\d{4,6}Z?", cell)
    return bool(written) and not re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d*)?", cell)


def _from_columns(table: Table, names: list[str]) -> TimeTexts | None:
    """For a table with its time in one column, or its date in one and its clock in another."""
    first = table.rows[0]
    named = [column for column, name in enumerate(names) if name in _TIME_NAMES]
    dated = [column for column, cell in enumerate(first) if _is_dated(cell)]
    if not dated and not named:
        return None
    zones = {column: zone_in_header(table.names[column]) for column in (*dated, *named)}
    # Of several columns, one with date and clock comes first, the start before the end, and local time before UTC.
    dated.sort(key=lambda c: (not _has_date_and_clock(table, c), _names_end(table.keys[c]), zones[c] == "UTC"))
    main = (dated or named)[0]
    cells, is_range = _starts(table.cells(main))
    is_compact_date = re.fullmatch(r"(19|20)\d{6}", cells[0]) and len(named) > 1
    is_number = not any(letter.isalpha() or letter == ":" for letter in cells[0])
    if is_number and not dated and not is_compact_date:
        return TimeTexts(None, used=[main], columns=[main], ending=_names_end(table.keys[main]) or None)
    if len({*dated, *named}) > 1 and all(cell.endswith(_MIDNIGHT) for cell in cells):
        cells = [cell.removesuffix(_MIDNIGHT) for cell in cells]

    used = _date_and_clock_columns(first, main, has_clock=bool(CLOCK.search(cells[0])), dated=dated, named=named)
    if len(used) == 2:
        clocks, is_range = _starts(table.cells(used[1]))
        intervals = [
            column
            for column, name in enumerate(names)
            if re.fullmatch(r"(delivery_?)?interval", name) and first[column].isdigit()
        ]
        if intervals and clocks[0].isdigit():
            clocks = _with_intervals(clocks, table.cells(intervals[0]))
            named += intervals
        pairs = zip(table.cells(used[0]), clocks, strict=True)
        cells = [f"{day.removesuffix(_MIDNIGHT)} {_as_clock(clock)}" for day, clock in pairs]

    ending: bool | None = _names_end(table.keys[used[-1]]) or None
    if is_range:
        ending = False  # it has been cut to its start
    utc = None
    if len(used) == 1 and zones[main] != "UTC":
        twins = [c for c in dated if zones[c] == "UTC" and _names_end(table.keys[c]) == bool(ending)]
        if twins:
            utc, _ = _starts(table.cells(twins[0]))
    return TimeTexts(
        cells,
        used=used,
        columns=[*used, *dated, *named],
        ending=ending,
        zone=next((zones[column] for column in used if zones.get(column)), None),
        utc=utc,
        within_hour=bool(_COMPACT.fullmatch(first[main])),
    )


def _has_date_and_clock(table: Table, column: int) -> bool:
    """A clock that stands still from row to row is only a workbook's way to write a date."""
    cell = table.rows[0][column]
    return bool(CLOCK.search(cell)) and not CLOCK.fullmatch(cell) and len(set(table.cells(column)[:3])) > 1


def _date_and_clock_columns(
    first: list[str], main: int, has_clock: bool, dated: list[int], named: list[int]
) -> list[int]:
    """The main column, and the one with the date or the clock that it lacks, if any. The date comes first."""
    clocks = [column for column in dated if _is_clock_alone(first[column])]
    if not has_clock:
        hours = [column for column in named if first[column].isdigit()]
        others = [column for column in (*clocks, *hours) if column != main]
        return [main, *others[:1]]
    if main in clocks:
        dates = [column for column in dated if column not in clocks]
        return [*dates[:1], main]
    return [main]


def _is_clock_alone(cell: str) -> bool:
    (start,), _ = _starts([cell])
    return bool(CLOCK.fullmatch(start))


def _as_clock(text: str) -> str:
    """A bare hour gets its minutes."""
    return f"{text}:00" if text.isdigit() else text


def _starts(cells: list[str]) -> tuple[list[str], bool]:
    """The cells in a plain spelling, with a range cut to its start. And whether they are ranges."""
    if _COMPACT.fullmatch(cells[0]):
        return [_spelt_out(cell) for cell in cells], False
    if not _RANGE.fullmatch(cells[0].replace("\u00a0", " ")):
        return cells, False
    return [_as_clock(_start_of_range(cell)) for cell in cells], True


def _start_of_range(cell: str) -> str:
    """Without a remark after it, such as "(CET)"."""
    match = _RANGE.fullmatch(cell.replace("\u00a0", " "))
    return re.sub(r"\s*\(\w+\)$", "", match[1] or match[2]) if match else cell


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
