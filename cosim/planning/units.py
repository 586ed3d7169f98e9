"""Whole units at given sites, by branch and bound over the convex programme (Dakin 1965)."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, floor

import numpy as np

from cosim.assessment.quotes import whole_units
from cosim.planning.drafting import Draft, Drafted, closest, within_limits
from cosim.planning.model.formulation import Model
from cosim.planning.qp.standard import Status
from cosim.search.spec import BatterySpec, Units
from cosim_adapters.arrays import Floats

_ROUNDING = 1e-4
"""Of a unit."""
_DIVE_NODES = 4
"""For each battery, the nodes beyond the budget that may go into finding a first plan."""


def optimise_units(model: Model, cutoff: float, nodes: int, gap: float) -> tuple[Drafted, Model]:
    """The best draft in whole units, and the model with those units held.

    The units of the model's centre are tried first. The search ends after so many `nodes`, or within a `gap` that is
    a share of the saving.
    """
    relaxed = within_limits(model, cutoff=cutoff)
    if relaxed.status is Status.CANNOT_BEAT_CUTOFF:
        return relaxed, model
    tree = _Tree(model, cutoff, gap)
    if relaxed.draft:
        if (known := _units_of_centre(model)) is not None:
            tree.try_units(known)
        tree.search(relaxed, nodes)
    if tree.best:
        return Drafted(Status.FEASIBLE, tree.bound, tree.best[0]), tree.best[1]
    if tree.is_cut_off:
        return Drafted(Status.CANNOT_BEAT_CUTOFF, tree.bound), model
    if (fractional := relaxed.draft or closest(model)[0]) is None:
        return relaxed, model
    held = _held(model, [_rounded_up(spec, counts) for spec, counts in zip(model.specs, fractional.units, strict=True)])
    return Drafted(Status.INFEASIBLE, tree.bound, closest(held)[0]), held


class _Tree:
    """Searched depth first."""

    def __init__(self, model: Model, cutoff: float, gap: float) -> None:
        self._model, self._cutoff, self._gap = model, cutoff, gap
        self.best: tuple[Draft, Model] | None = None
        self.bound = np.inf
        """The least of any leaf."""
        self.is_cut_off = False

    @property
    def _to_beat(self) -> float:
        if self.best is None:
            return self._cutoff
        cost = self.best[0].cost
        return min(self._cutoff, cost - self._gap * abs(self._model.idle_cost - cost))

    def try_units(self, units: Sequence[Floats]) -> None:
        held = _held(self._model, units)
        if (draft := within_limits(held).draft) and (self.best is None or draft.cost < self.best[0].cost):
            self.best = draft, held

    def search(self, root: Drafted, nodes: int) -> None:
        waiting: list[tuple[float, Sequence[BatterySpec]]] = []
        self._branch(root, self._model.specs, waiting)
        solved = 0
        while waiting and solved < nodes + (0 if self.best else _DIVE_NODES * len(self._model.specs)):
            bound, specs = waiting.pop()
            if bound > self._to_beat:
                self._branch(Drafted(Status.CANNOT_BEAT_CUTOFF, bound), specs, waiting)
                continue
            self._branch(within_limits(replace(self._model, specs=specs), cutoff=self._to_beat), specs, waiting)
            solved += 1
        self.bound = min([self.bound, *(bound for bound, _ in waiting)])

    def _branch(
        self, node: Drafted, specs: Sequence[BatterySpec], waiting: list[tuple[float, Sequence[BatterySpec]]]
    ) -> None:
        children = _children(specs, node.draft.units) if node.draft else []
        waiting += [(node.bound, child) for child in children]
        if children:
            return
        self.bound = min(self.bound, node.bound)
        self.is_cut_off |= node.status is Status.CANNOT_BEAT_CUTOFF
        if node.draft:
            self.try_units([counts.round() for counts in node.draft.units])


def _children(specs: Sequence[BatterySpec], units: Sequence[Floats]) -> list[list[BatterySpec]]:
    """Two sets of bounds that part the fractional or mixed `units`, the likelier last. None if they are whole."""

    def with_units(k: int, changed: Sequence[Units]) -> list[BatterySpec]:
        is_changed = [other == k or specs[k].uniform for other in range(len(specs))]
        return [
            replace(spec, units=tuple(changed)) if flag else spec for spec, flag in zip(specs, is_changed, strict=True)
        ]

    for k, counts in enumerate(units):
        if (counts > _ROUNDING).sum() > 1:
            main, ranges = _main_product(specs[k], counts), list(enumerate(specs[k].units))
            without = [old._replace(least=0, most=0) if number == main else old for number, old in ranges]
            alone = [old if number == main else old._replace(least=0, most=0) for number, old in ranges]
            return [with_units(k, without), with_units(k, alone)]
    fractions = np.abs(np.array(units) - np.round(units))
    if fractions.max() <= _ROUNDING:
        return []
    k, product = map(int, np.unravel_index(fractions.argmax(), fractions.shape))
    fewer, more = list(specs[k].units), [old._replace(least=0, most=0) for old in specs[k].units]
    fewer[product] = fewer[product]._replace(most=floor(units[k][product]))
    more[product] = specs[k].units[product]._replace(least=ceil(units[k][product]))
    return [with_units(k, fewer), with_units(k, more)]  # a unit more seldom breaks a limit


def _main_product(spec: BatterySpec, counts: Floats) -> int:
    return int(np.argmax(counts * [units.product.kwh for units in spec.units]))


def _rounded_up(spec: BatterySpec, counts: Floats) -> Floats:
    """Enough of the main product for the kW and the kWh of a mix, as far as the bounds allow."""
    sizes = np.array([(units.product.kw, units.product.kwh) for units in spec.units])
    main, rounded = _main_product(spec, counts), np.zeros(len(counts))
    rounded[main] = min(ceil((counts @ sizes / sizes[main]).max() - _ROUNDING), spec.units[main].most)
    return rounded


def _units_of_centre(model: Model) -> list[Floats] | None:
    """None unless each battery is a whole number of a product that its site allows."""
    centre, found = model.response.centre, []
    for spec, kw, kwh in zip(model.specs, centre.kw[0], centre.kwh[0], strict=True):
        counts = np.array([whole_units(units.product, kw, kwh) for units in spec.units])
        counts[counts > [units.most for units in spec.units]] = 0
        if not counts.any():
            return None
        surcharges = counts * [model.problem.objective.quotes.per_unit[units.product] for units in spec.units]
        found.append(counts * (np.arange(len(counts)) == np.where(counts > 0, surcharges, np.inf).argmin()))
    return found


def _held(model: Model, units: Sequence[Floats]) -> Model:
    specs = []
    for spec, counts in zip(model.specs, units, strict=True):
        held = (Units(old.product, int(count), int(count)) for old, count in zip(spec.units, counts, strict=True))
        specs.append(replace(spec, units=tuple(held)))
    return replace(model, specs=specs)
