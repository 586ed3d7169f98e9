"""Tables as spreadsheets export them: any common separator, decimal commas, title rows, empty rows."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text
from cosim_adapters.spreadsheets import is_workbook, read_rows

MAX_ROWS = 2_100_000
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 300
"""At each end of a large file, from which its layout is told."""
_HEADER_WITHIN_ROWS = 50
"""No export has more rows of titles above its header."""
_LONGEST_PLAIN_INTEGER = 7
"""In digits. A longer one, such as 20260701, may be a date, and is kept as text."""
_FOOTER = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average|min(imum)?|max(imum)?)\b")
_MISSING = {"", "-", "n/e", "na", "n/a", "#n/a", "nan", "null", "none"}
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
    """A file's column names and rows of text."""

    path: Path
    names: list[str]
    rows: Sequence[list[str]]
    lines: list[int]
    separator: str
    decimal: str | None = None
    remarks: dict[int, list[str]] = field(default_factory=dict)
    """By line, the rows that are neither header nor data: titles, units, comments and footers."""
    header_line: int = 0
    parsed: dict[int, Any] = field(default_factory=dict)
    """Columns that were read in bulk, as numbers or as lists of text."""

    @cached_property
    def keys(self) -> list[str]:
        return [key(name) for name in self.names]

    def only(self, rows: Sequence[int]) -> "Table":
        """The table with some of its rows."""
        kept = {
            c: [cells[row] for row in rows] if isinstance(cells, list) else cells[rows]
            for c, cells in self.parsed.items()
        }
        return replace(
            self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows], parsed=kept
        )

    def find(self, name: str) -> int | None:
        """The column of this name."""
        wanted = key(name)
        found = [column for column, name_key in enumerate(self.keys) if name_key == wanted]
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{name}'. Rename all but one.")
        return found[0] if found else None

    def cells(self, column: int) -> list[str]:
        """A column as text."""
        known = self.parsed.get(column)
        return known if isinstance(known, list) else [row[column] for row in self.rows]

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.path}, line {self.lines[row]}, column '{self.names[column]}'"

    def numbers(self, column: int) -> Floats:
        """A column's values, with NaN for those that are missing."""
        known = self.parsed.get(column)
        if isinstance(known, np.ndarray):
            return known.copy()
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


class _Lines(Sequence[list[str]]):
    """The rows of a large file, each split only when it is asked for."""

    def __init__(self, lines: list[str], separator: str, width: int) -> None:
        self._lines = lines
        self._separator = separator
        self._width = width

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, row: Any) -> Any:
        cells = next(csv.reader([self._lines[row]], delimiter=self._separator, skipinitialspace=True))
        return ([cell.strip() for cell in cells] + [""] * self._width)[: self._width]


def _split(path: Path, lines: Sequence[str], separator: str, first: int = 0) -> list[tuple[int, list[str]]]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        return [(first + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}. Look for an unclosed quote.") from error


def read_table(
    path: Path,
    landmarks: Container[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    expected: Collection[str] = (),
    text: str | None = None,
) -> Table:
    """Read a CSV or .xlsx table.

    Args:
        path: The file.
        landmarks: Column names, as `key` gives them. Of the rows above the data, the header is one that has such a
            name, or else the widest.
        decimal: The decimal mark. With None, the cells tell it.
        sheet: Of a workbook. It may be left out if only one holds data.
        encoding: Of a text file. With None it is found out.
        expected: Names that the file should hold, which tell its code page.
        text: Stands for the file's own.
    """
    if text is None and is_workbook(path):
        return _table(path, read_rows(path, sheet), "", landmarks, decimal)
    text = read_text(path, encoding, expected) if text is None else text
    if text.count("\n") > MAX_ROWS:
        raise InputError(
            f"{path}: it is over the limit of {MAX_ROWS:,} rows. Split it, or average it over longer steps."
        )
    lines = text.split("\n")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    separator = declared[1] if declared else _detect_separator(lines)
    if len(lines) > 4 * _SAMPLE_LINES:
        tail = len(lines) - _SAMPLE_LINES
        ends = _split(path, lines[:_SAMPLE_LINES], separator) + _split(path, lines[tail:], separator, tail)
        with suppress(InputError, ValueError):  # whatever is amiss, the slow way names it
            return _in_bulk(_table(path, ends, separator, landmarks, decimal), lines)
    return _table(path, _split(path, lines, separator), separator, landmarks, decimal)


def _in_bulk(sample: Table, lines: list[str]) -> Table:
    """The whole of a regular table, from a sample of its two ends. ValueError if it is not regular."""
    import pandas as pd

    body = lines[sample.lines[0] - 1 : sample.lines[-1]]
    mark = sample.decimal or sample._evident_mark
    if (mark is None and sample.separator != ",") or any(line[:1] in ("", "#", sample.separator) for line in body):
        raise ValueError
    worded = [
        c
        for c, cell in enumerate(sample.rows[0])
        if not _NUMBER[mark or "."].fullmatch(cell) or (len(cell) > _LONGEST_PLAIN_INTEGER and cell.isdigit())
    ]
    # Blocks are twice as fast, but pandas drops surplus cells in a block's first row without a word.
    in_blocks = all(line.count(sample.separator) < len(sample.names) for line in body)
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):  # such columns are read by cell
        frame = pd.read_csv(
            io.BytesIO("\n".join(body).encode()),
            sep=sample.separator,
            header=None,
            decimal=mark or ".",
            skipinitialspace=True,
            keep_default_na=False,
            na_values={c: [""] for c in range(len(sample.names)) if c not in worded},
            dtype=dict.fromkeys(worded, str),
            low_memory=in_blocks,
        )
    if frame.shape != (len(body), len(sample.names)):
        raise ValueError
    parsed: dict[int, Any] = {c: [cell.strip() for cell in frame[c].fillna("").tolist()] for c in worded}
    parsed |= {
        c: frame[c].to_numpy(float) for c in frame if frame[c].dtype.kind in "if" and not np.isinf(frame[c]).any()
    }
    rows = _Lines(body, sample.separator, len(sample.names))
    numbers = list(range(sample.lines[0], sample.lines[-1] + 1))
    return replace(sample, rows=rows, lines=numbers, decimal=mark, parsed=parsed)


def _table(
    path: Path, every_row: list[tuple[int, list[str]]], separator: str, landmarks: Container[str], decimal: str | None
) -> Table:
    numbered = [(line, row) for line, row in every_row if any(row) and not re.match(r"#(?!N/A)(.|$)|```", row[0])]
    header, first = _find_header_and_data(path, numbered, landmarks)
    header_line = numbered[header][0]
    names = _names([row for _, row in numbered[: header + 1]])
    # Between the two, a row with a number in it is damaged data, and not a row of units.
    damaged = [(line, row) for line, row in numbered[header + 1 : first] if any(cell[:1].isdigit() for cell in row)]
    body = damaged + numbered[first:]
    while len(body) > 1 and _is_footer(body[-1][1], [row for _, row in body[:20] if row is not body[-1][1]]):
        body.pop()
    for line, row in body:
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells under {len(names)} column names. "
                "If numbers have decimal commas, separate the columns with semicolons."
            )
    blanks = [""] * len(names)
    rows = [(row + blanks)[: len(names)] for _, row in body]
    lines = [line for line, _ in body]
    taken = {*lines, header_line}
    remarks = {line: row for line, row in every_row if any(row) and line not in taken}
    return Table(
        path=path,
        names=names,
        rows=rows,
        lines=lines,
        separator=separator,
        decimal=decimal,
        remarks=remarks,
        header_line=header_line,
    )


