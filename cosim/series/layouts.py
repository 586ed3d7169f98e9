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
_LEAST_INTERVALS = 12


def filtered(table: Table, options: FileOptions) -> Table:
    """The rows of a long table that `where` picks."""
    for name, wanted in options.where.items():
        if (column := table.find(name)) is None:
            raise InputError(f"{table.path} has no column '{name}' to pick rows by. {suggest(name, table.names)}")
        cells = table.cells(column)
        if not (rows := [row for row, cell in enumerate(cells) if cell.casefold() == wanted.casefold()]):
            raise InputError(
                f"{table.path}: no row has '{wanted}' under '{name}'. {suggest(wanted, dict.fromkeys(cells))}"
            )
        table = table.only(rows)
    return table


def with_a_row_per_interval(table: Table) -> Table:
    """A table with a row for each day and a column for each interval, unfolded. Any other table, as it is."""
    found = {c: match for c, name in enumerate(table.names) if (match := _INTERVAL.fullmatch(name))}
    numbers = [int(match[1]) for match in found.values() if match[1]]
    days = [
        c
        for c, cell in enumerate(table.rows[0])
        if c not in found and re.search(r"\d+[-/. ]\w+[-/. ,]+\d|^\d{8}$", cell)
    ]
    counted = (
        bool(numbers) and numbers[0] < 2 and len(numbers) in (24, 48, 96, 144, 288) and (np.diff(numbers) == 1).all()
    )
    if len(found) < _LEAST_INTERVALS or not days or (numbers and not counted):
        return table
    if (
        len(table.rows) > 1
        and table.rows[0][days[0]][:10] == table.rows[1][days[0]][:10]
        and ":" in table.rows[1][days[0]]
    ):
        return table  # meters with numbers for names
    clocks = [
        name if match[4] else match[2] + (match[3] or "")
        for name, match in ((m[0], m) for m in found.values())
        if match[2]
    ]
    if counted:
        clocks = ["{}:{:02}".format(*divmod(index * 1440 // len(numbers), 60)) for index in range(len(numbers))]
    elif clocks[-1] in ("0:00", "00:00"):
        clocks[-1] = "24:00"
    others = [
        c for c in range(len(table.names)) if c not in found and c != days[0] and not re.search(r"\d", table.rows[0][c])
    ]
    rows = [
        [row[days[0]].removesuffix(" 00:00:00"), clock, row[column], *(row[c] for c in others)]
        for row in table.rows
        for column, clock in zip(found, clocks, strict=True)
    ]
    names = ["date", "time", VALUE, *(table.names[c] for c in others)]
    return replace(
        table, names=names, rows=rows, lines=np.repeat(table.lines, len(found)).tolist(), parsed={}, remarks={}
    )


def with_blank_rows(table: Table) -> Table:
    """Put a table's blank rows back.

    For a table without times, in which a blank row is a missing value. Blank rows between all rows are spacing.
    """
    lines = np.array(table.lines)
    between = np.diff(lines) - 1 - np.diff(np.searchsorted(sorted(table.remarks), lines))
    if not between.any() or (between.min() == between.max() and len(between) > 1):
        return table
    rows, kept = [table.rows[0]], [table.lines[0]]
    for row, blanks in enumerate((between - between.min() * (len(between) > 1)).tolist(), 1):
        rows += [[""] * len(table.names)] * blanks + [table.rows[row]]
        kept += range(table.lines[row] - blanks, table.lines[row] + 1)
    return replace(table, rows=rows, lines=kept, parsed={})
