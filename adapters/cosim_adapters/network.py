"""A feeder as plain arrays: what an engine needs to solve it, free of the tool that parsed it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.controls import FeederControls
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND, Grid
from cosim_adapters.supply import Supply

Pairs = tuple[tuple[int, int], ...]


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
class Capacitor:
    """A shunt capacitor's connection and rated voltage. Its admittance is among the grid's elements."""

    name: str
    port: Port


@dataclass(frozen=True)
class Inverter:
    """It stands between a PV plant and the feeder. Curves are [pu, share] points, and may be empty."""

    load: int
    """The plant, among `Network.loads`."""
    kva: float | None
    volt_var: tuple[tuple[float, float], ...]
    volt_watt: tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class Network:
    """A grid with its voltage bases (V to earth, per node) and all that draws or feeds power."""

    grid: Grid
    base_volts: Floats
    supply: Supply
    loads: tuple[Load, ...]
    generators: tuple[Generator, ...] = ()
    unsupported: tuple[str, ...] = ()
    """Elements that these arrays do not describe, so that only OpenDSS can solve the feeder."""
    controls: FeederControls = field(default_factory=FeederControls)
    inverters: tuple[Inverter, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()

    @cached_property
    def load_kw(self) -> float:
        """The size of all loads together, at their nameplates."""
        return sum(abs(load.kw) for load in self.loads)

    @property
    def device_ports(self) -> list[Port]:
        """The ports of the loads, and then of the generators."""
        return [load.port for load in self.loads] + [unit.port for unit in self.generators]

    @property
    def phase_nodes(self) -> Ints:
        """Energised phase nodes, bus by bus: no neutrals and no dead buses.

        There is one for each voltage gauge, so a bus of a corner-grounded delta has one of its nodes twice.
        """
        return self.supply.nodes

    @cached_property
    def distinct_phase_nodes(self) -> Ints:
        """`phase_nodes`, each once."""
        return self.phase_nodes[self.supply.own_places]

    @cached_property
    def gauges_per_bus(self) -> Ints:
        """How many of `phase_nodes` each of `bus_phases` has."""
        return np.unique(self.grid.node_bus[self.phase_nodes], return_counts=True)[1]

    def voltage_name(self, gauge: int) -> str:
        """Such as "675.1", for a place in `phase_nodes`."""
        return f"{self.grid.buses[self.grid.node_bus[self.phase_nodes[gauge]]]}.{self.supply.numbers[gauge]}"

    @cached_property
    def bus_phases(self) -> dict[str, list[int]]:
        """The phase nodes of each energised bus. Per-bus results follow this order."""
        phases: dict[str, list[int]] = {}
        nodes = self.distinct_phase_nodes
        for node, bus in zip(nodes.tolist(), self.grid.node_bus[nodes].tolist(), strict=True):
            phases.setdefault(self.grid.buses[bus], []).append(node)
        return phases

    @cached_property
    def bus_level_kv(self) -> dict[str, float]:
        """The voltage level of each energised bus, between phases."""
        first_nodes = [nodes[0] for nodes in self.bus_phases.values()]
        levels = self.supply.level_kv[self.supply.position[first_nodes]]
        return dict(zip(self.bus_phases, levels.tolist(), strict=True))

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

    def port(self, bus: str, phases: Sequence[int] | None = None) -> Port:
        """Connect to `phases` of a bus as its customers do. The default is those of 1 to 3 that it has."""
        index = self.grid.bus_index(bus)
        name = self.grid.buses[index]
        if name not in self.bus_phases:
            raise InputError(f"bus '{bus}' is not energised. Close its switch, or choose another bus.")
        by_number = {int(self.grid.node_number[node]): node for node in self.bus_phases[name]}
        live = {number: node for number, node in by_number.items() if number <= 3}
        if not live:
            raise InputError(f"bus '{bus}' has only nodes {list(by_number)}, and no phase 1 to 3. Choose another bus.")
        if phases and not live.keys() >= set(phases):
            raise InputError(f"bus '{bus}' has phases {list(live)}, not {list(phases)}. Choose among them.")
        nodes = [live[phase] for phase in sorted(set(phases or live))]
        supply = self.supply
        first = supply.position[nodes[0]]
        neutral = int(supply.neutrals[first])
        volts = float(supply.service_volts[first])
        if supply.corner_grounded[first] or not supply.between_phases[first]:
            return Port(name, tuple((node, neutral) for node in nodes), volts)
        if len(nodes) == 2:
            return Port(name, ((nodes[0], nodes[1]),), volts)
        if len(nodes) == 3:
            return Port(name, tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True)), volts)
        if neutral == GROUND and not supply.grounded[first] and len(live) > 1:
            raise InputError(f"bus '{bus}' has no ground, so a device there needs two or three phases.")
        # One leg of a high-leg service, or a lone wire.
        return Port(name, ((nodes[0], neutral),), float(abs(self.grid.no_load_volts[nodes[0]])))
