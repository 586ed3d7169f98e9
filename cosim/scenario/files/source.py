"""From a target (a scenario file, a feeder file or a built-in name) to the scenario's raw tables."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cosim.scenario import builtins
from cosim.scenario.files.objects import PASSED_ON, Location, as_tables
from cosim.scenario.plugins.loading import anchor, is_reference
from cosim.scenario.plugins.references import StoredTable
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import find_path, read_text

Target = str | os.PathLike[str] | Mapping[str, Any]
HASHES = "sha256"
"""The table in which a run folder's scenario lists its input files."""
_CODE_KEYS = ("function", "algorithm", "class", "controller", "python")
_PATH_KEYS = (("feeder", "path"), ("feeder", "loads"), ("profiles", "file"), ("tariff", "urdb"), ("loads", "map"))
_BARE_DATE = re.compile(
    r"""((?:^|[=\[,])\s*)((?:\d+[-/. ]+\w+[-/. ]+\d|[A-Za-z]{3,9} \d\d?,? \d{4})[^\]}#"',=]*?)(?=\s*(?:$|[\]},#]))"""
)
# Giving one key of a pair drops the other from the scenario that is extended.
_ALTERNATIVES = ({"path", "name"},)
_REPLACED_WHOLE = ("controller", "allocation")
"""Tables whose keys only make sense together."""


@dataclass(frozen=True)
class Source:
    """A scenario as it was written, before any check."""

    label: str
    """Names the target in messages."""
    tables: dict[str, Any]
    bare: bool = False
    """Whether the target is a feeder without a scenario."""
    hashes: dict[str, str] = field(default_factory=dict)
    """By path, the SHA-256 that each input had when this scenario was stored with a run."""


def read_source(target: Target | Source, changes: Mapping[str, Any] | None = None) -> Source:
    """The target's tables with `changes` merged in, and with all paths absolute."""
    changes = _anchored(as_tables(changes or {}), Path.cwd())
    if isinstance(target, Mapping):
        if {"extends", "cases"} & target.keys():
            raise InputError(
                "A dict takes no extends or cases. Give that scenario as the target, and the rest as changes."
            )
        target = Source("scenario", dict(target))
    if isinstance(target, Source):
        return replace(target, tables=merge(_anchored(as_tables(target.tables), Path.cwd()), changes))
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"A target is a file, a built-in name or a dict, and not a {type(target).__name__}.")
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
    tables = _read_tables(path, case, ())
    hashes = tables.pop(HASHES, {})
    return Source(name, merge(tables, changes), hashes=hashes)


def planned(target: Target) -> Target:
    """A plan's run folder means its scenario with the planned batteries."""
    if not isinstance(target, str | os.PathLike):
        return target
    plan = Path(str(target), "plan.toml")
    return plan if plan.is_file() else target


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
        are_tables = isinstance(value, dict) and isinstance(merged.get(key, {}), dict)
        if are_tables and key in PASSED_ON:
            merged[key] = _merged_as_given(merged.get(key, {}), value)
        elif are_tables and key not in _REPLACED_WHOLE:
            merged[key] = merge(merged.get(key, {}), value)
        elif value is not None:
            merged[key] = value
    return merged


def _merged_as_given(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Users' own parameters merge too, but None is a value among them."""
    nested = (key for key, value in changes.items() if isinstance(value, dict) and isinstance(base.get(key), dict))
    return base | changes | {key: _merged_as_given(base[key], changes[key]) for key in nested}


def _literal_path(match: re.Match[str]) -> str:
    """TOML reads the backslashes of "C:\\new\\feeder.dss" as escapes. In a path they never are."""
    path = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", match[2])
    return f'{match[1]}"{path}"'


def _as_typed(match: re.Match[str]) -> str:
    """Text that was pasted from a page brings its code fence, and no-break spaces before its values."""
    return "" if match[0].startswith("```") else match[0].replace("\u00a0", " ")


class PathEntry(NamedTuple):
    """A place in a scenario's tables that may name a file."""

    holder: Any
    key: str | int
    kind: Literal["file", "code", "parameter"]


def path_entries(tables: dict[str, Any]) -> Iterator[PathEntry]:
    """Every such place."""
    for location, table in walk(tables):
        for key, value in table.items():
            is_chain = key == "controller" or location[-1:] == ("controllers",)
            if isinstance(value, list) and is_chain:
                yield from (
                    PathEntry(value, index, "code") for index, link in enumerate(value) if isinstance(link, str)
                )
            elif not isinstance(value, str):
                continue
            elif (*location[-1:], key) in _PATH_KEYS or (*location[-2:-1], key) == ("series", "file"):
                yield PathEntry(table, key, "file")
            elif (key in _CODE_KEYS or is_chain) and is_reference(value):
                yield PathEntry(table, key, "code")
        if location[-2:-1] == ("simulators",) and isinstance(given := table.get("parameters"), dict):
            yield from (PathEntry(given, key, "parameter") for key, value in given.items() if isinstance(value, str))


def _anchored(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The tables, with paths to files and to code made absolute."""
    for holder, key, kind in path_entries(tables):
        if kind == "code":
            holder[key] = anchor(holder[key], folder)
        elif not isinstance(holder[key], StoredTable):
            path = find_path(folder, holder[key])
            if kind == "file" or (path and path.is_file()):
                holder[key] = str(path or folder / holder[key])
    if isinstance(tables.get(HASHES), dict):
        tables[HASHES] = {str(find_path(folder, path)): value for path, value in tables[HASHES].items()}
    return tables


def walk(value: Any, location: Location = ()) -> Iterator[tuple[Location, dict[str, Any]]]:
    """Every table of the schema, however deep. What is passed on to users' own code is theirs."""
    if isinstance(value, dict):
        yield location, value
    if isinstance(value, dict | list):
        for key, child in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(child, dict | list) and key not in (*PASSED_ON, "where", "units", HASHES):
                yield from walk(child, (*location, key))


def _parsed(text: str) -> dict[str, Any]:
    """TOML has one spelling for a date. On a line that it refuses, any other is put in quotes, and so is left to us."""
    lines = text.split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else len(lines) - 1
            quoted = _BARE_DATE.sub(r'\1"\2"', lines[index])
            if quoted == lines[index]:
                raise
            lines[index] = quoted


def _read_tables(path: Path, case: str | None, extending: tuple[Path, ...]) -> dict[str, Any]:
    """A file's tables, over those that it extends and under its `case`. `extending` are the files that led here."""
    keys = "|".join(("path", "file", "loads", "map", "urdb", "extends", *_CODE_KEYS))
    text = re.sub(rf'(\b(?:{keys})\s*=\s*)"([^"\n]*)"', _literal_path, read_text(path))
    text = re.sub(r"(?m)^```.*|^[^\"'#\n]+", _as_typed, text)
    try:
        tables = _anchored(_parsed(text), path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Correct that line.") from error
    base = tables.pop("extends", None)
    cases = tables.pop("cases", {})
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
