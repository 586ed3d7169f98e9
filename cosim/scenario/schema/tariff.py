"""The `[tariff]` and `[objective]` tables."""

from math import isfinite
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cosim.scenario.schema.calendar import CalendarWindow
from cosim.scenario.schema.fields import Checked, Growth, Positive, Section, Switch


def _price(value: Any) -> Any:
    def is_number(item: Any) -> bool:
        return type(item) in (int, float) and isfinite(item)

    hourly = isinstance(value, list) and len(value) == 24 and all(map(is_number, value))
    if not (hourly or is_number(value) or isinstance(value, str)):
        raise ValueError("give a number, a list of 24 numbers (one for each hour from 0:00), or a profile's name")
    return value


Price = Annotated[float | list[float] | str, Checked(_price)]
_TIME_OF_USE = [0.08] * 7 + [0.12] * 10 + [0.20] * 4 + [0.12] * 2 + [0.08]


class TariffPeriod(CalendarWindow):
    """Other prices in a part of the calendar. Where periods overlap, the last one counts."""

    import_per_kwh: Price | None = None
    """Replaces the tariff's own."""
    export_per_kwh: Price | None = None
    """Replaces the tariff's own."""

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if self.import_per_kwh is None and self.export_per_kwh is None:
            raise ValueError("give import_per_kwh, export_per_kwh or both")
        return self


class Tariff(Section):
    """Energy prices at the grid connection, per kWh: a number, 24 hourly numbers, or a profile's name."""

    import_per_kwh: Price = _TIME_OF_USE
    """Paid for import. The default is 0.08 from 23:00 to 7:00, 0.20 from 17:00 to 21:00, else 0.12."""
    export_per_kwh: Price | None = None
    """Earned for export. The default is the import price."""
    escalation_per_year: Growth = 0.0
    """By this share, energy prices and demand charges rise from each year of the project to the next."""
    period: Annotated[list[TariffPeriod], Field(max_length=400)] = []


class ObjectiveSettings(Section):
    """The objective is `years` times the weighted sum of the annual cost terms."""

    years: Positive = 1.0
    """Years over which the annual costs are summed."""
    unit: str | None = None
    """Shown beside the value. The default is the currency per year, or the currency over several years."""
    default_costs: Switch = True
    """Whether `[costs.*]` amends the default terms, or replaces them."""
