"""The voltage that a customer gets at each phase node: between which two nodes it is, and what is nominal there.

It is to the neutral wire where there is one, between phases on an ungrounded or a high-leg service, and else to earth.
A corner-grounded delta has three voltages between phases and only two live nodes, so one of those is listed twice.
All of that is told from the feeder under no load, so that it does not depend on how the files name things.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import sqrt
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim_adapters.arrays import Bools, Complexes, Floats, Ints
from cosim_adapters.descent import NOWHERE, Descent, descend
from cosim_adapters.grid import GROUND, Grid

_LIVE_PU = 0.5
"""A node with less than this to earth is a neutral, or is dead."""
_HIGH_LEG = 1.4
"""A high leg has √3 times the others' voltage to neutral. No tap or capacitor comes near this ratio."""
_OPPOSED = 1.9
"""The legs of a centre tap are twice their voltage to neutral apart, and two phases 1.73 times."""
_CORNER = 0.15
"""At a grounded corner, the three voltages are equal to within this share. Two phases of a wye are 73 % off."""
_EARTH_RETURN = 25.0
"""A zone is grounded if the way back through earth has less than this many times the impedance of that through
another phase, or if it would carry `_GROUNDED_VA` on one phase."""
_GROUNDED_VA = 1e6
_OTHER_BASE = 0.12
"""A base is taken as meant within this share of the nameplate: 400 V for 433 V is, and 139 V for 120 V is not."""
_NEAR_NAMEPLATE = 0.15
"""Taps and sources keep a winding within this share of its nameplate. Beyond it, the nameplate is no guide."""
_LEG_VOLTS = 150.0
"""A single-phase transformer's winding of less than this is a leg of a centre-tapped service."""
_THREE_PHASE_RATIOS = (1 / sqrt(3), 1.0, sqrt(3))
_ANY_RATIOS = (0.5, 1 / sqrt(3), sqrt(3) / 2, 1.0, sqrt(3), 2.0)
"""Of a customer's voltage to that of the winding which feeds the zone."""


@dataclass(frozen=True, eq=False)
class Supply:
    """Arrays are by energised phase node, bus by bus."""

    descent: Descent
    nodes: Ints
    references: Ints
    """The node to which its voltage is measured, or `GROUND`."""
    nominal_volts: Floats
    """The base of that voltage."""
    service_volts: Floats
    """What a device there is rated for. It differs from the last only if voltages are asked for to earth."""
    neutrals: Ints
    """Its bus's neutral wire, or `GROUND`."""
    between_phases: Bools
    grounded: Bools
    level_kv: Floats
    """Its voltage level as the files have it, between phases."""
    corner_grounded: Bools
    """Whether it is on a delta that has one phase at earth. That phase then takes the place of the neutral."""
    numbers: Ints
    """The node's number. Where a node is listed a second time, it stands for the grounded phase, and has its number."""

    @cached_property
    def position(self) -> Ints:
        """For each phase node by its index in the grid, its place in these arrays."""
        position = np.full(self.nodes.max(initial=0) + 1, -1)
        nodes, first_places = np.unique(self.nodes, return_index=True)
        position[nodes] = first_places
        return position

    @cached_property
    def own_places(self) -> Ints:
        """The places in these arrays, less those that stand for a grounded phase."""
        return np.sort(self.position[self.position >= 0])

    @cached_property
    def _unearthed(self) -> Ints:
        return np.flatnonzero(self.references != GROUND)

    def phasors_pu(self, volts: Complexes) -> Complexes:
        """From [..., node] in volts to earth, to [..., phase node]."""
        across = volts[..., self.nodes]
        if len(self._unearthed):
            across[..., self._unearthed] -= volts[..., self.references[self._unearthed]]
        return across * (1 / self.nominal_volts)

    def by_node_pu(self, volts: Complexes, base_volts: Floats) -> Floats:
        """The magnitude at every node: the customer's at a phase node, and that to earth at any other."""
        magnitudes = np.abs(volts) / base_volts
        magnitudes[self.nodes[self.own_places]] = np.abs(self.phasors_pu(volts))[self.own_places]
        return magnitudes

    def to_earth(self, base_volts: Floats) -> Self:
        """The same, with every voltage to earth and on OpenDSS's base."""
        own = self.taken(self.own_places)
        return replace(own, references=np.full_like(own.nodes, GROUND), nominal_volts=base_volts[own.nodes])

    def taken(self, places: Ints) -> Self:
        """The same, with only these places of its arrays."""
        arrays = [field.name for field in fields(self) if field.name != "descent"]
        return replace(self, **{name: getattr(self, name)[places] for name in arrays})

    def rebased(self, factors: Floats) -> Self:
        """The same, with the nominal voltages times these factors."""
        return replace(self, nominal_volts=factors * self.nominal_volts, service_volts=factors * self.service_volts)


