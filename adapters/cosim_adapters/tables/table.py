"""A table that has been found in a file: its column names, its cells, and what stood around it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError, Setting, Unsettled
from cosim_adapters.tables import numbers

MAX_ROWS = 12_000_000
"""An hourly year of 1,000 meters in long form has 8.8 million."""
MAX_CELLS = 100_000_000
_FIRST_ROWS = 20
"""The decimal mark nearly always shows within these."""


def key(name: str) -> str:
    """A column's name without its letter case, and with spaces, hyphens and underscores alike."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def check_size(path: Path, rows: int, columns: int = 1) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path}: it is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Split it, or average it over longer steps."
        )


def text_column(cells: Sequence[str]) -> Any:
    return pa.array(cells, pa.string())


def number_column(values: Floats) -> Any:
    """NaN is an empty cell."""
    return pa.array(values, from_pandas=True)


class Distinct(NamedTuple):
    """A column as its different cells, in the order in which they first appear."""

    cells: list[str]
    codes: Ints
    """For each row, the index of its cell."""


@dataclass(frozen=True, eq=False)
class Table:
    """A file's column names and cells."""

    path: Path
    names: list[str]
    columns: list[Any]
    """Arrow arrays: of text as it was written, or of the type that the file gives."""
    lines: Ints
    """Of each row in the file. It is 0 where a row has no one line, and its first cell then names it."""
    separator: str = ","
    """Empty for a workbook."""
    decimal: str | None = None
    remarks: dict[int, list[str]] = field(default_factory=dict)
    """By line, the rows that are neither header nor data: titles, units, comments and footers."""
    header_line: int = 0
    units: dict[int, str] = field(default_factory=dict)
    """By column, a text that names its unit, where the format or the layout has one apart from the name."""
    clock_zone: str | None = None
    """The local time zone that the format states."""
    missing: frozenset[str] = frozenset()
    """Further words for no value, in lower case."""
    labels: frozenset[int] = frozenset()
    """Columns that are known to hold no series."""
    _distinct: dict[int, Distinct] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def keys(self) -> list[str]:
        return [key(name) for name in self.names]

    @cached_property
    def _columns_by_key(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for column, name_key in enumerate(self.keys):
            found[name_key].append(column)
        return dict(found)

    def only(self, rows: Ints) -> "Table":
        """The table with some of its rows."""
        return replace(self, columns=[cells.take(rows) for cells in self.columns], lines=self.lines[rows])

    def all_named(self, name: str) -> list[int]:
        return self._columns_by_key.get(key(name), [])

    def find(self, name: str) -> int | None:
        """The column of this name."""
        found = self.all_named(name)
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{name}'. Rename all but one.")
        return found[0] if found else None

    def distinct(self, column: int) -> Distinct:
        if column not in self._distinct:
            encoded = pc.dictionary_encode(self.columns[column], null_encoding="encode")
            if isinstance(encoded, pa.ChunkedArray):
                encoded = encoded.combine_chunks()
            self._distinct[column] = Distinct(_as_text(encoded.dictionary), encoded.indices.to_numpy())
        return self._distinct[column]

    def cells(self, column: int, first: int | None = None) -> list[str]:
        """A column as text, or its `first` rows."""
        return _as_text(self.columns[column][:first])

    def cell(self, row: int, column: int) -> str:
        return _as_text(self.columns[column][row : row + 1])[0]

    def row(self, row: int) -> list[str]:
        return [self.cell(row, column) for column in range(len(self.names))]

    def row_name(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines[row] else f"the row of {self.cell(row, 0)}"

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.path}, {self.row_name(row)}, column '{self.names[column]}'"

    def numbers(self, column: int) -> Floats:
        """A column's values, with NaN for those that are missing."""
        if not self.missing:
            with suppress(pa.ArrowException):  # whatever is amiss, the slow way names it
                values = self._plain_numbers(self.columns[column])
                if not np.isinf(values).any():
                    return values
        cells, codes = self.distinct(column)
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if not (numbers.is_missing(cell) or cell.casefold() in self.missing):
                values[index] = self._number(cell, column, index)
        return values[codes]

    def _plain_numbers(self, cells: Any) -> Floats:
        """For a column with nothing but digits and the decimal mark. ArrowException for any other."""
        if pa.types.is_string(cells.type):
            mark = self._mark or ("" if self.separator == ";" else ".")
            if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
                raise pa.ArrowInvalid
            if mark == ",":
                cells = pc.replace_substring(cells, ",", ".")
            is_empty = pc.equal(cells, "")
            if pc.any(is_empty).as_py():
                cells = pc.if_else(is_empty, None, cells)
        return np.array(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False), dtype=np.float64)

    def _number(self, cell: str, column: int, code: int) -> float:
        # A workbook's own numbers come with an exponent, whatever the marks in its text cells.
        mark = "." if not self.separator and "e" in cell else self._mark
        is_in_doubt = mark is None and numbers.may_be_thousands(cell) and ("," in cell or self.separator == ";")
        value = numbers.parse(cell, mark or ".")
        if value is not None and not is_in_doubt:
            return value
        place = self.place(int(np.argmax(self.distinct(column).codes == code)), column)
        if is_in_doubt:
            likely = "," if "," in cell and self.separator != "," else "."
            other = "." if likely == "," else ","
            raise Unsettled(
                f"{place}: '{cell}' could have a decimal mark or a thousands mark. "
                'Set decimal = "," or decimal = ".".',
                Setting("decimal", likely, f'so {cell} is {numbers.parse(cell, likely):g}; else "{other}"'),
            )
        if not any(map(str.isdigit, cell)):
            raise Unsettled(
                f"{place}: '{cell}' is not a number. Correct it, or name it in missing.",
                Setting("missing", [*sorted(self.missing), cell], "if this stands for no reading"),
            )
        raise InputError(f"{place}: '{cell}' is not a number with '{mark or '.'}' as decimal mark.")

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark, as it was given or as the cells show it."""
        return self.decimal or numbers.evident_mark(
            cell for cell in self._telling_cells() if self.separator or "e" not in cell
        )

    def _telling_cells(self) -> Iterator[str]:
        """Those of the first rows, and then all that have a mark which cannot be one between thousands."""
        texts = [cells for cells in self.columns if pa.types.is_string(cells.type)]
        for row in zip(*(_as_text(cells[:_FIRST_ROWS]) for cells in texts), strict=True):
            yield from row
        for cells in texts:
            is_telling = pc.match_substring_regex(cells, r"^[^.,:/]*[.,](\d{1,2}|\d{4,})\D*$|[.,]\d{3}[.,]|^-?0[.,]")
            yield from _as_text(cells.filter(is_telling)[:_FIRST_ROWS])


def _as_text(cells: Any) -> list[str]:
    texts: list[str] = pc.fill_null(pc.cast(cells, pa.string()), "").to_pylist()
    return texts
