"""The `[[service]]` tables."""

from typing import Annotated, Literal

from pydantic import Field

from cosim.scenario.schema.calendar import CalendarWindow
from cosim.scenario.schema.fields import NonNegative, Section
from cosim.scenario.schema.tariff import Price


class GridService(Section):
    """Power that planned batteries are paid to hold ready: regulation, a reserve or capacity."""

    name: Annotated[str, Field(min_length=1, max_length=100)]
    """In the results."""
    direction: Literal["up", "down"]
    """A call for "up" feeds in more, and one for "down" draws more."""
    price: Price
    """Per kW that is offered, and hour: a number, 24 hourly numbers, or a profile's name."""
    hours: Annotated[NonNegative, Field(le=48)] = 0.0
    """For which the whole offer could be kept up. So much energy, or room for it, is held back."""
    deployed: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The share of the offer that is called, on average. That energy is on the bill."""
    available: CalendarWindow | None = None
    """The months, weekdays and hours in which it is bought. The default is always."""

    @property
    def is_up(self) -> bool:
        return self.direction == "up"
