"""Keep a run folder readable while a long simulation runs, and after it has been cut short."""

from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Literal

from cosim.agents.recording import Recording
from cosim.runs.batteries import NamedSize
from cosim.runs.data import RunData
from cosim.runs.folder import LockedError
from cosim.runs.frames import to_csv
from cosim.runs.results import UnfinishedResult
from cosim.scenario.case import Case
from cosim.scenario.writing import to_toml

_EVERY_SECONDS = 1.0


class Stream:
    """An earlier run in the folder stays whole until this one has finished. Until then ours is in partial/."""

    def __init__(self, folder: Path | None, case: Case) -> None:
        self._case, self._recording = case, Recording(case)
        self._nested = folder is not None and (folder / "result.json").exists()
        self.folder = folder / "partial" if folder and self._nested else folder
        self._written, self._due = 0, monotonic() + _EVERY_SECONDS

    def follow(self, recording: Recording) -> None:
        """Append the steps that are new, if it is time to."""
        if recording is not self._recording:
            self._recording, self._written = recording, 0
        if self.folder is None or monotonic() < self._due:
            return
        self._due = monotonic() + _EVERY_SECONDS
        with suppress(OSError, LockedError):  # a spreadsheet has the file open, and the steps can wait
            if self._written:
                with (self.folder / "timeseries.csv").open("a", encoding="utf-8", newline="\n") as file:
                    file.write(to_csv(recording.table(self._written), header=False))
            else:
                self._partial("running", None).store_exactly_in(self.folder)
            self._written, self._due = recording.steps_done, monotonic() + _EVERY_SECONDS

    def cut_short(self, error: BaseException) -> RunData:
        """Store the steps so far, say so in a note on `error`, and return them."""
        failed = not isinstance(error, KeyboardInterrupt)
        run = self._partial("failed", str(error)) if failed else self._partial("interrupted", None)
        if self.folder:
            run.store(self.folder)
            error.add_note(
                f"The {len(run.timeseries)} steps that were done are in {run.folder}. "
                "`cosim report` on that folder draws them."
            )
        return run

    def finish(self) -> None:
        if self.folder and self._nested and self.folder.exists():
            for name in ("result.json", "timeseries.csv", "scenario.toml"):
                with suppress(OSError):
                    (self.folder / name).unlink(missing_ok=True)
            if not any(self.folder.iterdir()):
                self.folder.rmdir()

    def _partial(self, status: Literal["running", "interrupted", "failed"], error: str | None) -> RunData:
        recording, scenario = self._recording, self._case.scenario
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
                NamedSize(name=str(b.name), bus=b.bus, kw=b.kw, kwh=b.kwh) for b in recording.case.scenario.battery
            ],
        )
        return RunData(result, recording.table(), texts={"scenario.toml": to_toml(scenario)})
