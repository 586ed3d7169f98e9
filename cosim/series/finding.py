"""Find a table of series in a file by its values: a run of rows of one width, with a time in the same column."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cosim.series.layouts import interval_headers
from cosim.series.options import FileOptions
from cosim.series.spellings import Written, date_in_parts, written
from cosim.series.time_columns import TimeNames
from cosim.series.units import is_unit_alone
from cosim_adapters.errors import InputError, Setting, Unsettled
from cosim_adapters.tables.named import by_header, column_names, likely_separator, without_footers
from cosim_adapters.tables.numbers import is_missing, is_number
from cosim_adapters.tables.sheet import SEPARATORS, SPACES, Layout, Row, TextSheet, filled_rows
from cosim_adapters.tables.table import key

_ROWS_JUDGED = 150
"""From the top. No export has as many lines of titles."""
_CELLS_JUDGED = 12
"""From the left. The time is among these, however wide the table."""
_HEADER_WITHIN_ROWS = 8
"""Above the data. Rows of units, of descriptions or of damaged data may stand between."""
_TOTAL = re.compile(
    r"(?i)(grand |sub|daily )?(totals?|totale|totaal|sum|summe|suma|mean|average|avg|min(imum)?|max(imum)?)\b"
)


class _Form(NamedTuple):
    """What the rows of a table have in common."""

    time_column: int
    time: Written
    width: int


def _form(cells: list[str]) -> _Form | None:
    """None for a row without a time. A date counts before a bare clock."""
    judged = cells[:_CELLS_JUDGED]
    times = [(column, time) for column, cell in enumerate(judged) if not cell.isdigit() and (time := written(cell))]
    # A meter's number may look like 20260713, so digits alone count only where nothing else is a time.
    times = times or [(column, time) for column, cell in enumerate(judged) if (time := written(cell))]
    if dated := [column for column, time in times if Written.DATE in time]:
        return _Form(dated[0], Written.DATE, len(cells))
    if (year := date_in_parts(judged)) is not None:
        return _Form(year, Written.NOTHING, len(cells))
    return _Form(times[0][0], Written.CLOCK, len(cells)) if times else None


def _values(cells: list[str], form: _Form) -> int:
    """How many cells beside the time are numbers."""
    return sum(is_number(cell) for column, cell in enumerate(cells[: 4 * _CELLS_JUDGED]) if column != form.time_column)


def _commonest_form(rows: Sequence[Row]) -> tuple[_Form | None, int]:
    """The form of the rows with a time that hold the most numbers, and how many rows have it."""
    numbers: Counter[_Form] = Counter()
    counts: Counter[_Form] = Counter()
    for _, cells in rows[:_ROWS_JUDGED]:
        if (form := _form(cells)) and form.width > 1:
            numbers[form] += _values(cells, form)
            counts[form] += 1
    best = max(numbers, key=lambda form: (numbers[form], counts[form]), default=None)
    if best is None or not (numbers[best] or counts[best] > 1):
        return None, 0
    # A table without times may have a date among its titles.
    untimed = sum(not _form(cells) and any(map(is_number, cells[:_CELLS_JUDGED])) for _, cells in rows[:_ROWS_JUDGED])
    is_table = counts[best] > untimed / 4 or numbers[best] > untimed
    return (best, counts[best]) if is_table else (None, 0)


def separator_of(sheet: TextSheet) -> str:
    """That under which the most rows have a time, and a number beside it. Else that which splits most rows."""
    if sheet.declared_separator:
        return sheet.declared_separator
    counts = {}
    for separator in SEPARATORS:
        if any(separator in line for line in sheet.first_lines):
            with suppress(InputError):  # a quote is open under this separator
                counts[separator] = _commonest_form(filled_rows(sheet.head(separator)))[1]
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    likely = likely_separator(sheet.first_lines)
    rows = filled_rows(sheet.head(likely))
    is_unsplit = 2 * sum(len(cells) == 1 for _, cells in rows) > len(rows)
    return SPACES if is_unsplit and _commonest_form(filled_rows(sheet.head(SPACES)))[0] else likely


def find_layout(options: FileOptions, rows: list[Row]) -> Layout:
    """Where the table is: as the scenario says, or else by its times, or else by its header."""
    path = Path(options.file)
    numbered = filled_rows(rows)
    header = _stated_header(path, options, rows)
    if header:
        numbered = [row for row in numbered if row[0] > header[0]]
    form = None if options.time_format else _commonest_form(numbered)[0]
    if form:
        return _timed(path, numbered, form, header=header, options=options)
    if header is None and options.header is None:
        header = _row_of_intervals(numbered)
        if header is None:
            return by_header(path, TimeNames(), rows)
        numbered = [row for row in numbered if row[0] > header[0]]
    first = next((index for index, (_, cells) in enumerate(numbered) if _holds_readings(cells)), None)
    if first is None:
        raise InputError(f"{path}: there are no rows of numbers. Check header and separator in {options.table}.")
    body = without_footers(numbered[first:])
    return Layout(header[1], header[0], body) if header else Layout(_numbered_names(body), 0, body)


def _holds_readings(cells: list[str]) -> bool:
    return any(map(is_number, cells)) or all(map(is_missing, cells))


def _row_of_intervals(numbered: list[Row]) -> Row | None:
    """The header of a table of one day, whose date is in a title above it."""
    is_dated = False
    for row in numbered[:_HEADER_WITHIN_ROWS]:
        if is_dated and interval_headers(row[1])[0]:
            return row
        is_dated |= any(written(cell) is Written.DATE for cell in row[1])
    return None


def _stated_header(path: Path, options: FileOptions, rows: list[Row]) -> Row | None:
    """The row that `header` gives, or else the first with all the names in `time_columns`."""
    if options.header is None:
        wanted = {key(name) for name in options.time_columns or () if isinstance(name, str)}
        return next((row for row in rows if wanted and wanted <= set(map(key, row[1]))), None)
    if not options.header:
        return None
    found = [(line, cells) for line, cells in rows if line == options.header and any(cells)]
    if not found:
        raise InputError(f"{path}: line {options.header} is empty or past the end. Correct header in {options.table}.")
    line, (first, *others) = found[0]
    return line, [first.removeprefix("#").strip() or first, *others]


def _numbered_names(body: list[Row]) -> list[str]:
    return [f"column {number + 1}" for number in range(max(len(cells) for _, cells in body))]


def _has_time(cells: list[str], form: _Form) -> bool:
    if len(cells) <= form.time_column:
        return False
    if not form.time:
        return date_in_parts(cells[form.time_column : form.time_column + 3]) == 0
    return form.time in written(cells[form.time_column])


def _timed(path: Path, numbered: list[Row], form: _Form, header: Row | None, options: FileOptions) -> Layout:
    first = next(
        index for index, (_, cells) in enumerate(numbered) if _form(cells) == form and _opens_run(numbered, index, form)
    )
    while first and _has_time(numbered[first - 1][1], form) and _values(numbered[first - 1][1], form):
        first -= 1  # a row may lack its last cells
    names = header[1] if header else []
    if header is None and options.header is None:
        above = numbered[max(first - _HEADER_WITHIN_ROWS, 0) : first]
        place = _header_among([cells for _, cells in above], numbered[first][1], form)
        if place is not None:
            header = above[place]
            names = column_names([cells for line, cells in above[: place + 1] if line >= header[0] - 1])
            first -= len(above) - place - 1  # damaged rows may stand between
    blocks = _blocks(numbered[first:], form, header)
    if len(blocks) > 1:
        header = _chosen_header(path, [block.header for block in blocks if block.header], options)
        names = header[1]
    body = next(block.body for block in blocks if block.header == header)
    return Layout(names or _numbered_names(body), header[0] if header else 0, body, form.time_column)


def _opens_run(numbered: list[Row], index: int, form: _Form) -> bool:
    """A lone fact such as "Start,2026-07-13" has the form of a row, but no number in it or in the rows that follow."""
    for _, cells in numbered[index : index + _ROWS_JUDGED]:
        if not _has_time(cells, form):
            return False
        if _values(cells, form):
            return True
        if not any(map(is_missing, cells)) and len(cells) == 2 and form.time_column:
            return False
    return True


def _header_among(above: list[list[str]], data: list[str], form: _Form) -> int | None:
    """The nearest row with a known name for the time, or else the most telling that is as wide as the data."""
    least_cells = (sum(map(bool, data)) + 1) // 2
    fitting = []
    for index in reversed(range(len(above))):
        cells = above[index]
        if form.time is Written.DATE and _has_time(cells, form):
            break  # a table of facts
        is_wide_enough = not any(data[len(cells) :]) or any(key(cell) in TimeNames() for cell in cells)
        if sum(map(bool, cells)) >= least_cells and is_wide_enough and len(cells) > 1:
            fitting.append(index)
    widest = max((sum(map(bool, above[index])) for index in fitting[:1]), default=0)
    for index in fitting:
        cells = above[index]
        if any(key(cell) in TimeNames() for cell in cells) and sum(map(bool, cells)) >= widest - 1:
            return index
    named = [index for index in fitting if not all(is_unit_alone(cell) for cell in above[index] if cell)]
    # Of several header rows, one tells the columns apart.
    alike = [index for index in named if len(above[index]) == len(above[named[0]])]
    return max(alike or fitting, key=lambda index: len(set(above[index]) - {""}), default=None)


class _Block(NamedTuple):
    header: Row | None
    body: list[Row]


def _blocks(rows: list[Row], form: _Form, header: Row | None) -> list[_Block]:
    """The rows of data under each different header. Titles, totals and notes among and below them are left out."""
    block = _Block(header, [])
    blocks = {tuple(header[1] if header else ()): block}
    heading: Row | None = None
    is_timed = [_has_time(cells, form) for _, cells in rows]
    for index in range(1, len(rows)):  # a summary under a heading of its own may have dates too
        if is_timed[index] and not is_timed[index - 1] and header and rows[index - 1][1] != header[1]:
            is_timed[index] = not any(map(_TOTAL.match, rows[index][1])) or not any(is_timed[:index])
    last = max(index for index, timed in enumerate(is_timed) if timed)
    for index, (row, timed) in enumerate(zip(rows, is_timed, strict=True)):
        cells = row[1]
        if timed or _is_damaged(cells, form, is_below=index > last):
            if heading:
                block = blocks.setdefault(tuple(heading[1]), _Block(heading, []))
                heading = None
            block.body.append(row)
        elif header and block.body and index < last and _is_like(cells, header[1]):
            heading = row
    return list(blocks.values())


def _is_like(cells: list[str], header: list[str]) -> bool:
    return list(map(bool, cells)) == list(map(bool, header)) and not any(map(is_number, cells))


def _is_damaged(cells: list[str], form: _Form, is_below: bool) -> bool:
    """Whether a row without a time is one of data all the same, whose fault must then be named."""
    time = cells[form.time_column] if form.time_column < len(cells) else ""
    if len(cells) != form.width or not _values(cells, form) or any(map(_TOTAL.match, cells)):
        return False
    return time[:1].isdigit() or not is_below


def _chosen_header(path: Path, headers: list[Row], options: FileOptions) -> Row:
    """Of a file with several tables, that of the one with a name that the scenario asks for."""
    wanted = {key(name) for name in options.expected if name}
    chosen = [header for header in headers if wanted & set(map(key, header[1]))]
    if len(chosen) == 1 or (options.header and not chosen):
        return (chosen or headers)[0]
    own = [[name for name in header[1] if sum(name in other[1] for other in headers) == 1] for header in headers]
    names = [each[-1] for each in own if each]
    lines = " and ".join(str(line) for line, _ in headers[:2])
    message = f"{path}: it holds tables under different headers, on lines {lines}. Name a column of one."
    if not names:
        raise InputError(message)
    raise Unsettled(message, Setting("column", names[0], "or " + ", ".join(f'"{name}"' for name in names[1:4])))
