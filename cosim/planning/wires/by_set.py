"""What whole sets of options do, each measured in its own network.

This asks nothing of how options act together. A tie, say, makes one line useless and another worth building.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from cosim.planning.wires.cuts import BrokenRows, CostCuts, Effects, LimitCuts
from cosim.planning.wires.offer import NO_WIRES, Offer, Wires
from cosim.planning.wires.sketch import Sketch

_NEARBY_SHARE = 0.25
"""Of the work that all sets may take, for those near a choice, since they are tried several times."""


class SetEffects:
    """The programme picks one of some `sets` for each year."""

    def __init__(self, effects: Effects, sets: Sequence[Wires]) -> None:
        self._effects = effects
        sketch = effects.sketch
        self.sets = [wires for wires in sets if sketch.is_usable(wires)]
        self._variants = [sketch.networks[wires] for wires in self.sets]

    def cost_cuts(self) -> CostCuts:
        """One that is exact."""
        sketch = self._effects.sketch
        as_it_is = sketch.running_costs(sketch.networks.as_it_is)
        savings = np.column_stack([as_it_is - sketch.running_costs(variant) for variant in self._variants])
        return CostCuts(np.zeros(len(as_it_is)), np.nan_to_num(savings))

    def limit_cuts(self, rows: BrokenRows) -> LimitCuts:
        """The powers are taken to act as they do in the network that the rows are from."""
        excess_in = self._effects.excess_in(rows)
        at_anchor = excess_in(rows.anchor.variant)
        relief = np.column_stack([at_anchor - excess_in(variant) for variant in self._variants])
        relief = np.minimum(np.nan_to_num(relief, nan=0.0, neginf=0.0), rows.most[:, None])
        return LimitCuts(rows, rows.offset, relief)


def all_sets(sketch: Sketch, with_powers: bool) -> list[Wires] | None:
    """None if they are too many."""
    most = _affordable(sketch, with_powers, share=1.0)
    sets = list(islice(sketch.networks.offer.sets(), most + 1))
    return sets if len(sets) <= most else None


def sets_near(sketch: Sketch, chosen: Sequence[Wires], with_powers: bool) -> list[Wires]:
    """The `chosen` sets, each of them less one option, and then as many rings of further ones as can be afforded."""
    offer = sketch.networks.offer
    most = _affordable(sketch, with_powers, _NEARBY_SHARE)
    own = list(dict.fromkeys(chosen))
    near = dict.fromkeys([NO_WIRES, *own, *(fewer for wires in own for fewer in _one_less(offer, wires))])
    for ring in _rings(offer, own):
        wider = near.copy()
        for wires in ring:
            wider[wires] = None
            if len(wider) > most:
                break
        else:
            near = wider
    return list(near)


def _affordable(sketch: Sketch, with_powers: bool, share: float) -> int:
    effort = sketch.effort
    most = int(share * effort.table_work / sketch.networks.work(len(sketch)))
    return min(most, effort.sets_with_powers) if with_powers else most


def _rings(offer: Offer, own: list[Wires]) -> Iterator[Iterator[Wires]]:
    """Any part of the last set, one more option, one for another, two more, and two for one."""
    last = own[-1]
    parts = (frozenset(part) for count in range(len(last)) for part in combinations(sorted(last), count))
    yield (part for part in parts if all(offer.needs[option] <= part for option in part))
    fewer = [each for wires in own for each in _one_less(offer, wires)]
    for starts in (own, fewer):
        yield (more for wires in starts for more in _one_more(offer, wires))
    for starts in (own, fewer):
        yield (most for wires in starts for more in _one_more(offer, wires) for most in _one_more(offer, more))


def _one_less(offer: Offer, wires: Wires) -> list[Wires]:
    return [offer.without(wires, option) for option in sorted(wires)]


def _one_more(offer: Offer, wires: Wires) -> list[Wires]:
    return [offer.ready_for(wires, option) | {option} for option in range(len(offer)) if option not in wires]
