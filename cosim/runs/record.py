"""The base of every typed result."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Record(BaseModel):
    """A part of result.json. A key that came after the first release has a default, so that older runs still open."""

    model_config = ConfigDict(use_attribute_docstrings=True, validate_assignment=True, defer_build=True)


def optional_part() -> Any:
    """A field that result.json leaves out where it does not apply."""
    return Field(default=None, exclude_if=lambda value: value is None)
