"""The parts of a bill beside energy prices and demand charges."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.scenario.billing_months import billing_months
from cosim.scenario.costs.base import Account, BillColumn, C, Cost, Forms
from cosim.scenario.schema.calendar import SplitWindow
from cosim.scenario.schema.fields import Count, Moment, NonNegative, Number, Positive, Switch

if TYPE_CHECKING:
    from cosim.scenario.case import Case


class Tiers(Cost):
    """What the tiers of `[tariff]` add to the price of energy. It is there whenever the tariff has any."""

    account: ClassVar[Account] = Account("Energy tiers", bill=BillColumn.ENERGY, follows_tariff=True)

    kind: Literal["tiers"] = "tiers"

    def charge(self, case: "Case", forms: Forms[C]) -> C | None:
        """Each period of the tariff has its share of every tier of the month's total."""
        return forms.on_tiers() if case.scenario.tariff.has_tiers else None


class Periodic(Cost):
    """What the fixed and the minimum charge share."""

    per_day: Number = 0.0
    """For each day of a month."""
    per_month: Number = 0.0
    """For each calendar month."""
    per_year: Number = 0.0
    """For each year."""

    def assumed(self, *keys: str) -> list[str]:
        return []


class Fixed(Periodic):
    """A charge that no plan changes. It counts towards a minimum."""

    account: ClassVar[Account] = Account("Fixed charges", bill=BillColumn.OTHER, follows_tariff=True)

    kind: Literal["fixed"] = "fixed"

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """A year has 365 days and 12 months, however long the run."""
        return forms.on_calendar(per_day=self.per_day, per_month=self.per_month + self.per_year / 12)


class Minimum(Periodic):
    """What tops the bill of a month, and then that of a year, up to a least amount."""

    account: ClassVar[Account] = Account("Up to the minimum bill", bill=BillColumn.OTHER, follows_tariff=True)

    kind: Literal["minimum"] = "minimum"

    def charge(self, case: "Case", forms: Forms[C]) -> C | None:
        """It needs whole months, so a search on some of the days leaves it out."""
        return forms.on_minimum(self) if billing_months(case.timeline).has_every_step else None


class Reactive(SplitWindow, Cost):
    """Charges on the kvar that are drawn beyond a share of the kW, step by step."""

    account: ClassVar[Account] = Account("Reactive power", bill=BillColumn.OTHER, follows_tariff=True)

    kind: Literal["reactive"] = "reactive"
    per_kvar_month: NonNegative = 0.0
    """Per kvar of each month's highest excess."""
    per_kvarh: NonNegative = 0.0
    """Per kvarh of the excess."""
    free_kvar_per_kw: NonNegative = 0.0
    """The share that is free: 0.329 for a power factor of 0.95, and 0.484 for 0.9."""
    interval_minutes: Positive | None = None
    """As for `peak`."""

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if self.weight and not (self.per_kvar_month or self.per_kvarh):
            raise ValueError("give per_kvar_month, per_kvarh or both")
        return self

    def assumed(self, *keys: str) -> list[str]:
        return super().assumed(*(key for key in keys if key == "free_kvar_per_kw"))

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """On max(0, kvar − free × the kW that are drawn)."""
        return forms.on_reactive(self)


class Coincident(SplitWindow, Cost):
    """A charge on the mean import at the times of another system's peaks. Give `times`, or else `system_load`."""

    account: ClassVar[Account] = Account("Coincident peaks", bill=BillColumn.DEMAND, follows_tariff=True)

    kind: Literal["coincident"] = "coincident"
    per_kw_year: NonNegative = 0.0
    """Per kW of the mean over all the peaks."""
    per_kw_month: NonNegative = 0.0
    """Instead: per kW of the mean over each month's peaks."""
    times: Annotated[list[Moment], Field(min_length=1, max_length=10_000)] | None = None
    """At which each peak starts, on the run's clock."""
    system_load: str | None = None
    """A profile's name. Its highest steps within `months`, `weekdays` and `hours` are the peaks."""
    highest: Annotated[Count, Field(le=10_000)] = 1
    """How many of them count: in each month with `per_kw_month` or `each_month`, and else in the run."""
    each_month: Switch = False
    """Whether a yearly charge takes `highest` from each month, as for a 4CP or a 12CP."""
    one_a_day: Switch = True
    """Whether no two are on the same day."""
    interval_minutes: Positive | None = None
    """The length of a peak. The default is one step."""

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.times is None) == (self.system_load is None):
            raise ValueError("give either times, or system_load with the name of a profile")
        if self.weight and bool(self.per_kw_year) == bool(self.per_kw_month):
            raise ValueError("give either per_kw_year or per_kw_month")
        return self

    def assumed(self, *keys: str) -> list[str]:
        return super().assumed(*(key for key in keys if key == "highest" and self.system_load))

    @property
    def series_name(self) -> str:
        """Among a case's series, that of the price per kWh which it comes to."""
        return f"coincident {self.model_dump_json(exclude={'weight'})}"

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Export at a peak earns nothing."""
        price = case.timeline.tariff_hours * case.series[self.series_name]
        return forms.on_steps(lambda flow: price * np.maximum(case.meter.kw(flow), 0), export_premium=price)
