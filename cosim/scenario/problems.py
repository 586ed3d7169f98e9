"""Turn pydantic's errors into messages with the key, the value, what is allowed and the nearest spelling."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cosim.scenario.schema import Scenario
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
            field = holder.model_fields.get(part)
            models, in_dictionary = list(_models(field.annotation)) if field else [], part in ("costs", "lines")
    return path, holder


def describe(error: ValidationError) -> list[str]:
    problems = []
    for item in error.errors():
        path, holder = _follow(item["loc"])
        key, kind, value, context = key_path(path), item["type"], item["input"], item.get("ctx", {})
        reason = item["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
        if kind == "extra_forbidden":
            problem = f"{key} = {show(value)}: unknown key. {suggest(str(path[-1]), holder.model_fields, 30)}"
        elif kind == "missing":
            field = holder.model_fields.get(str(path[-1]))
            problem = f"{key}: missing. Add it. {field.description or '' if field else ''}".rstrip()
        elif kind == "union_tag_invalid":
            kinds = re.findall(r"'(\w+)'", context["expected_tags"])
            problem = f"{key}: there is no kind {show(context['tag'])}. {suggest(context['tag'], kinds, 30)}"
        elif kind == "union_tag_not_found":
            problem = f'{key}: give its kind, as {{ kind = "..." }}.'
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
