"""A text file or a workbook's sheet as rows of cells, from which a table is cut."""

import csv
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cosim_adapters.errors import InputError
from cosim_adapters.tables.table import Table, check_size, text_column

MAX_IRREGULAR_ROWS = 2_100_000
"""A table whose rows differ in width, or that has notes among them, is split line by line, which takes more memory."""
SEPARATORS = "\t;|,"
"""Where two fit equally well, the earlier counts. A comma comes last, since it may be a decimal mark."""
SPACES = " "
"""As a separator, any run of them."""
_SAMPLE_LINES = 400
"""At each end of a large file, from which its layout is told."""
_LARGE_LINES = 3 * _SAMPLE_LINES

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Layout(NamedTuple):
    """Where a table is among some rows."""

    names: list[str]
    header_line: int
    """0 where there is none."""
    body: list[Row]
    counted_column: int | None = None
    """A column in which each row of data has a digit."""


def is_comment(cells: list[str]) -> bool:
    return bool(re.match(r"#(?!N/A)(.|$)|```", cells[0]))


def filled_rows(rows: Sequence[Row]) -> list[Row]:
    """Those that are neither blank nor comments."""
    return [(line, cells) for line, cells in rows if any(cells) and not is_comment(cells)]


class TextSheet:
    """A text file. Only its two ends are split until more is needed."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._text = text
        self._line_count = text.count("\n") + 1
        check_size(path, self._line_count - 2)
        declared = re.match(r'"?sep=(.)"?;*\n', text, re.IGNORECASE)
        self.declared_separator = declared[1] if declared else None

    @cached_property
    def first_lines(self) -> list[str]:
        return self._text[: self._end_of_line(_SAMPLE_LINES)].split("\n")

    def _end_of_line(self, number: int) -> int:
        """Its place in the text. It is quick near either end."""
        if number >= self._line_count:
            return len(self._text)
        if number <= _SAMPLE_LINES:
            place = -1
            for _ in range(number):
                place = self._text.index("\n", place + 1)
            return place
        place = len(self._text)
        for _ in range(self._line_count - number):
            place = self._text.rindex("\n", 0, place)
        return place

    def head(self, separator: str) -> list[Row]:
        return self._split(self.first_lines, separator)

    def _split(self, lines: Sequence[str], separator: str, lines_before: int = 0) -> list[Row]:
        if separator == SPACES:
            lines = [" ".join(line.split()) for line in lines]
        reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=separator != SPACES)
        try:
            return [(lines_before + reader.line_num, [_unwrapped(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            line = lines_before + reader.line_num
            raise InputError(f"{self.path}, line {line}: {error}. Look for an unclosed quote.") from error

    def table(self, separator: str, find: Callable[[list[Row]], Layout]) -> Table:
        """Cut out the table that `find` points to."""
        if self._line_count > _LARGE_LINES and separator != SPACES:
            lines_before = self._line_count - _SAMPLE_LINES
            tail = self._text[self._end_of_line(lines_before) + 1 :].split("\n")
            with suppress(InputError, pa.ArrowException):  # whatever is amiss, the slow way names it
                ends = self.head(separator) + self._split(tail, separator, lines_before)
                if table := self._in_bulk(find(ends), ends, separator):
                    return table
        if self._line_count > MAX_IRREGULAR_ROWS:
            raise InputError(
                f"{self.path}: its rows differ, and such a table is over the limit at {MAX_IRREGULAR_ROWS:,} rows. "
                "Give each row the same number of cells, with no notes or blank lines between them."
            )
        rows = self._split(self._text.split("\n"), separator)
        return cut_out(self.path, rows, find(rows), separator)

    def _in_bulk(self, layout: Layout, ends: list[Row], separator: str) -> Table | None:
        """The whole of a regular table, from its layout at the two ends. None if it is not regular."""
        sample = cut_out(self.path, ends, layout, separator)
        first = layout.body[0][0]
        last = layout.body[-1][0]
        if last <= _SAMPLE_LINES or first > _SAMPLE_LINES or any(first < line < last for line in sample.remarks):
            return None
        width = len(layout.body[0][1])
        check_size(self.path, last - first + 1, width)
        names = [str(column) for column in range(width)]
        read = arrow_csv.read_csv(
            pa.BufferReader(self._text[self._end_of_line(first - 1) + 1 : self._end_of_line(last)].encode()),
            # A block must hold a whole row, and a wide table is quicker in few blocks.
            read_options=arrow_csv.ReadOptions(column_names=names, block_size=1 << 24),
            parse_options=arrow_csv.ParseOptions(delimiter=separator),
            convert_options=arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
        columns = [pc.utf8_trim_whitespace(cells) for cells in read.columns]
        surplus = columns[len(layout.names) :]
        counted = columns[layout.counted_column or 0]
        if (
            read.num_rows != last - first + 1
            or [cells[0].as_py() for cells in columns] != layout.body[0][1]
            or any(pc.any(pc.not_equal(cells, "")).as_py() for cells in surplus)
            or pc.any(pc.starts_with(columns[0], "#")).as_py()
            or pc.any(pc.equal(counted, "")).as_py()
            or (layout.counted_column is not None and not _all_have_digits(counted))
        ):
            return None
        blank = pa.repeat("", read.num_rows)
        columns = (columns + [blank] * len(layout.names))[: len(layout.names)]
        lines = np.arange(first, last + 1)
        return Table(
            self.path, layout.names, columns, lines, separator, remarks=sample.remarks, header_line=layout.header_line
        )


def _all_have_digits(cells: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.match_substring_regex(pc.unique(cells), r"\d")).as_py())


def _unwrapped(cell: str) -> str:
    """Without spaces around it, and without the ="..." by which an export keeps a spreadsheet from converting it."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def cut_out(path: Path, rows: list[Row], layout: Layout, separator: str) -> Table:
    """The table that a layout describes. All other rows become its remarks."""
    width = len(layout.names)
    check_size(path, len(layout.body), width)
    for line, cells in layout.body:
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells under {width} column names. "
                "If numbers have decimal commas, separate the columns with semicolons."
            )
    blanks = [""] * width
    by_column = zip(*((cells + blanks)[:width] for _, cells in layout.body), strict=True)
    lines = [line for line, _ in layout.body]
    taken = {*lines, layout.header_line}
    return Table(
        path=path,
        names=layout.names,
        columns=[text_column(cells) for cells in by_column],
        lines=np.array(lines, dtype=np.int64),
        separator=separator,
        remarks={line: cells for line, cells in rows if any(cells) and line not in taken},
        header_line=layout.header_line,
    )
