"""What is open about a battery that is to be planned."""

from dataclasses import dataclass, replace
from math import floor
from typing import NamedTuple

import numpy as np

from cosim.scenario.batteries import Product
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats

_ROUNDING = 1e-9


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


@dataclass(frozen=True)
class BatterySpec:
    """The bounds on one battery's size, and what else is open about it."""

    cells: Cells
    kw: tuple[float, float]
    kwh: tuple[float, float]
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
    kva: tuple[float, float] | None = None
    """None for an inverter whose kVA are the kW."""
    fades: bool = False
    """Whether its window shrinks with the capacity of each planned year."""
    units: tuple[Units, ...] = ()
    """If there are any, it is a whole number of one of these products."""
    caps: tuple[Cap, ...] = ()
    own_starts: bool = False
    """Whether each period starts with an energy of its own. Otherwise, periods can follow in any order."""

    @property
    def most_kva(self) -> float:
        return (self.kva or self.kw)[1]

    def fixed(self, kw: float, kwh: float) -> "BatterySpec":
        return replace(self, kw=(kw, kw), kwh=(kwh, kwh), hours=(), uniform=False, units=(), caps=())

    def of_products(self, products: tuple[Product, ...]) -> "BatterySpec":
        """The same, in as many units of each product as the bounds allow."""
        counts = (floor(min(self.kw[1] / unit.kw, self.kwh[1] / unit.kwh) + _ROUNDING) for unit in products)
        return replace(self, units=tuple(Units(unit, 0, most) for unit, most in zip(products, counts, strict=True)))

    def at(self, bus: str) -> "BatterySpec":
        """The same, within the cap of a bus."""
        if (cap := next((cap for cap in self.caps if cap.bus == bus), None)) is None:
            return self

        def within(bounds: tuple[float, float], most: float) -> tuple[float, float]:
            return min(bounds[0], most), min(bounds[1], most)

        kw, kwh, kva = within(self.kw, cap.kw), within(self.kwh, cap.kwh), self.kva and within(self.kva, cap.kw)
        hours = tuple(hours for hours in self.hours if kw[0] * hours <= kwh[1] and kwh[0] <= kw[1] * hours)
        capped = replace(self, kw=kw, kwh=kwh, kva=kva, hours=hours or self.hours, caps=())
        return capped.of_products(tuple(units.product for units in self.units))

    def nearest_built(self, kw: Floats, kwh: Floats, buses: np.ndarray) -> tuple[Floats, Floats]:
        """The nearest sizes that are within the caps of their buses, and whole units. A size of 0 stays.

        The arrays are [..., battery]. Batteries at one bus share its cap equally.
        """
        most_kw, most_kwh = np.full(kw.shape, self.kw[1]), np.full(kw.shape, self.kwh[1])
        for cap in self.caps:
            there = (buses == cap.bus) & (kw > 0)
            sharing = np.maximum(there.sum(axis=-1, keepdims=True), 1)
            most_kw = np.where(there, np.minimum(cap.kw / sharing, most_kw), most_kw)
            most_kwh = np.where(there, np.minimum(cap.kwh / sharing, most_kwh), most_kwh)
        if self.uniform:
            most_kw, most_kwh = most_kw.min(axis=-1, keepdims=True), most_kwh.min(axis=-1, keepdims=True)
        share = 1 / np.maximum(np.maximum(kw / most_kw, kwh / most_kwh), 1.0)
        kw, kwh = share * kw, share * kwh
        if not self.units:
            return kw, kwh
        best_kw, best_kwh, best_distance = np.zeros(kw.shape), np.zeros(kw.shape), np.full(kw.shape, np.inf)
        for product, _, _ in self.units:
            least = max(np.ceil(max(self.kw[0] / product.kw, self.kwh[0] / product.kwh) - _ROUNDING), 1)
            most = np.floor(np.minimum(most_kw / product.kw, most_kwh / product.kwh) + _ROUNDING)
            count = np.clip(np.round((kw / product.kw + kwh / product.kwh) / 2), least, most)
            distance = np.abs(count * product.kw - kw) / self.kw[1] + np.abs(count * product.kwh - kwh) / self.kwh[1]
            nearer = (kw > 0) & (least <= most) & (distance < best_distance)
            best_kw[nearer], best_kwh[nearer] = product.kw * count[nearer], product.kwh * count[nearer]
            best_distance[nearer] = distance[nearer]
        return best_kw, best_kwh

    def at_least(self, share: float) -> "BatterySpec":
        """The specification with sizes of at least this share of the largest."""
        kw, kwh = ((max(low, share * high), high) for low, high in (self.kw, self.kwh))
        return replace(self, kw=(min(kw[0], self.most_kva), kw[1]), kwh=kwh)
