"""The result of `plan` and `simulate`."""

import json
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd

from cosim.report.folder import write_files

FORMAT = 1
_PACKAGES = ("opendssdirect.py", "dss-python-backend", "mosaik", "pymoo", "highspy", "numba", "numpy", "pandas")


def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"cosim": metadata.version("bess-cosim"), "python": python_version(), **found}


@dataclass(eq=False)
class Run:
    """A finished run. `run["metrics"]` reads `result`."""

    result: dict[str, Any]
    """What result.json holds."""
    timeseries: pd.DataFrame
    """What timeseries.csv holds, indexed by the start of each step."""
    folder: Path | None = None
    """Where it is stored, if it is."""
    _texts: dict[str, str] = field(default_factory=dict, repr=False)

    def __getitem__(self, key: str) -> Any:
        return self.result[key]

    def _write(self, folder: Path) -> None:
        table = self.timeseries.set_axis([time.isoformat() for time in self.timeseries.index])
        files = {
            **self._texts,
            "timeseries.csv": table.to_csv(index_label="time", lineterminator="\n"),
            "result.json": json.dumps(self.result, indent=2, allow_nan=False, ensure_ascii=False) + "\n",
        }
        write_files(folder, files)
        self.folder = folder
