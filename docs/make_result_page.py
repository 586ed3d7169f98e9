"""Writes result-reference.md from the models in cosim/runs/: python docs/make_result_page.py"""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from cosim.runs import results

INTRODUCTION = """\
# Result reference

<!-- Made by make_result_page.py from cosim/runs/. Edit those. -->

What `result.json` holds. From Python,
`run["economics"]["npv"]` reads it as plain data, and `run.summary.economics.npv` with types.
A part that does not apply, such as `backup` or `front`, is left out.
"""
KINDS = ("Result", "StudyResult", "SweepResult", "CompareResult", "ReproduceResult", "UnfinishedResult")


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if not get_origin(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _one_line(text: str | None) -> str:
    return " ".join(inspect.cleandoc(text or "").split())


def _sections(model: type[BaseModel], heading: str, path: str, seen: set[type]) -> Iterator[str]:
    inherited = results.Result.model_fields if results.Result in model.__bases__ else {}
    fields = {key: field for key, field in model.model_fields.items() if key not in inherited}
    inner = {key: next(_models(field.annotation), None) for key, field in fields.items()}
    yield f"\n{heading}\n\n{_one_line(model.__doc__)}\n\n| Key | Meaning |\n| --- | --- |"
    for key, field in fields.items():
        yield f"| `{key}` | {_one_line(field.description or (inner[key] and inner[key].__doc__))} |"
    for key, part in inner.items():
        if part and part not in seen:
            seen.add(part)
            yield from _sections(part, f"### `{path}{key}`", f"{path}{key}.", seen)


def page() -> str:
    seen: set[type] = set()
    lines = (line for kind in KINDS for line in _sections(getattr(results, kind), f"## {kind}", "", seen))
    return INTRODUCTION + "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("result-reference.md").write_text(page(), encoding="utf-8", newline="\n")
