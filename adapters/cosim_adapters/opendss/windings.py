"""The rating of each winding of a transformer. OpenDSS rates the first only."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import sqrt
from typing import Any, NamedTuple

from cosim_adapters.grid import GROUND, Element, RatedPhase
from cosim_adapters.opendss.bulk import Batch


class _Nameplate(NamedTuple):
    """Of one winding."""

    kv: float
    kva: float
    is_delta: bool


def with_winding_ratings(dss: Any, elements: Sequence[Element]) -> list[Element]:
    """The elements, with each transformer and autotransformer rated at all of its terminals that can bind."""
    by_name = {element.name: element for element in elements}
    for kind in ("transformer", "autotrans"):
        units = Batch.enabled(dss, kind)
        columns = (units.arrays("kvs"), units.arrays("kvas"), units.texts("conns"), units.numbers("normhkva"))
        for name, kvs, kvas, connections, normal_kva in zip(units.names, *columns, strict=True):
            element = by_name[f"{kind}.{name}"]
            is_delta = [word == "delta" for word in connections.strip("[]").replace(",", " ").split()]
            plates = [_Nameplate(*values) for values in zip(kvs.tolist(), kvas.tolist(), is_delta, strict=True)]
            if kind == "autotrans":  # OpenDSS divides its kVA by the voltage of the series coil, and not the terminal's
                element = replace(element, rated_amps=terminal_amps(normal_kva, plates[0].kv, element.phases))
            further_phases = tuple(_further_phases(element, plates))
            by_name[element.name] = replace(element, further_phases=further_phases) if further_phases else element
    return list(by_name.values())


def terminal_amps(kva: float, kv: float, phases: int) -> float:
    """The current on each phase. As on a nameplate, `kv` is between phases unless there is only one."""
    return kva / kv if phases == 1 else kva / phases / (kv / sqrt(3))


def _further_phases(element: Element, plates: Sequence[_Nameplate]) -> Iterator[RatedPhase]:
    first = plates[0]
    for winding, plate in enumerate(plates[1:], 1):
        if plate.kva > 0 and first.kva > 0 and _can_bind(element, first, plate):
            multiple = (plate.kva / plate.kv) / (first.kva / first.kv)
            for phase in range(element.phases):
                yield RatedPhase(_conductors(element, winding, phase), multiple)


def _can_bind(element: Element, first: _Nameplate, other: _Nameplate) -> bool:
    """Whether a winding can reach its rating while the first is within its own.

    The legs of a centre-tapped service share a bus, and the first winding carries their sum.
    """
    is_smaller = other.kva < first.kva
    can_bypass_first = len(set(element.buses[1:])) > 1
    # The lines to a delta show only 1/√3 of a load on one phase of the wye.
    is_hidden_by_delta = element.phases > 1 and first.is_delta and not other.is_delta
    return is_smaller or can_bypass_first or is_hidden_by_delta


def _conductors(element: Element, winding: int, phase: int) -> tuple[int, ...]:
    conductor = winding * len(element.nodes) // len(element.buses) + phase
    if element.kind == "autotrans" and winding == 1:  # the series coil ends at this terminal too
        return element.phases + phase, conductor
    if element.phases == 1 and element.nodes[conductor] == GROUND:  # the batch engine follows a tap at live ends only
        return (conductor + 1,)
    return (conductor,)
