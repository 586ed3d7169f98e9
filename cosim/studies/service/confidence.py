"""Size batteries so that the limits hold in a given share of drawn years, and check that on fresh draws.

1. Each draw says what the limits ask of each battery, if it does nothing else. The dearest draws are let go.
2. The controller runs the sizes that cover the others. They grow until it keeps the limits in enough draws.
3. A fresh batch checks them. If that falls short, its draws join the others, and the sizes grow again.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import floor, sqrt
from typing import NamedTuple

import numpy as np

from cosim.planning.planner import best_anywhere
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.progress import silent
from cosim.scenario.drawn_years import Draw
from cosim.storage.design import Design
from cosim.studies.service.draws import DrawResult, OtherYears
from cosim.studies.service.sizes import scaled, with_size
from cosim_adapters.arrays import Floats

_STANDARD_ERRORS = 1.5
"""The sizing draws must hold in so much more than the confidence, so that fresh ones seldom fall short of it."""
_AMPLE = 3.0
"""Times a design's sizes, at which no rating hides what the limits ask."""
_ON_TOP = 1.005
"""Of what the limits ask, for the margin that the guard keeps."""
_GROWTHS = (1.04, 1.05, 1.07, 1.1, 1.15, 1.2, 1.3)
"""Of the sizes, one after another."""
_NO_USE = 2
"""After so many growths that save no draw, the sites are at fault."""
_MOST_CHECKS = 3


class Confident(NamedTuple):
    """What came of sizing for a confidence."""

    design: Design
    """Only its sites and sizes count."""
    checked: list[DrawResult]
    """In draws that played no part in its sizes."""


def size_for_confidence(years: OtherYears, asset: BatteryAsset, design: Design, confidence: float) -> Confident:
    """From the `design` for the user's own year. No battery gets smaller, unless other sites are needed."""
    sizing = _Sizing(years, asset, confidence)
    design = sizing.best_from(design)
    for batch in range(1, _MOST_CHECKS + 1):
        checked = years.run(design, years.batch(batch), "Checking the sizes on fresh draws")
        if share_held(checked) >= confidence or batch == _MOST_CHECKS:
            break
        grown = sizing.grown(design, checked).design
        if grown is design:
            break
        design = grown
    return Confident(design, checked)


def share_held(results: list[DrawResult]) -> float:
    """Of the draws, in which the limits hold throughout."""
    return sum(result.keeps_limits for result in results) / len(results)


class _Tried(NamedTuple):
    design: Design
    failed: list[DrawResult]


class _Sizing:
    def __init__(self, years: OtherYears, asset: BatteryAsset, confidence: float) -> None:
        self._years = years
        self._asset = asset
        self._draws = years.batch(0)
        count = len(self._draws)
        aim = confidence + _STANDARD_ERRORS * sqrt(confidence * (1 - confidence) / count)
        self._may_fail = max(floor(count * (1 - aim)), 0)

    def best_from(self, design: Design) -> Design:
        """At the design's own sites, or else at those that the planner picks for a hard year."""
        best = self._at_sites_of(design)
        if len(best.failed) <= self._may_fail:
            return best.design
        for other in self._for_a_hard_year(best.failed):
            if other.batteries and other.places != design.places:
                best = min(best, self._at_sites_of(other), key=lambda tried: len(tried.failed))
        return best.design

    def _at_sites_of(self, design: Design) -> _Tried:
        if design.batteries:
            design = self._covering(design)
        return self.grown(design, self._years.run(design, self._draws, "Sizing on drawn years"))

    def grown(self, design: Design, results: list[DrawResult]) -> _Tried:
        """Until few enough of the draws fail. A draw that holds is taken to hold with larger batteries too."""
        best = _Tried(design, [result for result in results if not result.keeps_limits])
        useless = 0
        for growth in _GROWTHS:
            if len(best.failed) <= self._may_fail or useless == _NO_USE or not design.batteries:
                break
            design = scaled(design, self._asset, growth, growth, at_least=True)
            again = self._years.run(design, [result.draw for result in best.failed], "Sizing on drawn years")
            failed = [result for result in again if not result.keeps_limits]
            has_helped = _shortfall(failed) < _shortfall(best.failed)
            useless = 0 if has_helped else useless + 1
            if has_helped:
                best = _Tried(design, failed)
        return best

    def _covering(self, design: Design) -> Design:
        """The cheapest sizes that cover what the limits ask in all draws but a few."""
        ample = design.with_batteries(battery.scaled(_AMPLE) for battery in design.batteries)
        needs = self._years.needs(ample, self._draws, "Finding what the limits ask in drawn years")
        sizes = np.maximum(_ON_TOP * np.array(needs), [design.kw, design.kwh, design.kva])  # [draw, size, battery]
        prices = self._years.problem.objective.prices(self._asset.cells)
        by_size = [0.0, prices.per_kwh, prices.per_kw] if self._asset.kva else [prices.per_kw, prices.per_kwh, 0.0]
        kw, kwh, kva = _without_dearest(sizes, np.array(by_size)[:, None] + 1e-9, self._may_fail).max(axis=0)
        if not self._asset.kva:
            kw = np.maximum(kw, kva)
        if self._asset.uniform:
            kw, kwh, kva = (np.full(len(size), size.max()) for size in (kw, kwh, kva))
        return design.with_batteries(
            with_size(battery, self._asset, kw[number], kwh[number], kva[number], at_least=True)
            for number, battery in enumerate(design.batteries)
        )

    def _for_a_hard_year(self, failed: list[DrawResult]) -> Iterator[Design]:
        """The planner's design, with foresight, for the worst draw that must hold."""
        hardest_first = sorted(failed, key=lambda result: -result.violation)
        draw: Draw = hardest_first[self._may_fail].draw
        problem = self._years.service(draw).problem
        asset = replace(self._asset, fades=problem.case.timeline.has_years)
        self._years.progress("Siting for a hard year", 0.0)
        for finalist in best_anywhere(problem, asset, silent, problem.case.scenario.plan.batteries).finalists[:1]:
            yield finalist.design


def _shortfall(failed: list[DrawResult]) -> tuple[int, float]:
    """Rounded, so that only a real gain counts."""
    return len(failed), float(f"{sum(result.violation for result in failed):.2g}")


def _without_dearest(sizes: Floats, prices: Floats, count: int) -> Floats:
    """[draw, size, battery] less so many draws, each in turn that whose loss saves most."""
    for _ in range(count):
        largest = np.unique(sizes.argmax(axis=0))
        costs = [(prices * np.delete(sizes, draw, axis=0).max(axis=0)).sum() for draw in largest]
        sizes = np.delete(sizes, largest[np.argmin(costs)], axis=0)
    return sizes
