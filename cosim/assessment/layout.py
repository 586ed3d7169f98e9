"""Where a feeder's buses lie, and which phase each node is on."""

from functools import lru_cache

import numpy as np

from cosim_adapters.grid import Element
from cosim_adapters.levels import primary_buses
from cosim_adapters.network import Network

_MOST_WITHOUT_LENGTH = 0.1
"""Of the lines. If more have no length, distances count lines."""


class Layout:
    """A shortest tree over the energised buses, from the sources. Each dictionary is by bus, parents first."""

    def __init__(self, network: Network) -> None:
        grid = network.grid
        lines = [element for element in grid.elements if element.kind == "line" and not element.switch]
        without_length = sum(line.length_km is None for line in lines)
        self.in_km = any(line.length_km for line in lines) and without_length <= _MOST_WITHOUT_LENGTH * len(lines)
        """Whether distances are lengths. Else they count lines."""
        self.parent = {source.buses[0]: source.buses[0] for source in grid.sources}
        self.distance = dict.fromkeys(self.parent, 0.0)
        served_by = self._grow(network)
        own_numbers = zip(grid.node_bus[network.phase_nodes].tolist(), network.supply.numbers.tolist(), strict=True)
        numbers = [served_by.get(grid.buses[bus], number) for bus, number in own_numbers]
        self.phase = (np.array(numbers) - 1) % 3
        """0, 1 or 2 for each of `Network.phase_nodes`."""
        known = {bus: grid.coordinates[bus] for bus in self.parent if bus in grid.coordinates}
        self.mapped = len(set(known.values())) > max(len(primary_buses(network)) / 2, 1)
        """Whether positions are the feeder's own coordinates."""
        self.position = self._filled(known) if self.mapped else self._tree()

    def _grow(self, network: Network) -> dict[str, int]:
        """Fill in `parent` and `distance`, breadth first.

        Returns the primary's node number for each bus of a centre-tapped service, since both legs are on that phase.
        """
        grid = network.grid
        neighbours: dict[str, list[tuple[str, Element]]] = {bus: [] for bus in grid.buses}
        for element in grid.elements:
            if element.closed:
                for bus in element.buses[1:]:
                    neighbours[element.buses[0]].append((bus, element))
                    neighbours[bus].append((element.buses[0], element))
        served_by: dict[str, int] = {}
        waiting = list(self.parent)
        for parent in waiting:
            for bus, element in neighbours[parent]:
                if bus in self.parent or bus not in network.bus_phases:
                    continue
                waiting.append(bus)
                self.parent[bus] = parent
                self.distance[bus] = self.distance[parent] + self._length(element)
                if parent in served_by:
                    served_by[bus] = served_by[parent]
                elif element.phases == 1 and len(element.buses) == 3:
                    served_by[bus] = int(grid.node_number[element.nodes[0]])
        return served_by

    def _length(self, element: Element) -> float:
        if self.in_km:
            return element.length_km or 0.0
        return 1.0 if element.kind == "line" else 0.0

    def _filled(self, known: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        """A bus without coordinates lies at its neighbour."""
        for bus in reversed(self.parent):
            if bus in known:
                known.setdefault(self.parent[bus], known[bus])
        for bus, parent in self.parent.items():
            known.setdefault(bus, known.get(parent) or next(iter(known.values())))
        return known

    def _tree(self) -> dict[str, tuple[float, float]]:
        """The longest branch runs straight on, and each other takes rows of its own below it."""
        rows = dict.fromkeys(self.parent, 1)
        reach = dict.fromkeys(self.parent, 0)
        children: dict[str, list[str]] = {bus: [] for bus in self.parent}
        for bus, parent in reversed(self.parent.items()):
            rows[bus] = sum(rows[child] for child in children[bus]) or 1
            if parent != bus:
                children[parent].append(bus)
                reach[parent] = max(reach[parent], reach[bus] + 1)
        position = {}
        top = 0.0
        for bus, parent in self.parent.items():
            if parent == bus:
                position[bus] = (0.0, top)
                top = top - rows[bus]
            x, y = position[bus]
            for child in sorted(children[bus], key=lambda child: -reach[child]):
                position[child] = (x + 1, y)
                y = y - rows[child]
        return position


layout_of = lru_cache(4)(Layout)
