"""A feeder for the tools that know only buses of three phases, and transformers that are alike on all three."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import Positions
from cosim_adapters.grid import GROUND, Grid
from cosim_adapters.network import Load, Network
from cosim_adapters.opendss import nameplates
from cosim_adapters.opendss.nameplates import Nameplates, UnrepresentableError
from cosim_adapters.reference.solver import NodeSolution

_NEGLIGIBLE_PU = 1e-7
"""A line that drops less voltage than this under the feeder's whole load is a switch."""
_IDEAL_SOURCE = ""
"""The name of the bus behind the source's impedance, and of the line that stands for that impedance."""
_MODELS_KEPT = 33
"""One for each tap of a common regulator."""


class Line(NamedTuple):
    """A line by its impedance and capacitance matrices."""

    name: str
    buses: tuple[str, str]
    ohms: Complexes
    """3 × 3. A phase that the line lacks is filled in uncoupled, and leads nowhere."""
    farads: Floats


class Transformer(NamedTuple):
    """Three-phase, with a grounded wye on its second winding."""

    name: str
    buses: tuple[str, str]
    volts: tuple[float, float]
    """Between phases, at the present taps."""
    va: float
    per_unit: complex
    delta_primary: bool


class Circuit(NamedTuple):
    """Buses are numbered from 0, which is an ideal source. A source's impedance is the first line, named ""."""

    bus_volts: Floats
    """Nominal, between phases."""
    source_pu: complex
    hertz: float
    lines: list[tuple[int, int, Line]]
    transformers: list[tuple[int, int, Transformer]]
    balanced: bool


class Solution(NamedTuple):
    """One power flow of another tool."""

    voltages_pu: Complexes
    """[bus, phase]."""
    source_kva: complex
    branch_loss_kva: Complexes
    """Lines, then transformers."""


class Tool(Protocol):
    """A `Circuit` in another tool."""

    def solve(self, drawn_kva: Complexes) -> Solution | None:
        """From [bus, phase] powers. None if it does not converge."""


class ThreePhaseSolver:
    """A `Solver` that builds the tool's model anew for each set of taps."""

    def __init__(
        self, build: Callable[[Circuit], Tool], network: Network, plates: Nameplates, *, load_va: float, balanced: bool
    ) -> None:
        def tool_at(taps: Positions) -> Tool:
            return build(circuit_of(network, plates, taps, load_va=load_va, balanced=balanced)[0])

        grid = network.grid
        circuit, numbers = circuit_of(network, plates, network.controls.initial, load_va=load_va, balanced=balanced)
        node_buses = [grid.buses[bus] for bus in grid.node_bus]
        self.shunts: list[Load] = []
        self._tool_at = lru_cache(_MODELS_KEPT)(tool_at)
        self._network = network
        self._shape = (len(circuit.bus_volts), 3)
        self._is_live = np.array([bus in network.bus_phases for bus in node_buses]) & (grid.node_number <= 3)
        self._place = (np.array([numbers.get(bus, 0) for bus in node_buses]), np.clip(grid.node_number, 1, 3) - 1)
        """Of each of our nodes, in the tool's [bus, phase] arrays."""
        self._has_source_line = any(line.name == _IDEAL_SOURCE for _, _, line in circuit.lines)

    def solve(self, drawn_kva: Complexes, positions: Positions) -> NodeSolution | None:
        """See `Solver.solve`."""
        by_bus_kva = np.zeros(self._shape, np.complex128)
        np.add.at(by_bus_kva, self._place, drawn_kva)
        solution = self._tool_at(positions[: len(self._network.controls.taps)]).solve(by_bus_kva)
        if solution is None:
            return None
        source_loss_kva = solution.branch_loss_kva[0] if self._has_source_line else 0j
        volts = solution.voltages_pu[self._place] * self._network.base_volts * self._is_live
        return NodeSolution(volts, solution.source_kva - source_loss_kva)

    def close(self) -> None:
        self._tool_at.cache_clear()


