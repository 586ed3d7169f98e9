"""What the power flows of some networks say of all the others.

A cut is taken at one set of options A, and at one schedule. For another set S, it counts each option that is added
with the most that it has been seen to give, and each that is removed with what A itself loses without it:

    f(S) ≥ f(A) − Σ gain(j) for j in S but not in A + Σ loss(j) for j in A but not in S

That holds wherever options give no more together than apart (Nemhauser and Wolsey 1981), as is usual for voltage
drops, currents and losses. `by_set` serves where it does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.planning.wires.networks import Variant
from cosim.planning.wires.offer import NO_WIRES, Wires
from cosim.planning.wires.readings import Name, Readings
from cosim.planning.wires.sketch import Sketch
from cosim_adapters.arrays import Bools, Floats, Ints


class BrokenRows(NamedTuple):
    """In one network, an element's excess at a step is `offset` + `slope`·powers."""

    anchor: Readings
    steps: Ints
    elements: Ints
    offset: Floats
    slope: Floats
    """[row, axis]."""
    most: Floats
    """The relief with which a row holds under any powers."""

    @property
    def names(self) -> list[Name]:
        return [self.anchor.names[element] for element in self.elements.tolist()]

    @property
    def size(self) -> Floats:
        """See `Readings.size`."""
        return self.anchor.size[self.elements]


class LimitCuts(NamedTuple):
    """`offset` + `rows.slope`·powers − `relief`·built ≤ 0, where `built` has 1 for each option or set that stands."""

    rows: BrokenRows
    offset: Floats
    relief: Floats
    """[row, option or set]."""

    def at(self, kept: Bools) -> "LimitCuts":
        """Some of them."""
        anchor, *by_row = self.rows
        rows = BrokenRows(anchor, *(values[kept] for values in by_row))  # type: ignore[arg-type]
        return LimitCuts(rows, self.offset[kept], self.relief[kept])


class CostCuts(NamedTuple):
    """In each year, the running cost is at least `offset` − `saving`·built above that of the feeder as it is."""

    offset: Floats
    saving: Floats
    """[year, option or set]."""


class Effects:
    """What each option does to the limits and to the running cost."""

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch
        self._networks = networks = sketch.networks
        self._readings: dict[Wires, Readings] = {}
        work = len(networks.offer) * networks.case.network.grid.size
        self._tries_neighbours = work <= sketch.effort.neighbour_work

    def readings(self, variant: Variant) -> Readings:
        """Those of one network."""
        if variant.wires not in self._readings:
            as_it_is = self.readings(self._networks.as_it_is) if variant.wires else None
            self._readings[variant.wires] = Readings(self.sketch, variant, as_it_is)
        return self._readings[variant.wires]

    def cost_cuts(self, anchor: Variant) -> CostCuts:
        """Around one network."""
        costs = self.sketch.running_costs
        savings = self._by_option(anchor, costs, beside_anchor=self._tries_neighbours)
        savings = np.nan_to_num(savings)
        at_anchor = costs(anchor) - costs(self._networks.as_it_is)
        return CostCuts(at_anchor + savings[:, sorted(anchor.wires)].sum(axis=1), savings)

    def excess_in(self, rows: BrokenRows) -> Callable[[Variant], Floats]:
        """What gives the excess of some rows in any network, without powers. It is −∞ for an element that is gone."""
        distinct, places = np.unique(rows.steps, return_inverse=True)
        names = rows.names

        def excess(variant: Variant) -> Floats:
            readings = self.readings(variant)
            elements = np.array([readings.place_of.get(name, -1) for name in names])
            own = readings.at_rest(distinct)[places, elements] * readings.size[elements] / rows.size
            return np.where(elements >= 0, own, -np.inf)

        return excess

    def limit_cuts(self, rows: BrokenRows) -> LimitCuts:
        """With how much each option lowers the excess, around the rows' network."""
        anchor = rows.anchor.variant
        known = self.readings(self._networks.as_it_is).place_of
        has_new_elements = any(name not in known for name in rows.names)
        with np.errstate(invalid="ignore"):  # where neither network has the element
            relief = self._by_option(anchor, self.excess_in(rows), self._tries_neighbours or has_new_elements)
        is_added = ~np.isin(np.arange(relief.shape[1]), list(anchor.wires))
        relief = np.nan_to_num(relief, nan=0.0, posinf=np.inf, neginf=-np.inf)
        # What an option harms is learnt in the networks that have it.
        relief[:, is_added] = np.maximum(relief[:, is_added], 0)
        largest = rows.most + np.where(np.isfinite(relief), np.abs(relief), 0.0).sum(axis=1)
        relief = np.clip(relief, -largest[:, None], largest[:, None])
        return LimitCuts(rows, rows.offset + relief[:, sorted(anchor.wires)].sum(axis=1), relief)

    def _by_option(self, anchor: Variant, figure: Callable[[Variant], Floats], beside_anchor: bool) -> Floats:
        """[..., option]: by how much each lowers a figure. NaN where that is not known."""
        offer = self._networks.offer
        known: dict[Wires, Floats] = {anchor.wires: figure(anchor)}

        def value(wires: Wires) -> Floats:
            if wires not in known:
                variant = self._networks.get(wires)
                known[wires] = figure(variant) if variant else np.full_like(known[anchor.wires], np.nan)
            return known[wires]

        def gain(option: int, beside: Wires) -> Floats:
            ready = offer.ready_for(beside, option)
            return value(ready) - value(ready | {option})

        gains = np.zeros((*known[anchor.wires].shape, len(offer)))
        for option in range(len(offer)):
            if option in anchor.wires:
                gains[..., option] = gain(option, anchor.wires)
            elif beside_anchor:
                gains[..., option] = np.fmax(gain(option, NO_WIRES), gain(option, anchor.wires))
            else:
                gains[..., option] = gain(option, NO_WIRES)
        return gains
