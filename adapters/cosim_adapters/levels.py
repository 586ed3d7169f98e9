"""A feeder's voltage levels, and which of them is its primary."""

from collections.abc import Iterable

import numpy as np

from cosim_adapters.descent import NOWHERE
from cosim_adapters.errors import InputError
from cosim_adapters.network import Network

SAME_LEVEL = 0.06
"""Levels within this share of each other are one, as 12.47 kV and 13.2 kV are."""
_ROUNDING = 0.01
"""Levels within this share differ only in how the files round them, as 12.47 kV and √3 × 7.2 kV do."""
_LOW_VOLTAGE_KV = 1.0
"""As in IEC 60038."""
_SUBTRANSMISSION_KV = 40.0
"""Above the 35 kV class, which is the highest that distributes."""
_TRUNK_KV = 30.0
"""Below the 33 kV class, lines that lead to a step-down transformer are a feeder's trunk, whatever they serve."""
_SERVED_SHARE = 0.1
"""A level that serves less of the load than this only carries it, perhaps past a station's own supply."""


def levels_kv(network: Network) -> list[float]:
    """The feeder's levels between phases, lowest first."""
    return sorted({round(kv, 3) for kv in set(network.bus_level_kv.values())})


def match_level(network: Network, kv: float) -> list[float]:
    """The feeder's own levels that a user means by `kv`: the nearest, and those within rounding of it."""
    known = sorted(set(network.bus_level_kv.values()))
    nearest = min(known, key=lambda level: abs(level / kv - 1))
    if abs(nearest / kv - 1) > SAME_LEVEL:
        listed = ", ".join(f"{level:g}" for level in levels_kv(network))
        raise InputError(f"the feeder has no level of {kv:g} kV. Give one of these, between phases: {listed}.")
    return [level for level in known if abs(level / nearest - 1) < _ROUNDING]


def buses_at(network: Network, levels: Iterable[float]) -> list[str]:
    """The energised buses at some of the feeder's own levels, less the sources'."""
    wanted = set(levels)
    sources = {source.buses[0] for source in network.grid.sources}
    return [bus for bus, level in network.bus_level_kv.items() if level in wanted and bus not in sources]


def primary_buses(network: Network) -> list[str]:
    """The buses of the levels that distribute the load, less those of windings that feed nothing.

    Such a level serves loads itself, or through transformers to low voltage. They are all those of medium voltage that
    do so, with the trunks that lead to them, or else the first that does. Subtransmission is passed over.
    """
    sources = {source.buses[0] for source in network.grid.sources}
    level_of = network.bus_level_kv
    buses = (network.grid.buses[bus] for bus in network.supply.descent.order.tolist())
    on_the_way = list(dict.fromkeys(level_of[bus] for bus in buses if bus in level_of and bus not in sources))
    if not on_the_way:
        return []
    served = _served_kw(network)

    def alike(level: float) -> list[float]:
        return [other for other in on_the_way if abs(other / level - 1) <= SAME_LEVEL]

    def distributes(level: float) -> bool:
        return sum(served.get(other, 0.0) for other in alike(level)) >= _SERVED_SHARE * sum(served.values())

    medium = [level for level in on_the_way if _LOW_VOLTAGE_KV < level <= _SUBTRANSMISSION_KV]
    high = [level for level in on_the_way if level > _SUBTRANSMISSION_KV]
    low = [level for level in on_the_way if level <= _LOW_VOLTAGE_KV]
    chosen = [level for level in medium if distributes(level)]
    if chosen:
        chosen += _trunk_levels(network, chosen)
    else:
        chosen = ([level for level in high if distributes(level)] or low or on_the_way)[:1]
    at_levels = buses_at(network, [other for level in chosen for other in alike(level)])
    in_use = _buses_in_use(network)
    return [bus for bus in at_levels if bus in in_use] or at_levels


def _trunk_levels(network: Network, levels: list[float]) -> set[float]:
    """The medium-voltage levels below `_TRUNK_KV` that have lines on the way to these levels."""
    grid = network.grid
    descent = network.supply.descent
    level_of = network.bus_level_kv
    on_the_way = _with_those_above(network, buses_at(network, levels))
    fed_by_line = {
        level_of.get(bus, 0.0)
        for bus, via in zip(grid.buses, descent.via, strict=True)
        if bus in on_the_way and via is not None and via.kind == "line" and not via.switch
    }
    return {level for level in fed_by_line if _LOW_VOLTAGE_KV < level < _TRUNK_KV}


def _buses_in_use(network: Network) -> set[str]:
    """Those with a line, a load or a generator at or beyond them. An unloaded tertiary has none."""
    line_ends = [bus for element in network.grid.elements if element.kind == "line" for bus in element.buses]
    return _with_those_above(network, [*line_ends, *(port.bus for port in network.device_ports)])


def _with_those_above(network: Network, buses: Iterable[str]) -> set[str]:
    """These buses, and all on their ways from the source."""
    names = network.grid.buses
    descent = network.supply.descent
    found = set(buses)
    upwards = descent.order[::-1]
    for bus, parent in zip(upwards.tolist(), descent.parent[upwards].tolist(), strict=True):
        if parent != NOWHERE and names[bus] in found:
            found.add(names[parent])
    return found


def _served_kw(network: Network) -> dict[float, float]:
    """By level, its own loads and those of the low-voltage networks just below it."""
    grid = network.grid
    descent = network.supply.descent
    serving = np.zeros(len(grid.buses)).tolist()
    for bus, parent in zip(descent.order.tolist(), descent.parent[descent.order].tolist(), strict=True):
        level = network.bus_level_kv.get(grid.buses[bus], 0.0)
        serving[bus] = level if level > _LOW_VOLTAGE_KV or parent == NOWHERE else serving[parent]
    level_serving = dict(zip(grid.buses, serving, strict=True))
    served: dict[float, float] = {}
    for load in network.loads:
        if load.kw > 0:
            level = level_serving[load.port.bus]
            served[level] = served.get(level, 0.0) + load.kw
    return served


def buses_behind_meter(network: Network) -> list[str]:
    """From the meter outwards."""
    grid = network.grid
    assert grid.meter is not None
    descent = network.supply.descent
    behind = dict.fromkeys(map(grid.bus_index, grid.meter.buses))
    for bus in descent.order.tolist():
        if descent.parent[bus] in behind:
            behind[bus] = None
    return [grid.buses[bus] for bus in behind]
