"""A run's result, tables and scenario files, and how a run folder stores them."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from cosim.runs.folder import LockedError, free_sibling, write_files
from cosim.runs.frames import from_csv, text_columns, to_csv
from cosim.runs.results import FORMAT, Result, StudyResult, parse
from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text

_RESTORE = "Restore it, or repeat the run."


@dataclass(eq=False)
class RunData:
    """All that a run folder holds, but for its report."""

    summary: Result
    timeseries: pd.DataFrame = field(default_factory=pd.DataFrame)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    """Scenario files, by their paths in the folder."""
    folder: Path | None = None

    @property
    def study(self) -> StudyResult:
        """`summary`, where the caller knows it to be of a study."""
        assert isinstance(self.summary, StudyResult)
        return self.summary

    def store(self, folder: Path) -> None:
        """Store the run. If a file there is in use, it goes into a folder beside that one, and a warning says so."""
        try:
            self.store_exactly_in(folder)
        except LockedError:
            other = free_sibling(folder)
            warning = f"A file in {folder} could not be replaced, perhaps because it is open. This run is in {other}."
            self.summary.warnings = [*self.summary.warnings, warning]
            self.store_exactly_in(other)

    def store_exactly_in(self, folder: Path) -> None:
        """Store the run in this folder, or raise LockedError."""
        frames = ({"timeseries": self.timeseries} if len(self.timeseries.columns) else {}) | self.tables
        zone = getattr(self.timeseries.index, "tz", None)
        tables = {
            name: {"rows": len(frame), "columns": list(frame.columns), "text": text_columns(frame)}
            for name, frame in frames.items()
        }
        result = self.summary.model_dump() | {"stored": {"timezone": zone and str(zone), "tables": tables}}
        files = self.texts | {f"{name}.csv": to_csv(frame) for name, frame in frames.items()}
        files["result.json"] = json.dumps(result, indent=2, allow_nan=False, ensure_ascii=False) + "\n"
        write_files(folder, files)
        self.folder = folder


def read_folder(location: str | os.PathLike[str]) -> tuple[RunData, dict[str, Any]]:
    """Read a run folder. Returns it, and its result as it was stored."""
    folder = Path(location).expanduser()
    folder = folder.parent if folder.name in ("result.json", "report.html") else folder
    if not (path := folder / "result.json").is_file():
        raise InputError(f"{folder} holds no result.json. Give a run folder, such as one under runs/.")
    try:
        result = json.loads(read_text(path))
        if result["format"] != FORMAT:
            raise InputError(f"{path} has format {result['format']!r}, and this is {FORMAT}. Upgrade cosim.")
        stored, summary, frames = result.pop("stored"), parse(result), {}
        for name, layout in stored["tables"].items():
            path = folder / f"{Path(name).name}.csv"
            frames[name] = table = from_csv(path, layout["text"], stored["timezone"])
            if missing := [column for column in layout["columns"] if column not in table]:
                raise InputError(f"{path} has lost its column '{missing[0]}'. {_RESTORE}")
            if len(table) != layout["rows"] and summary.status != "running":
                raise InputError(f"{path} has {len(table)} rows, and the run wrote {layout['rows']}. {_RESTORE}")
            for column in table.columns.difference(layout["text"]) if len(table) else ():
                table[column] = pd.to_numeric(table[column])
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        fault = "has lost its entry" if first["type"] == "missing" else "has a wrong value for"
        raise InputError(f"{path} {fault} '{'.'.join(map(str, first['loc']))}'. {_RESTORE}") from error
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not as cosim wrote it ({type(error).__name__}: {error}). {_RESTORE}") from error
    texts = {path.name: read_text(path)} if (path := folder / "scenario.toml").is_file() else {}
    return RunData(summary, frames.pop("timeseries", pd.DataFrame()), frames, texts, folder), result
