"""Which of a table's columns hold series, and which one a scenario means."""

import re
from collections.abc import Collection
from contextlib import suppress
from difflib import get_close_matches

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
_NEARLY_ALL = 0.98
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
    wanted = key(name)
    exact = table.all_named(name)
    if len(exact) > 1:
        numbers = [column + 1 for column in exact]
        problem = f"{table.path}: {len(exact)} columns are named '{name}'. Rename all but one."
        raise Unsettled(problem, Setting("column", numbers[-1], f"by its number, of {numbers}"))
    if exact:
        return exact[0]
    found = [
        column
        for column, header in enumerate(table.keys)
        if bare(header) == wanted or (column in table.units and wanted in (header.split("_")[0], header.split("_")[-1]))
    ]
    return found[0] if len(found) == 1 else None


def only_column(table: Table, time_columns: Collection[int], options: FileOptions) -> int:
    """The column that a `[series.NAME]` names, or else its file's one column of numbers."""
    if isinstance(options.column, list) or table.labels == set(range(len(table.names) - 1)):
        return len(table.names) - 1  # it has been summed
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
    likely = max(numeric[:_MOST_RANKED], key=lambda column: _likelihood(table, column, options))
    if close := get_close_matches(options.column or "", names, n=1):
        likely = numeric[names.index(close[0])]
    others = [f'"{table.names[column]}"' for column in numeric if column != likely][:_MOST_LISTED]
    remark = f"or {', '.join(others)}" if others else ""
    is_unique = table.keys.count(table.keys[likely]) == 1
    raise Unsettled(problem, Setting("column", table.names[likely] if is_unique else likely + 1, remark))


def taking_turns(table: Table, column: int, besides: Collection[int]) -> list[str]:
    """The column's name and that of another, if one of the two has a value in nearly every row, and never both."""
    has_value = np.isfinite(table.numbers(column))
    for other in numeric_columns(table, [*besides, column])[:_MOST_LISTED]:
        with suppress(InputError):
            other_has = np.isfinite(table.numbers(other))
            if other_has.any() and has_value.any() and (has_value ^ other_has).mean() > _NEARLY_ALL:
                return [table.names[column], table.names[other]]
    return []
