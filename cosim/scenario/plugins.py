"""Load users' own code: `file.py:Name` or `module:Name`."""

import inspect
import sys
import traceback
from collections.abc import Mapping
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import find_path, read_text

SOURCES: dict[str, str] = {}
"""The text of each file that has been loaded, by its path. Workers are sent these, and need no such files."""


def is_reference(text: str) -> bool:
    return ":" in text


def anchor(reference: str, folder: Path) -> str:
    """With an absolute path, if it names a file in `folder`, with or without its .py."""
    where, _, name = reference.rpartition(":")
    path = find_path(folder, where if where.lower().endswith(".py") else where.replace(".", "/") + ".py")
    return f"{path}:{name}" if where and path and path.is_file() else reference


def blame(error: BaseException) -> str:
    """An exception from a user's code, with the innermost place that is not in a library."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(part in f.filename for part in ("site-packages", sys.base_prefix, "<"))]
    own = [f for f in own if not Path(f.filename).is_relative_to(Path(__file__).parents[1])]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def load_plugin(reference: str) -> Any:
    where, _, name = anchor(reference, Path.cwd()).rpartition(":")
    if not where or not name:
        raise InputError(f"'{reference}' names no code. Write it as file.py:Name or module:Name.")
    if where.lower().endswith(".py") and not Path(where).is_file() and where not in SOURCES:
        raise InputError(f"there is no file {where}. Give its path from the scenario's folder.")
    try:
        module = _run_file(Path(where)) if where.lower().endswith(".py") else import_module(where)
    except Exception as error:
        raise InputError(f"{where} cannot be imported: {blame(error)}") from error
    if not hasattr(module, name):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{where} has no '{name}'. {suggest(name, defined)}")
    return getattr(module, name)


def _run_file(path: Path) -> ModuleType:
    """A file is run again only once its text has changed, as it does between two cells of a notebook."""
    text = SOURCES[str(path)] = read_text(path) if path.is_file() else SOURCES[str(path)]
    name = f"_cosim_plugin_{sha256(f'{path}{text}'.encode()).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        sys.path.insert(0, str(path.parent))  # for its own helpers
        try:
            exec(compile(text, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.path.remove(str(path.parent))
    return sys.modules[name]


def construct(kind: Any, label: str, parameters: Mapping[str, Any], own: bool = False) -> Any:
    """An instance. With `own`, **kwargs do not count as taking any name, so a misspelt one is caught."""
    classes = [base for base in inspect.getmro(kind) if base.__module__.startswith("cosim.")] if own else [kind]
    known = {name: p for base in classes for name, p in inspect.signature(base).parameters.items()}
    names = [name for name, p in known.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    if own or not any(p.kind == p.VAR_KEYWORD for p in known.values()):
        unknown = [
            f"{label} has no parameter '{name}'. {suggest(name, names)}" for name in parameters if name not in names
        ]
        if unknown:
            raise InputError(*unknown)
    try:
        return kind(**parameters)
    except Exception as error:
        raise InputError(f"{label} cannot be made with {dict(parameters)}: {blame(error)}") from error
