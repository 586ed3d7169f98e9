"""Write a run folder without ever losing what is already there."""

import errno
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from cosim_adapters.errors import DISK_FULL, ComputationError, InputError


class LockedError(InputError):
    """A file in the folder cannot be replaced, as when a spreadsheet holds it open."""


class DiskFullError(ComputationError):
    """There is no room for a file."""


def write_files(folder: Path, files: Mapping[str, str | Callable[[Path], object]]) -> None:
    """All or none: the files are written under other names first, and the old ones are only set aside.

    Each is a text, or a function that writes it to a path.
    """

    def beside(name: str, ending: str) -> Path:
        return (folder / name).with_name(f".{Path(name).name}.{ending}")

    set_aside: list[str] = []
    failure = InputError
    try:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if callable(content):
                content(beside(name, "part"))
            else:
                beside(name, "part").write_text(content, encoding="utf-8", newline="\n")
        failure = LockedError  # the folder takes new files, so whatever fails from here on is an old one
        for name in (name for name in files if (folder / name).exists()):
            if (folder / name).is_dir():
                raise IsADirectoryError(errno.EISDIR, "it is a folder")
            (folder / name).replace(beside(name, "old"))
            set_aside.append(name)
        for name in files:
            beside(name, "part").replace(folder / name)
    except OSError as error:
        for name in set_aside:
            with suppress(OSError):
                beside(name, "old").replace(folder / name)
        for draft in filter(Path.exists, (beside(name, "part") for name in files)):
            draft.unlink()
        if error.errno in DISK_FULL:
            raise DiskFullError(
                f"{folder}: cannot be written ({error.strerror}). Make room on the disk, or choose another folder."
            ) from error
        raise failure(
            f"{folder}: cannot be written ({error.strerror}). Close its files, or choose another folder."
        ) from error
    for name in set_aside:
        with suppress(OSError):
            beside(name, "old").unlink()


def free_sibling(folder: Path) -> Path:
    """The first of FOLDER-2, FOLDER-3, ... that does not exist."""
    folder = folder.absolute()
    siblings = (folder.with_name(f"{folder.name}-{number}") for number in count(2))
    return next(path for path in siblings if not path.exists())


def write_new_file(path: Path, text: str, force: bool) -> Path:
    """Write a file that must not exist yet, unless `force` is set."""
    if path.is_dir() or (path.exists() and not force):
        raise InputError(f"{path} exists already. Choose another name with --out, or add --force to replace a file.")
    write_files(path.parent, {path.name: text})
    return path
