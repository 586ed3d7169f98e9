"""What `[record]` means on a feeder."""

from typing import NamedTuple

import numpy as np

from cosim.scenario.schema.coupling import RecordSettings
from cosim_adapters.arrays import Ints
from cosim_adapters.errors import InputError
from cosim_adapters.grid import Element
from cosim_adapters.network import Network

MAX_RECORDED_VALUES = 320_000_000
"""As floats, they take 2.6 GB."""


class RecordedParts(NamedTuple):
    """The nodes and the branches to record."""

    nodes: Ints
    branches: list[Element]


def recorded_parts(settings: RecordSettings, network: Network, steps: int) -> RecordedParts:
    """Find them, and refuse more values than memory would hold."""
    grid = network.grid
    buses = network.bus_phases if settings.voltages == "all" else [network.port(bus).bus for bus in settings.voltages]
    nodes = np.array([node for bus in dict.fromkeys(buses) for node in network.bus_phases[bus]], dtype=np.int64)
    lines = (element for element in grid.elements if element.kind == "line")
    branches = list(dict.fromkeys(lines if settings.lines == "all" else map(grid.branch, settings.lines)))
    count = steps * (len(nodes) + 3 * len(branches))
    if count > MAX_RECORDED_VALUES:
        raise InputError(f"{count:,} values are over the limit of {MAX_RECORDED_VALUES:,}. Name fewer buses or lines.")
    return RecordedParts(nodes, branches)
