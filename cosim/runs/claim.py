"""Take a run folder for one run alone, before any work is done."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from filelock import FileLock, Timeout

from cosim.notices import notice
from cosim_adapters.errors import InputError

Location = str | os.PathLike[str]
CHECKPOINT = "checkpoint.jsonl"
_LOCK = ".cosim.lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class NewFolder(os.PathLike[str]):
    """Stands for the first of runs/NAME-COMMAND, runs/NAME-COMMAND-2, ... that is free when it is claimed."""

    def __init__(self, target: str, command: str) -> None:
        name = re.sub(r"(?i)\.(toml|dss|csv|xlsx|m)\b", "", re.split(r"[/\\]", target.rstrip("/\\"))[-1])
        self._name = re.sub(r"[^\w.-]+", "-", f"{name}-{command}")

    def __fspath__(self) -> str:
        return str(next(self.candidates()))

    def candidates(self) -> Iterator[Path]:
        """The folders in the order in which they are tried."""
        return (Path("runs", self._name if number == 1 else f"{self._name}-{number}") for number in count(1))

    def last(self) -> Path:
        """The last that exists, which is the one to resume."""
        return [Path(self), *takewhile(Path.exists, self.candidates())][-1]

    def make(self) -> Path:
        """Make the first that does not exist. Of two runs that try the same, only one succeeds."""
        for folder in self.candidates():
            with suppress(FileExistsError):
                folder.mkdir()
                break
        return folder


@contextmanager
def claim_folder(out: Location | None, force: bool) -> Iterator[Path | None]:
    """Lock the folder for the block, or refuse it. A folder that was made for nothing is removed again.

    Args:
        out: The folder, or None for a run that is not stored.
        force: Whether to take one that is not empty.
    """
    if out is None:
        yield None
        return
    folder = Path(out).expanduser()
    with ExitStack() as cleanup:
        try:
            if isinstance(out, NewFolder):
                _make_folder(folder.parent, cleanup)
                folder = out.make()
                cleanup.callback(_remove_if_empty, folder.absolute())
            elif folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file. Give a folder for the results.")
            else:
                _make_folder(folder, cleanup)
            cleanup.enter_context(_locked(folder))
            if not force:
                _check_empty(folder)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written ({error.strerror}). Choose another folder.") from error
        yield folder


def _make_folder(folder: Path, cleanup: ExitStack) -> None:
    """With its parents. `cleanup` removes those that were made and have stayed empty, the innermost first."""
    missing = list(takewhile(lambda path: not path.exists(), (folder, *folder.parents)))
    for path in reversed(missing):
        cleanup.callback(_remove_if_empty, path.absolute())
    folder.mkdir(parents=True, exist_ok=True)


def _check_empty(folder: Path) -> None:
    if (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} holds a run that was stopped. Go on with --resume, or start anew with --force.")
    if any(entry.name != _LOCK for entry in folder.iterdir()):
        raise InputError(f"{folder} is not empty. Choose another folder, or add --force to write into it.")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when a process dies, so a file that is left behind blocks nobody."""
    path = folder.absolute() / _LOCK
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(f"Another run is writing into {folder}. Wait for it, or choose another folder.") from error
    except (NotImplementedError, OSError) as error:  # some network drives have no locks
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        notice("%s has no file locks, so nothing keeps a second run from writing into it.", folder)
    try:
        yield
    finally:
        with suppress(OSError):  # on Windows an open file stays, and `release` removes it
            path.unlink()
        lock.release()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