def find_supply(grid: Grid, base_volts: Floats, load_pairs: Sequence[tuple[int, int]]) -> Supply:
    """`base_volts` are by node and to earth. `load_pairs` are the nodes between which the loads are connected."""
    descent = descend(grid)
    volts = np.append(grid.no_load_volts, 0)  # earth comes last
    nodes = np.flatnonzero(np.abs(grid.no_load_volts) > _LIVE_PU * base_volts)
    nodes = nodes[np.lexsort((grid.node_number[nodes], grid.node_bus[nodes]))]
    buses = grid.node_bus[nodes]
    partners = _next_phases(grid, nodes)
    zones = np.where(descent.head[buses] == NOWHERE, buses, descent.head[buses])

    neutral_of_bus, loads_to_earth = _neutrals(grid, descent, nodes, load_pairs)
    neutrals = neutral_of_bus[buses]
    grounded = _grounded_zones(grid, descent, nodes, partners, zones)[zones]
    returns = np.where(grounded & loads_to_earth[buses], GROUND, neutrals)
    to_neutral = np.abs(volts[nodes] - volts[returns])
    high_leg = _per_group(np.maximum, to_neutral, buses) > _HIGH_LEG * _per_group(np.minimum, to_neutral, buses)
    between_phases = high_leg | (~grounded & (neutrals == GROUND))
    for lone in np.flatnonzero(between_phases & (partners == nodes)):
        partners[lone] = _phase_upstream(grid, descent, nodes, int(nodes[lone]))
    between_phases &= partners != nodes
    references = np.where(between_phases, partners, returns)

    is_pair = np.bincount(buses)[buses] == 2
    to_partner = np.abs(volts[nodes] - volts[partners])
    is_equilateral = is_pair & (np.abs(to_partner - to_neutral) < _CORNER * to_neutral) & ~between_phases
    at_corner = (buses == zones) & _per_group(np.minimum, is_equilateral, buses).astype(bool)
    corner_grounded = _per_group(np.maximum, at_corner, zones).astype(bool) & ~between_phases
    between_phases |= corner_grounded

    given = base_volts[nodes] * np.where(between_phases, sqrt(3), 1.0)
    nominal = _nominal_volts(grid, descent, zones, np.abs(volts[nodes] - volts[references]), given)
    opposed = to_partner > _OPPOSED * to_neutral
    centre_tapped = _per_group(np.maximum, opposed & (grounded | (neutrals != GROUND)), zones)
    line_to_neutral_ratio = np.where(centre_tapped, 2.0, sqrt(3))
    level_kv = nominal * np.where(between_phases, 1.0, line_to_neutral_ratio) / 1000
    supply = Supply(
        descent=descent,
        nodes=nodes,
        references=references,
        nominal_volts=nominal,
        service_volts=nominal,
        neutrals=neutrals,
        between_phases=between_phases,
        grounded=grounded,
        level_kv=level_kv.round(6),
        corner_grounded=corner_grounded,
        numbers=grid.node_number[nodes],
    )
    return _with_third_sides(supply, np.flatnonzero(corner_grounded & is_pair)[::2])


