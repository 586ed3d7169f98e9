"""What is open about a battery that is to be planned."""

from dataclasses import dataclass, replace
from math import floor
from typing import Any, NamedTuple

import numpy as np

from cosim.problem.assets.asset import OpenPower, PowerKind
from cosim.scenario.schema.batteries import Product
from cosim.storage.battery import Cells
from cosim.storage.design import Design, SitedBattery
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

_ROUNDING = 1e-9
"""Of a unit."""
Bounds = tuple[float, float]
"""The least and the most."""


class Units(NamedTuple):
    """How many of a product a battery may have."""

    product: Product
    least: int
    most: int


class Cap(NamedTuple):
    """The largest battery at a bus."""

    bus: str
    kw: float
    kwh: float


@dataclass(frozen=True, kw_only=True)
class BatteryAsset:
    """The bounds on one battery's size, and what else is open about it."""

    cells: Cells
    kw: Bounds
    kwh: Bounds
    soc_start: float | None = None
    """At the start of each period. None leaves it to the search."""
    soc_end: float | None = None
    """None for the same as at the start."""
    hours: tuple[float, ...] = ()
    """The durations on offer, if not all are."""
    uniform: bool = False
    """Whether it has the size of the other batteries."""
    snapshot: bool = False
    """Whether it injects its rating throughout, and never recharges."""
    reactive: bool = False
    """Whether its reactive power is to be found too."""
    kva: Bounds | None = None
    """None for an inverter whose kVA are the kW."""
    fades: bool = False
    """Whether its window shrinks with the capacity of each planned year."""
    units: tuple[Units, ...] = ()
    """If there are any, it is a whole number of one of these products."""
    caps: tuple[Cap, ...] = ()
    own_starts: bool = False
    """Whether each period starts with an energy of its own. Otherwise, periods can follow in any order."""

    @property
    def inverter_kva(self) -> Bounds:
        return self.kva or self.kw

    @property
    def most_kva(self) -> float:
        return self.inverter_kva[1]

    @property
    def can_be_built(self) -> bool:
        return self.kw[1] > 0 and self.kwh[1] > 0

    @property
    def products(self) -> tuple[Product, ...]:
        return tuple(units.product for units in self.units)

    def open_powers(self) -> list[OpenPower]:
        """Its active power, and perhaps its reactive power."""
        powers = [OpenPower(PowerKind.ACTIVE, self.kw[0], min(self.kw[1], self.most_kva))]
        if self.reactive:
            powers.append(OpenPower(PowerKind.REACTIVE, *self.inverter_kva))
        return powers

    def schedule_in(self, design: Design, number: int, kind: PowerKind) -> Floats:
        """See `Asset`."""
        battery = design.batteries[number]
        return battery.p_kw if kind is PowerKind.ACTIVE else battery.q_kvar

    def install(self, plans: Plans, number: int, kind: PowerKind, powers: Floats, steps: Any) -> Plans:
        """See `Asset`."""
        series = plans.p_kw if kind is PowerKind.ACTIVE else plans.q_kvar
        series[:, number] = powers
        return plans

    def fixed(self, kw: float, kwh: float) -> "BatteryAsset":
        """The same, at one size."""
        return replace(self, kw=(kw, kw), kwh=(kwh, kwh), hours=(), uniform=False, units=(), caps=())

    def at_size_of(self, battery: SitedBattery) -> "BatteryAsset":
        """The same, with only its schedule left open."""
        return replace(self.fixed(battery.kw, battery.kwh), kva=(battery.kva, battery.kva) if self.kva else None)

    def without_least_size(self) -> "BatteryAsset":
        """The same, with kW and kWh from 0."""
        return replace(self, kw=(0.0, self.kw[1]), kwh=(0.0, self.kwh[1]))

    def at_least(self, share: float) -> "BatteryAsset":
        """The same, with sizes of at least this share of the largest."""
        least_kw = min(max(self.kw[0], share * self.kw[1]), self.most_kva)
        least_kwh = max(self.kwh[0], share * self.kwh[1])
        return replace(self, kw=(least_kw, self.kw[1]), kwh=(least_kwh, self.kwh[1]))

    def of_products(self, products: tuple[Product, ...]) -> "BatteryAsset":
        """The same, in as many units of each product as the bounds allow."""
        units = [
            Units(product, 0, floor(min(self.kw[1] / product.kw, self.kwh[1] / product.kwh) + _ROUNDING))
            for product in products
        ]
        return replace(self, units=tuple(units))

    def at(self, bus: str) -> "BatteryAsset":
        """The same, within the cap of a bus."""
        cap = next((cap for cap in self.caps if cap.bus == bus), None)
        if cap is None:
            return self
        kw = _capped(self.kw, cap.kw)
        kwh = _capped(self.kwh, cap.kwh)
        kva = _capped(self.kva, cap.kw) if self.kva else None
        hours = durations_within(self.hours, kw, kwh) or self.hours
        return replace(self, kw=kw, kwh=kwh, kva=kva, hours=hours, caps=()).of_products(self.products)

    def nearest_built(self, kw: Floats, kwh: Floats, buses: np.ndarray) -> tuple[Floats, Floats]:
        """The nearest kW and kWh that are within the caps of their buses, and whole units. A size of 0 stays.

        The arrays are [..., battery]. Batteries at one bus share its cap equally.
        """
        most_kw = np.full(kw.shape, self.kw[1])
        most_kwh = np.full(kw.shape, self.kwh[1])
        for cap in self.caps:
            there = (buses == cap.bus) & (kw > 0)
            sharing = np.maximum(there.sum(axis=-1, keepdims=True), 1)
            most_kw = np.where(there, np.minimum(cap.kw / sharing, most_kw), most_kw)
            most_kwh = np.where(there, np.minimum(cap.kwh / sharing, most_kwh), most_kwh)
        if self.uniform:
            most_kw = most_kw.min(axis=-1, keepdims=True)
            most_kwh = most_kwh.min(axis=-1, keepdims=True)
        share = 1 / np.maximum(np.maximum(kw / most_kw, kwh / most_kwh), 1.0)
        if self.units:
            return self._nearest_units(share * kw, share * kwh, most_kw, most_kwh)
        return share * kw, share * kwh

    def _nearest_units(self, kw: Floats, kwh: Floats, most_kw: Floats, most_kwh: Floats) -> tuple[Floats, Floats]:
        best_kw = np.zeros(kw.shape)
        best_kwh = np.zeros(kw.shape)
        best_distance = np.full(kw.shape, np.inf)
        for product in self.products:
            least = max(np.ceil(max(self.kw[0] / product.kw, self.kwh[0] / product.kwh) - _ROUNDING), 1)
            most = np.floor(np.minimum(most_kw / product.kw, most_kwh / product.kwh) + _ROUNDING)
            count = np.clip(np.round((kw / product.kw + kwh / product.kwh) / 2), least, most)
            distance = np.abs(count * product.kw - kw) / self.kw[1] + np.abs(count * product.kwh - kwh) / self.kwh[1]
            nearer = (kw > 0) & (least <= most) & (distance < best_distance)
            best_kw[nearer] = product.kw * count[nearer]
            best_kwh[nearer] = product.kwh * count[nearer]
            best_distance[nearer] = distance[nearer]
        return best_kw, best_kwh


def _capped(bounds: Bounds, most: float) -> Bounds:
    return min(bounds[0], most), min(bounds[1], most)


def durations_within(offered: tuple[float, ...], kw: Bounds, kwh: Bounds) -> tuple[float, ...]:
    """Those of the `offered` hours at which some battery lies within both bounds."""
    return tuple(hours for hours in offered if kw[0] * hours <= kwh[1] and kwh[0] <= kw[1] * hours)
