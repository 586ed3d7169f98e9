"""Keep a run folder readable while a long simulation runs, and after it has been cut short."""

import logging
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Literal

from cosim.agents.recording import Recording
from cosim.runs.batteries import NamedSize
from cosim.runs.data import PARTIAL, RunData, mark_as_failed, part_name
from cosim.runs.folder import DiskFullError, write_files
from cosim.runs.frames import append_csv, write_parquet
from cosim.runs.results import UnfinishedResult
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim_adapters.errors import CosimError

_log = logging.getLogger(__name__)
_EVERY_SECONDS = 1.0
"""The least time between two writes."""
_SHARE_OF_TIME = 0.05
"""The most that writing may take."""


class Stream:
    """An earlier run in the folder stays whole until this one has finished. Until then ours is in partial/."""

    def __init__(self, folder: Path | None, case: Case) -> None:
        self._case = case
        self._recording = Recording(case)
        self.folder = folder / PARTIAL if folder and (folder / "result.json").exists() else folder
        self._written = 0
        self._due = monotonic() + _EVERY_SECONDS
        self._files: dict[str, str] = {}
        self._columns = 0

    @property
    def has_steps(self) -> bool:
        """Whether any step is done."""
        return self._recording.steps_done > 0

    def follow(self, recording: Recording) -> None:
        """Append the steps that are new, if it is time to."""
        if recording is not self._recording:
            self._recording = recording
            self._written = 0
        started = monotonic()
        if self.folder is None or started < self._due:
            return
        try:
            self._write(self.folder)
            self._written = recording.steps_done
        except (OSError, CosimError) as error:  # such as when a spreadsheet has a file open, or the disk is full
            _log.info("The steps so far could not be written, and will be tried again: %s", error)
            self._written = 0
        self._due = monotonic() + max(_EVERY_SECONDS, (monotonic() - started) / _SHARE_OF_TIME)

    def _write(self, folder: Path) -> None:
        tables = {"timeseries": self._recording.table(self._written)} | self._recording.records(self._written)
        columns = sum(len(table.columns) for table in tables.values())
        if not self._written or columns != self._columns:
            run = self._partial("running", None)
            run.store_exactly_in(folder)
            self._files = {name: run.file_of(name) for name in run.frames()}
            self._columns = columns
            return
        for name, table in tables.items():
            if self._files[name].endswith(".csv"):
                append_csv(table, folder / self._files[name])
            else:
                write_files(folder, {part_name(name, self._written): partial(write_parquet, table)})

    def cut_short(self, error: BaseException) -> RunData:
        """Store the steps so far, say so in a note on `error`, and return them."""
        if isinstance(error, KeyboardInterrupt):
            run = self._partial("interrupted", None)
        else:
            run = self._partial("failed", str(error))
        if not self.folder:
            return run
        try:
            run.store(self.folder)
        except DiskFullError as full:
            mark_as_failed(self.folder, str(full))
            if not isinstance(error, DiskFullError):
                error.add_note(str(full))
            return run
        error.add_note(
            f"The {len(run.timeseries)} steps that were done are in {run.folder}. "
            "`cosim report` on that folder draws them."
        )
        return run

    def _partial(self, status: Literal["running", "interrupted", "failed"], error: str | None) -> RunData:
        recording = self._recording
        scenario = self._case.scenario
        result = UnfinishedResult(
            command="simulate",
            status=status,
            error=error,
            repeat="cosim simulate scenario.toml",
            target=self._case.label,
            title=scenario.title,
            seed=scenario.seed,
            steps=len(self._case.timeline),
            steps_done=None if status == "running" else recording.steps_done,
            batteries=[
                NamedSize(name=str(battery.name), bus=battery.bus, kw=battery.kw, kwh=battery.kwh)
                for battery in recording.case.scenario.battery
            ],
        )
        run = RunData(result, recording.table(), recording.records(), {"scenario.toml": to_toml(scenario)})
        run.note_inputs(self._case)
        return run
