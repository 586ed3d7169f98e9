"""From a target (a scenario file, a feeder file or a built-in name) to the scenario's raw tables."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.scenario import builtins
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import find_path, read_text

Target = str | os.PathLike[str]
_PATH_KEYS = (("feeder", "path"), ("profiles", "file"))
# Giving one key of a pair drops the other from the scenario that is extended.
_ALTERNATIVES = ({"path", "name"},)


@dataclass(frozen=True)
class Source:
    label: str
    """Names the target in messages."""
    tables: dict[str, Any]
    bare: bool = False
    """Whether the target is a feeder without a scenario."""


def read_source(target: Target, changes: Mapping[str, Any] | None = None) -> Source:
    name = os.fspath(target)
    path = find_path(Path.cwd(), name) if name.strip() else None
    if path is None or path.is_dir():
        if name in builtins.feeders():
            return Source(name, merge({"feeder": {"name": name}}, changes or {}), bare=True)
        if name in builtins.scenarios():
            path = builtins.scenarios()[name]
        elif path is None:
            known = [*builtins.scenarios(), *builtins.feeders()]
            raise InputError(f"'{name}' is neither a file nor a built-in name. {suggest(name, known)}")
        elif (path / "scenario.toml").is_file():
            path = path / "scenario.toml"
        else:
            raise InputError(f"{name} is a folder. Give the scenario (.toml) or the master file (.dss) in it.")
    if path.suffix.lower() != ".toml":
        return Source(name, merge({"feeder": {"path": str(path)}}, changes or {}), bare=True)
    return Source(name, merge(_read_tables(path, ()), changes or {}))


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. Anything else, arrays too, is replaced. None changes nothing."""
    dropped = {key for pair in _ALTERNATIVES if pair & changes.keys() for key in pair}
    merged = {key: value for key, value in base.items() if key not in dropped}
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(merged.get(key, {}), dict):
            merged[key] = merge(merged.get(key, {}), value)
        elif value is not None:
            merged[key] = value
    return merged


def _literal_path(match: re.Match[str]) -> str:
    """TOML reads the backslashes of "C:\\new\\feeder.dss" as escapes. In a path they never are."""
    path = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", match[2])
    return f'{match[1]}"{path}"'


def _read_tables(path: Path, extending: tuple[Path, ...]) -> dict[str, Any]:
    text = re.sub(r'(\b(?:path|file|extends)\s*=\s*)"([^"\n]*)"', _literal_path, read_text(path))
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Text needs straight quotes.") from error
    for table, key in _PATH_KEYS:
        if isinstance(tables.get(table), dict) and isinstance(given := tables[table].get(key), str):
            tables[table][key] = str(find_path(path.parent, given) or path.parent / given)
    base = tables.pop("extends", None)
    if base is None:
        return tables
    base_path = builtins.scenarios().get(str(base)) or find_path(path.parent, str(base))
    if base_path is None:
        hint = suggest(str(base), builtins.scenarios())
        raise InputError(f"{path}: extends = '{base}' is neither a file nor a built-in scenario. {hint}")
    if base_path in (*extending, path):
        raise InputError(f"{path}: extends = '{base}' leads back to this file. Remove the loop.")
    return merge(_read_tables(base_path, (*extending, path)), tables)
