"""Size a choice's batteries over every step, in each network and year that they will stand in."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.planning.planner import best_at
from cosim.planning.wires.choosing import Chosen, Means
from cosim.planning.wires.networks import Networks, YearRun
from cosim.planning.wires.offer import Wires
from cosim.planning.wires.sketch import Sketch
from cosim.problem.assets.battery import BatteryAsset, Bounds
from cosim.problem.problem import Problem
from cosim.scenario.costs.ownership import Capital
from cosim.storage.design import Design, SitedBattery

_EVERY_YEAR_STEPS = 5000
"""If all the years together have no more steps, each is planned."""
_LONGEST_GAP = 3
"""In years, between two that are planned. Over it, a straight line misses growing losses by about 0.3 %."""
_DEAR = 20.0
"""At this many times its price, no further kW or kWh pays."""
_ROUNDING = 1 - 1e-6
"""Of a size in whole units."""


@dataclass(frozen=True, eq=False)
class Staging:
    """A plan over the years."""

    built_in: dict[int, int]
    """By option, its year."""
    battery_years: tuple[int, ...]
    """In rising order, which is that of the batteries in each design."""
    designs: dict[int, Design]
    """By planned year, the batteries that stand, in that year's network."""

    def wires_in(self, year: int) -> Wires:
        return frozenset(option for option, built in self.built_in.items() if built <= year)

    def runs(self, networks: Networks) -> list[YearRun]:
        """Its planned years in the search's engine."""
        return [networks[self.wires_in(year)].run(year, design) for year, design in self.designs.items()]


def size_in_stages(sketch: Sketch, chosen: Chosen, means: Means) -> Staging:
    """The batteries keep the sites and the years that were chosen, and grow where a whole year needs that."""
    return _Stages(sketch, chosen, means).size()


class _Stages:
    def __init__(self, sketch: Sketch, chosen: Chosen, means: Means) -> None:
        self._sketch = sketch
        self._networks = sketch.networks
        self._chosen = chosen
        self._staged = chosen.proposal.batteries
        self._sizes = [each.battery for each in self._staged]
        is_allocated = bool(self._networks.case.scenario.plan.allocation)
        self._assets = [means.batteries[each.site if is_allocated else 0] for each in self._staged]

    def size(self) -> Staging:
        years = self._sketch.years
        wires = self._chosen.proposal.wires
        designs = {}
        for place in reversed(self._last_of_each_stage()):
            problem = self._problem(place)
            if place == len(years) - 1 or problem.idle_score.violation:
                designs[place] = self._grow(problem, place)
        for place in self._places_to_plan():
            if place not in designs or not self._has_final_sizes(designs[place]):
                designs[place] = self._dispatch(place)
        built_in = {option: years[[option in each for each in wires].index(True)] for option in sorted(wires[-1])}
        battery_years = tuple(years[each.place] for each in self._staged)
        return Staging(built_in, battery_years, {years[place]: designs[place] for place in sorted(designs)})

    def _standing(self, place: int) -> int:
        return sum(each.place <= place for each in self._staged)

    def _last_of_each_stage(self) -> list[int]:
        stages = [(wires, self._standing(place)) for place, wires in enumerate(self._chosen.proposal.wires)]
        return [place for place, stage in enumerate(stages) if stages[place + 1 : place + 2] != [stage]]

    def _places_to_plan(self) -> list[int]:
        count = len(self._sketch.years)
        scenario = self._networks.case.scenario
        if count * len(self._networks.case.timeline) <= _EVERY_YEAR_STEPS or scenario.upgrade:
            return list(range(count))
        lasts = self._last_of_each_stage()
        places = {0, *lasts, *(last + 1 for last in lasts[:-1])}
        for early, late in pairwise(sorted(places)):
            gaps = -(-(late - early) // _LONGEST_GAP)
            places.update(np.linspace(early, late, gaps + 1).round().astype(int).tolist())
        return sorted(places)

    def _problem(self, place: int) -> Problem:
        """One year in its network, where what was set aside is only held no worse."""
        variant = self._networks[self._chosen.proposal.wires[place]]
        year = self._sketch.years[place]
        problem = variant.in_year(year)
        strain, flow, _ = variant.run(year).judged
        checks = strain.checks
        set_aside = np.array([(place, name) in self._chosen.set_aside for name in checks.element_names])
        return replace(problem, limits=Limits.setting_aside(problem.case, strain, flow, set_aside[checks.element]))

    def _best(self, problem: Problem, assets: list[BatteryAsset], place: int) -> Design:
        self._networks.progress(f"Planning year {self._sketch.years[place]}", place / len(self._sketch.years))
        start = problem.idle(assets, [each.site for each in self._staged[: len(assets)]])
        if not assets and not problem.other_assets:
            return start
        result = best_at(problem, assets, start)
        if result.has_design:
            return result.design
        return start.with_batteries(map(_at_rest, start.batteries, self._sizes))

    def _grow(self, problem: Problem, place: int) -> Design:
        """Only for the limits. What more would earn in this one year says nothing of the others."""
        count = self._standing(place)
        costs = problem.case.scenario.costs
        dear = {
            name: cost.model_copy(update={"weight": _DEAR * cost.weight})
            for name, cost in costs.items()
            if isinstance(cost, Capital)
        }
        design = self._best(
            problem.with_costs(costs | dear), list(map(_no_smaller, self._assets[:count], self._sizes)), place
        )
        self._sizes[:count] = design.batteries
        return design

    def _dispatch(self, place: int) -> Design:
        count = self._standing(place)
        held = [asset.at_size_of(size) for asset, size in zip(self._assets[:count], self._sizes, strict=False)]
        design = self._best(self._problem(place), held, place)
        pairs = zip(design.batteries, self._sizes, strict=False)
        return design.with_batteries(replace(battery, kw=size.kw, kwh=size.kwh) for battery, size in pairs)

    def _has_final_sizes(self, design: Design) -> bool:
        pairs = zip(design.batteries, self._sizes, strict=False)
        return all((one.kw, one.kwh, one.kva) == (other.kw, other.kwh, other.kva) for one, other in pairs)


def _no_smaller(asset: BatteryAsset, size: SitedBattery) -> BatteryAsset:
    share = _ROUNDING if asset.units else 1.0

    def from_size(bounds: Bounds, least: float) -> Bounds:
        return float(np.clip(share * least, *bounds)), bounds[1]

    kva = from_size(asset.kva, size.kva) if asset.kva else None
    return replace(asset, kw=from_size(asset.kw, size.kw), kwh=from_size(asset.kwh, size.kwh), kva=kva)


def _at_rest(idle: SitedBattery, size: SitedBattery) -> SitedBattery:
    empty_kwh = np.full(len(idle.p_kw), size.cells.soc_min * size.kwh)
    return replace(idle, kw=size.kw, kwh=size.kwh, kva=size.kva, start_kwh=empty_kwh)
