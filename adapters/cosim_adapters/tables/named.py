"""Find a table by its header, for tables that have no times by which to find them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from cosim_adapters.errors import InputError, Setting, Unsettled
from cosim_adapters.files import read_text
from cosim_adapters.tables.numbers import is_missing
from cosim_adapters.tables.sheet import SEPARATORS, Layout, Row, TextSheet, cut_out, filled_rows
from cosim_adapters.tables.spreadsheets import is_workbook, read_rows
from cosim_adapters.tables.table import Table, key

_HEADER_WITHIN_ROWS = 50
"""No export has more rows of titles above its header."""
_FOOTER = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average|min(imum)?|max(imum)?)\b")
_DATA = re.compile(r"[-+−($€£']*[.,]?\d[^a-zA-Z]*([eE][-+]?\d+)?|.*\d:\d\d.*|.*\d.*\b\d{4}|\d+-\w{3}-\d+")


def read_table(
    path: Path, landmarks: Container[str] = (), decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read a CSV or .xlsx table.

    Args:
        path: The file.
        landmarks: See `by_header`.
        decimal: The decimal mark. With None, the cells tell it.
        sheet: Of a workbook. It may be left out if only one holds data.
    """
    return replace(_read(path, partial(by_header, path, landmarks), sheet), decimal=decimal)


def read_list(path: Path, required: Sequence[str]) -> Table:
    """Read a table that may hold nothing but words. Its header is the first row with the required names."""

    def find(rows: list[Row]) -> Layout:
        numbered = filled_rows(rows)
        for index, (line, names) in enumerate(numbered[:-1]):
            if set(required) <= set(map(key, names)):
                return Layout(names, line, numbered[index + 1 :])
        raise InputError(f"{path}: it needs a header with the columns {' and '.join(required)}, and rows under that.")

    return _read(path, find, sheet=None)


def _read(path: Path, find: Callable[[list[Row]], Layout], sheet: str | None) -> Table:
    if is_workbook(path):
        rows = read_rows(path, sheet)
        return cut_out(path, rows, find(rows), separator="")
    text = TextSheet(path, read_text(path, expected=()))
    return text.table(text.declared_separator or likely_separator(text.first_lines), find)


def by_header(path: Path, landmarks: Container[str], rows: list[Row]) -> Layout:
    """Of the rows above the data, the header is one that has a landmark, or else the widest.

    Args:
        path: For messages.
        landmarks: Column names, as `key` gives them.
        rows: Of the file.
    """
    numbered = filled_rows(rows)
    header, first = _find_header_and_data(path, numbered, landmarks)
    # Between the two, a row with a number in it is damaged data, and not a row of units.
    damaged = [(line, row) for line, row in numbered[header + 1 : first] if _is_damaged(row)]
    names = column_names([row for _, row in numbered[: header + 1]])
    return Layout(names, numbered[header][0], without_footers(damaged + numbered[first:]))


def _is_damaged(row: list[str]) -> bool:
    is_a_gap = all(map(is_missing, row)) and any(len(cell) > 1 for cell in row)  # a lone dash stands for no unit
    return is_a_gap or any(cell[:1].isdigit() for cell in row)


def without_footers(rows: list[Row]) -> list[Row]:
    body = list(rows)
    while len(body) > 1 and _is_footer(body[-1][1], [row for _, row in body[:20] if row is not body[-1][1]]):
        body.pop()
    return body


def _find_header_and_data(path: Path, numbered: list[Row], landmarks: Container[str]) -> tuple[int, int]:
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
        raise Unsettled(
            f"{path}: there is no header row. Add a first row that names each column.",
            Setting("header", False, "or the number of its line"),
        )
    if header is None:
        above = [index for index in range(first) if not all(map(is_missing, numbered[index][1]))] or [0]
        header = max(above, key=lambda index: (sum(map(bool, numbered[index][1])), index))
    return header, first


def column_names(rows: list[list[str]]) -> list[str]:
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
    if all(map(is_missing, row)) or (_DATA.fullmatch(row[0]) and not re.search(r"[a-zA-Z]{4,}", row[0])):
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


def likely_separator(lines: list[str]) -> str:
    """The separator that splits the most rows alike."""
    sample = [line for line in lines if line.strip() and not line.startswith("#")]
    unquoted = re.sub(r'"[^"\n]*"', "", "\n".join(sample))
    for separator in (separator for separator in SEPARATORS if separator in unquoted):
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
