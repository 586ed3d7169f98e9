"""What it costs to own batteries, and the upgrade that they can defer."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.scenario.costs.base import Account, C, Cost, Forms, Ownership, Prices
from cosim.scenario.schema.fields import Count, Fraction, NonNegative, Positive, Switch
from cosim_adapters.arrays import Floats

if TYPE_CHECKING:
    from cosim.scenario.case import Case
    from cosim.scenario.years import Project

_ROUNDING = 1e-9
"""Of an annual cost, between two years that have the same batteries."""


def capital_recovery_factor(rate: float, years: float) -> float:
    """The annual payment that repays 1 over `years`, at a discount `rate` (Zhang and Wang 2022, eq. 7)."""
    if rate < 1e-12:
        return 1 / years
    return rate / (1 - (1 + rate) ** -years)


class Capital(Cost):
    """The investment, spread over its life by the capital recovery factor."""

    account: ClassVar[Account] = Account("Investment, spread over its life", ownership=Ownership.CAPITAL)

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

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 6; without discounting, Pompern et al. 2023, eq. 12."""
        annual_share = capital_recovery_factor(self.discount_rate, self.years) * self.net_share
        return forms.on_investment(self, annual_share)

    def cash_flows(self, name: str, gains: Floats, project: "Project") -> dict[str, Floats]:
        """Paid when a battery is built, if it is spread over the project's own years and at its rate.

        A battery that is built later has life left at the end, which is worth the annual payments that it still owes.
        """
        if not self._is_investment(project):
            return super().cash_flows(name, gains, project)
        further_annual = np.append(-np.diff(gains), 0.0)  # by the year at whose start it is built
        further_annual[np.abs(further_annual) < _ROUNDING * np.abs(gains).max()] = 0.0
        investment = further_annual * project.annuity / self.net_share
        paid_within = further_annual @ project.annuity_from
        left = ((1 - self.incentive) * investment @ project.discounts - paid_within) / project.discounts[-1]
        if not self.residual_value and not further_annual[1:].any():
            left = 0.0
        return {
            Ownership.CAPITAL: -investment,
            Ownership.INCENTIVE: self.incentive * investment,
            Ownership.RESIDUAL_VALUE: np.where(np.arange(len(gains)) == project.years, left, 0.0),
        }

    def _is_investment(self, project: "Project") -> bool:
        return (self.years, self.discount_rate) == (project.years, project.discount_rate)

    def after_tax(self, project: "Project") -> float:
        """Depreciation saves tax, and the residual value is taxed."""
        if not self._is_investment(project):
            return super().after_tax(project)
        written_off = project.tax.write_offs(self.incentive, self.years, self.years) @ project.discounts[1:]
        deducted = float(written_off - self.residual_value * project.discounts[-1])
        return 1 - project.tax.rate * deducted / self.net_share

    def tax_on(self, flows: Mapping[str, Floats], project: "Project") -> Floats:
        if not self._is_investment(project):
            return super().tax_on(flows, project)
        deducted = -flows[Ownership.RESIDUAL_VALUE]
        for year in np.flatnonzero(flows[Ownership.CAPITAL][:-1]).tolist():
            shares = project.tax.write_offs(self.incentive, self.years, self.years - year)
            deducted[year + 1 :] -= flows[Ownership.CAPITAL][year] * shares
        return project.tax.rate * deducted


class Upgrade(Cost):
    """A reinforcement that batteries can defer. It is paid at the start of the first year in which its limit breaks."""

    account: ClassVar[Account] = Account("The upgrade")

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

    def charge(self, case: "Case", forms: Forms[C]) -> None:
        """To the search, an upgrade is a limit. What deferring it is worth comes in with the cash flow."""


class Replacement(Cost):
    """New cells, bought as cycling wears the old ones out."""

    account: ClassVar[Account] = Account("New cells, as they wear", ownership=Ownership.NEW_CELLS)

    kind: Literal["replacement"] = "replacement"
    per_kwh: NonNegative = 120.0
    """Price of new cells."""
    cycle_life: Positive = 6000.0
    """Full cycles through the SoC window before the cells are worn out."""
    follows_ageing: Switch | None = None
    """Whether `[plan.ageing]` says when new cells are due, in place of `cycle_life`. The default is that it does where
    it is given, unless the scenario gives `cycle_life` or a `scheduled_replacement`."""

    def assumed(self, *keys: str) -> list[str]:
        return super().assumed(*(key for key in keys if not self.follows_ageing or key != "cycle_life"))

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Pompern et al. 2023, eqs. 8, 9 and 17: the cells' price over their lifetime in years."""
        if self.follows_ageing:
            return forms.on_ageing(self.per_kwh)
        return forms.on_cycles(self.per_kwh, self.cycle_life)


class Annual(Cost):
    """A yearly charge on the batteries' size, such as maintenance or a lease."""

    account: ClassVar[Account] = Account("Upkeep", ownership=Ownership.UPKEEP)

    kind: Literal["annual"] = "annual"
    per_kw_year: NonNegative = 0.0
    """Per kW of rating."""
    per_kwh_year: NonNegative = 0.0
    """Per kWh of capacity."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 9; Zhang et al. 2023, eq. 17."""
        return forms.on_batteries(Prices(per_kw=self.per_kw_year, per_kwh=self.per_kwh_year))

    def cash_flows(self, name: str, gains: Floats, project: "Project") -> dict[str, Floats]:
        """It rises with `tax.inflation`."""
        return super().cash_flows(name, gains * np.append(0.0, project.upkeep_factors), project)

    def after_tax(self, project: "Project") -> float:
        return super().after_tax(project) * project.levelised(project.upkeep_factors)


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

    @property
    def years_of_changes(self) -> Floats:
        """When each change is made, in years from the start."""
        return self.every_years * np.arange(1.0, self.times + 1)

    def annualised(self, present: Floats) -> float:
        """The annual price, from the present worth of each change."""
        return capital_recovery_factor(self.discount_rate, self.years) * float(present.sum())


class ScheduledReplacement(CellChanges):
    """New cells at fixed intervals, at a price that falls."""

    account: ClassVar[Account] = Account("New cells, on schedule", ownership=Ownership.NEW_CELLS)

    kind: Literal["scheduled_replacement"] = "scheduled_replacement"
    per_kwh: NonNegative
    """Price of new cells today."""
    per_kw: NonNegative = 0.0
    """Likewise, for the inverter that is changed with them."""
    price_decline: Fraction = 0.0
    """Per year."""

    def assumed(self, *keys: str) -> list[str]:
        return super().assumed(*(key for key in keys if key != "per_kw"))

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 11."""
        per_year = (1 - self.price_decline) / (1 + self.discount_rate)
        annual_share = self.annualised(per_year**self.years_of_changes)
        return forms.on_batteries(Prices(per_kw=annual_share * self.per_kw, per_kwh=annual_share * self.per_kwh))


class Recycling(CellChanges):
    """A credit for the old cells at each change."""

    account: ClassVar[Account] = Account("Recycling", ownership=Ownership.NEW_CELLS)

    kind: Literal["recycling"] = "recycling"
    per_kwh: NonNegative
    """Their value."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 12, which values each credit by the sinking-fund factor."""
        rate = self.discount_rate
        sinking_fund = rate / ((1 + rate) ** self.years_of_changes - 1)
        return forms.on_batteries(Prices(per_kwh=self.annualised(-self.per_kwh * sinking_fund)))
