"""Tables as spreadsheets export them: any common separator, decimal commas, title rows, empty rows."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text
from cosim_adapters.spreadsheets import is_workbook, read_rows

MAX_ROWS = 2_100_000
_SEPARATORS = "\t;|,"
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_DATA = re.compile(r"[-+−($€£']*[.,]?\d[^a-zA-Z]*([eE][-+]?\d+)?|.*\d:\d\d.*|.*\d.*\b\d{4}|\d+-\w{3}-\d+")
_NOISE = str.maketrans({"−": "-", **dict.fromkeys(" \u00a0\u202f'\u2019$€£")})
_THREE_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}


def key(name: str) -> str:
    """A column's name without its letter case, and with spaces, hyphens and underscores alike."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    separator: str
    decimal: str | None = None

    def find(self, name: str) -> int | None:
        """The column of this name."""
        found = [column for column, own in enumerate(self.names) if key(own) == key(name)]
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{name}'. Rename all but one.")
        return found[0] if found else None

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[row]}, column '{self.names[column]}'"

    def numbers(self, column: int) -> Floats:
        """A column's values, with NaN for those that are missing."""
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(self.cells(column)):
            if cell.casefold() not in _MISSING:
                values[row] = self._number(cell, row, column)
        return values

    def _number(self, cell: str, row: int, column: int) -> float:
        text = unicodedata.normalize("NFKC", cell).translate(_NOISE)
        scale = 0.01 if text.endswith("%") else 1.0
        text = re.sub(r"^\((.*)\)$", r"-\1", text.removesuffix("%"))
        # A workbook's own numbers come with an exponent, whatever the marks in its text cells.
        mark = "." if not self.separator and "e" in text else self.decimal or self._evident_mark
        if mark is None and _THREE_DIGITS.fullmatch(text) and ("," in text or self.separator == ";"):
            raise InputError(
                f"{self.place(row, column)}: '{cell}' could have a decimal mark or a thousands mark. "
                'Set decimal = "," or decimal = ".".'
            )
        mark = mark or "."
        if _NUMBER[mark].fullmatch(text) and any(map(str.isdigit, text.lower().partition("e")[0])):
            value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
            if np.isfinite(value):
                return value * scale
        raise InputError(f"{self.place(row, column)}: '{cell}' is not a number with '{mark}' as decimal mark.")

    @cached_property
    def _evident_mark(self) -> str | None:
        """The decimal mark of the first cell that can be read in only one way."""
        for row in self.rows:
            for cell in row:
                text = cell.translate(_NOISE).removesuffix("%")
                marks = [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]
                if len(marks) == 1 and (self.separator or "e" not in text):
                    return marks[0]
        return None


def _read_csv(path: Path) -> tuple[list[tuple[int, list[str]]], str]:
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(
            f"{path}: it is over the limit of {MAX_ROWS:,} rows. Split it, or average it over longer steps."
        )
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    separator = declared[1] if declared else _detect_separator(text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader], separator
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error


def read_table(
    path: Path, landmarks: Collection[str] = (), decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read a CSV or .xlsx table.

    Of the rows above the data, the header is one with a `landmarks` name, else the widest.
    """
    numbered, separator = (read_rows(path, sheet), "") if is_workbook(path) else _read_csv(path)
    numbered = [(line, row) for line, row in numbered if any(row) and not re.match(r"#(?!N/A)(.|$)", row[0])]
    named = [i for i, (_, row) in enumerate(numbered[:50]) if any(key(cell) in landmarks for cell in row)]
    named = [i for i in named if not _is_data(numbered[i][1])]
    # Under a known header, one number makes a row of data. Elsewhere, most of its cells must be numbers.
    after = max(named, default=-1) + 1
    is_data = (lambda row: any(map(_DATA.fullmatch, row))) if named else _is_data
    first = next((i for i, (_, row) in enumerate(numbered[after:], after) if is_data(row)), None)
    if first is None:
        raise InputError(f"{path}: there are no rows of numbers. Put one row per entry under a header row.")
    if first == 0:
        raise InputError(f"{path}: there is no header row. Add a first row that names each column.")
    header = named[-1] if named else _widest(numbered[:first])
    names, body = numbered[header][1], numbered[first:]
    for line, row in numbered[header + 1 : first]:
        if any(cell[:1].isdigit() for cell in row):
            body.insert(len(body) - len(numbered[first:]), (line, row))  # a damaged row, not a row of units
    while body and re.match(r"(?i)(grand )?total|sum\b|mean\b|average\b", body[-1][1][0]):
        body.pop()
    for line, row in body:
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells under {len(names)} column names. "
                "If numbers have decimal commas, separate the columns with semicolons."
            )
    rows = [(row + [""] * len(names))[: len(names)] for _, row in body]
    return Table(path, names, rows, [line for line, _ in body], separator, decimal)


def _is_data(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell]
    numeric = sum(bool(_DATA.fullmatch(cell)) and not re.search(r"[a-zA-Z]{4,}:? ", cell) for cell in filled)
    return 2 * numeric > len(filled)


def _widest(numbered: Sequence[tuple[int, list[str]]]) -> int:
    return max(range(len(numbered)), key=lambda i: (sum(map(bool, numbered[i][1])), i))


def _detect_separator(text: str) -> str:
    """The separator that splits the most rows alike. A comma comes last, since it may be a decimal mark."""
    sample = [line for line in islice(io.StringIO(text), 300) if line.strip() and not line.startswith("#")]
    for separator in _SEPARATORS:
        try:
            rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows)
        split = [row for row in rows if len(row) > 1]
        # One column of numbers with decimal commas has no comma in its header.
        if 2 * (len(rows) - widths[1]) > len(rows) and not (separator == "," and all(map(_is_data, split))):
            return separator
    return ";" if any(re.fullmatch(r"-?\d+,\d+\s*", line) for line in sample) else ","
