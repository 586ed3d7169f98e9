"""The `[uncertainty]` table."""

from typing import Annotated

from pydantic import Field, Strict

from cosim.scenario.schema.fields import Count, NonNegative, Number, Section

Deviation = Annotated[Number, Field(ge=0, le=0.5)]


class Uncertainty(Section):
    """Try a plan in further years that are drawn from your own, under the controller without foresight."""

    draws: Annotated[Count, Field(ge=10, le=10_000)] = 100
    """Years to draw."""
    load_noise: Deviation = 0.0
    """The standard deviation of a factor on all loads, drawn anew for each step."""
    level_error: Deviation = 0.0
    """The standard deviation of a factor on all loads, drawn once for each year."""
    growth_error: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    """The standard deviation of `loads.growth_per_year`."""
    shift_weeks: Annotated[int, Strict(), Field(ge=0, le=26)] = 3
    """The furthest that a week's days are moved. With 0 they stay in their order."""
    year_weights: Annotated[list[NonNegative], Field(min_length=1, max_length=100)] | None = None
    """Where the run covers several years: how likely each is, in their order. The default is all alike."""
    confidence: Annotated[Number, Field(ge=0.5, lt=1)] | None = None
    """The share of drawn years in which the limits must hold throughout. The batteries are sized for that."""
