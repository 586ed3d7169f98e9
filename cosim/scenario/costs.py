"""The `[tariff]`, `[objective]` and `[costs.*]` tables."""

from math import isfinite
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from cosim.scenario.fields import Count, Fraction, NonNegative, Number, Positive, Section, Switch


def _price(value: Any) -> Any:
    def is_number(item: Any) -> bool:
        return type(item) in (int, float) and isfinite(item)

    hourly = isinstance(value, list) and len(value) == 24 and all(map(is_number, value))
    if not (hourly or is_number(value) or isinstance(value, str)):
        raise ValueError("give a number, a list of 24 numbers (one for each hour from 0:00), or a profile's name")
    return value


Price = Annotated[float | list[float] | str, PlainValidator(_price)]
_TIME_OF_USE = [0.08] * 7 + [0.12] * 10 + [0.20] * 4 + [0.12] * 2 + [0.08]


class Tariff(Section):
    """Energy prices at the grid connection, per kWh: a number, 24 hourly numbers, or a profile's name."""

    import_per_kwh: Price = _TIME_OF_USE
    """Paid for import. The default is 0.08 from 23:00 to 7:00, 0.20 from 17:00 to 21:00, else 0.12."""
    export_per_kwh: Price | None = None
    """Earned for export. The default is the import price."""


class ObjectiveSettings(Section):
    """The objective is `years` times the weighted sum of the annual cost terms."""

    years: Positive = 1.0
    """Years over which the annual costs are summed."""
    unit: str | None = None
    """Shown beside the value. The default is "$/year", or "$" over several years."""
    default_costs: Switch = True
    """Whether `[costs.*]` amends the default terms, or replaces them."""


class Cost(Section):
    weight: Number = 1.0
    """Multiplies the term. 0 switches it off."""


class Capital(Cost):
    """The investment, spread over its life by the capital recovery factor."""

    kind: Literal["capital"] = "capital"
    per_kwh: NonNegative = 250.0
    """Per kWh of capacity."""
    per_kw: NonNegative = 200.0
    """Per kW of rating."""
    per_battery: NonNegative = 0.0
    """Per site."""
    years: Count = 15
    """Life of the project."""
    discount_rate: Fraction = 0.06
    """Per year."""


class Replacement(Cost):
    """New cells, bought as cycling wears the old ones out."""

    kind: Literal["replacement"] = "replacement"
    per_kwh: NonNegative = 120.0
    """Price of new cells."""
    cycle_life: Positive = 6000.0
    """Full cycles through the SoC window before the cells are worn out."""


class Energy(Cost):
    """The energy that the feeder's customers and batteries take from the grid, at the tariff."""

    kind: Literal["energy"] = "energy"
    include_losses: Switch = False
    """Whether this term pays for losses too. Leave it off beside a `loss` term."""


class Loss(Cost):
    """Active losses in lines and transformers."""

    kind: Literal["loss"] = "loss"
    per_kwh: Price | None = None
    """The default is the import price."""


class Peak(Cost):
    """A charge on the highest import of the run."""

    kind: Literal["peak"] = "peak"
    per_kw_year: NonNegative = 150.0
    """Per kW of peak and year."""


class VoltageDeviation(Cost):
    """The sum over buses of |V − 1|."""

    kind: Literal["voltage_deviation"] = "voltage_deviation"
    per_pu_hour: NonNegative
    """Per unit of summed deviation and hour."""


AnyCost = Annotated[Capital | Replacement | Energy | Loss | Peak | VoltageDeviation, Field(discriminator="kind")]
DEFAULT_COSTS = ("capital", "replacement", "energy", "loss", "peak")
