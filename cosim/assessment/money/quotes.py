"""Prices of their own for products and sites, as surcharges on the general ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.costs.ownership import Capital
from cosim.scenario.resolve.sites import site_settings
from cosim.scenario.schema.batteries import Product
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

_ROUNDING = 1e-6
"""Of a unit."""


def whole_units(product: Product, kw: Any, kwh: Any) -> Floats:
    """How many units of a product have just these sizes. 0 where no whole number has."""
    count = np.round(kw / product.kw)
    fits = np.maximum(np.abs(kw / product.kw - count), np.abs(kwh / product.kwh - count)) < _ROUNDING
    return np.where(fits, count, 0.0)


@dataclass(frozen=True)
class Quotes:
    """Annual surcharges, which may be negative."""

    per_battery: Mapping[str, float] = field(default_factory=dict)
    """By bus."""
    per_unit: Mapping[Product, float] = field(default_factory=dict)

    @classmethod
    def of(cls, case: Case, capital: Capital, annual_share: float) -> "Quotes":
        """Those of `[plan]`, where `annual_share` of an investment is paid each year."""
        per_battery = {
            bus: annual_share * (site.per_battery - capital.per_battery)
            for bus, site in site_settings(case.scenario, case.network).items()
            if site.per_battery is not None
        }
        per_unit = {}
        for product in case.scenario.plan.product:
            general = capital.per_kw * product.kw + capital.per_kwh * product.kwh
            per_unit[product] = 0.0 if product.price is None else annual_share * (product.price - general)
        return cls(per_battery, per_unit)

    def annual(self, plans: Plans) -> Floats:
        """By candidate. A battery that is a whole number of several products is priced as the cheapest."""
        total = np.zeros(plans.kw.shape)
        if self.per_battery:
            by_port = np.array([self.per_battery.get(port.bus, 0.0) for port in plans.ports])
            total += np.where(plans.kw > 0, by_port[plans.sites], 0.0)
        cheapest = np.full(plans.kw.shape, np.inf)
        for product, surcharge in self.per_unit.items():
            count = whole_units(product, plans.kw, plans.kwh)
            cheapest = np.minimum(cheapest, np.where(count > 0, count * surcharge, np.inf))
        return (total + np.where(np.isfinite(cheapest), cheapest, 0.0)).sum(axis=1)

    def product_of(self, kw: float, kwh: float) -> tuple[Product, int] | None:
        """The product that a battery is priced as, and its number of units."""
        counts = {product: int(whole_units(product, kw, kwh)) for product in self.per_unit}
        fitting = [product for product, count in counts.items() if count]
        if not fitting:
            return None
        cheapest = min(fitting, key=lambda product: counts[product] * self.per_unit[product])
        return cheapest, counts[cheapest]
