"""Bring a table into the plain layout, with one row for each interval."""

import re
from dataclasses import replace

import numpy as np

from cosim.series.options import FileOptions
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.tables import Table

VALUE = "value"
"""The name of the one series of a table with a row per day."""
_INTERVAL = re.compile(
    r"(?i)(?:he|h|hr|hour|interval)?[ _]?(\d{1,3})|(\d{1,2}:\d\d)(?::00)?( ?[ap]m)?( ?[-\u2013] ?\d{1,2}:\d\d.*)?"
)
"""A header such as "HE 7", "0:30 am" or "0:30-1:00". Its groups are a number, or a clock, am or pm, and an end."""
_DATE = re.compile(r"\d+[-/. ]\w+[-/. ,]+\d|^\d{8}$")
_LEAST_INTERVALS = 12
"""With fewer such headers, the columns are series of their own."""
_INTERVALS_PER_DAY = (24, 48, 96, 144, 288)
"""Of 60, 30, 15, 10 and 5 minutes."""


def filtered(table: Table, options: FileOptions) -> Table:
    """The rows of a long table that `where` picks."""
    for name, wanted in options.where.items():
        column = table.find(name)
        if column is None:
            raise InputError(f"{table.path} has no column '{name}' to pick rows by. {suggest(name, table.names)}")
        cells = table.cells(column)
        rows = [row for row, cell in enumerate(cells) if cell.casefold() == wanted.casefold()]
        if not rows:
            raise InputError(
                f"{table.path}: no row has '{wanted}' under '{name}'. {suggest(wanted, dict.fromkeys(cells))}"
            )
        table = table.only(rows)
    return table


def with_a_row_per_interval(table: Table) -> Table:
    """A table with a row for each day and a column for each interval, unfolded. Any other table, as it is."""
    headers = {column: match for column, name in enumerate(table.names) if (match := _INTERVAL.fullmatch(name))}
    first = table.rows[0]
    dated = [column for column, cell in enumerate(first) if column not in headers and _DATE.search(cell)]
    if len(headers) < _LEAST_INTERVALS or not dated:
        return table
    date = dated[0]
    clocks = _clocks(list(headers.values()))
    if clocks is None or _has_times_of_day(table, date):
        return table  # meters with numbers for names
    labels = [
        column
        for column in range(len(table.names))
        if column not in headers and column != date and not re.search(r"\d", first[column])
    ]
    rows = [
        [row[date].removesuffix(" 00:00:00"), clock, row[column], *(row[label] for label in labels)]
        for row in table.rows
        for column, clock in zip(headers, clocks, strict=True)
    ]
    names = ["date", "time", VALUE, *(table.names[label] for label in labels)]
    lines = np.repeat(table.lines, len(headers)).tolist()
    return replace(table, names=names, rows=rows, lines=lines, parsed={}, remarks={})


def _clocks(headers: list[re.Match[str]]) -> list[str] | None:
    """The clock that each header stands for. None if they are numbers that do not count through a day."""
    if numbers := [int(header[1]) for header in headers if header[1]]:
        if numbers[0] > 1 or len(numbers) not in _INTERVALS_PER_DAY or (np.diff(numbers) != 1).any():
            return None
        minutes = range(0, 24 * 60, 24 * 60 // len(numbers))
        return [f"{minute // 60}:{minute % 60:02}" for minute in minutes]
    clocks = []
    for header in headers:
        _, clock, half_of_day, end = header.groups("")
        clocks.append(header[0] if end else clock + half_of_day)
    if clocks[-1] in ("0:00", "00:00"):
        clocks[-1] = "24:00"
    return clocks


def _has_times_of_day(table: Table, column: int) -> bool:
    """Whether the second row is at another clock on the date of the first."""
    if len(table.rows) < 2:
        return False
    first, second = (row[column] for row in table.rows[:2])
    date = slice(len("2026-07-01"))
    return first[date] == second[date] and ":" in second


def with_blank_rows(table: Table) -> Table:
    """Put a table's blank rows back.

    For a table without times, in which a blank row is a missing value. Blank rows between all rows are spacing.
    """
    lines = np.array(table.lines)
    remarks_between = np.diff(np.searchsorted(sorted(table.remarks), lines))
    blanks_between = np.diff(lines) - 1 - remarks_between
    if len(blanks_between) > 1:
        blanks_between -= blanks_between.min()
    if not blanks_between.any():
        return table
    blank_row = [""] * len(table.names)
    rows = [table.rows[0]]
    row_lines = [table.lines[0]]
    for row, blanks in enumerate(blanks_between.tolist(), 1):
        rows += [blank_row] * blanks
        rows.append(table.rows[row])
        row_lines += range(table.lines[row] - blanks, table.lines[row] + 1)
    return replace(table, rows=rows, lines=row_lines, parsed={})
