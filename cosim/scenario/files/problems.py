"""Collect a scenario's problems, so that all are named at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import ValidationError

from cosim_adapters.errors import InputError


class Problems:
    """The problems that have been found so far, each once and in order."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._found: dict[str, None] = {}

    def add(self, problem: str) -> None:
        self._found[f"{self._label}: {problem}"] = None

    @contextmanager
    def collect(self, key: str = "") -> Iterator[None]:
        """Note an InputError and go on. Without a `key`, its message already names its file."""
        try:
            yield
        except InputError as error:
            self._found |= dict.fromkeys(f"{self._label}: {key}: {p}" if key else p for p in error.problems)
        except ValidationError:
            pass  # the whole scenario's validation has listed it

    def stop_if_any(self) -> None:
        if self._found:
            raise InputError(*self._found)
