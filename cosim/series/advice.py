"""Add to a refusal the file's first lines as they were split, and one snippet that settles all that is open."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from cosim.series.columns import only_column
from cosim.series.file import SeriesFile
from cosim.series.opening import first_rows
from cosim.series.options import FileOptions
from cosim.series.units import stated_unit
from cosim_adapters.errors import InputError, Setting, Unsettled

_MOST_TRIES = 8
"""Each settles one more key. No file needs as many."""
_LINES_SHOWN = 3
"""From the top, and as many again around the first line with several numbers."""
_CELLS_SHOWN = 8
_LONGEST_CELL = 28
_LEAST_PRICE_PER_MWH = 18
"""Only for the first suggestion: few tariffs are this many cents, and few markets average less."""
_DESCRIPTION = (
    Setting("header", 1, "the line of the column names, or false for none"),
    Setting("separator", ";"),
    Setting("time_columns", ["Date", "Time"], "by name, or by number from 1"),
    Setting("time_format", "%d/%m/%Y %H:%M", "or leave the times aside, with start and step_minutes"),
)


def explained(error: InputError, options: FileOptions, zone: str | None) -> InputError:
    """The error about a file, with what helps to mend it."""
    if options.text is not None or "over the limit" in str(error):
        return error
    try:
        lines = _first_lines(options)
    except InputError:
        lines = []
    settings, is_described = _open_settings(error, options, zone)
    if settings:
        lines += ["This settles what is open. Check each value:", f"    {options.table}"]
        lines += [f"    {_as_toml(setting)}" for setting in settings]
    if lines and not is_described:
        lines.append(f"If the table was misread, these keys of {options.table} describe it:")
        lines += [f"    # {_as_toml(setting)}" for setting in _DESCRIPTION]
    first, *others = error.problems
    return InputError("\n    ".join([first, *lines]), *others)


def _open_settings(error: InputError, options: FileOptions, zone: str | None) -> tuple[list[Setting], bool]:
    """Take each suggestion in turn, to see what is open after it. Also returns whether the file could then be read."""
    settings: dict[str, Setting] = {}
    latest: InputError | None = error
    for _ in range(_MOST_TRIES):
        if not isinstance(latest, Unsettled) or all(settings.get(each.key) == each for each in latest.settings):
            break
        advised = latest.settings
        if "timezone" in settings and advised[0].key == "timezone":  # the file changes its clock in one season only
            advised = (Setting("fill", "linear", "for the hour that comes twice"),)
        settings |= {setting.key: setting for setting in advised}
        changes: dict[str, Any] = {setting.key: setting.value for setting in advised}
        options = replace(options, **changes)
        if isinstance(options.column, str):
            options = replace(options, expected=(options.column,))
        try:
            settings |= {setting.key: setting for setting in _tried(options, zone)}
            latest = None
        except InputError as next_error:
            latest = next_error
    if options.holds_many:
        settings.pop("column", None)
    if latest is error and not settings:
        with suppress(InputError):
            SeriesFile(options, zone)
            latest = None
    return list(settings.values()), latest is None


def _tried(options: FileOptions, zone: str | None) -> list[Setting]:
    """Read the file as a run would. Returns the unit to set, if the file states none."""
    file = SeriesFile(options, zone)
    table = file.table
    if options.holds_many:
        for column in filter(None, map(table.find, options.expected)):
            file.check_gaps(column)
        return []
    column = only_column(table, file.timed.time_columns, options)
    file.check_gaps(column)
    if options.unit or options.use not in ("power", "price") or stated_unit(table, column, options.use):
        return []
    if options.use == "power":
        return [Setting("unit", "kW", 'the file states none. Or "kWh", "W", "Wh", "MW" or "MWh"')]
    mean = np.nanmean(np.append(np.abs(file.readings(column)), 0))
    likely = "$/MWh" if mean > _LEAST_PRICE_PER_MWH else "ct/kWh" if mean > 2 else "$/kWh"
    return [Setting("unit", likely, 'the file states none. Of "$/MWh", "ct/kWh" and "$/kWh", in any currency')]


def _first_lines(options: FileOptions) -> list[str]:
    rows = [row for row in first_rows(options)[:100] if any(row[1])]
    if not rows:
        return []
    numeric = (index for index, (_, cells) in enumerate(rows) if sum(cell[:1].isdigit() for cell in cells) > 1)
    data = max(next(numeric, 0), 1)
    shown = sorted({*range(_LINES_SHOWN), *range(data - 1, data + _LINES_SHOWN - 1)} & set(range(len(rows))))
    return ["Its first lines are split so:", *(f"    {rows[index][0]:>3}: {_cells(rows[index][1])}" for index in shown)]


def _cells(cells: list[str]) -> str:
    cells = [re.sub(r"(?<=\d)e0$", "", cell) for cell in cells]  # as a workbook's numbers are marked
    cut = (cell if len(cell) <= _LONGEST_CELL else cell[: _LONGEST_CELL - 3] + "..." for cell in cells[:_CELLS_SHOWN])
    more = f" | ... ({len(cells)} cells)" if len(cells) > _CELLS_SHOWN else ""
    return _printable(" | ".join(cut)) + more


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _as_toml(setting: Setting) -> str:
    remark = f"  # {_printable(setting.remark)}" if setting.remark else ""
    return f"{setting.key} = {_value(setting.value)}{remark}"


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(key)} = {_value(item)}" for key, item in value.items()) + " }"
    return value.isoformat() if isinstance(value, datetime) else json.dumps(value, ensure_ascii=False)
