"""A radial feeder as a tree of buses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cosim_adapters.arrays import Ints
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.network import Network


@dataclass(frozen=True, eq=False)
class Tree:
    """Buses in depth-first order, so that everything below position i lies in i to `end[i]`. Position 0 is the grid."""

    position: dict[str, int]
    parent: Ints
    end: Ints
    feeds: dict[str, int]
    """For each closed series element, the position of the bus below it."""

    def below(self, top: int, position: int) -> bool:
        return bool(top <= position < self.end[top])


def _conductors(element: Element) -> Iterator[tuple[int, int]]:
    """The pairs of nodes that an element joins, phase by phase."""
    first, *others = element.nodes.reshape(len(element.buses), -1).tolist()
    for other in others:
        ends = ([node for node in terminal if node != GROUND][: element.phases] for terminal in (first, other))
        yield from zip(*ends, strict=False)


def series_elements(network: Network) -> list[Element]:
    live = network.bus_phases
    return [e for e in network.grid.elements if e.closed and not e.shunt and all(bus in live for bus in e.buses)]


def build_tree(network: Network) -> Tree:
    """Loops are sought phase by phase, since one-phase regulators join the same two buses without making one."""
    elements, phase_nodes = series_elements(network), set(network.phase_nodes.tolist())
    joined = DisjointSet(phase_nodes)
    for source in network.grid.sources[1:]:
        for a, b in zip(network.grid.sources[0].nodes.tolist(), source.nodes.tolist(), strict=False):
            if {a, b} <= phase_nodes:
                joined.merge(a, b)
    neighbours: dict[str, list[str]] = {"": [source.buses[0] for source in network.grid.sources]}
    for element in elements:
        if not all([joined.merge(a, b) for a, b in dict.fromkeys(_conductors(element)) if {a, b} <= phase_nodes]):  # noqa: C419
            raise InputError(
                f"the feeder is meshed: {element.name} closes a loop, and the reliability model needs a radial feeder. "
                "Open a line in that loop and list it in reliability.ties, or remove [reliability]."
            )
        for bus in element.buses[1:]:
            neighbours.setdefault(element.buses[0], []).append(bus)
            neighbours.setdefault(bus, []).append(element.buses[0])

    position: dict[str, int] = {}
    parents: list[int] = []
    waiting, seen = [("", 0)], {""}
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
    feeds = {e.name: max(position[bus] for bus in e.buses) for e in elements if e.buses[0] in position}
    return Tree(position, np.array(parents), end, feeds)
