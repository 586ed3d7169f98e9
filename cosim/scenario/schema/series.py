"""The run's steps, and the files of series that are laid onto them."""

from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, Field, model_validator

from cosim.scenario.schema.fields import Checked, Count, Moment, Number, Positive, Reference, Section, Switch, Window
from cosim_adapters.errors import suggest

MAX_STEPS = 2_000_000


def _zone(name: str) -> str:
    if name not in available_timezones():
        raise ValueError(f"there is no such time zone. {suggest(name, sorted(available_timezones()), 3)}")
    return name


class TimeSettings(Section):
    """The steps to run. What is left out comes from the profile file, else it is one day in hourly steps."""

    start: Moment | None = None
    """Start of the first step. With yearly shapes in the feeder, the default is the day of peak load."""
    step_minutes: Annotated[Number, Field(ge=0.001, le=527_040)] | None = None
    """Length of a step. Profiles are averaged over it."""
    steps: Annotated[Count, Field(le=MAX_STEPS)] | None = None
    """Number of steps."""
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    """Such as "Europe/Berlin". Give it when times without an offset follow daylight saving."""


def _codec(name: str) -> str:
    try:
        "".encode(name)
    except LookupError as error:
        raise ValueError('there is no such encoding. Give one such as "utf-8", "cp1250" or "cp932"') from error
    return name


def _header(value: Any) -> Any:
    if value is not False and not (type(value) is int and value >= 0):
        raise ValueError("give the number of its line, or false for none")
    return value


def _column(value: Any) -> Any:
    if not isinstance(value, str) and not (type(value) is int and value >= 1):
        raise ValueError("give a column's name in quotes, or its number from 1")
    return value


def _columns(value: Any) -> Any:
    return list(map(_column, value)) if isinstance(value, list) and value else _column(value)


def _labels(value: Any) -> Any:
    labels = value if isinstance(value, list) else [value]
    if not labels or any(type(label) not in (str, int) or label == "" for label in labels):
        raise ValueError("give a value in quotes, or a list of them")
    return list(map(str, value)) if isinstance(value, list) else str(value)


def _time_format(text: str) -> str:
    if "%p" in text and "%H" in text:
        raise ValueError("with %p for AM and PM, the hour is %I and not %H")
    return text


def _separator(text: str) -> str:
    if len(text) != 1 or not text.isascii() or text in '"\n\r\0':
        raise ValueError('give one character, such as ";" or "\\t"')
    return text


Column = Annotated[str | int, Checked(_column)]


class FileSettings(Section):
    """How to read a file of series."""

    file: Reference
    """CSV, .xlsx, Parquet, Green Button XML or NEM12, relative to the scenario."""
    sheet: str | None = None
    """Of a workbook in which several hold data. With "*", they follow each other, as with a sheet for each month."""
    header: Annotated[int | Literal[False], Checked(_header)] | None = None
    """The line of the column names, or `false` for none. They are then "column 1", "column 2" and so on."""
    separator: Annotated[str, AfterValidator(_separator)] | None = None
    """Between the cells, where it is not detected. A space stands for any run of spaces."""
    time_columns: list[Column] | None = None
    """Those that tell a row's time, by name or by number from 1. With `[]`, a row is a step."""
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    """Of those cells, joined by a space, in the codes of Python's `strptime`, such as "%d/%m/%Y %H:%M"."""
    start: Moment | None = None
    """Of the first row's interval. With `step_minutes`, the rows follow each other, whatever times they have."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file leaves it in doubt."""
    day_first: Switch | None = None
    """Whether 01/02 is 1 February, where the file leaves it in doubt."""
    encoding: Annotated[str, AfterValidator(_codec)] | None = None
    """Such as "cp1250", where it is not detected."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a row's time is. The default is the start, unless the file says otherwise."""
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    """Of the file's times, where they have no offset and are not those of the run."""
    step_minutes: Positive | None = None
    """The length of a row, in a file without times. The default is a step of the run."""
    fill: Literal["linear", "previous", "day_before", "zero"] | None = None
    """How to bridge gaps. The default is to refuse them."""
    missing: list[str] = []
    """Further words that stand for no reading."""
    valid_range: Window[Number] | None = None
    """In the file's own unit. A value outside it, such as a dropout or a spike, is a gap."""
    where: dict[str, Annotated[str | list[str], Checked(_labels)]] = {}
    """In a long table, take only the rows with these values under these columns. A list adds several series up."""

    @model_validator(mode="after")
    def _has_a_step(self) -> Self:
        if self.start is not None and self.step_minutes is None:
            raise ValueError("start needs step_minutes, the length of a row")
        return self


class ProfileSettings(FileSettings):
    """A table of several series: with a column for each, or with a row for each series and time."""

    units: dict[str, str] = {}
    """By series, its unit where the file does not say it. * and ? are wildcards, and the narrowest counts."""
    running_total: Switch | None = None
    """Whether its energies are meters' registers, and not by interval. The default is to tell by the values."""
    name_columns: list[Column] = []
    """In a long table, those that name a row's series, such as its meter and register, where they are not detected."""
    value_column: Column | None = None
    """In a long table, that of the values, where it has several."""


class SeriesSettings(FileSettings):
    """One series from a file of its own, with its own step, clock and span. Its name serves as a profile's."""

    column: Annotated[str | int | list[str | int], Checked(_columns)] | None = None
    """By name, or by number from 1. A list adds several up, such as a day and a night register."""
    unit: str | None = None
    """Such as "W", "kWh", "EUR/MWh" or "ct/kWh". Needless where the file says it."""
    running_total: Switch | None = None
    """Whether energy is a meter's register, and not by interval. The default is to tell by the values."""
