"""A feeder as plain arrays: what an engine needs to solve it, free of the tool that parsed it."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim_adapters.arrays import Bools, Complexes, Floats, Ints
from cosim_adapters.controls import FeederControls
from cosim_adapters.errors import InputError, suggest

GROUND = -1
Pairs = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Element:
    """A linear element: its primitive admittance (S) over `nodes`, which run terminal by terminal."""

    name: str
    buses: tuple[str, ...]
    nodes: Ints
    yprim: Complexes
    phases: int
    shunt: bool = False
    rated_amps: float = 0.0
    closed: bool = True
    switch: bool = False
    length_km: float | None = None

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Port:
    """Where a device connects: it splits its power equally over `pairs` of nodes, each at `volts`."""

    bus: str
    pairs: Pairs
    volts: float


@dataclass(frozen=True)
class Load:
    """A load, with OpenDSS's model numbers. Outside `band_pu` it tends to an impedance, reached at `low_pu`."""

    name: str
    port: Port
    kw: float
    kvar: float
    model: int = 1
    band_pu: tuple[float, float] = (0.5, 1.5)
    low_pu: float = 0.25
    exponents: tuple[float, float] = (1.0, 2.0)
    zipv: tuple[float, ...] = (0.0,) * 7
    fixed: bool = False
    exempt: bool = False
    multiplier: float = 1.0
    """The circuit's LoadMult, where that applies."""
    growth: float = 1.0
    kvar_per_shape_kw: float = 0.0
    """Under a shape in kW, where that has no kvar."""
    shape: str = ""
    customers: int = 1


@dataclass(frozen=True)
class Generator:
    """A generator, PV system or storage unit that the feeder's own files define."""

    name: str
    port: Port
    shape: str
    kw: float


@dataclass(frozen=True)
class Inverter:
    """It stands between a PV plant and the feeder. Curves are [pu, share] points, and may be empty."""

    load: int
    """The plant, among `Network.loads`."""
    kva: float | None
    volt_var: tuple[tuple[float, float], ...]
    volt_watt: tuple[tuple[float, float], ...]


def assemble(elements: Sequence[Element], size: int) -> Any:
    """The sparse sum of the elements' admittances, with ground left out."""
    if not elements:
        return sparse.csr_array((size, size), dtype=np.complex128)
    rows = np.concatenate([np.repeat(e.nodes, len(e.nodes)) for e in elements])
    columns = np.concatenate([np.tile(e.nodes, len(e.nodes)) for e in elements])
    values = np.concatenate([e.yprim.ravel() for e in elements])
    keep = (rows != GROUND) & (columns != GROUND) & (values != 0)
    return sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=(size, size))


def factorise(admittance: Any, connected: Bools) -> Any:
    """Sparse LU in minimum-degree order. A node that no source reaches gets the equation V = 0."""
    mask = sparse.diags_array(connected.astype(float))
    matrix = mask @ admittance @ mask + sparse.diags_array((~connected).astype(float))
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=1e-4,
        relax=1,
        options={"SymmetricMode": True},
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes and linear elements of a feeder, with the Norton current (A) of its sources."""

    buses: tuple[str, ...]
    node_bus: Ints
    node_number: Ints
    elements: tuple[Element, ...]
    sources: tuple[Element, ...]
    source_amps: Complexes
    open_lines: dict[str, tuple[str, ...]]
    """The buses of each line that is open or disabled."""
    protected: frozenset[str]
    """The elements that a fuse, recloser or relay opens."""
    coordinates: dict[str, tuple[float, float]]
    """Of the buses that have any."""
    monitored: str = ""
    """A rated element whose own loading is among the results."""

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "lu"}  # SciPy's cannot be pickled

    @property
    def size(self) -> int:
        return len(self.node_bus)

    @cached_property
    def node_names(self) -> list[str]:
        return [f"{self.buses[b]}.{n}" for b, n in zip(self.node_bus, self.node_number, strict=True)]

    @cached_property
    def bus_nodes(self) -> list[dict[int, int]]:
        """For each bus, its node numbers and their indices."""
        nodes: list[dict[int, int]] = [{} for _ in self.buses]
        for node in np.argsort(self.node_number, kind="stable").tolist():
            nodes[self.node_bus[node]][int(self.node_number[node])] = node
        return nodes

    @cached_property
    def admittance(self) -> Any:
        return assemble(self.elements + self.sources, self.size)

    @cached_property
    def connected(self) -> Bools:
        _, island = connected_components(abs(self.admittance), directed=False)
        return np.isin(island, island[self.source_amps != 0])

    @cached_property
    def lu(self) -> Any:
        return factorise(self.admittance, self.connected)

    @cached_property
    def no_load_volts(self) -> Complexes:
        return self.lu.solve(self.source_amps)

    @cached_property
    def rated(self) -> list[Element]:
        """The lines and transformers that have a rating. The monitored one comes last."""
        rated = [e for e in self.elements if e.kind in ("line", "transformer") and e.rated_amps > 0]
        return sorted(rated, key=lambda element: element.name == self.monitored)

    @cached_property
    def _bus_lookup(self) -> dict[str, int]:
        return {name.casefold(): index for index, name in enumerate(self.buses)}

    def branch(self, name: str) -> Element:
        """A line by its name, or any series element as class.name."""
        known = {e.name.removeprefix("line."): e for e in self.elements if not e.shunt}
        line = name.strip().lower().removeprefix("line.")
        if line not in known:
            raise InputError(f"the feeder has no line '{name}'. {suggest(line, known)}")
        return known[line]

    def bus_index(self, bus: str) -> int:
        """A bus's index from its name in any letter case. InputError if there is none."""
        name = bus.strip().casefold()
        if name not in self._bus_lookup:
            if name.partition(".")[0] in self._bus_lookup:
                nodes = ", ".join(name.split(".")[1:])
                raise InputError(f"'{bus}' names nodes. Give the bus alone, and its nodes as phases = [{nodes}].")
            raise InputError(f"the feeder has no bus '{bus}'. {suggest(bus, self.buses)}")
        return self._bus_lookup[name]