def _find_header_and_data(
    path: Path, numbered: list[tuple[int, list[str]]], landmarks: Container[str]
) -> tuple[int, int]:
    """The indices of the header and of the first row of data."""
    header = None
    for index, (_, row) in enumerate(numbered[:_HEADER_WITHIN_ROWS]):
        has_landmark = any(key(cell) in landmarks for cell in row)
        if has_landmark and (not _is_data(row) or key(row[0]) in landmarks):
            header = index
    # Under a known header, one number makes a row of data. Elsewhere, most of its cells must be numbers.
    if header is None:
        data_rows = (index for index, (_, row) in enumerate(numbered) if _is_data(row))
    else:
        below = enumerate(numbered[header + 1 :], header + 1)
        data_rows = (index for index, (_, row) in below if any(map(_DATA.fullmatch, row)))
    first = next(data_rows, None)
    if first is None:
        raise InputError(f"{path}: there are no rows of numbers. Put one row per entry under a header row.")
    if first == 0:
        raise InputError(f"{path}: there is no header row. Add a first row that names each column.")
    if header is None:
        header = _widest(numbered[:first])
    return header, first


def _names(rows: list[list[str]]) -> list[str]:
    """Those in the last row. Where they repeat, as units do, the row above has the rest of each."""
    names = rows[-1]
    counts = Counter(map(key, names))
    if len(rows) < 2 or sum(map(bool, rows[-2])) < 2 or len(rows[-2]) < len(names) - 1:
        return names
    above = [*rows[-2], ""]
    for column in range(1, len(above)):
        above[column] = above[column] or above[column - 1]  # a merged cell is blank but for its first
    repeats = [counts[key(name)] > 1 and bool(name) for name in names]
    return [
        f"{top} {name}".strip() if repeated else name
        for top, name, repeated in zip(above, names, repeats, strict=False)
    ]


def _is_footer(row: list[str], data: list[list[str]]) -> bool:
    """A total, or a note. A bus may be called "total" too, so the row must also be unlike the data."""
    if _DATA.fullmatch(row[0]) and not re.search(r"[a-zA-Z]{4,}", row[0]):
        return False
    sparse = sum(map(bool, row)) < min(sum(map(bool, other)) for other in data[:3])
    if _FOOTER.match(row[0]):
        return sparse or all(_DATA.fullmatch(other[0]) for other in data[:3])
    return (
        (sparse or len(data[0]) == 1)
        and bool(re.search(r"[^\W\d]\S*[ :]+\S*[^\W\d]", row[0]))
        and not re.search(r"\d:\d\d", row[0])
    )


def _is_data(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell]
    numeric = sum(bool(_DATA.fullmatch(cell)) and not re.search(r"[a-zA-Z]{4,}:? ", cell) for cell in filled)
    return 2 * numeric > len(filled)


def _widest(numbered: Sequence[tuple[int, list[str]]]) -> int:
    return max(range(len(numbered)), key=lambda i: (sum(map(bool, numbered[i][1])), i))


def _detect_separator(lines: list[str]) -> str:
    """The separator that splits the most rows alike. A comma comes last, since it may be a decimal mark."""
    sample = [line for line in lines[:_SAMPLE_LINES] if line.strip() and not line.startswith("#")]
    unquoted = re.sub(r'"[^"\n]*"', "", "\n".join(sample))
    for separator in (separator for separator in _SEPARATORS if separator in unquoted):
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
