"""A checkpoint: the result of each piece of work so far, under a digest of its inputs.

Searches are deterministic. So a resumed one simply starts again, and reads what it would have computed until the
journal runs out. Each result is a typed record, stored as a line of JSON. Nothing in the file is ever run.
"""

import json
import logging
from base64 import b64decode, b64encode
from collections.abc import Hashable
from dataclasses import fields, is_dataclass
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, PlainSerializer, PlainValidator, TypeAdapter, ValidationError

from cosim.notices import notice
from cosim.runs.claim import CHECKPOINT
from cosim_adapters.errors import InputError

_log = logging.getLogger(__name__)
T = TypeVar("T")
_FORMAT = 2
_DTYPES = {dtype: np.dtype(dtype) for dtype in ("<f8", "<i8", "<c16")}


def _pack(array: NDArray[Any]) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": array.shape, "base64": b64encode(array.tobytes()).decode()}


def _unpack(packed: Any) -> NDArray[Any]:
    try:
        return np.frombuffer(b64decode(packed["base64"]), _DTYPES[packed["dtype"]]).reshape(packed["shape"]).copy()
    except (KeyError, TypeError) as error:
        raise ValueError("this is no array") from error


Series = Annotated[NDArray[Any], PlainValidator(_unpack), PlainSerializer(_pack)]
"""An array in a record, which is stored to the last bit."""


def digest(*parts: Any) -> str:
    """A short hash of nested records, lists, dicts, arrays and plain values."""
    state = blake2b(digest_size=12)

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode() + part.tobytes())
        elif isinstance(part, dict):
            feed(list(part.items()))
        elif isinstance(part, list | tuple):
            state.update(b"[%d" % len(part))
            for item in part:
                feed(item)
        elif is_dataclass(part):
            feed([getattr(part, field.name) for field in fields(part)])
        elif isinstance(part, np.generic):  # what is read back is a plain number
            feed(part.item())
        else:
            state.update(repr(part).encode() + b",")

    feed(parts)
    return state.hexdigest()


@cache
def _line_of(record_type: Any) -> TypeAdapter[Any]:
    """A key and a record. Bounds may be infinite."""
    return TypeAdapter(tuple[str, record_type], config=ConfigDict(ser_json_inf_nan="constants"))


class Journal:
    """The checkpoint of one run folder. `fingerprint` is a digest of all that the results depend on."""

    def __init__(self, folder: Path, fingerprint: str, resume: bool) -> None:
        self._path = folder / CHECKPOINT
        self._header = json.dumps({"format": _FORMAT, "fingerprint": fingerprint}).encode() + b"\n"
        self._lines: dict[str, bytes] = {}
        self._started = False
        self.fault: str | None = None
        if resume and self._path.exists():
            self._load()
            _log.info("Resuming with %d results from %s", len(self._lines), self._path)

    def _load(self) -> None:
        with self._path.open("r+b") as file:
            header = file.readline()
            self._started = header.endswith(b"\n")
            if self._started and header != self._header:
                raise InputError(
                    f"{self._path} is of another scenario, feeder, file, object, option or version of cosim. "
                    "Repeat the first command exactly, or start anew with --force."
                )
            whole_until = file.tell()
            for line in iter(file.readline, b""):
                try:
                    key, _ = json.loads(line[: line.rindex(b"\n")])
                    self._lines[key] = line
                except (ValueError, TypeError):
                    break  # the run was killed in the middle of this line
                whole_until = file.tell()
            file.truncate(whole_until)

    def get(self, key: str, record_type: type[T]) -> T | None:
        """The record under a key. None if there is none of that type, so that it is computed again."""
        if key not in self._lines:
            return None
        try:
            return _line_of(cast(Hashable, record_type)).validate_json(self._lines[key])[1]
        except ValidationError:
            _log.warning("A result in %s is damaged, and is computed again", self._path)
            return None

    def put(self, key: str, record_type: type[T], record: T) -> None:
        """Append a record to the file. If that fails, the work goes on without a checkpoint, and `fault` says so."""
        if self.fault:
            return
        try:
            if not self._started:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._path.write_bytes(self._header)
                self._started = True
            with self._path.open("ab") as file:
                file.write(_line_of(cast(Hashable, record_type)).dump_json((key, record)) + b"\n")
        except OSError as error:
            self.fault = f"{self._path} could not be written ({error.strerror}), so --resume would lose work."
            notice(self.fault)

    def discard(self) -> None:
        """Remove the file, once the run has finished."""
        self._path.unlink(missing_ok=True)
