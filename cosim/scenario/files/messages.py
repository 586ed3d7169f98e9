"""Turn pydantic's errors into messages with the key, the value, what is allowed and the nearest spelling."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cosim.scenario.schema.scenario import Scenario
from cosim_adapters.errors import suggest

_LONGEST_VALUE = 60
"""In characters, so that a message stays about one line."""
_MOST_CHOICES = 30
"""Enough to list all the keys of a table."""


def key_path(location: Sequence[str | int]) -> str:
    """Such as battery[2].kw, counting from 1."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")


def show(value: Any) -> str:
    """A value as a scenario writes it, cut short if it is long."""
    if isinstance(value, str):
        text = f'"{value}"'
    elif type(value) is bool:
        text = str(value).lower()
    else:
        text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - len("...")] + "..."


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _as_written(path: list[str | int], tables: Any) -> list[str | int]:
    """Without the index of a list of one that the file wrote as its only item."""
    written = []
    for part in path:
        if isinstance(part, int) and isinstance(tables, dict | str):
            continue
        written.append(part)
        if isinstance(tables, dict):
            tables = tables.get(part)
        elif isinstance(tables, list) and isinstance(part, int) and part < len(tables):
            tables = tables[part]
        else:
            tables = None
    return written


def _follow(location: Sequence[str | int]) -> tuple[list[str | int], type[BaseModel]]:
    """The location without the tags that pydantic adds for unions, and the model that holds its last key."""
    path: list[str | int] = []
    models: list[type[BaseModel]] = [Scenario]
    holder: type[BaseModel] = Scenario
    in_dictionary = False
    for part in location:
        if isinstance(part, int) or in_dictionary:
            path.append(part)
            in_dictionary = False
        elif len(models) > 1:
            models = [model for model in models if model.model_fields["kind"].default == part]
        else:
            path.append(part)
            holder = models[0] if models else holder
            field = _fields(holder).get(part)
            annotation = field.annotation if field else None
            models = list(_models(annotation))
            in_dictionary = get_origin(annotation) is dict
    return path, holder


def describe(error: ValidationError, tables: dict[str, Any]) -> list[str]:
    """A message for each of pydantic's errors in a scenario's tables."""
    return [_message(item, tables) for item in error.errors()]


def _message(item: ErrorDetails, tables: dict[str, Any]) -> str:
    path, holder = _follow(item["loc"])
    key = key_path(_as_written(path, tables))
    kind = item["type"]
    value = item["input"]
    context = item.get("ctx", {})
    if kind == "extra_forbidden":
        problem = f"{key} = {show(value)}: unknown key. {suggest(str(path[-1]), _fields(holder), _MOST_CHOICES)}"
        if "parameters" in holder.model_fields:
            problem += f" Your own keys go in parameters = {{ {path[-1]} = ... }}."
        return problem
    if kind == "missing":
        field = _fields(holder).get(str(path[-1]))
        meaning = field.description if field else None
        return f"{key}: missing. Add it. {meaning or ''}".rstrip()
    if kind == "union_tag_invalid":
        kinds = re.findall(r"'(\w+)'", context["expected_tags"])
        return f"{key}: there is no kind {show(context['tag'])}. {suggest(context['tag'], kinds, _MOST_CHOICES)}"
    if kind == "union_tag_not_found":
        return f'{key}: give its kind or its class, as in {{ kind = "peak_shaving", limit_kw = 3500 }}.'
    if kind == "literal_error":
        choices = re.findall(r"'(.*?)'", context["expected"]) or [context["expected"]]
        return f"{key} = {show(value)}: not allowed. {suggest(str(value), choices)}"
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        return f"{key} = {show(value)}: it should be a table of keys, under [{key}] or in {{ }}."
    if kind == "list_type" and isinstance(value, dict):
        return f"{key}: there can be several, so write [[{key}]] with double brackets."
    reason = item["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    if isinstance(value, dict):
        return f"{key}: {reason}." if key else f"{reason}."
    return f"{key} = {show(value)}: {reason}."
