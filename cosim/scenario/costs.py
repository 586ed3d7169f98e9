"""The `[tariff]`, `[objective]` and `[costs.*]` tables."""

from math import isfinite
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cosim.scenario.calendar import CalendarWindow
from cosim.scenario.fields import (
    Checked,
    Count,
    Fraction,
    Growth,
    NonNegative,
    Number,
    Parameters,
    Positive,
    Reference,
    Section,
    Switch,
)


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


class Cost(Section):
    """What all cost terms share."""

    weight: Number = 1.0
    """Multiplies the term. 0 switches it off."""


class Capital(Cost):
    """The investment, spread over its life by the capital recovery factor."""

    kind: Literal["capital"] = "capital"
    per_kwh: NonNegative = 250.0
    """Per kWh of capacity."""
    per_kw: NonNegative = 200.0
    """Per kW of rating. With `plan.kva`, this and every other price on the rating is per kVA instead."""
    per_battery: NonNegative = 0.0
    """Per site."""
    years: Count = 15
    """Life of the project."""
    discount_rate: Fraction = 0.06
    """Per year."""
    incentive: Fraction = 0.0
    """The share of the investment that a grant or a tax credit pays, at the start."""
    residual_value: Fraction = 0.0
    """The share of the investment that the batteries are still worth at the project's end."""

    @property
    def net_share(self) -> float:
        """What is left of an investment of 1 after the incentive and the discounted residual value."""
        return 1 - self.incentive - self.residual_value * (1 + self.discount_rate) ** -self.years

    @model_validator(mode="after")
    def _costs_something(self) -> Self:
        if self.net_share <= 0:
            raise ValueError("incentive and residual_value are worth the whole investment. Lower one of them")
        return self

    def assumed(self, *keys: str) -> list[str]:
        """To have no incentive and no residual value assumes nothing."""
        return super().assumed(*(key for key in keys if key not in ("incentive", "residual_value")))


class Upgrade(Cost):
    """A reinforcement that batteries can defer. It is paid at the start of the first year in which its limit breaks."""

    kind: Literal["upgrade"] = "upgrade"
    price: NonNegative
    """In the year in which it is built."""
    import_limit_kw: Positive | None = None
    """The highest import before it."""
    element: str | None = None
    """Instead: the line, or the transformer as "transformer.NAME", whose loading sets it off."""
    loading_limit_pct: Positive = 100.0
    """Of that element's normal rating."""

    @model_validator(mode="after")
    def _has_one_limit(self) -> Self:
        if (self.import_limit_kw is None) == (self.element is None):
            raise ValueError("give either import_limit_kw, or the element whose loading sets it off")
        return self

    def assumed(self, *keys: str) -> list[str]:
        return super().assumed(*(key for key in keys if self.element or key != "loading_limit_pct"))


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


class Peak(CalendarWindow, Cost):
    """A demand charge on the highest import. For several windows or seasons, give several terms of this kind."""

    kind: Literal["peak"] = "peak"
    per_kw_year: NonNegative = 150.0
    """Per kW of each year's highest import. Beside `per_kw_month`, the default is 0."""
    per_kw_month: NonNegative = 0.0
    """Per kW of each calendar month's highest import."""
    ratchet: Fraction = 0.0
    """A month is billed for at least this share of the highest peak of the months before it."""
    ratchet_months: Annotated[Count, Field(le=120)] = 11
    """How many months the ratchet looks back."""

    @model_validator(mode="before")
    @classmethod
    def _monthly_instead(cls, data: Any) -> Any:
        return {"per_kw_year": 0.0} | data if isinstance(data, dict) and data.get("per_kw_month") else data

    @model_validator(mode="after")
    def _ratchet_is_monthly(self) -> Self:
        if self.ratchet and not self.per_kw_month:
            raise ValueError("a ratchet acts on monthly peaks, so give per_kw_month too")
        return self

    def assumed(self, *keys: str) -> list[str]:
        """The keys of a monthly charge and of a ratchet assume nothing while they are not in use."""
        unused = {"per_kw_month", "ratchet", *["ratchet_months"] * (not self.ratchet)}
        return super().assumed(*(key for key in keys if key not in unused))


class VoltageDeviation(Cost):
    """The sum over buses of |V − 1|."""

    kind: Literal["voltage_deviation"] = "voltage_deviation"
    per_pu_hour: NonNegative
    """Per unit of summed deviation and hour."""


