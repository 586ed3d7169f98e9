"""Load users' own code: `file.py:Name`, `module:Name`, or an object."""

import inspect
import reprlib
import sys
import traceback
from collections.abc import Iterable, Mapping
from copy import deepcopy
from functools import partial
from importlib import import_module
from inspect import Parameter
from pathlib import Path
from typing import Any, TypeVar

from cosim.scenario.plugins.files import import_file, read_sources
from cosim.scenario.plugins.references import NOT_STORED, Code
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import find_path, read_text

T = TypeVar("T")


def is_reference(text: str) -> bool:
    return ":" in text


def anchor(reference: str, folder: Path) -> str:
    """The reference with an absolute path, if it names a file in `folder`, with or without its .py."""
    if getattr(reference, "target", None) is not None:
        return reference
    where, _, name = reference.rpartition(":")
    path = find_path(folder, where if where.lower().endswith(".py") else where.replace(".", "/") + ".py")
    return Code(f"{path}:{name}") if where and path and path.is_file() else reference


def blame(error: BaseException) -> str:
    """An exception from a user's code, with the innermost place that is not in a library."""
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [f for f in frames if not any(part in f.filename for part in ("site-packages", sys.base_prefix, "<"))]
    user_frames = [f for f in user_frames if not Path(f.filename).is_relative_to(Path(__file__).parents[2])]
    place = f" ({user_frames[-1].filename}, line {user_frames[-1].lineno})" if user_frames else ""
    return f"{type(error).__name__}: {error}{place}"


def load_plugin(reference: str) -> Any:
    """The class, instance or function that a reference names."""
    code = reference if isinstance(reference, Code) else Code(anchor(reference, Path.cwd()))
    where, _, name = code.rpartition(":")
    if code.target is not None:
        if code.sources is None and Path(where).is_absolute() and Path(where).is_file():
            code.sources = {Path(where).name: read_text(Path(where))}  # so that it counts among the run's inputs
        return code.target
    if not where or not name:
        raise InputError(f"'{reference}' names no code. Write it as file.py:Name or module:Name.")
    if where == NOT_STORED:
        raise InputError(
            f"{name} was given as an object in Python, and a run folder cannot store that. "
            f"Give it again in changes, or put it in a file and name it as file.py:{name}."
        )
    if where.lower().endswith(".py") and code.sources is None:
        if not Path(where).is_file():
            raise InputError(f"there is no file {where}. Give its path from the scenario's folder.")
        code.sources = read_sources(Path(where))
    try:
        module = import_file(Path(where), code.sources) if code.sources else import_module(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where} cannot be imported: {blame(error)}") from error
    if not hasattr(module, name):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{where} has no '{name}'. {suggest(name, defined)}")
    return getattr(module, name)


def private_copy(value: T, label: str) -> T:
    """A deep copy of a user's object, so that nothing it does in one run or for one battery shows in another."""
    try:
        return deepcopy(value)
    except Exception as error:
        raise InputError(
            f"{label} cannot be copied, and each run needs its own copy ({blame(error)}). "
            "Give a class that makes what it needs in __init__, or define __deepcopy__."
        ) from error


def construct(kind: Any, label: str, parameters: Mapping[str, Any], strict: bool = False) -> Any:
    """A new instance of a class, or a copy of an instance, or a function with its parameters bound.

    Args:
        kind: The class, instance or function.
        label: Names it in messages.
        parameters: Its keyword arguments.
        strict: Whether **kwargs do not count as taking any name, so that a misspelt one is caught.
    """
    if not (inspect.isclass(kind) or inspect.isroutine(kind)):
        if parameters:
            raise InputError(f"{label} is an instance, so it takes no parameters. Give its class, or set them in it.")
        return private_copy(kind, label)
    _check_parameters(kind, label, given=parameters, strict=strict)
    keywords = private_copy(dict(parameters), f"The parameters of {label}")
    try:
        return kind(**keywords) if inspect.isclass(kind) else partial(kind, **keywords)
    except (Exception, SystemExit) as error:
        raise InputError(f"{label} cannot be made with {reprlib.repr(keywords)}: {blame(error)}") from error


def _check_parameters(kind: Any, label: str, given: Iterable[str], strict: bool) -> None:
    """Refuse the names that a class or a function does not take."""
    bases = inspect.getmro(kind) if strict and inspect.isclass(kind) else ()
    classes: list[Any] = [base for base in bases if base.__module__.startswith("cosim.")] or [kind]
    kinds = {name: each.kind for base in classes for name, each in inspect.signature(base).parameters.items()}
    if Parameter.VAR_KEYWORD in kinds.values() and not strict:
        return
    names = [name for name in kinds if kinds[name] not in (Parameter.VAR_KEYWORD, Parameter.VAR_POSITIONAL)]
    unknown = [f"{label} has no parameter '{name}'. {suggest(name, names)}" for name in given if name not in names]
    if unknown:
        raise InputError(*unknown)
