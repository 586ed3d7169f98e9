"""Bring a table into the plain layout, with one row for each interval."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cosim.series.options import FileOptions
from cosim.series.spellings import CLOCK, Written, starts, written
from cosim.series.time_columns import PERIODS_PER_DAY
from cosim.series.units import stated_unit
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.tables.table import Table, check_size, number_column, text_column

VALUE = "value"
"""The name of the one series of a table with a row per day."""
_NUMBERED = re.compile(r"(?i)([^\d]{0,20}?)[ _]?(\d{1,4})(?:h|[x*ab])?")
"""A header such as "HE 7" or "kWh_0030". Its groups are the word and the number."""
_CLOCKED = re.compile(r"(?i)(?:[^\d]{1,20}[ _])?(\d\d?:\d\d.*)")
"""A header such as "0:30 am" or "0:30-1:00"."""
_LEAST_INTERVALS = 12
"""With fewer such headers, the columns are series of their own."""
_ROWS_JUDGED = 60


def filtered(table: Table, options: FileOptions) -> Table:
    """The rows of a long table that `where` picks."""
    for name, labels in options.picked.items():
        column = table.find(name)
        if column is None:
            raise InputError(f"{table.path} has no column '{name}' to pick rows by. {suggest(name, table.names)}")
        cells, codes = table.distinct(column)
        is_wanted = np.zeros(len(cells), bool)
        for label in labels:
            is_alike = np.array([cell.casefold().lstrip("'") == label.casefold().lstrip("'") for cell in cells])
            if not is_alike.any():
                raise InputError(f"{table.path}: no row has '{label}' under '{name}'. {suggest(label, cells)}")
            is_wanted |= is_alike
        table = replace(table.only(np.flatnonzero(is_wanted[codes])), labels=table.labels | {column})
    return table


def with_a_row_per_interval(table: Table) -> Table:
    """A table with a row for each day and a column for each interval, unfolded. Any other table, as it is."""
    headers, time_name = interval_headers(table.names)
    if not headers:
        return table
    others = [column for column in range(len(table.names)) if column not in headers]
    dates = _dates(table, others)
    if dates is None:
        return table  # meters with numbers for names
    check_size(table.path, len(table) * len(headers))
    day = np.repeat(np.arange(len(table)), len(headers))
    interval = np.tile(np.arange(len(headers)), len(table))
    stacked = pa.chunked_array([text_column(table.cells(column)) for column in headers])
    values = stacked.take(interval * len(table) + day)
    labels = [column for column in others if table.cell(0, column) and not written(table.cell(0, column))]
    unfolded = replace(
        table,
        names=["date", time_name, VALUE, *(table.names[label] or f"column {label + 1}" for label in labels)],
        columns=[
            text_column(dates).take(day),
            text_column(list(headers.values())).take(interval),
            values,
            *(table.columns[label].take(day) for label in labels),
        ],
        lines=table.lines[day],
        units={2: table.names[next(iter(headers))]},
        labels=frozenset(range(3, 3 + len(labels))),
    )
    if time_name != "hour" or len(headers) in PERIODS_PER_DAY:
        return unfolded
    # The table has room for the hour that comes twice, which other days leave empty.
    is_filled = np.array([bool(cell) for cell in unfolded.cells(2)]).reshape(len(table), -1)
    is_before_last = np.logical_or.accumulate(is_filled[:, ::-1], axis=1)[:, ::-1]
    return unfolded.only(np.flatnonzero(is_before_last))


def interval_headers(names: list[str]) -> tuple[dict[int, str], str]:
    """By column, the clock or the number that its header gives. And a name for them: "time" or "hour"."""
    clocks = {
        column: match[1]
        for column, name in enumerate(names)
        if (match := _CLOCKED.fullmatch(name)) and written(match[1]) is Written.CLOCK
    }
    if len(clocks) >= _LEAST_INTERVALS:
        last = max(clocks)
        if re.fullmatch(r"(?i)0?0:00(:00)?|12:00(:00)? ?am", clocks[last]):
            clocks[last] = "24:00"
        return clocks, "time"
    by_word: dict[str, dict[int, int]] = {}
    for column, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name):
            by_word.setdefault(match[1].casefold(), {})[column] = int(match[2])
    for numbers in by_word.values():
        if _count_through_a_day(list(numbers.values())):
            return {column: str(number) for column, number in numbers.items()}, "hour"
    return {}, ""


def _count_through_a_day(numbers: list[int]) -> bool:
    fits_a_day = any(len(numbers) in (count, count + count // 24) for count in PERIODS_PER_DAY)
    is_clock = max(numbers) >= 2300 and all(number % 100 < 60 for number in numbers)
    return fits_a_day and (is_clock or (numbers[0] <= 1 and set(np.diff(numbers)) <= {0, 1}))


def _dates(table: Table, columns: list[int]) -> list[str] | None:
    """Each row's date: from a column, or else the one in the title. None if the rows are not of whole days."""
    for column in columns:
        cells = starts(table.cells(column, _ROWS_JUDGED))[0]
        clocks = {clock[0].strip() if (clock := CLOCK.search(cell)) else "" for cell in cells}
        if Written.DATE in written(cells[0]):
            return [CLOCK.sub("", cell) for cell in starts(table.cells(column))[0]] if len(clocks) == 1 else None
        if written(cells[0]):
            return None
    titles = {cell for cells in table.remarks.values() for cell in cells if written(cell) is Written.DATE}
    return [titles.pop()] * len(table) if len(titles) == 1 and columns else None


def with_blank_rows(table: Table, from_header: bool) -> Table:
    """Put a table's blank rows back.

    For a table without times, in which a blank row is a missing value. Blank rows between all rows are spacing.
    So are those above the first value, unless the rows are counted `from_header`.
    """
    lines = np.append(table.header_line, table.lines)
    remarks_between = np.diff(np.searchsorted(sorted(table.remarks), lines))
    blanks_between = np.diff(lines) - 1 - remarks_between
    if len(blanks_between) > 2:
        blanks_between -= blanks_between[1:].min()
    blanks_between[0] = max(blanks_between[0], 0) if from_header else 0
    if not (blanks_between > 0).any():
        return table
    counts = blanks_between + 1
    source = np.repeat(np.arange(len(table)), counts)
    rows_to_go = (np.cumsum(counts) - 1)[source] - np.arange(len(source))
    rows = pa.array(source, mask=rows_to_go > 0)
    return replace(table, columns=[cells.take(rows) for cells in table.columns], lines=table.lines[source] - rows_to_go)


def summed(table: Table, columns: Sequence[int], name: str) -> Table:
    """With the sum of these columns as its last. Registers take turns, so a blank beside a value counts as 0."""
    values = np.array([table.numbers(column) for column in columns])
    total = np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))
    units = {stated_unit(table, column, "power") for column in columns}
    if len(units) > 1:
        raise InputError(f"{table.path}: the series of '{name}' differ in their units. Add up only those of one unit.")
    unit = units.pop()
    return replace(
        table,
        names=[*table.names, name],
        columns=[*table.columns, number_column(total)],
        units=table.units
        | {len(table.names): unit.name if unit else table.units.get(columns[0], table.names[columns[0]])},
        labels=frozenset(range(len(table.names))),
    )
