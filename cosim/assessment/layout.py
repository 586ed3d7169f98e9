"""Where a feeder's buses lie, and which phase each node is on."""

from functools import lru_cache

import numpy as np

from cosim_adapters.grid import Element
from cosim_adapters.levels import primary_buses
from cosim_adapters.network import Network


class Layout:
    """A shortest tree over the energised buses, from the sources. Each dictionary is by bus, parents first."""

    def __init__(self, network: Network) -> None:
        grid = network.grid
        lines = [e for e in grid.elements if e.kind == "line" and not e.switch]
        self.in_km = any(e.length_km for e in lines) and sum(e.length_km is None for e in lines) <= 0.1 * len(lines)
        """Whether distances are lengths. Else they count lines."""
        neighbours: dict[str, list[tuple[str, Element]]] = {bus: [] for bus in grid.buses}
        for element in grid.elements:
            for bus in element.buses[1:] if element.closed else ():
                neighbours[element.buses[0]].append((bus, element))
                neighbours[bus].append((element.buses[0], element))
        self.parent = {source.buses[0]: source.buses[0] for source in grid.sources}
        self.distance = dict.fromkeys(self.parent, 0.0)
        served_by: dict[str, int] = {}  # both legs of a centre-tapped service are on its primary's phase
        waiting = list(self.parent)
        for parent in waiting:
            for bus, element in neighbours[parent]:
                if bus in self.parent or bus not in network.bus_phases:
                    continue
                waiting.append(bus)
                self.parent[bus] = parent
                length = (element.length_km or 0.0) if self.in_km else float(element.kind == "line")
                self.distance[bus] = self.distance[parent] + length
                if parent in served_by:
                    served_by[bus] = served_by[parent]
                elif element.phases == 1 and len(element.buses) == 3:
                    served_by[bus] = int(grid.node_number[element.nodes[0]])
        own_numbers = zip(grid.node_bus[network.phase_nodes].tolist(), network.supply.numbers.tolist(), strict=True)
        numbers = [served_by.get(grid.buses[bus], number) for bus, number in own_numbers]
        self.phase = (np.array(numbers) - 1) % 3
        """0, 1 or 2 for each of `Network.phase_nodes`."""
        known = {bus: grid.coordinates[bus] for bus in self.parent if bus in grid.coordinates}
        self.mapped = len(set(known.values())) > max(len(primary_buses(network)) / 2, 1)
        """Whether positions are the feeder's own coordinates."""
        self.position = self._filled(known) if self.mapped else self._tree()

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
        rows, reach = dict.fromkeys(self.parent, 1), dict.fromkeys(self.parent, 0)
        children: dict[str, list[str]] = {bus: [] for bus in self.parent}
        for bus, parent in reversed(self.parent.items()):
            rows[bus] = sum(rows[child] for child in children[bus]) or 1
            if parent != bus:
                children[parent].append(bus)
                reach[parent] = max(reach[parent], reach[bus] + 1)
        position, top = {}, 0.0
        for bus, parent in self.parent.items():
            if parent == bus:
                position[bus], top = (0.0, top), top - rows[bus]
            x, y = position[bus]
            for child in sorted(children[bus], key=lambda child: -reach[child]):
                position[child], y = (x + 1, y), y - rows[child]
        return position


layout_of = lru_cache(4)(Layout)
