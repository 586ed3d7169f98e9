"""Join a table's time columns into one text for each row."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from cosim.series import notes
from cosim.series.options import FileOptions
from cosim.series.spellings import CLOCK, NO_YEAR, is_compact, starts, written_offset
from cosim.series.time_columns import COUNTER, PERIODS_PER_DAY, TimeColumns, names_end, names_start, zone_of
from cosim_adapters.arrays import Bools, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.tables.table import Table

_LEAST_COLONLESS_CLOCK = 301
"""A larger number is a clock such as 2330. A day has at most 300 periods of five minutes."""


class Counted(NamedTuple):
    """Each row's number within its day."""

    numbers: Ints
    per_day: int


class TimeTexts(NamedTuple):
    """Each row's time, and what the file says about it."""

    cells: list[str]
    """In a plain spelling."""
    counted: Counted | None = None
    """Where the cells are dates, and a number tells the time of day."""
    ending: bool | None = None
    """Whether the header, a note or the form says that stamps end their intervals."""
    zone: str | None = None
    utc: list[str] | None = None
    """The same times in UTC, where a column beside has them."""
    repeated: Bools | None = None
    """By row, whether it is flagged as the second pass through the hour that comes twice."""
    within_hour: bool = False
    """Whether a model's hourly value may be stamped at any minute of its hour."""


def time_texts(table: Table, columns: TimeColumns, options: FileOptions) -> TimeTexts:
    if columns.formatted:
        texts = TimeTexts(_by_format(table, columns.formatted, options))
    elif columns.number is not None:
        texts = TimeTexts([])
    else:
        texts = _dates_and_clocks(table, columns)
    ending = texts.ending
    if ending is None:
        ending = _ending_by_words(table, columns.read)
    if options.stamps:
        ending = options.stamps == "end"
    repeated = None
    if columns.repeat_flag is not None:
        repeated = np.array([cell.upper() in ("Y", "TRUE", "1") for cell in table.cells(columns.repeat_flag)])
    zones = (zone_of(table, column) for column in columns.read)
    return texts._replace(
        cells=texts.cells if texts.counted else _with_offsets(table, columns, texts.cells),
        ending=ending,
        zone=next(filter(None, zones), None) or (notes.zone(table) if columns.utc is None else None),
        utc=None if columns.utc is None else starts(table.cells(columns.utc))[0],
        repeated=repeated,
    )


def _ending_by_words(table: Table, columns: list[int]) -> bool | None:
    headers = [table.keys[column] for column in columns]
    if any(map(names_start, headers)):
        return False
    return True if any(map(names_end, headers)) else notes.ending(table)


def _dates_and_clocks(table: Table, columns: TimeColumns) -> TimeTexts:
    is_range = False
    if columns.main is None:
        cells = ["-".join(parts) for parts in zip(*map(table.cells, columns.parts), strict=True)]
        within_hour = True
    else:
        cells, is_range = starts(table.cells(columns.main))
        within_hour = is_compact(table.cell(0, columns.main))
    if columns.clock is None and columns.counter is None:
        return TimeTexts(cells, ending=False if is_range else None, within_hour=within_hour)
    days = [CLOCK.sub("", cell) for cell in cells]
    if columns.clock is not None:
        clocks, is_range = starts(table.cells(columns.clock))
        cells = [f"{day} {clock}" if clock else "" for day, clock in zip(days, clocks, strict=True)]
        return TimeTexts(cells, ending=False if is_range else None)
    assert columns.counter is not None
    numbers = _whole_numbers(table, columns.counter)
    if columns.quarter is not None:
        quarters = _whole_numbers(table, columns.quarter)
        per_hour = max(int(quarters.max()), 1)
        numbers = (numbers - min(numbers.min(), 1)) * per_hour + quarters - 1
        return TimeTexts(days, Counted(numbers, 24 * per_hour), ending=False)
    if columns.minute is not None:
        minutes = _whole_numbers(table, columns.minute)
        # In a weather file, each row is the hour that ends then, whether its minute is 0 or 60.
        if not (24 in numbers and set(minutes) <= {0, 60}):
            cells = [f"{day} {hour}:{minute:02}" for day, hour, minute in zip(days, numbers, minutes, strict=True)]
            return TimeTexts(cells, within_hour=within_hour)
    if numbers.max() >= _LEAST_COLONLESS_CLOCK:
        return TimeTexts(
            [f"{day} {number // 100}:{number % 100:02}" for day, number in zip(days, numbers, strict=True)]
        )
    per_day = next((count for count in PERIODS_PER_DAY if numbers.max() <= count + count // 24), PERIODS_PER_DAY[-1])
    counts_from_one = numbers.min() >= 1 and (per_day > 24 or numbers.max() >= 23)
    return TimeTexts(days, Counted(numbers, per_day), ending=True if counts_from_one else None)


def _whole_numbers(table: Table, column: int) -> Ints:
    cells, codes = table.distinct(column)
    numbers = []
    for code, cell in enumerate(cells):
        if not (match := COUNTER.fullmatch(cell)):
            place = table.place(int(np.argmax(codes == code)), column)
            raise InputError(f"{place}: '{cell}' is not a time. Write the whole number of the hour or period.")
        numbers.append(int(match[1]))
    return np.array(numbers, dtype=np.int64)[codes]


def _with_offsets(table: Table, columns: TimeColumns, cells: list[str]) -> list[str]:
    """With the offset that a column of its own gives."""
    clock = CLOCK.search(cells[0]) if cells else None
    if columns.offset is None or clock is None or clock[5]:
        return cells
    names = table.cells(columns.offset)
    return [cell + (written_offset(name) or name) for cell, name in zip(cells, names, strict=True)]


def _by_format(table: Table, columns: tuple[int, ...], options: FileOptions) -> list[str]:
    """The cells, joined by a space and read under `time_format`, in ISO's spelling."""
    assert options.time_format
    form = options.time_format
    texts = [" ".join(cells) for cells in zip(*map(table.cells, columns), strict=True)]
    has_date = bool(re.search(r"%[djx]", form))
    prefix = "" if re.search(r"%[Yy]", form) else f"{NO_YEAR} "
    spelt = []
    for row, text in enumerate(texts):
        moment = _parsed(prefix + text, ("%Y " if prefix else "") + form)
        if moment is None:
            raise InputError(
                f"{table.place(row, columns[0])}: '{text}' does not fit time_format = \"{form}\". "
                f"Correct that in {options.table}."
            )
        spelt.append(moment if has_date else moment.partition(" ")[2])
    return spelt


def _parsed(text: str, form: str) -> str | None:
    """The hour 24, which no such format has, is tried as a literal."""
    for hour, tried in (("%H", form), ("24", form.replace("%H", "24"))):
        try:
            moment = datetime.strptime(text, tried)
        except (ValueError, re.error):
            continue
        return moment.strftime(f"%Y-%m-%d {hour}:%M:%S%z")
    return None
