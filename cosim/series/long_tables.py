"""Tables with a row for each series and time, as meter data systems and markets write them."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from cosim.series.columns import numeric_columns
from cosim.series.options import FileOptions
from cosim.series.time_columns import TimeColumns, column_index
from cosim.series.units import UNIT_COLUMNS, parse_unit
from cosim_adapters.arrays import Ints
from cosim_adapters.errors import Setting, Unsettled
from cosim_adapters.tables.table import Table, check_size, key, number_column

_REPEATS = 0.25
"""If more than this share of the times repeat, the table holds several series. A clock change repeats far fewer."""
_REPEATS_WITHIN_SERIES = 0.1
"""The day on which the clock goes back repeats one time in 25."""
_LEAST_FILL = 0.1
"""The share of all pairs of name and time that have a row. Under a column of values, hardly any have."""
_NEARLY_FULL = 0.9
_MOST_NAME_COLUMNS = 3
_MOST_REGISTERS = 6
_ROWS_JUDGED = 200


def _joint_codes(table: Table, columns: Collection[int]) -> tuple[Ints, int]:
    """A number for each different combination of these columns, in the order of appearance. And their count."""
    first, *others = columns
    cells, codes = table.distinct(first)
    count = len(cells)
    for column in others:
        cells, more = table.distinct(column)
        if len(cells) > 1:
            codes, combined = pd.factorize(codes.astype(np.int64) * len(cells) + more)
            count = len(combined)
    return codes, count


def name_columns(table: Table, time: TimeColumns, options: FileOptions) -> list[int]:
    """The columns that tell a long table's series apart. There are none in any other table."""
    if options.name_columns:
        return [column_index(table, name, "name_columns") for name in options.name_columns]
    times, time_count = _joint_codes(table, time.telling)
    if time_count >= (1 - _REPEATS) * len(table):
        return []
    expected = set(map(key, options.expected))
    candidates = sorted(
        _label_columns(table, time), key=lambda column: expected.isdisjoint(map(key, table.distinct(column).cells))
    )
    best: list[int] = []
    best_fill = _LEAST_FILL
    for size in range(1, _MOST_NAME_COLUMNS + 1):
        for columns in combinations(candidates, size):
            names, count = _joint_codes(table, columns)
            fill = len(table) / (count * time_count)
            if best_fill < fill < 1 + _REPEATS_WITHIN_SERIES and _are_unique(names, times, (count, time_count)):
                best = list(columns)
                best_fill = fill
                if fill > _NEARLY_FULL:
                    return best
    return best


def _are_unique(names: Ints, times: Ints, shape: tuple[int, int]) -> bool:
    has_row = np.zeros(shape, bool)
    has_row[names, times] = True
    return bool(np.count_nonzero(has_row) >= (1 - _REPEATS_WITHIN_SERIES) * len(names))


def _label_columns(table: Table, time: TimeColumns) -> Iterator[int]:
    """Those that vary, and hold words or whole numbers without a unit."""
    numeric = numeric_columns(table, time.every)
    for column, name in enumerate(table.names):
        has_fractions = any("." in cell or "," in cell for cell in table.cells(column, _ROWS_JUDGED))
        is_quantity = column in numeric and (has_fractions or parse_unit(name, "power") or numeric == [column])
        if column not in time.every and not is_quantity and len(table.distinct(column).cells) > 1:
            yield column


def needs_picking(table: Table, time: TimeColumns, labels: list[int], options: FileOptions) -> Unsettled:
    """The refusal of a long table where one series is wanted."""
    picked = ", ".join(f'"{table.names[column]}" = "{table.cell(0, column)}"' for column in labels)
    where: dict[str, str | list[str]] = {table.names[column]: table.cell(0, column) for column in labels}
    if len(labels) == 1 and len(turns := _taking_turns(table, time, labels[0])) > 1:
        where[table.names[labels[0]]] = turns
    choices = "; ".join(_some(table.distinct(column).cells) for column in labels)
    return Unsettled(
        f"{table.path}: the table holds several series. Pick one, as where = {{ {picked} }} in {options.table}.",
        Setting("where", {**options.where, **where}, f"of {choices}. A list adds them up"),
    )


