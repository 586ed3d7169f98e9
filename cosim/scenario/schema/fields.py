"""The base class and the value types of the scenario schema."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, Strict
from pydantic_core import core_schema

from cosim.scenario.plugins.references import from_storable, to_storable
from cosim.series.spellings import typed_moment


class Section(BaseModel):
    """A table of the scenario file. It is frozen, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def assumed(self, *keys: str) -> list[str]:
        """Those of `keys` that the file left to their defaults, as "key = value"."""
        values = self.model_dump(mode="json")
        return [f"{key} = {values[key]}" for key in keys if key not in self.model_fields_set]


@dataclass(frozen=True)
class Checked:
    """One function checks a value of several forms, and so gives one message where a union would give one for each."""

    check: Callable[[Any], Any]

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self.check)


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the lower bound first")
    return pair


def _apart(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] == pair[1]:
        raise ValueError("the upper bound must be above the lower")
    return pair


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give two numbers, as [lowest, highest]")
    return value


def _text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _profile(value: Any) -> Any:
    if not isinstance(value, str) and not (type(value) in (int, float) and 0 <= value < 1e12):
        raise ValueError("give a profile's name in quotes, or a constant multiplier such as 0.3")
    return value


def _moment(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("give a date and time, such as 2026-07-01T00:00:00")
    if isinstance(value, str):
        return typed_moment(value)
    if isinstance(value, time):
        raise ValueError("give a date too, such as 2026-07-01T00:00:00")
    return datetime.combine(value, time()) if type(value) is date else value


def _day(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("give a date, such as 2026-12-25")
    return typed_moment(value).date() if isinstance(value, str) else value


def _in_range(moment: datetime) -> datetime:
    if not 1900 <= moment.year <= 2200:
        raise ValueError("give a year from 1900 to 2200")
    return moment


T = TypeVar("T")
Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Growth = Annotated[Number, Field(ge=-0.2, le=0.3)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
Count = Annotated[int, Strict(), Field(ge=1)]
Switch = Annotated[bool, Strict()]
Pair = Annotated[tuple[T, T], BeforeValidator(_pair)]
Range = Annotated[tuple[T, T], BeforeValidator(_pair), AfterValidator(_ordered)]
Window = Annotated[tuple[T, T], BeforeValidator(_pair), AfterValidator(_ordered), AfterValidator(_apart)]
Bus = Annotated[str, BeforeValidator(_text), Field(min_length=1)]
Phases = Annotated[list[Annotated[int, Strict(), Field(ge=1, le=3)]], Field(min_length=1)]
Profile = Annotated[str | float, Checked(_profile)]
Moment = Annotated[datetime, BeforeValidator(_moment), AfterValidator(_in_range)]
Day = Annotated[date, BeforeValidator(_day)]


def _kept_text(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError("it should be a valid string")
    return value


Reference = Annotated[str, Checked(_kept_text)]
"""A text that keeps the object or the table that it may hold."""
Parameters = Annotated[dict[str, Any], AfterValidator(from_storable), PlainSerializer(to_storable)]
"""Any Python values, for a user's own code."""
