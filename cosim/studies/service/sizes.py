"""Other sizes at a plan's sites, under the controller without foresight."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from math import ceil

import numpy as np

from cosim.planning.effort import Effort
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.progress import Progress
from cosim.storage.design import Design, SitedBattery
from cosim.studies.service.running import Served, Service, is_slow_to_run

_SMALLER = (0.75, 0.5, 0.3, 0.15)
_LARGER = (1.25, 1.5)
_FOR_LIMITS = (1.15, 1.35, 1.7, 2.3)
"""Of the plan's sizes. Each row is tried in turn, for as long as that helps."""
_STRIDES = (1.3, 1.12)
"""Of the pattern search, as factors on the kW and on the kWh."""
_WORTH_A_CHANGE = 0.01
"""Of the investment: another size must gain more than this."""
_ROUNDING = 1e-6
"""Of a unit."""


def with_size(
    battery: SitedBattery, asset: BatteryAsset, kw: float, kwh: float, kva: float, at_least: bool
) -> SitedBattery:
    """The battery in the nearest size that is on offer at its site, or with `at_least` in the next larger one."""
    asset = asset.at(battery.port.bus)
    most_kw = max(asset.kw[1], battery.kw)  # an allocation may lie beyond the bounds
    most_kwh = max(asset.kwh[1], battery.kwh)
    if asset.kva:
        kva = float(np.clip(kva, asset.kva[0], max(asset.kva[1], battery.kva)))
    if not battery.has_cells:
        return battery.scaled(kva / battery.kva)
    if asset.units:
        for unit in asset.products:  # it keeps its product
            if at_least and np.isclose(unit.kwh / unit.kw, battery.kwh / battery.kw):
                count = ceil(max(kw / unit.kw, kwh / unit.kwh) - _ROUNDING)
                kw, kwh = count * unit.kw, count * unit.kwh
                break
        nearest = asset.nearest_built(np.array([kw]), np.array([kwh]), np.array([battery.port.bus]))
        kw, kwh = (size.item() for size in nearest)
    elif asset.hours:
        hours = min(asset.hours, key=lambda hours: abs(np.log(hours * kw / kwh)))
        kw = max(kw, kwh / hours) if at_least else np.sqrt(kw * kwh / hours)
        kw = float(np.clip(kw, max(asset.kw[0], asset.kwh[0] / hours), min(most_kw, most_kwh / hours)))
        kwh = hours * kw
    else:
        kw = float(np.clip(kw, asset.kw[0], most_kw))
        kwh = float(np.clip(kwh, asset.kwh[0], most_kwh))
    if asset.kva:
        kw = min(kw, max(asset.kva[1], battery.kva))
    return replace(battery, kw=kw, kwh=kwh, kva=max(kva, kw) if asset.kva else kw)


def scaled(design: Design, asset: BatteryAsset, power: float, energy: float, at_least: bool = False) -> Design:
    """With each battery's ratings times `power`, and its capacity times `energy`, as far as that is on offer."""
    return design.with_batteries(
        with_size(battery, asset, power * battery.kw, energy * battery.kwh, power * battery.kva, at_least)
        for battery in design.batteries
    ).built()


class SizeTrials:
    """Sizes of one design, each run once."""

    def __init__(self, service: Service, asset: BatteryAsset, design: Design, progress: Progress) -> None:
        self._service = service
        self._asset = asset
        self._progress = progress
        self._tried: dict[bytes, Served] = {}
        self._most = 1
        self.own = self._run(design)
        """The design as it is."""

    @property
    def tried(self) -> list[Served]:
        """In the order of their capacity."""
        return sorted(self._tried.values(), key=lambda served: (served.design.kwh.sum(), served.design.kva.sum()))

    @property
    def best(self) -> Served:
        """The most valuable of those that keep the limits. The design's own stands unless it is clearly worse."""
        own = self.own
        best = max(self._tried.values(), key=_rank)
        if best.keeps_limits and not own.keeps_limits:
            return best
        if self._service.limits_need_batteries and not best.keeps_limits:
            return own
        least_gain = _WORTH_A_CHANGE * own.economics.investment if own.economics else 0.0
        return best if best.worth > own.worth + least_gain else own

    def try_a_few(self) -> None:
        """Larger ones if the limits need that. Else smaller ones, and then larger ones, for as long as they gain."""
        effort = Effort.of(self._service.problem)
        self._most = 1 + (effort.other_sizes_if_dear if is_slow_to_run(self._service.problem) else effort.other_sizes)
        if self._service.limits_need_batteries and not self.own.keeps_limits:
            for factor in _FOR_LIMITS:
                larger = self._try(scaled(self.own.design, self._asset, factor, factor, at_least=True))
                if larger is None or larger.keeps_limits:
                    return
        elif not self._follow(_SMALLER):
            self._follow(_LARGER)

    def search(self) -> Served:
        """The best size that a pattern search finds from there. Where none keeps the limits, it comes closest."""
        self.try_a_few()
        self._most = Effort.of(self._service.problem).controller_sizes
        best = max(self._tried.values(), key=_closeness)
        for stride in _STRIDES:
            before = None
            while best is not before:
                before = best
                for power, energy in product((1.0, stride, 1 / stride), repeat=2):
                    if power * energy == 1:  # that trades one for the other, which two other moves do as well
                        continue
                    tried = self._try(scaled(best.design, self._asset, power, energy))
                    if tried and _closeness(tried) > _closeness(best):
                        best = tried
        return best

    def _follow(self, factors: Iterable[float]) -> bool:
        """Returns whether any gained."""
        best = self.own
        for factor in factors:
            tried = self._try(scaled(self.own.design, self._asset, factor, factor))
            if tried is best:  # it rounds to the same whole units
                continue
            if tried is None or _rank(tried) <= _rank(best):
                break
            best = tried
        return best is not self.own

    def _try(self, design: Design) -> Served | None:
        """None once the budget is spent, or if nothing is left of the design."""
        if _key(design) in self._tried:
            return self._tried[_key(design)]
        return self._run(design) if design.batteries and len(self._tried) < self._most else None

    def _run(self, design: Design) -> Served:
        self._progress("Running the plan without foresight", len(self._tried) / self._most)
        self._tried[_key(design)] = served = self._service.run(design)
        return served


def _key(design: Design) -> bytes:
    return np.array([design.kw, design.kwh, design.kva], np.float32).tobytes()


def _rank(served: Served) -> tuple[bool, float]:
    return served.keeps_limits, served.worth


def _closeness(served: Served) -> tuple[float, float]:
    return 0.0 if served.keeps_limits else -served.score.grade, served.worth