@dataclass(frozen=True, eq=False)
class Network:
    """A grid with its voltage bases (V to neutral, per node) and all that draws or feeds power."""

    grid: Grid
    base_volts: Floats
    loads: tuple[Load, ...]
    generators: tuple[Generator, ...] = ()
    unsupported: tuple[str, ...] = ()
    """Elements that these arrays do not describe, so that only OpenDSS can solve the feeder."""
    controls: FeederControls = field(default_factory=FeederControls)
    inverters: tuple[Inverter, ...] = ()

    @cached_property
    def load_kw(self) -> float:
        """The size of all loads together, at their nameplates."""
        return sum(abs(load.kw) for load in self.loads)

    @property
    def device_ports(self) -> list[Port]:
        """The ports of the loads, and then of the generators."""
        return [load.port for load in self.loads] + [unit.port for unit in self.generators]

    @cached_property
    def phase_nodes(self) -> Ints:
        """Energised phase nodes, bus by bus: no neutrals and no dead buses."""
        nodes = np.flatnonzero(np.abs(self.grid.no_load_volts) > 0.5 * self.base_volts)
        return nodes[np.lexsort((self.grid.node_number[nodes], self.grid.node_bus[nodes]))]

    @cached_property
    def bus_phases(self) -> dict[str, list[int]]:
        """The phase nodes of each energised bus. Per-bus results follow this order."""
        phases: dict[str, list[int]] = {}
        for node in self.phase_nodes.tolist():
            phases.setdefault(self.grid.buses[self.grid.node_bus[node]], []).append(node)
        return phases

    @cached_property
    def three_phase_nodes(self) -> Ints:
        """[bus, 3]: the nodes of every three-phase bus."""
        triples = [nodes for nodes in self.bus_phases.values() if len(nodes) == 3]
        return np.array(triples, dtype=np.int64).reshape(-1, 3)

    def islands(self, opened: Collection[str]) -> list[frozenset[str]]:
        """The groups of energised buses that no source reaches once these elements are open."""
        groups = DisjointSet(self.grid.buses)
        for element in self.grid.elements:
            for bus in element.buses[1:] if element.closed and element.name not in opened else ():
                groups.merge(element.buses[0], bus)
        fed = {groups[source.buses[0]] for source in self.grid.sources}
        cut_off = (
            frozenset(group & self.bus_phases.keys()) for group in groups.subsets() if groups[min(group)] not in fed
        )
        return [group for group in cut_off if group]

    def primary_buses(self) -> list[str]:
        """The buses at the voltage level that has the most three-phase buses, less the source's."""
        source = {s.buses[0] for s in self.grid.sources}
        level = {b: round(self.base_volts[n[0]]) for b, n in self.bus_phases.items() if b not in source}
        counts = Counter(v for b, v in level.items() if len(self.bus_phases[b]) == 3) or Counter(level.values())
        primary = max(counts, key=lambda volts: (counts[volts], volts), default=0)
        return [bus for bus, volts in level.items() if abs(volts - primary) <= 0.06 * primary]

    def port(self, bus: str, phases: Sequence[int] | None = None) -> Port:
        """Connect to `phases` (default: all) of a bus: to neutral, or between phases where it has no ground."""
        index = self.grid.bus_index(bus)
        name, by_number = self.grid.buses[index], self.grid.bus_nodes[index]
        if name not in self.bus_phases:
            raise InputError(f"bus '{bus}' is not energised. Close its switch, or choose another bus.")
        live = self.bus_phases[name]
        if phases and any(by_number.get(phase) not in live for phase in phases):
            has = self.grid.node_number[live].tolist()
            raise InputError(f"bus '{bus}' has phases {has}, not {list(phases)}. Choose among them.")
        nodes = [by_number[phase] for phase in sorted(set(phases))] if phases else live
        volts = float(self.base_volts[live[0]])
        neutral = [node for node in by_number.values() if node not in live and self.grid.node_number[node] > 3]
        if neutral or self._grounded(live):
            return Port(name, tuple((node, neutral[0] if neutral else GROUND) for node in nodes), volts)
        if len(nodes) == 1:
            raise InputError(f"bus '{bus}' has no ground, so a device there needs two or three phases.")
        pairs = tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True))[: 1 if len(nodes) == 2 else None]
        across = self.grid.no_load_volts[nodes[0]] - self.grid.no_load_volts[nodes[1]]
        return Port(name, pairs, float(abs(across)))

    def _grounded(self, nodes: list[int]) -> bool:
        """Whether current can return through ground about as easily as through another phase."""
        if len(nodes) == 1:
            return True
        amps = np.zeros((self.grid.size, 2), dtype=np.complex128)
        amps[nodes, 0] = 1
        amps[nodes[:2], 1] = 1, -1
        volts = self.grid.lu.solve(amps)[nodes]
        return bool(abs(volts[:, 0].mean()) < 25 * abs(volts[0, 1] - volts[1, 1]))
