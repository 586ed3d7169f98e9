"""Which of a table's columns hold series, and which one a scenario means."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from cosim.series.options import FileOptions
from cosim.series.time_columns import bare, column_index
from cosim.series.units import stated_unit
from cosim_adapters.errors import InputError, Setting, Unsettled, suggest
from cosim_adapters.tables.numbers import is_number
from cosim_adapters.tables.table import Table, key

_SAMPLE_ROWS = 100
"""From all over the table: enough to tell a column of numbers from one of labels."""
_MOST_LISTED = 12
_MOST_RANKED = 60
_LIKELY_WORDS = {
    "price": r"total|pri[cx]|prei|lmp|rrp",
    "multiplier": r"^ghi|^p$|^ac\b",
    None: r"^ac\b|consum|verbr|usage|import|demand|load|e1$",
}
"""They only pick the column that a refusal suggests."""
_LEAST_DIGITS_OF_ID = 7
"""A column with one whole number of so many digits in every row names a meter or an account."""


def numeric_columns(table: Table, besides: Collection[int]) -> list[int]:
    sample = table.only(np.unique(np.random.default_rng(0).integers(len(table), size=_SAMPLE_ROWS)))
    found = []
    for column, name in enumerate(table.names):
        if not name or column in besides or column in table.labels:
            continue
        cells = {*table.cells(column, _SAMPLE_ROWS // 2), *sample.cells(column)}
        is_id = len(cells) == 1 and len(only := min(cells).lstrip("'")) >= _LEAST_DIGITS_OF_ID and only.isdigit()
        if pa.types.is_floating(table.columns[column].type) or (any(map(is_number, cells)) and not is_id):
            found.append(column)
    return found


def _is_one_code(table: Table, column: int) -> bool:
    """Whether it has the same whole number in every row, such as a node's, and no unit."""
    if len(set(table.cells(column, _SAMPLE_ROWS))) > 1 or stated_unit(table, column, "power"):
        return False
    first, *others = table.distinct(column).cells
    return not others and first.isdigit() and int(first) > 0


def _likelihood(table: Table, column: int, options: FileOptions) -> tuple[bool, int, int]:
    """Higher for a column with a unit that fits, with a name that fits, and with many different values."""
    words = _LIKELY_WORDS.get(options.use, _LIKELY_WORDS[None])
    has_unit = options.use != "multiplier" and stated_unit(
        table, column, "price" if options.use == "price" else "power"
    )
    different = len(set(table.cells(column, _SAMPLE_ROWS)))
    return bool(has_unit), len(re.findall(words, table.names[column].casefold())), different


def loosely_named(table: Table, name: str) -> int | None:
    """The column of this name, or else the only one that has it before a unit, or as its first or last word."""
    exact = table.find(name)
    if exact is not None:
        return exact
    wanted = key(name)
    found = [
        column
        for column, header in enumerate(table.keys)
        if bare(header) == wanted or (column in table.units and wanted in (header.split("_")[0], header.split("_")[-1]))
    ]
    return found[0] if len(found) == 1 else None


def only_column(table: Table, time_columns: Collection[int], options: FileOptions) -> int:
    """The column that a `[series.NAME]` names, or else its file's one column of numbers."""
    if isinstance(options.column, int):
        return column_index(table, options.column, "column")
    if options.column is not None and (index := loosely_named(table, options.column)) is not None:
        return index
    picked = [column for column, header in enumerate(table.keys) if header in map(key, options.where)]
    numeric = numeric_columns(table, [*time_columns, *picked])
    numeric = [column for column in numeric if not _is_one_code(table, column)] or numeric
    if options.column is None and len(numeric) == 1:
        return numeric[0]
    names = [table.names[column] for column in numeric]
    if options.column is not None:
        problem = f"{table.path} has no column '{options.column}'. {suggest(options.column, names or table.names)}"
    else:
        listed = ", ".join(f'"{name}"' for name in names[:_MOST_LISTED])
        problem = f"{table.path} holds {len(numeric)} series ({listed}). Set column in {options.table} to one."
    if not names:
        raise InputError(problem)
    likely = table.names[max(numeric[:_MOST_RANKED], key=lambda column: _likelihood(table, column, options))]
    others = [f'"{name}"' for name in names if name != likely][:_MOST_LISTED]
    raise Unsettled(problem, Setting("column", likely, f"or {', '.join(others)}" if others else ""))