class Annual(Cost):
    """A yearly charge on the batteries' size, such as maintenance or a lease."""

    kind: Literal["annual"] = "annual"
    per_kw_year: NonNegative = 0.0
    """Per kW of rating."""
    per_kwh_year: NonNegative = 0.0
    """Per kWh of capacity."""


class CellChanges(Cost):
    """What the terms for scheduled changes of cells share."""

    every_years: Positive
    """Between two changes of cells."""
    times: Annotated[Count, Field(le=100)]
    """Changes over the project."""
    years: Count = 15
    """Life of the project."""
    discount_rate: Annotated[Fraction, Field(gt=0)] = 0.06
    """Per year."""


class ScheduledReplacement(CellChanges):
    """New cells at fixed intervals, at a price that falls."""

    kind: Literal["scheduled_replacement"] = "scheduled_replacement"
    per_kwh: NonNegative
    """Price of new cells today."""
    price_decline: Fraction = 0.0
    """Per year."""


class Recycling(CellChanges):
    """A credit for the old cells at each change."""

    kind: Literal["recycling"] = "recycling"
    per_kwh: NonNegative
    """Their value."""


class Arbitrage(Cost):
    """What the batteries pay for charging, less what they earn by discharging. An `energy` term includes it."""

    kind: Literal["arbitrage"] = "arbitrage"
    buy_per_kwh: Price | None = None
    """The default is the import price."""
    sell_per_kwh: Price | None = None
    """The default is the import price."""


class ApparentLoss(Cost):
    """The magnitude of active and reactive losses together."""

    kind: Literal["apparent_loss"] = "apparent_loss"
    per_kvah: NonNegative
    """Per kVA of loss and hour."""


class MeanLoss(Cost):
    """The mean active loss in kW, for an objective that is not money."""

    kind: Literal["mean_loss"] = "mean_loss"


class LineLoading(Cost):
    """The sum over lines of their loading."""

    kind: Literal["line_loading"] = "line_loading"
    per_pu_hour: NonNegative
    """Per fully loaded line and hour."""


class Generation(Cost):
    """The fuel of a thermal unit that supplies the import: a P² + b P + c per hour, with P in MW and not below 0."""

    kind: Literal["generation"] = "generation"
    a_per_mw2_hour: NonNegative = 0.0
    """a."""
    b_per_mwh: NonNegative = 0.0
    """b."""
    c_per_hour: NonNegative = 0.0
    """c."""


class ImportFluctuation(Cost):
    """For each day, the root of the summed squares of the import's distance from that day's mean."""

    kind: Literal["import_fluctuation"] = "import_fluctuation"
    per_kw_day: NonNegative
    """Per kW of that root, as if in hourly steps."""


class VoltageFluctuation(Cost):
    """The sum over buses of each one's distance from its own mean voltage of the day."""

    kind: Literal["voltage_fluctuation"] = "voltage_fluctuation"
    per_pu_hour: NonNegative
    """Per unit of summed distance and hour."""


class Outage(Cost):
    """The total outage cost: energy not supplied, and the customers' damage. It needs `[reliability]`."""

    kind: Literal["outage"] = "outage"
    per_kwh: NonNegative = 20.0
    """Per kWh not supplied."""


class Switching(Cost):
    """Wear on regulators and switched capacitors. A ganged regulator's step counts once."""

    kind: Literal["switching"] = "switching"
    per_tap: NonNegative = 0.1
    """Per step that a tap moves."""
    per_capacitor: NonNegative = 0.5
    """Per step of a capacitor that opens or closes."""


class Curtailment(Cost):
    """PV that is not fed in, at each plant's `curtailment_per_kwh`. It is there whenever a plant has that price."""

    kind: Literal["curtailment"] = "curtailment"


class Custom(Cost):
    """Your own term: a function from `cosim.Candidates` to one annual cost for each."""

    kind: Literal["custom"] = "custom"
    function: Reference
    """As "file.py:name" or "module:name"."""
    parameters: Parameters = {}
    """Passed to it as keywords."""


AnyCost = Annotated[
    Capital
    | Upgrade
    | Replacement
    | Energy
    | Loss
    | Peak
    | VoltageDeviation
    | Annual
    | ScheduledReplacement
    | Recycling
    | Arbitrage
    | ApparentLoss
    | MeanLoss
    | LineLoading
    | Generation
    | ImportFluctuation
    | VoltageFluctuation
    | Outage
    | Switching
    | Curtailment
    | Custom,
    Field(discriminator="kind"),
]
DEFAULT_COSTS = ("capital", "replacement", "energy", "loss", "peak")
