"""What is paid for energy and for power."""

from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.scenario.costs.base import Account, BillColumn, C, Cost, Forms, Prices
from cosim.scenario.schema.calendar import Months, SplitWindow
from cosim.scenario.schema.fields import Count, Fraction, NonNegative, Positive, Section, Switch
from cosim.scenario.schema.tariff import Price
from cosim_adapters.arrays import Floats
from cosim_adapters.results import FlowResult

if TYPE_CHECKING:
    from cosim.scenario.case import Case


class Energy(Cost):
    """The energy that the feeder's customers and batteries take from the grid, at the tariff."""

    account: ClassVar[Account] = Account("Energy", bill=BillColumn.ENERGY, follows_tariff=True)

    kind: Literal["energy"] = "energy"
    include_losses: Switch = False
    """Whether this term pays for losses too. Leave it off beside a `loss` term. With `tariff.meter`, it pays
    for all that passes the meter."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """The metered power, at the price of import or of export."""
        hours = case.timeline.tariff_hours
        buy = hours * case.price(None)
        sell = hours * case.export_price()

        def by_step(flow: FlowResult) -> Floats:
            metered_kw = case.meter.kw(flow)
            bill = metered_kw * np.where(metered_kw > 0, buy, sell)
            return bill if self.include_losses or case.scenario.tariff.meter else bill - buy * flow.loss_kw

        return forms.on_steps(by_step, export_premium=buy - sell)


class Loss(Cost):
    """Active losses in lines and transformers."""

    account: ClassVar[Account] = Account("Losses", bill=BillColumn.ENERGY, follows_tariff=True)

    kind: Literal["loss"] = "loss"
    per_kwh: Price | None = None
    """The default is the import price."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Pompern et al. 2023, eq. 15; Zhang and Wang 2022, eq. 13."""
        price = case.timeline.tariff_hours * case.price(self.per_kwh)
        return forms.on_steps(lambda flow: price * flow.loss_kw)


class PeakTier(Section):
    """Another price for the billed demand beyond a threshold."""

    above_kw: Positive
    """The threshold."""
    per_kw_month: NonNegative
    """The whole price from there on. It may be higher or lower than the one before."""


class Peak(SplitWindow, Cost):
    """A demand charge on the highest import. For several prices by season or by hour, give several such terms."""

    account: ClassVar[Account] = Account("Demand charges", bill=BillColumn.DEMAND, follows_tariff=True)

    kind: Literal["peak"] = "peak"
    per_kw_year: NonNegative = 150.0
    """Per kW of each year's highest import. Beside `per_kw_month`, the default is 0."""
    per_kw_month: NonNegative = 0.0
    """Per kW of each calendar month's highest import."""
    ratchet: Fraction = 0.0
    """A month is billed for at least this share of the highest peak of the months before it, whatever `months` is."""
    ratchet_months: Annotated[Count, Field(le=120)] = 11
    """How many months the ratchet looks back."""
    ratchet_from_months: Months | None = None
    """The only months whose peaks the ratchet remembers. The default is all."""
    interval_minutes: Positive | None = None
    """Over which demand is averaged, in fixed intervals of the clock. The default is one step."""
    tier: Annotated[list[PeakTier], Field(max_length=20)] = []

    @model_validator(mode="before")
    @classmethod
    def _monthly_instead(cls, data: Any) -> Any:
        is_monthly = isinstance(data, dict) and (data.get("per_kw_month") or data.get("tier"))
        return {"per_kw_year": 0.0} | data if is_monthly else data

    @model_validator(mode="after")
    def _ratchet_is_monthly(self) -> Self:
        if any(later.above_kw <= earlier.above_kw for earlier, later in pairwise(self.tier)):
            raise ValueError("list the tiers so that above_kw rises")
        if self.ratchet and not (self.per_kw_month or self.tier):
            raise ValueError("a ratchet acts on monthly peaks, so give per_kw_month too")
        return self

    def assumed(self, *keys: str) -> list[str]:
        """The keys of a monthly charge and of a ratchet assume nothing while they are not in use."""
        unused = {"per_kw_month", "ratchet"}
        if not self.ratchet:
            unused.add("ratchet_months")
        return super().assumed(*(key for key in keys if key not in unused))

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Pompern et al. 2023, eq. 16."""
        return forms.on_peaks(self)


class Arbitrage(Cost):
    """What the batteries pay for charging, less what they earn by discharging. An `energy` term includes it."""

    account: ClassVar[Account] = Account("Buying and selling energy", follows_tariff=True)

    kind: Literal["arbitrage"] = "arbitrage"
    buy_per_kwh: Price | None = None
    """The default is the import price."""
    sell_per_kwh: Price | None = None
    """The default is the import price."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 10."""
        hours = case.timeline.tariff_hours
        buy = hours * case.price(self.buy_per_kwh)
        sell = hours * case.price(self.sell_per_kwh)
        return forms.on_batteries(Prices(charge=buy, discharge=-sell))


class Services(Cost):
    """The income of `[[service]]`, as a negative cost. It is there whenever the scenario has any."""

    account: ClassVar[Account] = Account("Grid services")

    kind: Literal["services"] = "services"

    def charge(self, case: "Case", forms: Forms[C]) -> C | None:
        """The energy that is called is in the batteries' power, and so on the bill."""
        return forms.on_offers(case.timeline.annual_hours * case.service_prices) if case.scenario.service else None


class Generation(Cost):
    """The fuel of a thermal unit that supplies the import: a P² + b P + c per hour, with P in MW and not below 0."""

    account: ClassVar[Account] = Account("Fuel")

    kind: Literal["generation"] = "generation"
    a_per_mw2_hour: NonNegative = 0.0
    """a."""
    b_per_mwh: NonNegative = 0.0
    """b."""
    c_per_hour: NonNegative = 0.0
    """c."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """The first part of Zhang and Wang 2022, eq. 15. Its second part is a `peak` term."""
        hours = case.timeline.annual_hours

        def by_step(flow: FlowResult) -> Floats:
            mw = np.maximum(flow.import_kw, 0) / 1000
            return hours * ((self.a_per_mw2_hour * mw + self.b_per_mwh) * mw + self.c_per_hour)

        return forms.on_steps(by_step, export_premium=hours * self.b_per_mwh / 1000)


class Curtailment(Cost):
    """PV that is not fed in, at each plant's `curtailment_per_kwh`. It is there whenever a plant has that price."""

    account: ClassVar[Account] = Account("Curtailed PV")

    kind: Literal["curtailment"] = "curtailment"

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """What each plant withholds, at its own price."""
        hours = case.timeline.annual_hours
        prices = np.nan_to_num(case.curtailment_prices)
        if not len(prices):
            return forms.on_steps(lambda flow: np.zeros_like(flow.import_kw))
        return forms.on_steps(lambda flow: hours * (flow.get("curtailed_kw") @ prices))