def _with_third_sides(supply: Supply, pairs: Ints) -> Supply:
    """Measure all three sides of a corner-grounded delta. `pairs` are the first places of its buses' two live nodes.

    As on any delta, number 1 stands for 1–2, 2 for 2–3, and 3 for 3–1.
    """
    if not len(pairs):
        return supply
    references = supply.references.copy()
    repeated = []
    grounded_numbers = []
    for first in pairs.tolist():
        numbers = supply.numbers[first : first + 2].tolist()
        leading, following = (first + 1, first) if numbers == [1, 3] else (first, first + 1)
        references[leading] = supply.nodes[following]
        repeated.append(leading)
        grounded_numbers.append(min({1, 2, 3} - set(numbers)))
    return replace(
        supply.taken(np.insert(np.arange(len(supply.nodes)), pairs + 2, repeated)),
        references=np.insert(references, pairs + 2, supply.references[repeated]),
        numbers=np.insert(supply.numbers, pairs + 2, grounded_numbers),
    )


def _per_group(extreme: np.ufunc, values: Floats | Bools, groups: Ints) -> Floats:
    """For each value, the extreme of its group."""
    found = np.zeros(groups.max(initial=0) + 1, values.dtype)
    found[groups] = values
    extreme.at(found, groups, values)
    return found[groups]


def _next_phases(grid: Grid, nodes: Ints) -> Ints:
    """For each phase node, the next of its bus, in a ring of up to three. A lone one gets itself."""
    _, first, counts = np.unique(grid.node_bus[nodes], return_index=True, return_counts=True)
    first = first.repeat(counts)
    counts = counts.repeat(counts)
    place = np.arange(len(nodes)) - first
    ring = place // 3 * 3
    return nodes[first + ring + (place - ring + 1) % np.minimum(counts - ring, 3)]


def _neutrals(
    grid: Grid, descent: Descent, phase_nodes: Ints, load_pairs: Sequence[tuple[int, int]]
) -> tuple[Ints, Bools]:
    """By bus: its neutral wire or `GROUND`, and whether its loads return through earth alone.

    The floating star point of a capacitor bank, or of a transformer's primary, is no neutral wire. Nor is a spare
    conductor that leads nowhere.
    """
    is_phase = np.zeros(grid.size + 1, bool)
    is_phase[phase_nodes] = True
    is_quiet = np.append(grid.connected, False) & ~is_phase
    pairs = np.array(load_pairs, np.int64).reshape(-1, 2)
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    live, returns = pairs[is_phase[pairs[:, 0]]].T
    used = returns[is_quiet[returns]]
    neutral = np.full(len(grid.buses), GROUND)
    if is_quiet.any():
        stars = [_fed_terminal(grid, descent, bus) for bus in np.unique(descent.head[descent.order]).tolist()]
        wired = np.flatnonzero(is_quiet & _wired_to(grid, np.concatenate([*stars, used, [GROUND]])))
        for candidates in (wired[np.argsort(-grid.node_number[wired], kind="stable")], used):  # the last one stands
            neutral[grid.node_bus[candidates]] = candidates
    to_earth = np.zeros(len(grid.buses), bool)
    to_earth[grid.node_bus[live[returns == GROUND]]] = True
    to_earth[grid.node_bus[used]] = False
    return neutral, to_earth


def _wired_to(grid: Grid, nodes: Ints) -> Bools:
    """By node, with earth last: whether the conductors of closed lines join it to one of these nodes."""
    conductors = [
        element.nodes.reshape(2, -1) for element in grid.elements if element.kind == "line" and element.closed
    ]
    starts, ends = np.hstack([np.zeros((2, 0), np.int64), *conductors]) % (grid.size + 1)
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (grid.size + 1, grid.size + 1))
    _, wire = connected_components(links, directed=False)
    return np.isin(wire, wire[nodes])


def _fed_terminal(grid: Grid, descent: Descent, head: int) -> Ints:
    """The nodes of the source or transformer that feeds a zone, at the zone's first bus."""
    feeding = descent.via[head]
    nodes = np.concatenate([element.nodes for element in ([feeding] if feeding else grid.sources)])
    return nodes[(nodes != GROUND) & (grid.node_bus[nodes] == head)]


