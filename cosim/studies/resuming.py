"""The workers and the checkpoint of a `plan`, a `sweep` or a `benchmark`."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from pickle import PicklingError
from secrets import token_bytes
from typing import Any

import cloudpickle

from cosim.problem.workers import Workers
from cosim.runs.claim import CHECKPOINT
from cosim.runs.journal import Journal, digest
from cosim.runs.results import versions
from cosim.scenario.case import Case
from cosim.scenario.files.writing import objects_not_stored, to_toml
from cosim.scenario.plugins.references import unstored
from cosim.scenario.schema.scenario import Scenario
from cosim_adapters.errors import InputError

_log = logging.getLogger(__name__)


def fingerprint(case: Case, *options: Any) -> str:
    """A digest of all that a result depends on: the case, and the `options` of the command."""
    scenario = case.scenario
    commands = [command.text for command in case.model.script.commands]
    inputs = (commands, case.series, sorted(case.input_hashes.values()), _pickled(scenario, options))
    return digest(versions(), to_toml(scenario), inputs, options)


def _pickled(scenario: Scenario, options: tuple[Any, ...]) -> bytes:
    """Objects from Python count with their code and their state. One that cannot be read matches nothing."""
    if not objects_not_stored(scenario) and not _refers_to_object(options):
        return b""
    try:
        return bytes(cloudpickle.dumps((scenario, options)))
    except (PicklingError, TypeError) as error:
        _log.info("This run cannot be resumed, since one of its objects cannot be pickled: %s", error)
        return token_bytes()


def _refers_to_object(option: Any) -> bool:
    """Whether it is, or holds, a reference to an object that no file or module has."""
    if isinstance(option, Mapping):
        return any(map(_refers_to_object, option.values()))
    if isinstance(option, list | tuple):
        return any(map(_refers_to_object, option))
    return unstored(option) is not None


@contextmanager
def checkpointed(
    inputs: str, folder: Path | None, resume: bool, processes: int | None, scheduler: str | None
) -> Iterator[Workers]:
    """Workers with a checkpoint, which is deleted once the block has finished.

    Args:
        inputs: The run's `fingerprint`. A checkpoint is of use only to a run with the same one.
        folder: The run folder, which holds the checkpoint. Without one, none is kept.
        resume: Whether to go on from the checkpoint that is there.
        processes: The number of local workers, or None for the default.
        scheduler: The address of a dask cluster to use instead.
    """
    if resume and folder is None:
        raise InputError("resume needs the run folder of the run that stopped.")
    if resume and folder and (folder / "result.json").exists() and not (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} holds a finished run, so there is nothing to resume. To run again, use --force.")
    with Workers(processes, scheduler) as workers:
        if folder:
            workers.journal = Journal(folder, inputs, resume)
        try:
            yield workers
        except BaseException as error:
            if folder and (folder / CHECKPOINT).exists():
                error.add_note(f"To go on from here, repeat the command with --out {folder} --resume.")
            raise
        if workers.journal:
            workers.journal.discard()
