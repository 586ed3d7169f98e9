"""PV curtailment as an asset: one power for each group of plants, which share it pro rata."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim.problem.assets.asset import OpenPower, PowerKind
from cosim.scenario.case import Case
from cosim.scenario.costs.plants import PlantCost
from cosim.scenario.schema.batteries import PlannedPv
from cosim.scenario.years import Project, weight_of
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.inverters import Inverters
from cosim_adapters.network import Network

_MOST_GROUPS = 4
"""The power flows that sample a feeder grow with the square of the open powers."""
_TRICKLE_KW = 1e-9
"""Added to what is available, so that the plants have shares at night too."""
_LEAST_RATING_KW = 1e-3
"""Of a group that never shines. The planner's scales must not be 0."""


class OpenSize(NamedTuple):
    """Of a plant that is being sized, as a share of its largest."""

    least: float
    price: float
    """Of the largest, in the objective."""


@dataclass(frozen=True, eq=False)
class CurtailablePv:
    """Plants at a like electrical distance from the source."""

    plants: Ints
    """Among the network's inverters."""
    available_kw: Floats
    """By step, in all."""
    shares: Floats
    """[plant, step]: each one's part in what is curtailed."""
    given_kw: Floats
    """[inverter, step]: the case's own curtailment, of all the network's inverters."""
    size: OpenSize | None = None
    """With this, what is not built counts as curtailed too."""

    def open_powers(self) -> list[OpenPower]:
        """What it withholds."""
        rating_kw = float(self.available_kw.max(initial=_LEAST_RATING_KW))
        return [OpenPower(PowerKind.CURTAILED, rating_kw, rating_kw, ceiling=self.available_kw)]

    def schedule_in(self, design: Design, number: int, kind: PowerKind) -> Floats:
        """See `Asset`."""
        curtailed_kw = self.given_kw if design.curtailed_kw is None else design.curtailed_kw
        return curtailed_kw[self.plants].sum(axis=0)

    def install(self, plans: Plans, number: int, kind: PowerKind, powers: Floats, steps: Any) -> Plans:
        """See `Asset`."""
        curtailed_kw = plans.curtailed_kw
        if curtailed_kw is None:
            curtailed_kw = np.tile(self.given_kw[:, steps], (len(plans), 1, 1))
        curtailed_kw[:, self.plants] = powers[:, None] * self.shares[:, steps]
        return replace(plans, curtailed_kw=curtailed_kw)

    def with_schedule(self, design: Design, total_kw: Floats) -> Design:
        """The design with the group curtailed by so much at each step."""
        curtailed_kw = (self.given_kw if design.curtailed_kw is None else design.curtailed_kw).copy()
        curtailed_kw[self.plants] = total_kw * self.shares
        return replace(design, curtailed_kw=curtailed_kw)


def curtailable_groups(case: Case) -> tuple[CurtailablePv, ...]:
    """The plants that have a price for their curtailment, in a few groups. One that is being sized is by itself."""
    priced = np.flatnonzero(np.isfinite(case.curtailment_prices))
    if not len(priced):
        return ()
    built, unsized = np.split(priced, [len(priced) - len(case.unsized_pv)])
    by_distance = built[np.argsort(_distances(case.network)[built], kind="stable")]
    groups = [
        _group(case, plants)
        for plants in np.array_split(by_distance, np.clip(len(built), 1, _MOST_GROUPS))
        if len(plants)
    ]
    for inverter, plant in zip(unsized.tolist(), case.unsized_pv, strict=True):
        groups.append(replace(_group(case, np.array([inverter])), size=_open_size(case, plant)))
    return tuple(groups)


def _group(case: Case, plants: Ints) -> CurtailablePv:
    available_kw = np.maximum(case.available_pv_kw[plants], 0)
    weights = available_kw + _TRICKLE_KW
    return CurtailablePv(plants, available_kw.sum(axis=0), weights / weights.sum(axis=0), case.curtailed_kw)


def _open_size(case: Case, plant: PlannedPv) -> OpenSize:
    scenario = case.scenario
    costs = [cost for cost in scenario.costs.values() if isinstance(cost, PlantCost)]
    per_kw = sum(weight_of(cost, scenario) * cost.per_kw(plant, Project.of(scenario)) for cost in costs)
    return OpenSize(least=plant.kw[0] / plant.kw[1], price=scenario.objective.years * per_kw * plant.kw[1])


@lru_cache(4)
def _distances(network: Network) -> Floats:
    return np.abs(Inverters(network).sensitivity.diagonal())
