"""Writes scenario.md from the schema. After changing a key, run: python docs/make_scenario_page.py"""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from cosim.scenario.schema.scenario import Scenario

INTRODUCTION = """\
# Scenario reference

<!-- Made by make_scenario_page.py from cosim/scenario/. Edit those. -->

A scenario is a TOML file. Only `[feeder]` is required. Units are in the keys' names, battery power is positive
when discharging, and paths are relative to the file. `cosim check` lists all of a file's problems at once.

- `extends = "other.toml"`, or a built-in name, starts from that scenario. Tables merge key by key; arrays are replaced.
- `[cases.NAME]` holds a variation of the file's own tables. Run it as `study.toml:NAME`.
- A cost table's name is its `kind`, unless it gives one. The terms `capital`, `replacement`, `energy`, `loss` and
  `peak` are there by default.
- A controller is a table, a kind's name, `"file.py:Class"`, or a list of these.
- A scenario that names code runs that code. Read one from a stranger as you would a script.
"""


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _sections(field: FieldInfo) -> list[type[BaseModel]]:
    plain = (part for part in _parts(field.annotation) if not get_origin(part) and isinstance(part, type))
    return [part for part in plain if issubclass(part, BaseModel)]


def _row(key: str, field: FieldInfo) -> str:
    default = "required" if field.is_required() else f"`{json.dumps(field.default, default=str)}`"
    if not field.is_required() and (field.default in (None, [], {}) or _sections(field) or len(default) > 40):
        default = ""
    meaning = " ".join((field.description or "").split())
    choices = [value for part in _parts(field.annotation) if get_origin(part) is Literal for value in get_args(part)]
    if any(json.dumps(value) not in meaning + default for value in choices):
        meaning += f" One of {', '.join(map(json.dumps, choices))}."
    return f"| `{key}` | {default} | {meaning.replace('|', '&#124;').strip()} |"


def _tables(model: type[BaseModel], heading: str, path: str, seen: set[type]) -> Iterator[str]:
    fields = {field.alias or key: field for key, field in model.model_fields.items() if key != "kind"}
    rows = [_row(key, field) for key, field in fields.items() if field.description or not _sections(field)]
    yield f"\n{heading}\n\n{inspect.cleandoc(model.__doc__ or '')}".replace("|", "&#124;")
    yield "\n".join(["\n| Key | Default | Meaning |", "| --- | --- | --- |", *rows])
    for key, field in fields.items():
        for section in (nested for nested in _sections(field) if nested not in seen):
            seen.add(section)
            table = f"{path}{key}{'.NAME' * (get_origin(field.annotation) is dict)}"
            title = f"## `[[{table}]]`" if get_origin(field.annotation) is list else f"## `[{table}]`"
            twins = [name for name, other in fields.items() if name != key and other.annotation == field.annotation]
            title += "".join(f" and `[[{path}{name}]]`" for name in twins)
            if kind := section.model_fields.get("kind"):
                title = f"### {'Cost' if key == 'costs' else 'Controller'} `{kind.default}`"
                if section is _sections(field)[0]:
                    yield f"\n## `[{table}]`"
            yield from _tables(section, title, f"{table}.", seen)


def page() -> str:
    return INTRODUCTION + "\n".join(_tables(Scenario, "## Outside any table", "", set())) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("scenario.md").write_text(page(), encoding="utf-8", newline="\n")
