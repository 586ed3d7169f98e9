"""Turn pydantic's errors into messages with the key, the value, what is allowed and the nearest spelling."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from cosim.scenario.schema.scenario import Scenario
from cosim_adapters.errors import suggest


def key_path(location: Sequence[str | int]) -> str:
    """Such as battery[2].kw, counting from 1."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")


def show(value: Any) -> str:
    text = f'"{value}"' if isinstance(value, str) else str(value).lower() if type(value) is bool else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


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
        tables = (
            tables.get(part)
            if isinstance(tables, dict)
            else tables[part]
            if isinstance(tables, list) and isinstance(part, int) and part < len(tables)
            else None
        )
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
            models, in_dictionary = (
                list(_models(field.annotation)) if field else [],
                get_origin(field and field.annotation) is dict,
            )
    return path, holder


def describe(error: ValidationError, tables: dict[str, Any]) -> list[str]:
    """A message for each of pydantic's errors."""
    problems = []
    for item in error.errors():
        path, holder = _follow(item["loc"])
        key, kind, value, context = (
            key_path(_as_written(path, tables)),
            item["type"],
            item["input"],
            item.get("ctx", {}),
        )
        reason = item["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
        if kind == "extra_forbidden":
            problem = f"{key} = {show(value)}: unknown key. {suggest(str(path[-1]), _fields(holder), 30)}"
            if "parameters" in holder.model_fields:
                problem += f" Your own keys go in parameters = {{ {path[-1]} = ... }}."
        elif kind == "missing":
            field = _fields(holder).get(str(path[-1]))
            problem = f"{key}: missing. Add it. {field.description or '' if field else ''}".rstrip()
        elif kind == "union_tag_invalid":
            kinds = re.findall(r"'(\w+)'", context["expected_tags"])
            problem = f"{key}: there is no kind {show(context['tag'])}. {suggest(context['tag'], kinds, 30)}"
        elif kind == "union_tag_not_found":
            problem = f'{key}: give its kind or its class, as in {{ kind = "peak_shaving", limit_kw = 3500 }}.'
        elif kind == "literal_error":
            choices = re.findall(r"'(.*?)'", context["expected"]) or [context["expected"]]
            problem = f"{key} = {show(value)}: not allowed. {suggest(str(value), choices)}"
        elif kind in ("model_type", "model_attributes_type", "dict_type"):
            problem = f"{key} = {show(value)}: it should be a table of keys, under [{key}] or in {{ }}."
        elif kind == "list_type" and isinstance(value, dict):
            problem = f"{key}: there can be several, so write [[{key}]] with double brackets."
        elif isinstance(value, dict):
            problem = f"{key}: {reason}.".removeprefix(": ")
        else:
            problem = f"{key} = {show(value)}: {reason}."
        problems.append(problem)
    return problems
