"""The `[tariff]` and `[objective]` tables."""

from itertools import pairwise
from math import isfinite
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cosim.scenario.schema.calendar import CalendarWindow
from cosim.scenario.schema.fields import Checked, Day, Growth, Number, Positive, Section, Switch


def _price(value: Any) -> Any:
    def is_number(item: Any) -> bool:
        return type(item) in (int, float) and isfinite(item)

    hourly = isinstance(value, list) and len(value) == 24 and all(map(is_number, value))
    if not (hourly or is_number(value) or isinstance(value, str)):
        raise ValueError("give a number, a list of 24 numbers (one for each hour from 0:00), or a profile's name")
    return value


Price = Annotated[float | list[float] | str, Checked(_price)]
_TIME_OF_USE = [0.08] * 7 + [0.12] * 10 + [0.20] * 4 + [0.12] * 2 + [0.08]


TierBasis = Literal["month", "day", "kw"]


class EnergyTier(Section):
    """Another price for the energy beyond a threshold of the month's total."""

    above_kwh: Positive
    """The threshold."""
    per: TierBasis = "month"
    """With "day" it is multiplied by the month's days, and with "kw" by its billed demand."""
    import_per_kwh: Number
    """The whole price from there on. It may be higher or lower than the one before."""


def _rising(tiers: list[EnergyTier]) -> list[EnergyTier]:
    if any(later.per == earlier.per and later.above_kwh <= earlier.above_kwh for earlier, later in pairwise(tiers)):
        raise ValueError("list the tiers so that above_kwh rises")
    return tiers


EnergyTiers = Annotated[list[EnergyTier], Field(max_length=20), AfterValidator(_rising)]


class TariffPeriod(CalendarWindow):
    """Other prices in a part of the calendar. Where periods overlap, the last one counts."""

    import_per_kwh: Price | None = None
    """Replaces the tariff's own."""
    export_per_kwh: Price | None = None
    """Replaces the tariff's own."""
    tier: EnergyTiers = []
    """A period with its own `import_per_kwh` has only these tiers."""

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if self.import_per_kwh is None and self.export_per_kwh is None:
            raise ValueError("give import_per_kwh, export_per_kwh or both")
        if self.tier and self.import_per_kwh is None:
            raise ValueError("give import_per_kwh too, as the price below the first tier")
        return self


class Tariff(Section):
    """Energy prices at the grid connection, per kWh: a number, 24 hourly numbers, or a profile's name."""

    import_per_kwh: Price = _TIME_OF_USE
    """Paid for import. The default is 0.08 from 23:00 to 7:00, 0.20 from 17:00 to 21:00, else 0.12."""
    export_per_kwh: Price | None = None
    """Earned for export. The default is the import price."""
    escalation_per_year: Growth = 0.0
    """By this share, all prices of the bill rise from each year of the project to the next."""
    urdb: str | None = None
    """A JSON record of OpenEI's Utility Rate Database. It replaces the default prices and the default demand charge."""
    net_metering: Switch = False
    """With `urdb`: whether export earns the import price, and not the record's own."""
    scale: Positive = 1.0
    """Multiplies every price of the bill."""
    meter: str | None = None
    """A line or a transformer. The bill is then on the power into it, and the default sites are those behind it."""
    holidays: Annotated[list[Day], Field(max_length=5000)] = []
    """Dates that count as Sundays, in every window of the bill."""
    holiday_country: str | None = None
    """Adds the public holidays of a country or a region, such as "US" or "DE-BY"."""
    tier: EnergyTiers = []
    period: Annotated[list[TariffPeriod], Field(max_length=600)] = []

    @model_validator(mode="after")
    def _one_price_of_export(self) -> Self:
        if self.net_metering and (self.export_per_kwh is not None or any(each.export_per_kwh for each in self.period)):
            raise ValueError("net_metering and export_per_kwh both say what export earns. Leave one out")
        return self

    @property
    def has_tiers(self) -> bool:
        return bool(self.tier or any(period.tier for period in self.period))


class ObjectiveSettings(Section):
    """The objective is `years` times the weighted sum of the annual cost terms."""

    years: Positive = 1.0
    """Years over which the annual costs are summed."""
    unit: str | None = None
    """Shown beside the value. The default is the currency per year, or the currency over several years."""
    default_costs: Switch = True
    """Whether `[costs.*]` amends the default terms, or replaces them."""