def _taking_turns(table: Table, time: TimeColumns, column: int) -> list[str]:
    """The first label, and those of the same first word that have rows only when it has none: its other registers."""
    (first, *others), codes = table.distinct(column)
    times, _ = _joint_codes(table, time.telling)
    alike = [(code, label) for code, label in enumerate(others, 1) if label.split()[:1] == first.split()[:1]]
    own = times[codes == 0]
    return [first, *(label for code, label in alike[:_MOST_REGISTERS] if not np.isin(times[codes == code], own).any())]


def _some(cells: list[str]) -> str:
    return ", ".join(cells[:8]) + (f", ... ({len(cells):,} in all)" if len(cells) > 8 else "")


def spread(table: Table, time: TimeColumns, labels: list[int], options: FileOptions) -> Table:
    """With a row for each time, and after the time's columns a column for each series.

    A series is named by its labels, and also by the header of its values where the table has several of those.
    """
    names, name_count = _joint_codes(table, labels)
    times, time_count = _joint_codes(table, time.telling)
    times, time_count = _with_second_passes(names, times, (name_count, time_count))
    quantities = _value_columns(table, time, labels, options)
    check_size(table.path, time_count, name_count * len(quantities))
    named = table.only(_first_rows(names, name_count))
    series_names = [
        " ".join(cell.lstrip("'") for cell in cells) for cells in zip(*map(named.cells, labels), strict=True)
    ]
    unit_columns = [column for column, header in enumerate(table.keys) if header in UNIT_COLUMNS]
    own_units = named.cells(unit_columns[0]) if unit_columns else [""] * name_count
    timed = table.only(_first_rows(times, time_count))
    headers = [table.names[column] for column in time.telling]
    columns = [timed.columns[column] for column in time.telling]
    units = {}
    for quantity in quantities:
        values = np.full((name_count, time_count), np.nan)
        values[names, times] = table.numbers(quantity)
        header = table.names[quantity]
        for name, own_unit, series in zip(series_names, own_units, values, strict=True):
            units[len(headers)] = own_unit or table.units.get(quantity, "") + f" ({header})"
            headers.append(name if len(quantities) == 1 else f"{name} {header}")
            columns.append(number_column(series))
    lines = np.zeros(time_count, np.int64)
    return replace(table, names=headers, columns=columns, lines=lines, units=units, labels=frozenset())


def _first_rows(codes: Ints, count: int) -> Ints:
    rows = np.zeros(count, np.int64)
    rows[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
    return rows


def _with_second_passes(names: Ints, times: Ints, shape: tuple[int, int]) -> tuple[Ints, int]:
    """The times, with a new one wherever a series has a time again, as when the clock goes back."""
    cells = names.astype(np.int64) * shape[1] + times
    repeating = np.flatnonzero(np.bincount(cells)[cells] > 1)
    if not len(repeating):
        return times, shape[1]
    passes = np.zeros(len(times), np.int64)
    passes[repeating] = pd.Series(repeating).groupby(cells[repeating]).cumcount()
    codes, distinct = pd.factorize(passes * shape[1] + times)
    return codes, len(distinct)


def _value_columns(table: Table, time: TimeColumns, labels: list[int], options: FileOptions) -> list[int]:
    """The one that the scenario names, or else those with a unit of power or energy, or else all of numbers."""
    if options.value_column is not None:
        return [column_index(table, options.value_column, "value_column")]
    numeric = numeric_columns(table, [*time.every, *labels])
    if not numeric:
        raise Unsettled(
            f"{table.path}: no column holds numbers. Set value_column in {options.table}.",
            Setting("value_column", table.names[-1], "that of the values"),
        )
    return [column for column in numeric if parse_unit(table.names[column], "power")] or numeric
