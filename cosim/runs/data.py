"""A run's result, tables and scenario files, and how a run folder stores them."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from cosim.runs import earlier
from cosim.runs.folder import LockedError, free_sibling, write_files
from cosim.runs.frames import from_csv, text_columns, write_csv, write_parquet
from cosim.runs.inputs import changed_inputs, with_relative_paths
from cosim.runs.results import FORMAT, Result, StudyResult, parse
from cosim.scenario.case import Case
from cosim.scenario.files.writing import objects_not_stored, stored_in
from cosim.scenario.plugins.references import StoredTable
from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text
from cosim_adapters.opendss.export import MASTER

_log = logging.getLogger(__name__)

PARTIAL = "partial"
"""The subfolder for a run that has not finished, where the folder holds an earlier one."""
_RECORDED = ("voltages", "line_flows", "log")
"""The tables of `[record]`, which alone can be very large."""
_MOST_VALUES_IN_CSV = 1_000_000
"""Beyond this, CSV is slow to write and to open."""
_PARTS = ".parts"
"""The suffix of a folder that holds a table in parts."""
_RESTORE = "Restore it, or repeat the run."


@dataclass(eq=False)
class RunData:
    """All that a run folder holds, but for its report."""

    summary: Result
    timeseries: pd.DataFrame = field(default_factory=pd.DataFrame)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    """Scenario files and `plan.dss`, by their paths in the folder."""
    folder: Path | None = None
    data_files: dict[str, bytes] = field(default_factory=dict)
    """Those that `plan.dss` reads, likewise."""

    def note_inputs(self, case: Case) -> None:
        """Keep what the case was read from: files by their hashes, and tables from Python whole."""
        summary = self.summary
        summary.inputs = {**case.input_hashes, **summary.inputs}
        summary.not_stored = [*objects_not_stored(case.scenario), *summary.not_stored]
        summary.warnings = [*case.changed_inputs, *case.warnings, *summary.warnings]
        if summary.not_stored:
            note = f"A run folder cannot store {', '.join(summary.not_stored)}. Give that again to repeat the run."
            summary.assumptions = [*summary.assumptions, note]
        for source in (case.scenario.profiles, *case.scenario.series.values()):
            if source and isinstance(source.file, StoredTable):
                self.texts[str(source.file)] = source.file.text

    @property
    def study(self) -> StudyResult:
        """`summary`, where the caller knows it to be of a study."""
        assert isinstance(self.summary, StudyResult)
        return self.summary

    def store(self, folder: Path) -> None:
        """Store the run. If a file there is in use, it goes into a folder beside that one, and a warning says so."""
        self._spare_users_master(folder)
        try:
            self.store_exactly_in(folder)
        except LockedError:
            other = free_sibling(folder)
            warning = f"A file in {folder} could not be replaced, perhaps because it is open. This run is in {other}."
            self.summary.warnings = [*self.summary.warnings, warning]
            self.store_exactly_in(other)

    def _spare_users_master(self, folder: Path) -> None:
        """Give `plan.dss` another name, if the folder has a file of that name that is an input or is not a run's."""
        replaceable = files_of_run(folder) - {Path(path).resolve() for path in self.summary.inputs}
        names = chain([MASTER], (f"{Path(MASTER).stem}-{number}.dss" for number in count(2)))
        free = next(name for name in names if not (folder / name).exists() or (folder / name).resolve() in replaceable)
        if MASTER in self.texts and free != MASTER:
            self.texts[free] = self.texts.pop(MASTER)
            warning = f"The folder has a {MASTER} of yours, so the plan for OpenDSS is in {free}."
            self.summary.warnings = [*self.summary.warnings, warning]

    def store_exactly_in(self, folder: Path) -> None:
        """Store the run in this folder, or raise LockedError."""
        summary = self.summary
        zone = getattr(self.timeseries.index, "tz", None)
        texts = {
            name: stored_in(text, folder, name=name, hashes=summary.inputs) if name.endswith(".toml") else text
            for name, text in self.texts.items()
        }
        files: dict[str, str | Callable[[Path], object]] = dict(texts)
        files |= {name: partial(Path.write_bytes, data=data) for name, data in self.data_files.items()}
        tables = {}
        for name, frame in self.frames().items():
            file = self.file_of(name)
            files[file] = partial(write_csv if file.endswith(".csv") else write_parquet, frame)
            tables[name] = {"file": file, "rows": len(frame), "columns": list(frame), "text": text_columns(frame)}
        result = with_relative_paths(summary.model_dump(), [*summary.inputs, summary.target], folder)
        stored = {"timezone": zone and str(zone), "tables": tables, "files": [*self.texts, *self.data_files]}
        text = json.dumps(result | {"stored": stored}, indent=2, allow_nan=False, ensure_ascii=False)
        outdated = files_of_run(folder) - {(folder / name).resolve() for name in (*files, *summary.inputs)}
        write_files(folder, files | {"result.json": text + "\n"})
        remove_files(outdated - {(folder / "result.json").resolve()}, folder)
        _log.info("Stored a %s run in %s", summary.status, folder)
        self.summary = type(summary).model_validate(result)
        self.texts = texts
        self.folder = folder

    def frames(self) -> dict[str, pd.DataFrame]:
        """All its tables by name, with the time series."""
        return ({"timeseries": self.timeseries} if len(self.timeseries.columns) else {}) | self.tables

    def file_of(self, table: str) -> str:
        """A large table of `[record]` is Parquet. While the run goes on, that is a folder of parts."""
        values = getattr(self.summary, "steps", 0) * len(self.frames()[table].columns)
        if table not in _RECORDED or values <= _MOST_VALUES_IN_CSV:
            return f"{table}.csv"
        return part_name(table, 0) if self.summary.status == "running" else f"{table}.parquet"


