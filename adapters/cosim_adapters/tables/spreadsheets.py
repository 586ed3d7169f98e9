"""The cells of an .xlsx workbook, as text."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from io import BytesIO
from pathlib import Path
from typing import Any

from cosim_adapters.errors import CosimError, InputError, Setting, Unsettled, suggest
from cosim_adapters.files import MAX_FILE_BYTES, read_bytes

MAX_CELLS = 20_000_000
EVERY_SHEET = "*"


def is_workbook(path: Path) -> bool:
    """Whether a file is read as a workbook. One of a kind that cannot be read is refused."""
    if path.suffix.lower() == ".xls" and not read_bytes(path).lstrip().startswith((b"\xd0\xcf", b"PK", b"<")):
        return False  # some portals give text that name, so that a spreadsheet opens it
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path}: this kind of spreadsheet cannot be read. Save it as .xlsx or .csv.")
    return path.suffix.lower() in (".xlsx", ".xlsm")


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl  # it takes a while to import, and most runs do without

    data = BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_FILE_BYTES:
                raise InputError(f"{path}: it unpacks to over the limit of {2 * MAX_FILE_BYTES // 10**6} MB. Split it.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield openpyxl.load_workbook(data, read_only=True, data_only=True)
    except CosimError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: this is not a readable workbook ({error}). Save it again, without a password."
        ) from error


def sheet_names(path: Path) -> list[str]:
    """The names of a workbook's sheets. A text file has none."""
    if not is_workbook(path):
        return []
    with _workbook(path) as workbook:
        return workbook.sheetnames


def _text(value: Any) -> str:
    # A spreadsheet's times are fractions of a day, and so are off by some milliseconds.
    if isinstance(value, datetime) and value.year < 1901:
        value -= datetime(1899, 12, 31)  # 24:00 and later
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second, microseconds=value.microsecond)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, float):
        return _number_text(value)
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _number_text(value: float) -> str:
    """A fraction gets an exponent, so that 1.234 cannot be taken for a thousand."""
    if value.is_integer():
        return f"{value:.0f}"
    text = repr(value)
    return text if "e" in text else f"{text}e0"


def read_rows(path: Path, sheet: str | None) -> list[tuple[int, list[str]]]:
    """A sheet's rows, each with its number. Without a `sheet`, the workbook must have only one that holds anything.

    With `EVERY_SHEET`, they follow each other, and their rows are numbered on.
    """
    with _workbook(path) as workbook:
        names = [
            name for name in workbook.sheetnames if sheet in (None, EVERY_SHEET) or name.casefold() == sheet.casefold()
        ]
        if not names:
            raise InputError(f"{path} has no sheet '{sheet}'. {suggest(str(sheet), workbook.sheetnames)}")
        filled = {}
        cells = 0
        for worksheet in (found for found in workbook.worksheets if found.title in names):
            worksheet.reset_dimensions()  # other programs record them wrongly
            rows = []
            for number, row in enumerate(worksheet.iter_rows(values_only=True), 1):
                cells += len(row)
                if cells > MAX_CELLS:
                    raise InputError(f"{path}: it is over the limit of {MAX_CELLS:,} cells. Split it.")
                if any(value is not None for value in row):
                    rows.append((number, [_text(value) for value in row]))
            if len(rows) > 1 and any(cell[:1].isdigit() for _, row in rows for cell in row):
                filled[worksheet.title] = rows
    if sheet == EVERY_SHEET:
        stacked: list[tuple[int, list[str]]] = []
        for rows in filled.values():
            before = stacked[-1][0] if stacked else 0
            stacked += [(before + number, row) for number, row in rows]
        return stacked
    if len(filled) > 1:
        are_alike = len({tuple(rows[0][1]) for rows in filled.values()}) == 1
        longest = max(filled, key=lambda name: len(filled[name]))
        raise Unsettled(
            f'{path}: sheets {", ".join(filled)} all hold data. Name one, as sheet = "{longest}".',
            Setting("sheet", EVERY_SHEET, "all in a row") if are_alike else Setting("sheet", longest, "the longest"),
        )
    return next(iter(filled.values()), [])
