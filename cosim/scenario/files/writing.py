"""Write a scenario back as TOML."""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from cosim.scenario.files.messages import key_path
from cosim.scenario.files.objects import Location
from cosim.scenario.files.source import HASHES, path_entries
from cosim.scenario.plugins.references import to_storable, unstored
from cosim.scenario.schema.scenario import Scenario
from cosim_adapters.files import relative_path


def to_toml(scenario: Scenario) -> str:
    """Every key with its value, so that the file means the same under later defaults."""
    tables = scenario.model_dump(exclude_none=True, by_alias=True)
    tables["objective"]["default_costs"] = False
    if scenario.plan.limits is None and scenario.feeder.assumed("voltage_limits_pu"):
        del tables["feeder"]["voltage_limits_pu"]  # stating them would ask for them to be met
    return tomli_w.dumps({key: value for key, value in tables.items() if value not in ([], {})})


def objects_not_stored(scenario: Scenario) -> list[str]:
    """Each object from Python that `to_toml` can only name, with its key."""

    def within(value: Any, location: Location) -> Iterator[str]:
        if name := unstored(value):
            yield f"{key_path(location)} ({name})"
        elif isinstance(value, dict | list):
            for key, child in value.items() if isinstance(value, dict) else enumerate(value):
                if not isinstance(child, float):  # a schedule has thousands
                    yield from within(child, (*location, key))

    return list(within(scenario.model_dump(exclude_none=True, by_alias=True), ()))


def stored_in(text: str, run_folder: Path, name: str, hashes: Mapping[str, str]) -> str:
    """A scenario's TOML for the file `name` of a run folder: with paths from there, and its inputs' hashes."""
    tables = tomllib.loads(text)
    folder = (run_folder / name).parent
    for holder, key, kind in path_entries(tables):
        where, colon, member = holder[key].rpartition(":") if kind == "code" else (holder[key], "", "")
        if kind == "file" or Path(where).is_absolute():
            holder[key] = relative_path(str(run_folder.resolve() / where), folder) + colon + member
    if hashes:
        tables[HASHES] = {relative_path(path, folder): value for path, value in hashes.items()}
    return tomli_w.dumps(tables)


def as_toml_value(value: object) -> str:
    """A value as TOML on one line, as it would stand after a key's equals sign."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{as_toml_value(key)}={as_toml_value(item)}' for key, item in value.items())}}}"
    return tomli_w.dumps({"": to_storable(value)}).partition("=")[2].strip()
