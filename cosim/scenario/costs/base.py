"""What every kind of cost has: a weight, an account, and an equation in one of a few forms."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from cosim.scenario.schema.fields import Number, Section
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

if TYPE_CHECKING:
    from cosim.scenario.case import Case
    from cosim.scenario.costs.bill import Minimum, Reactive
    from cosim.scenario.costs.energy import Peak
    from cosim.scenario.costs.ownership import Capital
    from cosim.scenario.costs.plants import PlantCost
    from cosim.scenario.years import Project

C = TypeVar("C")
_Charge = TypeVar("_Charge", covariant=True)
ByStep = Callable[[FlowResult], Floats]
"""From power flows to the annual cost of each [candidate, step]."""


TAX = "tax"
"""The cash flow's column of the tax that a plan saves. It is negative where the plan adds to it."""


PV_CAPITAL, PV_INCENTIVE, PV_UPKEEP = "pv_capital", "pv_incentive", "pv_upkeep"
"""Its columns for planned PV."""


class Ownership(StrEnum):
    """The cash flow's columns for what it costs to have the batteries."""

    CAPITAL = "capital"
    INCENTIVE = "incentive"
    UPKEEP = "upkeep"
    NEW_CELLS = "new_cells"
    RESIDUAL_VALUE = "residual_value"


class BillColumn(StrEnum):
    """The monthly bill's columns."""

    ENERGY = "energy"
    DEMAND = "demand"
    OTHER = "other"
    """Fixed, minimum and reactive charges. A bill that has none of them has no such column."""


class Account(NamedTuple):
    """Where a kind of cost is shown."""

    label: str | None
    """In a report. None stands for the name that the scenario gives the term."""
    ownership: Ownership | None = None
    """Its column in the cash flow. Without one, what batteries save of it is part of their gross saving."""
    bill: BillColumn | None = None
    follows_tariff: bool = False
    """Whether it goes with `tariff.scale` and `tariff.escalation_per_year`."""


class Prices(NamedTuple):
    """Annual cost per battery, kW and kWh; and per kW of charge and of discharge in each step."""

    per_battery: float = 0.0
    per_kw: float = 0.0
    per_kwh: float = 0.0
    charge: Floats | float = 0.0
    discharge: Floats | float = 0.0


class Forms(Protocol[_Charge]):
    """The forms that an equation can take. Each gives a `Charge`, which the planner knows how to optimise."""

    def on_batteries(self, prices: Prices) -> _Charge:
        """Linear in the batteries' sizes and powers."""

    def on_investment(self, capital: "Capital", annual_share: float) -> _Charge:
        """What is paid at the start, of which `annual_share` counts in each year."""

    def on_cycles(self, per_kwh: float, cycle_life: float) -> _Charge:
        """The price of a kWh of cells, spread over so many trips through their window and back."""

    def on_ageing(self, per_kwh: float) -> _Charge:
        """The price of a kWh of cells, times the share of their life that `[plan.ageing]` uses up in a year."""

    def on_steps(self, by_step: ByStep, detail: Detail = Detail.NONE, export_premium: Floats | float = 0.0) -> _Charge:
        """A sum over steps, each of which depends on its own power flow alone.

        It is smooth, but for a kink at a metered power of 0: `export_premium` is the annual cost of a kW of export.
        """

    def on_days(self, by_step: ByStep, around: Callable[[FlowResult], ByStep], detail: Detail = Detail.NONE) -> _Charge:
        """A term that ties a day's steps together. `around` gives a sum over steps with its slope at some flows."""

    def on_peaks(self, peak: "Peak") -> _Charge:
        """The highest metered power of each billing period."""

    def on_plants(self, cost: "PlantCost") -> _Charge:
        """Linear in the sizes of the plants of `[[plan.pv]]`."""

    def on_offers(self, prices: Floats) -> _Charge:
        """Linear in the batteries' offers, each kW of which earns an annual price by [service, step]."""

    def on_calendar(self, per_day: float, per_month: float) -> _Charge:
        """An amount that no plan changes."""

    def on_tiers(self) -> _Charge:
        """Each month's energy beyond the thresholds of the tariff."""

    def on_reactive(self, reactive: "Reactive") -> _Charge:
        """The metered kvar beyond a share of the kW."""

    def on_minimum(self, minimum: "Minimum") -> _Charge:
        """What the other terms of the bill fall short of a least amount."""

    def on_switching(self, per_tap: Floats, per_capacitor: Floats) -> _Charge:
        """Operations of taps and capacitors, each at an annual price by step."""

    def on_outages(self, per_kwh: float) -> _Charge:
        """The energy that is not supplied, and the customers' damage."""

    def by_function(self, function: str, parameters: Mapping[str, Any]) -> _Charge:
        """A user's function of unknown form, which the planner can only sample."""


class Cost(Section):
    """What all cost terms share."""

    account: ClassVar[Account]

    kind: str
    weight: Number = 1.0
    """Multiplies the term. 0 switches it off."""

    def charge(self, case: "Case", forms: Forms[C]) -> C | None:
        """The term's annual cost on a case, without its weight, in one of the `forms`."""
        raise NotImplementedError

    def cash_flows(self, name: str, gains: Floats, project: "Project") -> dict[str, Floats]:
        """The term's columns in the cash flow.

        Args:
            name: The scenario's for the term.
            gains: By row of the cash flow, how much lower the term is with the batteries.
            project: The years and the discount rate.
        """
        return {self.account.ownership or f"saving.{name}": gains}

    def after_tax(self, project: "Project") -> float:
        """What is left of each unit of the term in the objective. A running cost is deducted as it is paid."""
        return 1 - project.tax.rate

    def tax_on(self, flows: Mapping[str, Floats], project: "Project") -> Floats:
        """By row of the cash flow, the tax that the term's columns save. It is negative where they add to it."""
        return -project.tax.rate * np.sum(list(flows.values()), axis=0)
