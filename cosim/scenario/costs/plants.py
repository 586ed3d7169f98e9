"""What the PV plants of `[[plan.pv]]` cost. Both terms are there whenever a plan has any."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from cosim.scenario.costs.base import PV_CAPITAL, PV_INCENTIVE, PV_UPKEEP, Account, C, Cost, Forms
from cosim.scenario.schema.batteries import PlannedPv
from cosim.scenario.schema.fields import Fraction
from cosim_adapters.arrays import Floats

if TYPE_CHECKING:
    from cosim.scenario.case import Case
    from cosim.scenario.years import Project


class PlantCost(Cost):
    """A price on each plant's kW."""

    def per_kw(self, plant: PlannedPv, project: "Project") -> float:
        """For a year."""
        raise NotImplementedError

    def assumed(self, *keys: str) -> list[str]:
        return []

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """On those that are built, or else on those that are being sized."""
        return forms.on_plants(self)


class PvCapital(PlantCost):
    """The investment in planned PV, spread over the project."""

    account: ClassVar[Account] = Account("PV, spread over the project")

    kind: Literal["pv_capital"] = "pv_capital"
    incentive: Annotated[Fraction, Field(lt=1)] = 0.0
    """The share of the investment that a grant or a tax credit pays, at the start."""

    def per_kw(self, plant: PlannedPv, project: "Project") -> float:
        return plant.per_kw * (1 - self.incentive) / project.annuity

    def cash_flows(self, name: str, gains: Floats, project: "Project") -> dict[str, Floats]:
        """It is paid at the start."""
        paid = np.zeros(len(gains))
        paid[0] = gains @ project.discounts / (1 - self.incentive)
        return {PV_CAPITAL: paid, PV_INCENTIVE: -self.incentive * paid} if paid.any() else {}

    def _written_off(self, project: "Project") -> Floats:
        return np.append(0.0, project.tax.write_offs(self.incentive, project.years, project.years))

    def after_tax(self, project: "Project") -> float:
        return 1 - project.tax.rate * float(self._written_off(project) @ project.discounts) / (1 - self.incentive)

    def tax_on(self, flows: Mapping[str, Floats], project: "Project") -> Floats:
        investment = -float(flows[PV_CAPITAL][0]) if flows else 0.0
        return project.tax.rate * investment * self._written_off(project)


class PvUpkeep(PlantCost):
    """The upkeep of planned PV."""

    account: ClassVar[Account] = Account("Upkeep of PV")

    kind: Literal["pv_upkeep"] = "pv_upkeep"

    def per_kw(self, plant: PlannedPv, project: "Project") -> float:
        return plant.per_kw_year

    def cash_flows(self, name: str, gains: Floats, project: "Project") -> dict[str, Floats]:
        """It rises with `tax.inflation`."""
        return {PV_UPKEEP: gains * np.append(0.0, project.upkeep_factors)}

    def after_tax(self, project: "Project") -> float:
        return super().after_tax(project) * project.levelised(project.upkeep_factors)
