"""Frames to CSV and back, with their text, numbers and times as they were."""

from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")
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


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """A time index becomes the first column."""
    table = table.assign(**{name: table[name].map(_guard) for name in text_columns(table)}).rename(columns=_guard)
    if timed := isinstance(table.index, pd.DatetimeIndex):
        table = table.set_axis([time.isoformat() for time in table.index])
    return table.to_csv(index=timed, index_label="time", header=header, lineterminator="\n")


def from_csv(path: Path, texts: list[str], timezone: str | None) -> pd.DataFrame:
    converters = {_guard(name): _unguard for name in texts}
    table = pd.read_csv(path, converters=converters, **_EXACT).rename(columns=_unguard)
    if table.columns[0] != "time":
        return table
    times = pd.DatetimeIndex(pd.to_datetime(table.pop("time"), format="ISO8601", utc=True))
    return table.set_axis(times.tz_convert(timezone))
