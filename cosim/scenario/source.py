"""From a target (a scenario file, a feeder file or a built-in name) to the scenario's raw tables."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cosim.scenario import builtins
from cosim.scenario.plugins import anchor, is_reference
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import find_path, read_text

Target = str | os.PathLike[str]
Location = tuple[Any, ...]
_CODE_KEYS = ("function", "algorithm", "class", "controller", "python")
_PATH_KEYS = (("feeder", "path"), ("feeder", "loads"), ("profiles", "file"))
# Giving one key of a pair drops the other from the scenario that is extended.
_ALTERNATIVES = ({"path", "name"},)


@dataclass(frozen=True)
class Source:
    label: str
    """Names the target in messages."""
    tables: dict[str, Any]
    bare: bool = False
    """Whether the target is a feeder without a scenario."""


def read_source(target: Target | Source, changes: Mapping[str, Any] | None = None) -> Source:
    """The target's tables with `changes` merged in, and with all paths absolute."""
    changes = _anchored(deepcopy(dict(changes or {})), Path.cwd())
    if isinstance(target, Source):
        return replace(target, tables=merge(_anchored(target.tables, Path.cwd()), changes))
    name = os.fspath(target)
    path, case = _locate(name, Path.cwd())
    if path is None:
        if name in builtins.feeders():
            return Source(name, merge({"feeder": {"name": name}}, changes), bare=True)
        if name.strip() and Path(name).is_dir():
            raise InputError(f"{name} is a folder. Give the scenario (.toml) or the master file (.dss) in it.")
        known = [*builtins.scenarios(), *builtins.feeders()]
        raise InputError(f"'{name}' is neither a file nor a built-in name. {suggest(name, known)}")
    if path.suffix.lower() != ".toml":
        return Source(name, merge({"feeder": {"path": str(path)}}, changes), bare=True)
    return Source(name, merge(_read_tables(path, case, ()), changes))


def planned(target: Target) -> Target:
    """A plan's run folder means its scenario with the planned batteries."""
    return path if (path := Path(target, "plan.toml")).is_file() else target


def _locate(name: str, folder: Path) -> tuple[Path | None, str | None]:
    """The file that a name means, and the case after its colon. A run folder means its scenario."""
    stem, _, case = name.rpartition(":")
    for text, wanted in ((name, None), (stem, case)):
        path = find_path(folder, text) if text.strip() else None
        for found in (path, builtins.scenarios().get(text), path and path / "scenario.toml"):
            if found and found.is_file() and (wanted is None or found.suffix.lower() == ".toml"):
                return found, wanted
    return None, None


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. Anything else, arrays too, is replaced. None changes nothing."""
    dropped = {key for pair in _ALTERNATIVES if pair & changes.keys() for key in pair}
    merged = {key: value for key, value in base.items() if key not in dropped}
    for key, value in changes.items():
        if (
            isinstance(value, dict)
            and isinstance(merged.get(key, {}), dict)
            and key not in ("controller", "allocation")
        ):
            merged[key] = merge(merged.get(key, {}), value)
        elif value is not None:
            merged[key] = value
    return merged


def _literal_path(match: re.Match[str]) -> str:
    """TOML reads the backslashes of "C:\\new\\feeder.dss" as escapes. In a path they never are."""
    path = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", match[2])
    return f'{match[1]}"{path}"'


def _as_typed(match: re.Match[str]) -> str:
    """Text that was pasted from a page brings its code fence, and no-break spaces before its values."""
    return "" if match[0].startswith("```") else match[0].replace("\u00a0", " ")


def _anchored(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With paths to files and to code made absolute."""
    for location, table in walk(tables):
        for key, value in table.items():
            if not isinstance(value, str):
                continue
            if (*location[-1:], key) in _PATH_KEYS or (*location[-2:-1], key) == ("series", "file"):
                table[key] = str(find_path(folder, value) or folder / value)
            elif (key in _CODE_KEYS or location[-1:] == ("controllers",)) and is_reference(value):
                table[key] = anchor(value, folder)
        for key in ("controller", *(table if location[-1:] == ("controllers",) else ())):
            if isinstance(table.get(key), list):
                table[key] = [anchor(link, folder) if isinstance(link, str) else link for link in table[key]]
        if location[-2:-1] == ("simulators",) and isinstance(given := table.get("parameters"), dict):
            found = {key: find_path(folder, value) for key, value in given.items() if isinstance(value, str)}
            given |= {key: str(path) for key, path in found.items() if path and path.is_file()}
    return tables


def walk(value: Any, location: Location = ()) -> Iterator[tuple[Location, dict[str, Any]]]:
    """Every table of the schema, however deep. What is passed on to users' own code is theirs."""
    if isinstance(value, dict):
        yield location, value
    if isinstance(value, dict | list):
        for key, child in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(child, dict | list) and key not in (
                "parameters",
                "model_parameters",
                "options",
                "where",
                "units",
            ):
                yield from walk(child, (*location, key))


def _read_tables(path: Path, case: str | None, extending: tuple[Path, ...]) -> dict[str, Any]:
    keys = "|".join(("path", "file", "loads", "extends", *_CODE_KEYS))
    text = re.sub(rf'(\b(?:{keys})\s*=\s*)"([^"\n]*)"', _literal_path, read_text(path))
    text = re.sub(r"(?m)^```.*|^[^\"'#\n]+", _as_typed, text)
    try:
        tables = _anchored(tomllib.loads(text), path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Correct that line.") from error
    base, cases = tables.pop("extends", None), tables.pop("cases", {})
    if not isinstance(cases, dict) or not all(isinstance(changes, dict) for changes in cases.values()):
        raise InputError(f"{path}: cases: write each as a table, such as [cases.large].")
    if case is not None and case not in cases:
        raise InputError(f"{path} has no case '{case}'. {suggest(case, cases)}")
    if base is not None:
        base_path, base_case = _locate(str(base), path.parent)
        if base_path is None:
            hint = suggest(str(base), builtins.scenarios())
            raise InputError(f"{path}: extends = '{base}' is neither a file nor a built-in scenario. {hint}")
        if base_path in (*extending, path):
            raise InputError(f"{path}: extends = '{base}' leads back to this file. Remove the loop.")
        tables = merge(_read_tables(base_path, base_case, (*extending, path)), tables)
    return merge(tables, cases.get(case, {}))
