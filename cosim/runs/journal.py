"""A checkpoint: the result of each piece of work so far, under a digest of its inputs.

Searches are deterministic. So a resumed one simply starts again, and reads what it would have computed
until the journal runs out. The file holds numbers and text as JSON lines, and nothing in it is ever run.
"""

import json
import logging
from base64 import b64decode, b64encode
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from cosim.runs.claim import CHECKPOINT
from cosim_adapters.errors import InputError

_log = logging.getLogger(__name__)
_TYPES = ("<f8", "<i8", "<c16")


def digest(*parts: Any) -> str:
    """A short hash of nested lists, dicts, arrays and plain values."""
    state = blake2b(digest_size=12)

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode() + part.tobytes())
        elif isinstance(part, dict | list | tuple):
            state.update(b"[%d" % len(part))
            for item in part.items() if isinstance(part, dict) else part:
                feed(item)
        else:
            state.update(repr(part).encode() + b",")

    feed(parts)
    return state.hexdigest()


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.str, "shape": value.shape, "base64": b64encode(value.tobytes()).decode()}
    return value.item()


def _unpack(table: dict[str, Any]) -> Any:
    if "base64" not in table:
        return table
    return (
        np.frombuffer(b64decode(table["base64"]), _TYPES[_TYPES.index(table["dtype"])]).reshape(table["shape"]).copy()
    )


class Journal:
    """The checkpoint of one run folder. `fingerprint` is a digest of all that the results depend on."""

    def __init__(self, folder: Path, fingerprint: str, resume: bool) -> None:
        self._path, self._header = folder / CHECKPOINT, json.dumps({"format": 1, "fingerprint": fingerprint}) + "\n"
        self._known: dict[str, Any] = {}
        self._started = False
        if resume and self._path.exists():
            self._load()
            _log.info("Resuming with %d results from %s", len(self._known), self._path)

    def _load(self) -> None:
        with self._path.open("r+b") as file:
            if (header := file.readline()) != self._header.encode() and header.endswith(b"\n"):
                raise InputError(
                    f"{self._path} is of another scenario, feeder, file, object, option or version of cosim. "
                    "Repeat the first command exactly, or start anew with --force."
                )
            self._started, whole = header.endswith(b"\n"), file.tell()
            for line in iter(file.readline, b""):
                try:
                    key, value = json.loads(line[: line.rindex(b"\n")], object_hook=_unpack)
                except (ValueError, KeyError, TypeError):
                    break  # the run was killed in the middle of this line
                self._known[key], whole = value, file.tell()
            file.truncate(whole)

    def get(self, key: str) -> Any:
        return self._known.get(key)

    def put(self, key: str, value: Any) -> None:
        """Append a result to the file."""
        if not self._started:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text(self._header, "ascii", newline="\n")
            self._started = True
        with self._path.open("a", encoding="ascii", newline="\n") as file:
            file.write(json.dumps([key, value], default=_pack) + "\n")

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
