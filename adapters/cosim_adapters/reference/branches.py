"""A feeder's lines and transformers as one branch between each two buses, where they can be joined."""

from collections import defaultdict
from typing import NamedTuple

from scipy.linalg import block_diag

from cosim_adapters.grid import GROUND, Grid
from cosim_adapters.opendss.nameplates import Line, Nameplates, Transformer


class OpenDelta(NamedTuple):
    """Two single-phase regulators between phases, which share one."""

    name: str
    units: list[Transformer]


class WyeBank(NamedTuple):
    """Single-phase transformers from different phases to earth, with the same nominal voltages."""

    name: str
    units: list[Transformer]


Branch = Line | Transformer | OpenDelta | WyeBank


def branches_of(grid: Grid, plates: Nameplates) -> list[Branch]:
    """The jumper on an open delta's common phase is part of it."""
    groups: dict[object, list[Transformer]] = defaultdict(list)
    for unit in plates.transformers:
        groups[_bank_key(grid, unit)].append(unit)
    transformers: list[Branch] = []
    jumpers = []
    for units in groups.values():
        first = units[0]
        is_to_earth = GROUND in first.windings[0].nodes
        if len(units) == 2 and not is_to_earth:
            transformers.append(OpenDelta(first.name, units))
            windings = zip(first.windings, units[1].windings, strict=True)
            jumpers.append({(node,) for one, other in windings for node in set(one.nodes) & set(other.nodes)})
        elif is_to_earth and 1 < len(units) == len({unit.windings[0].nodes for unit in units}):
            transformers.append(WyeBank(first.name, units))
        else:
            transformers += units
    return [*_joined(grid, [line for line in plates.lines if set(line.ends) not in jumpers]), *transformers]


def _bank_key(grid: Grid, unit: Transformer) -> object:
    """Equal for the units of one bank."""
    if unit.phases > 1 or len(unit.windings) > 2:
        return unit.name
    buses = tuple(int(grid.node_bus[max(winding.nodes)]) for winding in unit.windings)
    if all(GROUND not in winding.nodes for winding in unit.windings):
        return buses
    if all(winding.nodes[1] == GROUND for winding in unit.windings):
        return buses, *((winding.volts, winding.tap is None) for winding in unit.windings)
    return unit.name


def _joined(grid: Grid, lines: list[Line]) -> list[Line]:
    """Lines on different phases between the same buses become one."""
    groups: dict[tuple[int, ...], list[Line]] = defaultdict(list)
    for line in lines:
        groups[tuple(int(grid.node_bus[nodes[0]]) for nodes in line.ends)].append(line)
    joined = []
    for group in groups.values():
        starts = tuple(node for line in group for node in line.ends[0])
        ends = tuple(node for line in group for node in line.ends[1])
        if len(group) == 1 or len({*starts, *ends}) < 2 * len(starts):
            joined += group
            continue
        ohms = block_diag(*(line.ohms for line in group))
        farads = block_diag(*(line.farads for line in group))
        joined.append(Line(group[0].name, (starts, ends), ohms, farads))
    return joined


def sides_of(branch: Branch) -> list[list[int]]:
    """The nodes of each side from which it can be fed, less earth and the neutral of three phases."""
    if isinstance(branch, Line):
        return [list(nodes) for nodes in branch.ends]
    units = [branch] if isinstance(branch, Transformer) else branch.units
    count = 1 if isinstance(branch, OpenDelta) or len(units[0].windings) == 3 else 2
    return [
        [node for unit in units for node in unit.windings[side].nodes[:3] if node != GROUND] for side in range(count)
    ]
