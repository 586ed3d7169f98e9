"""Get the table of series out of a file of any kind."""

from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from cosim.series.finding import find_layout, separator_of
from cosim.series.options import FileOptions
from cosim_adapters.files import MAX_TABLE_BYTES, read_text
from cosim_adapters.tables import green_button, nem12, parquet, spreadsheets
from cosim_adapters.tables.sheet import Row, TextSheet, cut_out
from cosim_adapters.tables.table import Table

_TELLING_UNITS = ("万kW", "кВт")
"""A short header gives a code page's detector too little to go by, and these would then be misread."""


def open_table(options: FileOptions) -> tuple[Table, str | None]:
    """The table, and the time zone that its format prescribes for times without an offset."""
    table, zone = _read(options)
    missing = frozenset(word.casefold() for word in options.missing)
    return replace(table, decimal=options.decimal, missing=missing), zone


def _read(options: FileOptions) -> tuple[Table, str | None]:
    path = Path(options.file)
    find = partial(find_layout, options)
    if options.text is None and parquet.is_parquet(path):
        return parquet.read_parquet(path), None
    if options.text is None and spreadsheets.is_workbook(path):
        rows = spreadsheets.read_rows(path, options.sheet)
        return cut_out(path, rows, find(rows), separator=""), None
    text = _text(options)
    if green_button.is_xml(text):
        return green_button.read_green_button(path, text), None
    if nem12.is_nem12(text):
        return nem12.read_nem12(path, text), nem12.MARKET_ZONE
    sheet = TextSheet(path, text)
    return sheet.table(options.separator or separator_of(sheet), find), None


def _text(options: FileOptions) -> str:
    if options.text is not None:
        return options.text
    expected = (*options.expected, *options.where, *chain(*options.picked.values()), *_TELLING_UNITS)
    return read_text(Path(options.file), options.encoding, expected, most_bytes=MAX_TABLE_BYTES)


def first_rows(options: FileOptions) -> list[Row]:
    """As they are split. A format that describes itself has none to show."""
    path = Path(options.file)
    if options.text is None and parquet.is_parquet(path):
        return []
    if options.text is None and spreadsheets.is_workbook(path):
        return spreadsheets.read_rows(path, options.sheet)
    text = _text(options)
    if green_button.is_xml(text) or nem12.is_nem12(text):
        return []
    sheet = TextSheet(path, text)
    return sheet.head(options.separator or separator_of(sheet))
