"""The workers and the checkpoint of a `plan` or a `benchmark`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cosim.report.run import versions
from cosim.scenario import plugins
from cosim.scenario.case import Case
from cosim.scenario.writing import to_toml
from cosim.search.journal import FILE_NAME, Journal, digest
from cosim.search.workers import Workers
from cosim_adapters.errors import InputError


@contextmanager
def checkpointed(
    case: Case, folder: Path | None, resume: bool, processes: int | None, scheduler: str | None, *options: Any
) -> Iterator[Workers]:
    """The checkpoint is deleted once the block has finished."""
    if resume and folder is None:
        raise InputError("resume needs the run folder of the run that stopped.")
    if resume and folder and (folder / "result.json").exists() and not (folder / FILE_NAME).exists():
        raise InputError(f"{folder} holds a finished run, so there is nothing to resume. To run again, use --force.")
    with Workers(processes, scheduler) as workers:
        if folder:
            text, script = to_toml(case.scenario), case.model.script
            named = repr((case.scenario, options))  # this process may have loaded other runs' code too
            code = [source for path, source in sorted(plugins.SOURCES.items()) if repr(path)[1:-1] in named]
            inputs = ([command.text for command in script.commands], case.series, code)
            workers.journal = Journal(folder, digest(versions(), text, inputs, options), resume)
        try:
            yield workers
        except BaseException as error:
            if folder and (folder / FILE_NAME).exists():
                error.add_note(f"To go on from here, repeat the command with --out {folder} --resume.")
            raise
        if workers.journal:
            workers.journal.discard()
