"""Frames to files and back, with their text, numbers and times as they were."""

import csv
import os
from collections.abc import Iterable
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Row = dict[str, str | float | None]
"""One row of a table, by column."""
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_ROWS_AT_ONCE = 5000  # as Python objects, they take several times the memory
# From 3.1, pandas reads floats exactly by itself.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip("'").startswith(_FORMULA)


def _guard(value: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula. An apostrophe before it keeps it text."""
    return f"'{value}" if _is_formula(value) else value


def _unguard(value: Any) -> Any:
    return value.removeprefix("'") if _is_formula(value) else value


def text_columns(table: pd.DataFrame) -> list[str]:
    worded = (name for name in table if not pd.api.types.is_numeric_dtype(table[name]))
    return [name for name in worded if any(isinstance(value, str) for value in table[name])]


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as plain values, with None for what is missing."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _cells(column: pd.Series) -> list[Any]:
    values = (column.astype(object).where(column.notna(), None) if column.hasnans else column).tolist()
    return values if pd.api.types.is_numeric_dtype(column) else list(map(_guard, values))


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _numeric_lines(block: pd.DataFrame) -> str:
    """For times and numbers alone. Arrow spells a float in as few digits as Python does, several times as fast."""
    columns = [pa.array([time.isoformat() for time in block.index.to_pydatetime()])]
    for _, values in block.items():
        cells = pc.cast(pa.array(values.to_numpy(), from_pandas=True), pa.string())
        if values.dtype.kind == "f":  # a whole number must be read back as a float
            is_whole = pc.utf8_is_digit(pc.utf8_ltrim(cells, "-"))
            cells = pc.if_else(is_whole, pc.binary_join_element_wise(cells, ".0", ""), cells)
        columns.append(cells)
    lines = pc.binary_join_element_wise(*columns, ",", null_handling="replace")
    return "\n".join(lines.to_pylist()) + "\n"


def write_csv(table: pd.DataFrame, path: Path, append: bool = False) -> None:
    """Write a table as CSV, block by block, with a time index as its first column.

    pandas' own writer takes half as long again.
    """
    timed = isinstance(table.index, pd.DatetimeIndex)
    with path.open("a" if append else "w", encoding="utf-8", newline="\n") as file:
        if not append:
            header = list(map(_guard, table))
            file.write(_lines([["time", *header] if timed else header]))
        for first in range(0, len(table), _ROWS_AT_ONCE):
            block = table.iloc[first : first + _ROWS_AT_ONCE]
            if timed and all(dtype.kind in "fi" and isinstance(dtype, np.dtype) for dtype in block.dtypes):
                file.write(_numeric_lines(block))
                continue
            columns = [_cells(column) for _, column in block.items()]
            if timed:
                columns.insert(0, [time.isoformat() for time in block.index.to_pydatetime()])
            file.write(_lines(zip(*columns, strict=True)))


def append_csv(table: pd.DataFrame, path: Path) -> None:
    """All the rows or none, so that a full disk leaves no half of one."""
    size = path.stat().st_size
    try:
        write_csv(table, path, append=True)
    except OSError:
        os.truncate(path, size)
        raise


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    """Write a table as Parquet, without a dictionary, which measured values would only make larger."""
    table.to_parquet(path, use_dictionary=False)


def from_csv(path: Path, texts: list[str], timezone: str | None, is_growing: bool = False) -> pd.DataFrame:
    """Read back what `write_csv` wrote. `texts` are the columns that hold text.

    A file that `is_growing`, or whose run was killed, may end in half a row. That is left out.
    """
    converters = {_guard(name): _unguard for name in texts}
    source = BytesIO(path.read_bytes().rpartition(b"\n")[0]) if is_growing else path
    table = pd.read_csv(source, converters=converters, **_EXACT).rename(columns=_unguard)
    if table.columns[0] != "time":
        return table
    times = pd.DatetimeIndex(pd.to_datetime(table.pop("time"), format="ISO8601", utc=True))
    return table.set_axis(times.tz_convert(timezone))
