"""What a scenario may say about a file of series, where the file does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, Protocol

import pandas as pd

from cosim_adapters.arrays import Floats

Use = Literal["multiplier", "power", "reactive", "price", "as_is"]
"""What a series is for, which decides what its unit is turned into."""


@dataclass(frozen=True)
class FileOptions:
    """The scenario's settings for one file."""

    file: str
    table: str = "[profiles]"
    """Where in the scenario these are set, for messages."""
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    day_first: bool | None = None
    stamps: str | None = None
    timezone: str | None = None
    step_minutes: float | None = None
    fill: str | None = None
    where: Mapping[str, str | list[str]] = field(default_factory=dict)
    header: int | None = None
    """Its line. It is 0 or False for none, and None where it is to be found."""
    separator: str | None = None
    time_columns: list[str | int] | None = None
    time_format: str | None = None
    start: datetime | None = None
    missing: Sequence[str] = ()
    valid_range: tuple[float, float] | None = None
    holds_many: bool = False
    """Whether all its series are wanted, as for `[profiles]`. The next two are then of use."""
    name_columns: Sequence[str | int] = ()
    value_column: str | int | None = None
    column: str | int | list[str | int] | None = None
    """Else, the one that is wanted, with the unit that the scenario gives it and what it is for."""
    unit: str | None = None
    use: Use | None = None
    run_start: datetime | None = None
    """As `[time]` states it."""
    expected: tuple[str, ...] = ()
    """Names that the file should hold."""
    text: str | None = None
    """The table itself, where it is in memory and not in `file`."""

    @property
    def picked(self) -> dict[str, list[str]]:
        """`where`, with a list for each column."""
        return {name: [wanted] if isinstance(wanted, str) else wanted for name, wanted in self.where.items()}


class Steps(Protocol):
    """The steps of a run."""

    @property
    def times(self) -> pd.DatetimeIndex: ...
    @property
    def step_hours(self) -> float: ...
    @property
    def clock_hours(self) -> Floats: ...