def _grounded_zones(grid: Grid, descent: Descent, nodes: Ints, partners: Ints, zones: Ints) -> Bools:
    """By a zone's first bus, whether current can return through earth about as easily as through another phase.

    Each is probed at its far end. Zones at the same depth hardly act on each other, and so share one solve.
    """
    grounded = np.ones(len(grid.buses), bool)
    buses = grid.node_bus[nodes]
    phases = np.minimum(np.bincount(buses, minlength=len(grid.buses)), 3)
    ranked = np.lexsort((descent.impedance[buses], phases[buses]))[::-1]
    ranked = ranked[partners[ranked] != nodes[ranked]]
    probes = ranked[np.unique(zones[ranked], return_index=True)[1]]
    for depth in np.unique(descent.depth[buses[probes]]):
        at = probes[descent.depth[buses[probes]] == depth]
        rated_volts = np.abs(grid.no_load_volts[nodes[at]])
        amps_of_bus = np.zeros(len(grid.buses))
        amps_of_bus[buses[at]] = 1 / rated_volts  # the same power in every zone
        amps = np.zeros((grid.size, 2), np.complex128)
        amps[nodes, 0] = amps_of_bus[buses]
        amps[nodes[at], 1] = 1 / rated_volts
        amps[partners[at], 1] = -1 / rated_volts
        volts = grid.lu.solve(amps)
        earth_ohms = (volts[nodes[at], 0] + volts[partners[at], 0]) / 2 * rated_volts
        loop_ohms = np.abs(volts[nodes[at], 1] - volts[partners[at], 1]) * rated_volts
        is_easy = np.abs(earth_ohms) < np.maximum(_EARTH_RETURN * loop_ohms, rated_volts**2 / _GROUNDED_VA)
        through_cables = earth_ohms.imag < -np.abs(earth_ohms.real)  # their capacitance is no ground
        grounded[zones[at]] = is_easy & ~(through_cables & (np.abs(earth_ohms) > loop_ohms))
    return grounded


def _phase_upstream(grid: Grid, descent: Descent, phase_nodes: Ints, node: int) -> int:
    """For a lone wire of an ungrounded zone, another phase at the nearest bus above it. Else the node itself."""
    bus = int(grid.node_bus[node])
    volts = grid.no_load_volts
    while descent.head[bus] not in (bus, NOWHERE):
        bus = int(descent.parent[bus])
        others = phase_nodes[grid.node_bus[phase_nodes] == bus]
        if len(others) > 1:
            return int(others[np.abs(volts[others] - volts[node]).argmax()])
    return node


def _nominal_volts(grid: Grid, descent: Descent, zones: Ints, no_load_volts: Floats, given: Floats) -> Floats:
    """The `given` bases, but the nameplate of the transformer that feeds the zone where they cannot be meant."""
    volts = np.append(grid.no_load_volts, 0)
    rated, actual = np.full((2, len(grid.buses)), np.nan)
    single_phase = np.zeros(len(grid.buses), bool)
    for head in np.unique(zones).tolist():
        feeding = descent.via[head]
        if feeding and feeding.windings:
            winding = feeding.windings[feeding.buses.index(grid.buses[head])]
            rated[head] = winding.volts
            actual[head] = abs(volts[winding.start] - volts[winding.end]) or np.nan
            single_phase[head] = feeding.phases == 1

    def nearest(ratios: Sequence[float]) -> Floats:
        distances = np.abs(np.log((no_load_volts / actual[zones])[:, None] / ratios + 1e-30))
        return np.array(ratios)[np.nan_to_num(distances).argmin(axis=1)]

    nameplate = rated[zones] * np.where(single_phase[zones], nearest(_ANY_RATIOS), nearest(_THREE_PHASE_RATIOS))
    fits = np.abs(no_load_volts / nameplate - 1) < _NEAR_NAMEPLATE
    is_leg = single_phase[zones] & (nameplate < _LEG_VOLTS)
    return np.where(fits & (is_leg | (np.abs(given / nameplate - 1) > _OTHER_BASE)), nameplate, given)
