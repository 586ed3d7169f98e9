"""Write a run folder without ever losing what is already there."""

import errno
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from cosim.runs.journal import FILE_NAME
from cosim_adapters.errors import InputError


def check_folder(out: str | os.PathLike[str] | None, force: bool) -> Path | None:
    """Refuse a folder that cannot be used, before any work is done."""
    if out is None:
        return None
    folder = Path(out).expanduser()
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give a folder for the results.")
        if not force and (folder / FILE_NAME).exists():
            raise InputError(f"{folder} holds a run that was stopped. Go on with --resume, or start anew with --force.")
        if not force and folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Choose another folder, or add --force to write into it.")
        nearest = next(parent for parent in (folder.absolute(), *folder.absolute().parents) if parent.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}). Choose another folder.") from error
    return folder


class LockedError(InputError):
    """A file in the folder cannot be replaced, as when a spreadsheet holds it open."""


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    """All or none: the files are written under other names first, and the old ones are only set aside."""

    def beside(name: str, ending: str) -> Path:
        return (folder / name).with_name(f".{Path(name).name}.{ending}")

    set_aside, failure = list[str](), InputError
    try:
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            beside(name, "part").write_text(text, encoding="utf-8", newline="\n")
        failure = LockedError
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
        raise failure(
            f"{folder}: cannot be written ({error.strerror}). Close its files, or choose another folder."
        ) from error
    for name in set_aside:
        with suppress(OSError):
            beside(name, "old").unlink()


def free_sibling(folder: Path) -> Path:
    """The first of FOLDER-2, FOLDER-3, ... that does not exist."""
    folder = folder.absolute()
    return next(path for number in count(2) if not (path := folder.with_name(f"{folder.name}-{number}")).exists())


def write_new_file(path: Path, text: str, force: bool) -> Path:
    if path.is_dir() or (path.exists() and not force):
        raise InputError(f"{path} exists already. Choose another name with --out, or add --force to replace a file.")
    write_files(path.parent, {path.name: text})
    return path
