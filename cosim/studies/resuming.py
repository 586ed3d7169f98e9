"""The workers and the checkpoint of a `plan`, a `sweep` or a `benchmark`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cosim.runs.journal import FILE_NAME, Journal, digest
from cosim.runs.results import versions
from cosim.scenario import plugins
from cosim.scenario.case import Case
from cosim.scenario.writing import to_toml
from cosim.search.workers import Workers
from cosim_adapters.errors import InputError


def fingerprint(case: Case, *options: Any) -> str:
    """A digest of all that a result depends on."""
    named = repr((case.scenario, options))  # this process may have loaded other runs' code too
    code = [source for path, source in sorted(plugins.SOURCES.items()) if repr(path)[1:-1] in named]
    inputs = ([command.text for command in case.model.script.commands], case.series, code)
    return digest(versions(), to_toml(case.scenario), inputs, options)


@contextmanager
def checkpointed(
    inputs: str, folder: Path | None, resume: bool, processes: int | None, scheduler: str | None
) -> Iterator[Workers]:
    """Workers with a checkpoint for the fingerprint `inputs`, which is deleted once the block has finished."""
    if resume and folder is None:
        raise InputError("resume needs the run folder of the run that stopped.")
    if resume and folder and (folder / "result.json").exists() and not (folder / FILE_NAME).exists():
        raise InputError(f"{folder} holds a finished run, so there is nothing to resume. To run again, use --force.")
    with Workers(processes, scheduler) as workers:
        if folder:
            workers.journal = Journal(folder, inputs, resume)
        try:
            yield workers
        except BaseException as error:
            if folder and (folder / FILE_NAME).exists():
                error.add_note(f"To go on from here, repeat the command with --out {folder} --resume.")
            raise
        if workers.journal:
            workers.journal.discard()
