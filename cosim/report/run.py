"""The result of a command."""

import json
import os
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd

from cosim.report.figures import figures_of
from cosim.report.folder import LockedError, free_sibling, write_files
from cosim.report.frames import from_csv, text_columns, to_csv
from cosim.report.page import report_html, summary_html
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import read_text

FORMAT = 1
_PACKAGES = ("opendssdirect.py", "dss-python-backend", "mosaik", "pymoo", "numba", "numpy", "pandas")
_RESTORE = "Restore it, or repeat the run."


def versions(*more: str) -> dict[str, str]:
    found = {name: metadata.version(name) for name in (*_PACKAGES, *more)}
    return {"cosim": metadata.version("bess-cosim"), "python": python_version(), **found}


@dataclass(eq=False, repr=False)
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
    _texts: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.result[key]

    def __repr__(self) -> str:
        return f"<Run of cosim {self['command']} {self['target']}{f', in {self.folder}' if self.folder else ''}>"

    def _repr_html_(self) -> str:
        return summary_html(self.result)

    @property
    def figure_names(self) -> list[str]:
        return list(figures_of(self))

    def figure(self, name: str) -> Any:
        """One of the report's figures, as a `plotly.graph_objects.Figure`."""
        from plotly.graph_objects import Figure

        if name not in (figures := figures_of(self)):
            raise InputError(f"this run has no figure '{name}'. {suggest(name, figures)}")
        return Figure(figures[name])

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Run":
        """A stored run, from its folder alone."""
        folder = Path(folder).expanduser()
        folder = folder.parent if folder.name in ("result.json", "report.html") else folder
        if not (path := folder / "result.json").is_file():
            raise InputError(f"{folder} holds no result.json. Give a run folder, such as one under runs/.")
        try:
            result = json.loads(read_text(path))
            if result["format"] != FORMAT:
                raise InputError(f"{path} has format {result['format']!r}, and this is {FORMAT}. Upgrade cosim.")
            stored, frames = result.pop("stored"), {}
            for name, own in stored["tables"].items():
                path = folder / f"{Path(name).name}.csv"
                frames[name] = table = from_csv(path, own["text"], stored["timezone"])
                if missing := [column for column in own["columns"] if column not in table]:
                    raise InputError(f"{path} has lost its column '{missing[0]}'. {_RESTORE}")
                if len(table) != own["rows"] and result["status"] != "running":
                    raise InputError(f"{path} has {len(table)} rows, and the run wrote {own['rows']}. {_RESTORE}")
                for column in table.columns.difference(own["text"]) if len(table) else ():
                    table[column] = pd.to_numeric(table[column])
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is not as cosim wrote it ({type(error).__name__}: {error}). {_RESTORE}"
            ) from error
        texts = {path.name: read_text(path)} if (path := folder / "scenario.toml").is_file() else {}
        return cls(result, frames.pop("timeseries", pd.DataFrame()), frames, folder, texts)

    def _write(self, folder: Path) -> None:
        """Store the run. If a file there is in use, it goes into a folder beside that one, and a warning says so."""
        try:
            self._write_into(folder)
        except LockedError:
            other = free_sibling(folder)
            warning = f"A file in {folder} could not be replaced, perhaps because it is open. This run is in {other}."
            self.result["warnings"] = [*self.result.get("warnings", ()), warning]
            self._write_into(other)

    def _write_into(self, folder: Path) -> None:
        frames = ({"timeseries": self.timeseries} if len(self.timeseries.columns) else {}) | self.tables
        zone = getattr(self.timeseries.index, "tz", None)
        tables = {
            name: {"rows": len(own), "columns": list(own.columns), "text": text_columns(own)}
            for name, own in frames.items()
        }
        result = self.result | {"stored": {"timezone": zone and str(zone), "tables": tables}}
        files = self._texts | {f"{name}.csv": to_csv(own) for name, own in frames.items()}
        files["result.json"] = json.dumps(result, indent=2, allow_nan=False, ensure_ascii=False) + "\n"
        write_files(folder, files)
        self.folder = folder
        if self["status"] == "complete":  # after the rest, so that no fault in a figure can cost the results
            write_files(folder, {"report.html": report_html(self)})


def rebuild_report(folder: str | os.PathLike[str]) -> Path:
    """Write a run folder's report.html anew, from that folder alone."""
    run = Run.load(folder)
    assert run.folder is not None
    try:
        page = report_html(run)
    except KeyError as error:
        raise InputError(f"{run.folder / 'result.json'} has lost its entry {error}. {_RESTORE}") from error
    write_files(run.folder, {"report.html": page})
    return run.folder / "report.html"
