"""Where along a feeder, and when, two simulators' voltages part."""

from dataclasses import dataclass

import numpy as np

from cosim.assessment.differences import Series
from cosim_adapters.arrays import Floats
from cosim_adapters.descent import NOWHERE
from cosim_adapters.network import Network

_NOTABLE_SHARE = 0.5
"""Of the largest step in the difference. A wrong element also shifts the voltages above it, but by less."""


@dataclass(frozen=True)
class Trace:
    """The differences in voltage, in pu."""

    by_step_pu: Floats
    """The largest of each step."""
    by_bus_pu: dict[str, float]
    """The largest of each bus, in the worst step."""
    begins_at: str
    """The first element on the way to the worst bus across which the difference grows notably."""
    grows_until: str
    """The bus behind the last such element."""


def trace(compared: Series, reference: Series, network: Network) -> Trace | None:
    """None if `compared` has no voltages of nodes or buses."""
    if not compared.voltages:
        return None
    gaps_pu = np.abs([values - reference.voltage(name) for name, values in compared.voltages.items()])
    by_step_pu = gaps_pu.max(axis=0)
    by_bus_pu: dict[str, float] = {}
    for name, gap_pu in zip(compared.voltages, gaps_pu[:, by_step_pu.argmax()].tolist(), strict=True):
        bus = name if name in network.bus_phases else name.rpartition(".")[0]
        by_bus_pu[bus] = max(by_bus_pu.get(bus, 0.0), gap_pu)
    way = _way_to(network, max(by_bus_pu, key=by_bus_pu.__getitem__))
    is_known = [bus in by_bus_pu for _, bus in way]
    if not all(is_known):  # measurements at some buses leave the element open
        return Trace(by_step_pu, by_bus_pu, "", "")
    growth_pu = np.diff([by_bus_pu[bus] for _, bus in way], prepend=0.0)
    notable = np.flatnonzero(growth_pu >= _NOTABLE_SHARE * growth_pu.max())
    return Trace(by_step_pu, by_bus_pu, begins_at=way[notable[0]][0], grows_until=way[notable[-1]][1])


def _way_to(network: Network, bus: str) -> list[tuple[str, str]]:
    """From the source on, each element and the bus behind it."""
    grid = network.grid
    descent = network.supply.descent
    way = []
    index = grid.bus_index(bus)
    while index != NOWHERE:
        element = descent.via[index] or grid.sources[0]
        way.append((element.name, grid.buses[index]))
        index = int(descent.parent[index])
    return way[::-1]
