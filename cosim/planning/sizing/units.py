"""Whole units at given sites, by branch and bound over the convex programme (Dakin 1965)."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from cosim.assessment.money.quotes import whole_units
from cosim.planning.effort import Effort
from cosim.planning.model.local_model import LocalModel
from cosim.planning.qp.standard import Status
from cosim.planning.sizing.drafting import Draft, Drafted, closest, within_limits
from cosim.problem.assets.battery import BatteryAsset, Units
from cosim_adapters.arrays import Floats

_ROUNDING = 1e-4
"""Of a unit."""


class _Node(NamedTuple):
    """Bounds on each battery's units that are still to be solved, with their parent's bound on the cost."""

    bound: float
    assets: Sequence[BatteryAsset]


class _Incumbent(NamedTuple):
    """The best draft in whole units so far, and the model with those units held."""

    draft: Draft
    model: LocalModel


def optimise_units(model: LocalModel, cutoff: float, nodes: int) -> tuple[Drafted, LocalModel]:
    """The best draft in whole units, and the model with those units held.

    Args:
        model: The units of its centre are tried first.
        cutoff: No draft is given if none costs less.
        nodes: Of the tree, after which the search ends. It also ends within the effort's gap.
    """
    relaxed = within_limits(model, cutoff=cutoff)
    if relaxed.status is Status.CANNOT_BEAT_CUTOFF:
        return relaxed, model
    tree = _Tree(model, cutoff)
    if relaxed.draft:
        known = _units_of_centre(model)
        if known is not None:
            tree.try_units(known)
        tree.search(relaxed, nodes)
    if tree.best:
        return Drafted(Status.FEASIBLE, tree.bound, tree.best.draft), tree.best.model
    if tree.is_cut_off:
        return Drafted(Status.CANNOT_BEAT_CUTOFF, tree.bound), model
    fractional = relaxed.draft or closest(model).draft
    if fractional is None:
        return relaxed, model
    held = _held(model, [_rounded_up(*pair) for pair in zip(model.batteries, fractional.units, strict=True)])
    return Drafted(Status.INFEASIBLE, tree.bound, closest(held).draft), held


class _Tree:
    """Searched depth first."""

    def __init__(self, model: LocalModel, cutoff: float) -> None:
        self._model = model
        self._cutoff = cutoff
        self._effort = Effort.of(model.problem)
        self._waiting: list[_Node] = []
        self.best: _Incumbent | None = None
        self.bound = np.inf
        """The least of any leaf."""
        self.is_cut_off = False

    @property
    def _to_beat(self) -> float:
        if self.best is None:
            return self._cutoff
        cost = self.best.draft.cost
        return min(self._cutoff, cost - self._effort.gap * abs(self._model.idle_cost - cost))

    def try_units(self, units: Sequence[Floats]) -> None:
        held = _held(self._model, units)
        draft = within_limits(held).draft
        if draft and (self.best is None or draft.cost < self.best.draft.cost):
            self.best = _Incumbent(draft, held)

    def search(self, root: Drafted, nodes: int) -> None:
        self._branch(root, self._model.batteries)
        nodes_for_a_first = nodes + self._effort.dive_nodes * len(self._model.batteries)
        solved = 0
        while self._waiting and solved < (nodes if self.best else nodes_for_a_first):
            bound, assets = self._waiting.pop()
            if bound > self._to_beat:
                self._branch(Drafted(Status.CANNOT_BEAT_CUTOFF, bound), assets)
                continue
            self._branch(within_limits(replace(self._model, batteries=assets), cutoff=self._to_beat), assets)
            solved += 1
        self.bound = min([self.bound, *(node.bound for node in self._waiting)])

    def _branch(self, solved: Drafted, assets: Sequence[BatteryAsset]) -> None:
        children = _children(assets, solved.draft.units) if solved.draft else []
        if children:
            self._waiting += [_Node(solved.bound, child) for child in children]
            return
        self.bound = min(self.bound, solved.bound)
        self.is_cut_off |= solved.status is Status.CANNOT_BEAT_CUTOFF
        if solved.draft:
            self.try_units([counts.round() for counts in solved.draft.units])


def _children(assets: Sequence[BatteryAsset], units: Sequence[Floats]) -> list[list[BatteryAsset]]:
    """Two sets of bounds that part the fractional or mixed `units`, the likelier last. None if they are whole."""
    for battery, counts in enumerate(units):
        if (counts > _ROUNDING).sum() > 1:
            main = _main_product(assets[battery], counts)
            without = list(assets[battery].units)
            alone = _none_of(without)
            alone[main], without[main] = without[main], alone[main]
            return [_with_units(assets, battery, without), _with_units(assets, battery, alone)]
    fractions = np.abs(np.array(units) - np.round(units))
    if fractions.max() <= _ROUNDING:
        return []
    battery, product = map(int, np.unravel_index(fractions.argmax(), fractions.shape))
    count = units[battery][product]
    fewer = list(assets[battery].units)
    more = _none_of(fewer)
    more[product] = fewer[product]._replace(least=ceil(count))
    fewer[product] = fewer[product]._replace(most=floor(count))
    return [_with_units(assets, battery, fewer), _with_units(assets, battery, more)]  # more seldom breaks a limit


def _none_of(offered: Sequence[Units]) -> list[Units]:
    return [units._replace(least=0, most=0) for units in offered]


def _with_units(assets: Sequence[BatteryAsset], battery: int, units: Sequence[Units]) -> list[BatteryAsset]:
    """Other bounds for one battery, or for all if they are of one size."""
    return [
        replace(asset, units=tuple(units)) if number == battery or assets[battery].uniform else asset
        for number, asset in enumerate(assets)
    ]


def _main_product(asset: BatteryAsset, counts: Floats) -> int:
    return int(np.argmax(counts * [product.kwh for product in asset.products]))


def _rounded_up(asset: BatteryAsset, counts: Floats) -> Floats:
    """Enough of the main product for the kW and the kWh of a mix, as far as the bounds allow."""
    sizes = np.array([(product.kw, product.kwh) for product in asset.products])
    main = _main_product(asset, counts)
    needed = ceil((counts @ sizes / sizes[main]).max() - _ROUNDING)
    rounded = np.zeros(len(counts))
    rounded[main] = min(needed, asset.units[main].most)
    return rounded


def _units_of_centre(model: LocalModel) -> list[Floats] | None:
    """None unless each battery is a whole number of a product that its site allows."""
    surcharges = model.problem.objective.quotes.per_unit
    found = []
    for asset, battery in zip(model.batteries, model.response.centre.batteries, strict=True):
        counts = np.array([whole_units(product, battery.kw, battery.kwh) for product in asset.products])
        counts[counts > [units.most for units in asset.units]] = 0
        if not counts.any():
            return None
        prices = np.where(counts > 0, counts * [surcharges[product] for product in asset.products], np.inf)
        found.append(np.where(np.arange(len(counts)) == prices.argmin(), counts, 0.0))
    return found


def _held(model: LocalModel, units: Sequence[Floats]) -> LocalModel:
    assets = []
    for asset, counts in zip(model.batteries, units, strict=True):
        held = (Units(product, int(count), int(count)) for product, count in zip(asset.products, counts, strict=True))
        assets.append(replace(asset, units=tuple(held)))
    return replace(model, batteries=assets)