def circuit_of(
    network: Network, plates: Nameplates, taps: Positions, *, load_va: float, balanced: bool
) -> tuple[Circuit, dict[str, int]]:
    """The circuit for a tool, and the number that each bus has in it.

    The tools' solvers lose their digits on a switch, so buses with next to no impedance between them are one.
    """
    grid = network.grid
    transformers = [_transformer(grid, unit, taps) for unit in plates.transformers]
    source_bus = grid.sources[0].buses[0]
    volts = {bus: np.sqrt(3) * network.base_volts[nodes[0]] for bus, nodes in network.bus_phases.items()}
    volts[_IDEAL_SOURCE] = volts[source_bus]
    source = Line(_IDEAL_SOURCE, (_IDEAL_SOURCE, source_bus), ohms=plates.source_ohms, farads=np.zeros((3, 3)))
    lines = [source, *(_line(grid, line) for line in plates.lines)]

    buses = [_IDEAL_SOURCE, *network.bus_phases]
    joined = DisjointSet(buses)
    for line in lines:
        if np.abs(line.ohms).max() * load_va < _NEGLIGIBLE_PU * volts[line.buses[0]] ** 2:
            joined.merge(*line.buses)
    heads = list(dict.fromkeys(joined[bus] for bus in buses))
    number_of_head = {head: index for index, head in enumerate(heads)}
    number = {bus: number_of_head[joined[bus]] for bus in buses}
    kept = [line for line in lines if not joined.connected(*line.buses)]
    circuit = Circuit(
        bus_volts=np.array([volts[head] for head in heads]),
        source_pu=plates.source_volts / volts[_IDEAL_SOURCE],
        hertz=plates.hertz,
        lines=[(number[line.buses[0]], number[line.buses[1]], line) for line in kept],
        transformers=[(number[unit.buses[0]], number[unit.buses[1]], unit) for unit in transformers],
        balanced=balanced,
    )
    return circuit, number


def _line(grid: Grid, line: nameplates.Line) -> Line:
    phases, phases_at_end = (grid.node_number[list(nodes)] - 1 for nodes in line.ends)
    if (phases_at_end != phases).any():
        raise UnrepresentableError(f"{line.name} (it changes phases)")
    buses = [int(grid.node_bus[nodes[0]]) for nodes in line.ends]
    present = np.ix_(phases, phases)
    ohms = np.eye(3) * line.ohms[0, 0]
    ohms[present] = line.ohms
    farads = np.eye(3) * line.farads[0, 0]
    farads[present] = line.farads
    for phase in set(range(3)) - set(phases.tolist()):
        if all(phase + 1 in grid.bus_nodes[bus] for bus in buses):
            raise UnrepresentableError(f"{line.name} (it lacks a phase that both its buses have)")
    return Line(line.name, (grid.buses[buses[0]], grid.buses[buses[1]]), ohms=ohms, farads=farads)


def _transformer(grid: Grid, unit: nameplates.Transformer, taps: Positions) -> Transformer:
    first, second, *others = unit.windings
    is_wired = all(
        grid.node_number[list(nodes[:3])].tolist() == [1, 2, 3] and nodes[3:] == (GROUND,)
        for nodes in (first.nodes, second.nodes)
    )
    if others or not is_wired or second.is_delta or (first.is_delta and unit.low_side_leads):
        raise UnrepresentableError(f"{unit.name} (only three-phase YNyn and lagging Dyn transformers are built)")
    start, end = (grid.buses[grid.node_bus[winding.nodes[0]]] for winding in (first, second))
    volts = [winding.volts * (1.0 if winding.tap is None else taps[winding.tap]) for winding in (first, second)]
    return Transformer(unit.name, (start, end), (volts[0], volts[1]), unit.va, unit.impedance_pu, first.is_delta)