def part_name(table: str, first_step: int) -> str:
    """The file for some steps of a large table, while the run goes on."""
    return f"{table}{_PARTS}/{first_step:09}.parquet"


def mark_as_failed(folder: Path, reason: str) -> None:
    """Say so in a result that was left as running. On a full disk, only its own place in the file is left for that."""
    path = folder / "result.json"
    with suppress(OSError, ValueError, KeyError):
        size = path.stat().st_size
        result = json.loads(path.read_text("utf-8"))
        if result["status"] != "running":
            return
        result["stored"]["cut_off"] = True
        without_indents = json.dumps(result | {"status": "failed", "error": reason}, separators=(",", ":")).encode()
        if len(without_indents) > size:
            result |= {"status": "failed", "error": "The disk is full."}
            without_indents = json.dumps(result, separators=(",", ":")).encode()
        with path.open("r+b") as file:
            file.write(without_indents.ljust(size))


def files_of_run(folder: Path) -> set[Path]:
    """The files that the run in a folder has written, if there is one. No other file is ever removed."""
    try:
        result = json.loads((folder / "result.json").read_text("utf-8"))
        stored = result["stored"]
        names = [layout.get("file", f"{name}.csv") for name, layout in stored["tables"].items()]
        paths = [folder / name for name in (*names, *stored.get("files", ()), "result.json", "report.html")]
        if "files" not in stored and result["command"] in ("plan", "benchmark", "pareto"):  # of the first release
            paths += [folder / "plan.toml", *folder.glob("points/[0-9]*.toml")]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()  # without a list that can be read, no file is known to be a run's
    paths += [part for path in paths if path.parent.suffix == _PARTS for part in path.parent.glob("*.parquet")]
    return {path for path in map(Path.resolve, paths) if folder.resolve() in path.parents}


def remove_files(paths: Iterable[Path], folder: Path) -> None:
    """Remove files in a folder, and the subfolders that they leave empty."""
    for path in paths:
        with suppress(OSError):
            path.unlink()
            for parent in (parent for parent in path.parents if folder.resolve() in parent.parents):
                parent.rmdir()


def read_folder(location: str | os.PathLike[str]) -> tuple[RunData, dict[str, Any]]:
    """Read a run folder. Returns it, and its result as it was stored."""
    folder = Path(location).expanduser()
    if folder.name in ("result.json", "report.html"):
        folder = folder.parent
    path = folder / "result.json"
    if not path.is_file():
        raise InputError(f"{folder} holds no result.json. Give a run folder, such as one under runs/.")
    with _blaming(path):
        result = json.loads(read_text(path))
        if result["format"] != FORMAT:
            raise InputError(f"{path} has format {result['format']!r}, and this is {FORMAT}. Upgrade cosim.")
        stored = result.pop("stored")
        summary = parse(result)
        frames = {}
        is_growing = summary.status == "running" or stored.get("cut_off", False)
        for name, layout in stored["tables"].items():
            table_path = _path_of(folder, name, layout.get("file", ""))
            with _blaming(table_path):
                frames[name] = _read_table(table_path, layout, stored=stored, is_growing=is_growing)
    if summary.status == "running":
        warning = "This run has not ended: it is still going on, or it was killed. Its tables are not whole."
        result["warnings"] = summary.warnings = [warning, *summary.warnings]
    if changed := changed_inputs(summary.inputs, folder):
        result["warnings"] = summary.warnings = [*changed, *summary.warnings]
    scenario = folder / "scenario.toml"
    texts = {scenario.name: read_text(scenario)} if scenario.is_file() else {}
    if isinstance(summary, StudyResult) and summary.meets_limits is None:
        summary.meets_limits = earlier.meets_limits(summary, texts.get(scenario.name, ""))
        result["meets_limits"] = summary.meets_limits
    timeseries = frames.pop("timeseries", pd.DataFrame())
    return RunData(summary, timeseries, tables=frames, texts=texts, folder=folder), result


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Whatever goes wrong in the block is the fault of this file."""
    try:
        yield
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        fault = "has lost its entry" if first["type"] == "missing" else "has a wrong value for"
        raise InputError(f"{path} {fault} '{'.'.join(map(str, first['loc']))}'. {_RESTORE}") from error
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not as cosim wrote it ({type(error).__name__}: {error}). {_RESTORE}") from error


def _read_table(path: Path, layout: dict[str, Any], stored: dict[str, Any], is_growing: bool) -> pd.DataFrame:
    """A table, checked against the `layout` that result.json has for it under `stored`."""
    is_csv = path.suffix == ".csv"
    table = from_csv(path, layout["text"], stored["timezone"], is_growing) if is_csv else pd.read_parquet(path)
    if missing := [column for column in layout["columns"] if column not in table]:
        raise InputError(f"{path} has lost its column '{missing[0]}'. {_RESTORE}")
    if len(table) != layout["rows"] and not is_growing:
        raise InputError(f"{path} has {len(table)} rows, and the run wrote {layout['rows']}. {_RESTORE}")
    if is_csv and len(table):
        for column in table.columns.difference(layout["text"]):
            table[column] = pd.to_numeric(table[column])
    return table


def _path_of(folder: Path, table: str, file: str) -> Path:
    """Within the folder, whatever its result.json says."""
    if Path(file).parent.suffix == _PARTS:
        suffix = _PARTS
    elif file.endswith(".parquet"):
        suffix = ".parquet"
    else:
        suffix = ".csv"
    return folder / f"{Path(table).name}{suffix}"
