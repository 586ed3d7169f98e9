"""What a scenario names by a text, but may hold in memory: users' code, their tables, and their parameters."""

import os
import sys
from collections.abc import Mapping
from datetime import date, time
from typing import Any, Self

NOT_STORED = "<python>"
"""Stands in place of a file or a module, for an object that has neither."""

# The one key of a table that stands for a value which TOML lacks.
_NONE = "__none__"
_ARRAY = "__array__"
_OBJECT = "__not_stored__"


class Code(str):
    """A reference to code, as "file.py:Name" or "module:Name". It takes its code along to workers."""

    target: Any = None
    """The class, instance or function, where one was given."""
    sources: dict[str, str] | None = None
    """The file's text and that of its helpers, as they were when it was first loaded."""

    @classmethod
    def of(cls, target: Any) -> Self:
        """A reference to an object, which names its module too if another process could import it from there."""
        name = getattr(target, "__name__", type(target).__name__)
        module = sys.modules.get(getattr(target, "__module__", ""))
        file = getattr(module, "__file__", None)
        where = NOT_STORED
        if module and file and module.__name__ != "__main__" and getattr(module, name, None) is target:
            where = module.__name__ if "." in module.__name__ or "site-packages" in file else file
        code = cls(f"{where}:{name}")
        code.target = target
        return code

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class StoredTable(str):
    """The path in the run folder of a table that was given as a DataFrame."""

    text: str
    """The table as CSV."""


def to_storable(value: Any) -> Any:
    """A parameter as TOML can hold it. None, arrays and other objects become tables of one key."""
    if value is None:
        return {_NONE: True}
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return {_ARRAY: to_storable(value.tolist())} if value.ndim else to_storable(value.item())
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: to_storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(to_storable, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int | float | date | time) else {_OBJECT: type(value).__name__}


def from_storable(value: Any) -> Any:
    """The reverse of `to_storable`. ValueError for an object that could not be stored."""
    if type(value) is list:
        return list(map(from_storable, value))
    if type(value) is not dict:
        return value
    if _OBJECT in value:
        raise ValueError(f"a {value[_OBJECT]} was given from Python, and could not be stored. Give it again")
    if _ARRAY in value:
        import numpy as np

        return np.array(from_storable(value[_ARRAY]))
    return None if _NONE in value else {key: from_storable(item) for key, item in value.items()}


def unstored(value: Any) -> str | None:
    """The name of the object that this part of a written scenario stands for, if it could not be stored."""
    if isinstance(value, str) and value.startswith(NOT_STORED):
        return value.partition(":")[2]
    return value.get(_OBJECT) if isinstance(value, dict) else None
