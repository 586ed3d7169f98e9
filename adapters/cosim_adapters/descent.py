"""The way down from the sources to each bus, and the zones that transformers divide it into."""

from dataclasses import dataclass

import numpy as np

from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.grid import Element, Grid

NOWHERE = -1
_TRANSFORMERS = ("transformer.", "autotrans.")
_OPEN_BELOW_SIEMENS = 1e-9
"""OpenDSS leaves an open conductor a trace of admittance, which is less than this."""


@dataclass(frozen=True, eq=False)
class Descent:
    """A tree with the fewest elements between each bus and a source. Arrays are by the grid's bus index."""

    order: Ints
    """The buses that a source reaches, each after its parent."""
    parent: Ints
    """`NOWHERE` at a source, and where none reaches."""
    via: list[Element | None]
    """The element that leads from the parent."""
    head: Ints
    """The first bus of its zone: at a source, or just below a transformer."""
    depth: Ints
    """The number of transformers on the way."""
    impedance: Floats
    """Along the way, roughly: in pu of a bus's no-load voltage per VA on one phase."""


def descend(grid: Grid) -> Descent:
    """Walk the grid from its sources, breadth first."""
    count = len(grid.buses)
    index = {bus: number for number, bus in enumerate(grid.buses)}
    neighbours: list[list[tuple[int, Element]]] = [[] for _ in grid.buses]
    for element in grid.elements:
        if element.shunt or not (element.closed or _conducts(element)):
            continue
        first = index[element.buses[0]]
        for other in element.buses[1:]:
            neighbours[first].append((index[other], element))
            neighbours[index[other]].append((first, element))

    volts = np.ones(count)
    np.maximum.at(volts, grid.node_bus, np.abs(grid.no_load_volts))
    squared_volts = (volts**2).tolist()
    parent = [NOWHERE] * count
    head = [NOWHERE] * count
    depth = [0] * count
    via: list[Element | None] = [None] * count
    impedance = [0.0] * count
    order = list(dict.fromkeys(index[source.buses[0]] for source in grid.sources))
    for bus in order:
        head[bus] = bus
    for above in order:  # it grows as it is walked
        for bus, element in neighbours[above]:
            if head[bus] != NOWHERE:
                continue
            order.append(bus)
            parent[bus] = above
            via[bus] = element
            if element.name.startswith(_TRANSFORMERS):
                head[bus] = bus
                depth[bus] = depth[above] + 1
            else:
                head[bus] = head[above]
                depth[bus] = depth[above]
            impedance[bus] = impedance[above] + series_ohms(element) / squared_volts[index[element.buses[0]]]
    return Descent(
        order=np.array(order),
        parent=np.array(parent),
        via=via,
        head=np.array(head),
        depth=np.array(depth),
        impedance=np.array(impedance),
    )


def series_ohms(element: Element) -> float:
    """About the impedance of an element's first phase, as seen from its first terminal."""
    siemens = abs(element.yprim[0, 0])
    return 1 / siemens if siemens > _OPEN_BELOW_SIEMENS else 0.0


def _conducts(element: Element) -> bool:
    """Whether some phase of an element that is not all closed still joins its terminals."""
    conductors = len(element.nodes) // len(element.buses)
    return bool(element.yprim[:conductors, conductors:].any())
