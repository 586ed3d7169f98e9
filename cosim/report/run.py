"""A finished run, as the public functions return it."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.report.figures import figures_of
from cosim.report.page import report_html, summary_html
from cosim.runs.data import PARTIAL, RunData, files_of_run, read_folder, remove_files
from cosim.runs.folder import write_files
from cosim.runs.results import Result, parse
from cosim.scenario.case import Case
from cosim_adapters.errors import InputError, suggest


@dataclass(eq=False, repr=False)
class Run:
    """A finished run. `run["metrics"]` reads `result`, and `run.summary.metrics` is the same with types."""

    result: dict[str, Any]
    """What result.json holds."""
    timeseries: pd.DataFrame
    """What timeseries.csv holds, indexed by the start of each step."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """What the other tables hold, by their files' names."""
    folder: Path | None = None
    """Where it is stored, if it is."""

    @cached_property
    def summary(self) -> Result:
        """`result` as a typed record, with an attribute for each key."""
        return parse(self.result)

    def __getitem__(self, key: str) -> Any:
        return self.result[key]

    def __repr__(self) -> str:
        place = f", in {self.folder}" if self.folder else ""
        return f"<Run of cosim {self['command']} {self['target']}{place}>"

    def _repr_html_(self) -> str:
        return summary_html(self.summary)

    @property
    def figure_names(self) -> list[str]:
        """The names that `figure` takes."""
        return list(self._figures())

    def figure(self, name: str) -> Any:
        """One of the report's figures, as a `plotly.graph_objects.Figure`."""
        from plotly.graph_objects import Figure

        figures = self._figures()
        if name not in figures:
            raise InputError(f"this run has no figure '{name}'. {suggest(name, figures)}")
        return Figure(figures[name])

    def _figures(self) -> dict[str, Any]:
        return figures_of(RunData(self.summary, self.timeseries, self.tables))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Run":
        """Read a stored run, from its folder alone. A warning names each input file that has changed since."""
        data, result = read_folder(folder)
        return cls(result, data.timeseries, data.tables, data.folder)


def publish(data: RunData, folder: Path | None, case: Case | None = None) -> Run:
    """Store a run with its report, and return it.

    Args:
        data: The run's result and tables.
        folder: Where to store them. With None they stay in memory, unless `data` has a folder already.
        case: What was run, so that the result can name its input files.
    """
    if case:
        data.note_inputs(case)
    if folder:
        data.store(folder)
    if data.folder and data.summary.status == "complete":  # last, so that no fault in a figure can cost the results
        remove_files(files_of_run(data.folder / PARTIAL), data.folder)
        write_files(data.folder, {"report.html": report_html(data)})
    return Run(data.summary.model_dump(), data.timeseries, data.tables, data.folder)


def rebuild_report(folder: str | os.PathLike[str]) -> Path:
    """Write a run folder's report.html anew, from that folder alone."""
    data, _ = read_folder(folder)
    assert data.folder is not None
    try:
        page = report_html(data)
    except KeyError as error:
        raise InputError(f"{data.folder / 'result.json'} has lost its entry {error}. Repeat the run.") from error
    write_files(data.folder, {"report.html": page})
    return data.folder / "report.html"
