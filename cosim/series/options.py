"""What a scenario may say about a file of series, where the file does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import pandas as pd

from cosim_adapters.arrays import Floats

Use = Literal["multiplier", "power", "price", "as_is"]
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
    where: Mapping[str, str] = field(default_factory=dict)
    expected: tuple[str, ...] = ()
    """Names that the file should hold."""
    text: str | None = None
    """The table itself, where it is in memory and not in `file`."""


class Steps(Protocol):
    """The steps of a run."""

    @property
    def times(self) -> pd.DatetimeIndex: ...
    @property
    def step_hours(self) -> float: ...
    @property
    def clock_hours(self) -> Floats: ...
