"""Emergency and seasonal ratings, which OpenDSS keeps apart from an element's normal rating."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from cosim_adapters.grid import Element, OtherRating
from cosim_adapters.opendss.bulk import Batch
from cosim_adapters.opendss.ratings import DEFAULT_EMERGENCY_AMPS, DEFAULT_LINE_AMPS
from cosim_adapters.opendss.windings import terminal_amps

_DEFAULT_SEASONAL_KVA = ([1100.0], [600.0])
"""Of a transformer, and of a transformer code."""
_ROUNDING = 0.01
"""A rating within this share of the normal one is the same."""


def with_other_ratings(dss: Any, elements: Sequence[Element]) -> tuple[list[Element], tuple[OtherRating, ...]]:
    """An element without a stated normal rating takes the lowest of its other ones.

    Returns the elements, and the ratings that the user must be told of.
    """
    lowest: dict[str, float] = {}
    for name, amps in (*_of_lines(dss), *_of_transformers(dss), *_of_reactors(dss)):
        if amps > 0:
            lowest[name] = min(amps, lowest.get(name, amps))
    rated = []
    others = []
    for element in elements:
        if element.name not in lowest or element.shunt:
            rated.append(element)
            continue
        amps = lowest[element.name]
        is_used = not element.rating_stated
        rated.append(replace(element, rated_amps=amps, rating_stated=True) if is_used else element)
        if is_used or amps < (1 - _ROUNDING) * element.rated_amps:
            others.append(OtherRating(element.name, amps, is_used))
    return rated, (*others, *_of_conductors(dss))


def _of_lines(dss: Any) -> Iterator[tuple[str, float]]:
    lines = Batch.enabled(dss, "line")
    for name, emergency, seasonal in zip(lines.names, lines.numbers("emergamps"), lines.arrays("ratings"), strict=True):
        if emergency != DEFAULT_EMERGENCY_AMPS:
            yield f"line.{name}", emergency
        if seasonal.tolist() != [DEFAULT_LINE_AMPS]:
            yield from ((f"line.{name}", amps) for amps in seasonal.tolist())


def _of_transformers(dss: Any) -> Iterator[tuple[str, float]]:
    for kind in ("transformer", "autotrans"):
        units = Batch.enabled(dss, kind)
        stated_kva: list[list[float]] = [[] for _ in units.names]
        for index, (kva, turn) in enumerate(zip(units.numbers("emerghkva"), units.turns("emerghkva"), strict=True)):
            stated_kva[index] += [kva] if turn else []
        for index, seasonal in enumerate(units.arrays("ratings") if kind == "transformer" else []):
            stated_kva[index] += [] if seasonal.tolist() in _DEFAULT_SEASONAL_KVA else seasonal.tolist()
        columns = (units.names, stated_kva, units.arrays("kvs"), units.integers("phases"))
        for name, kvas, kvs, phases in zip(*columns, strict=True):
            yield from ((f"{kind}.{name}", terminal_amps(kva, float(kvs[0]), phases)) for kva in kvas)


def _of_reactors(dss: Any) -> Iterator[tuple[str, float]]:
    units = Batch.enabled(dss, "reactor")
    for name, amps, turn in zip(units.names, units.numbers("emergamps"), units.turns("emergamps"), strict=True):
        if turn:
            yield f"reactor.{name}", amps


def _of_conductors(dss: Any) -> Iterator[OtherRating]:
    """Wires and cables with only seasonal ratings, which OpenDSS does not hand on to their lines."""
    for kind in ("wiredata", "cndata", "tsdata"):
        wires = Batch(dss, kind)
        for name, normal, seasonal in zip(wires.names, wires.numbers("normamps"), wires.arrays("ratings"), strict=True):
            if normal <= 0 and len(seasonal) and seasonal.min() > 0:
                yield OtherRating(f"{kind}.{name}", float(seasonal.min()), is_used=False)
