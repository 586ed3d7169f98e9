"""The result of a command."""

import json
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd

from cosim.report.folder import write_files

FORMAT = 1
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_PACKAGES = ("opendssdirect.py", "dss-python-backend", "mosaik", "pymoo", "highspy", "numba", "numpy", "pandas")


def versions(*more: str) -> dict[str, str]:
    found = {name: metadata.version(name) for name in (*_PACKAGES, *more)}
    return {"cosim": metadata.version("bess-cosim"), "python": python_version(), **found}


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as plain values, with None for what is missing."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run a name that starts like a formula. An apostrophe before it keeps it text."""

    def guard(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip("'").startswith(_FORMULA) else value

    texts = {name: table[name].map(guard) for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    return table.assign(**texts).rename(columns=guard)


def series_csv(table: pd.DataFrame, header: bool = True) -> str:
    stamped = _as_text(table).set_axis([time.isoformat() for time in table.index])
    return stamped.to_csv(index_label="time", header=header, lineterminator="\n")


@dataclass(eq=False)
class Run:
    """A finished run. `run["metrics"]` reads `result`."""

    result: dict[str, Any]
    """What result.json holds."""
    timeseries: pd.DataFrame
    """What timeseries.csv holds, indexed by the start of each step."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """What the other CSV files hold, by their names."""
    folder: Path | None = None
    """Where it is stored, if it is."""
    _texts: dict[str, str] = field(default_factory=dict, repr=False)

    def __getitem__(self, key: str) -> Any:
        return self.result[key]

    def _write(self, folder: Path) -> None:
        files = {
            **self._texts,
            **{
                f"{name}.csv": _as_text(own).to_csv(index=False, lineterminator="\n")
                for name, own in self.tables.items()
            },
            "result.json": json.dumps(self.result, indent=2, allow_nan=False, ensure_ascii=False) + "\n",
        }
        if len(self.timeseries):
            files = {"timeseries.csv": series_csv(self.timeseries)} | files
        write_files(folder, files)
        self.folder = folder
