"""What was understood of a series from a file."""

from pydantic import BaseModel, ConfigDict


class SeriesSummary(BaseModel):
    """What was understood of a series from a file."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True)

    name: str
    """As the scenario calls it."""
    file: str
    """Its file's name."""
    column: str
    """Its header."""
    use: str
    """As what the scenario uses it, such as "power", "price" or "multiplier"."""
    unit: str | None
    """In the file. Null where nothing says it."""
    step_minutes: float
    """In the file."""
    start: str | None
    """Of the file. Null where it has no dates."""
    span_hours: float
    """Of the file."""
    clock: str
    """How its times were read."""
    peak: float
    """On the run's steps."""
    mean: float
    """Likewise."""
    energy_kwh: float | None
    """Of a power, over the run."""
    filled: int
    """Missing values that were bridged."""
    longest_gap_hours: float
    """Among those."""
