"""Write a run folder without ever losing what is already there."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from cosim.search.journal import FILE_NAME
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


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    """All files are written under other names first, so a failure leaves the old ones whole."""
    drafts = {name: (folder / name).with_name(f".{Path(name).name}.part") for name in files}
    try:
        for name, draft in drafts.items():
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(files[name], encoding="utf-8", newline="\n")
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Close its files, or choose another folder."
        ) from error


def write_new_file(path: Path, text: str, force: bool) -> Path:
    if path.is_dir() or (path.exists() and not force):
        raise InputError(f"{path} exists already. Choose another name with --out, or add --force to replace a file.")
    write_files(path.parent, {path.name: text})
    return path
