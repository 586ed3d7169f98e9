"""A radial feeder as a tree of buses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cosim_adapters.arrays import Ints
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.network import Network

_GRID = ""
"""The name of the root, above all the sources. No bus has it."""


@dataclass(frozen=True, eq=False)
class Tree:
    """Buses in depth-first order, so that everything below position i lies in i to `end[i]`. Position 0 is the grid."""

    position: dict[str, int]
    parent: Ints
    end: Ints
    feeds: dict[str, int]
    """For each closed series element, the position of the bus below it."""

    def below(self, top: int, position: int) -> bool:
        """Whether `position` is `top`, or is fed through it."""
        return bool(top <= position < self.end[top])


def _conductors(element: Element) -> Iterator[tuple[int, int]]:
    """The pairs of nodes that an element joins, phase by phase."""
    first, *others = element.nodes.reshape(len(element.buses), -1).tolist()
    for other in others:
        ends = ([node for node in terminal if node != GROUND][: element.phases] for terminal in (first, other))
        yield from zip(*ends, strict=False)


def series_elements(network: Network) -> list[Element]:
    """The closed elements that join energised buses."""
    return [
        element
        for element in network.grid.elements
        if element.closed and not element.shunt and all(bus in network.bus_phases for bus in element.buses)
    ]


def _check_radial(network: Network, elements: list[Element]) -> None:
    """Loops are sought phase by phase, since one-phase regulators join the same two buses without making one."""
    phase_nodes = set(network.phase_nodes.tolist())
    joined = DisjointSet(phase_nodes)
    for source in network.grid.sources[1:]:  # the grid joins all the sources
        for a, b in zip(network.grid.sources[0].nodes.tolist(), source.nodes.tolist(), strict=False):
            if {a, b} <= phase_nodes:
                joined.merge(a, b)
    for element in elements:
        for a, b in dict.fromkeys(_conductors(element)):
            if not {a, b} <= phase_nodes:
                continue
            if joined.connected(a, b):
                raise InputError(
                    f"the feeder is meshed: {element.name} closes a loop, and the reliability model needs a radial "
                    "feeder. Open a line in that loop and list it in reliability.ties, or remove [reliability]."
                )
            joined.merge(a, b)


def build_tree(network: Network) -> Tree:
    """The tree of the energised buses. InputError if the feeder is meshed."""
    elements = series_elements(network)
    _check_radial(network, elements)
    neighbours: dict[str, list[str]] = {_GRID: [source.buses[0] for source in network.grid.sources]}
    for element in elements:
        for bus in element.buses[1:]:
            neighbours.setdefault(element.buses[0], []).append(bus)
            neighbours.setdefault(bus, []).append(element.buses[0])

    position: dict[str, int] = {}
    parents: list[int] = []
    waiting = [(_GRID, 0)]
    seen = {_GRID}
    while waiting:
        bus, above = waiting.pop()
        position[bus] = len(parents)
        parents.append(above)
        new = [other for other in dict.fromkeys(neighbours.get(bus, ())) if other not in seen]
        seen.update(new)
        waiting += [(other, position[bus]) for other in new]
    end = np.arange(1, len(parents) + 1)
    for child in range(len(parents) - 1, 0, -1):
        end[parents[child]] = max(end[parents[child]], end[child])
    feeds = {
        element.name: max(position[bus] for bus in element.buses)
        for element in elements
        if element.buses[0] in position
    }
    return Tree(position=position, parent=np.array(parents), end=end, feeds=feeds)
