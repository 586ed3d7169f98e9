"""Drive another tool through a feeder's steps.

A tool is given constant powers to ground. Loads that vary with voltage, or lie between two phases, are
turned into those at the tool's own voltages, again and again until they stand.
"""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple, Protocol

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.errors import InputError, how_to_install
from cosim_adapters.grid import GROUND
from cosim_adapters.history import History
from cosim_adapters.network import Load, Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.nameplates import Line, Nameplates, Transformer, read_nameplates
from cosim_adapters.readings import FlowLog, Reading
from cosim_adapters.results import TOLERANCE_PU, Demand, Detail, FlowResult

TOOLS = {"pandapower": "pandapower", "power-grid-model": "power_grid_model"}
INSTALL = how_to_install("reference")
_MOST_ROUNDS = 100
"""Of turning the loads into constant powers, in one step."""
_NEGLIGIBLE_PU = 1e-7
"""A line that drops less voltage than this under the feeder's whole load is a switch."""
_LEAST_LOAD_VA = 1e3
"""Stands in for the whole load of a feeder that has next to none."""
_STEPS_SAMPLED = 50
"""For the size of that load, of which only the order of magnitude matters."""
_IDEAL_SOURCE = ""
"""The name of the bus behind the source's impedance, and of the line that stands for that impedance."""

# OpenDSS's load models.
_CONSTANT_IMPEDANCE = 2
_QUADRATIC_KVAR = 3
_EXPONENTIAL = 4
_CONSTANT_CURRENT = 5
_FIXED_KVAR = 6
_FIXED_REACTANCE = 7
_ZIP = 8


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
    """What an adapter for another power-flow tool offers."""

    def solve(self, drawn_kva: Complexes) -> Solution | None:
        """From [bus, phase] powers. None if it does not converge."""


def is_installed(name: str) -> bool:
    """Whether one of the `TOOLS` can be imported."""
    return find_spec(TOOLS[name]) is not None


def _factors(load: Load, v: float) -> tuple[float, float]:
    """The factors on kW and kvar at `v` per unit: OpenDSS's load models, written apart from the batch engine's."""
    floor, ceiling = load.band_pu
    if v <= load.low_pu or load.model == _CONSTANT_IMPEDANCE:
        return v**2, v**2
    if v <= floor:
        return _factors_outside_band(load, v, edge=floor)
    if v > ceiling:
        return _factors_outside_band(load, v, edge=ceiling)
    if load.model == _ZIP:
        return float(np.polyval(load.zipv[:3], v)), float(np.polyval(load.zipv[3:6], v))
    exponents = {
        _QUADRATIC_KVAR: (0, 2),
        _EXPONENTIAL: load.exponents,
        _CONSTANT_CURRENT: (1, 1),
        _FIXED_REACTANCE: (0, 2),
    }
    p_exponent, q_exponent = exponents.get(load.model, (0, 0))
    return v**p_exponent, v**q_exponent


def _factors_outside_band(load: Load, v: float, edge: float) -> tuple[float, float]:
    """Above the band a load is an impedance. Below it, its current falls in a straight line to that at `low_pu`."""
    if load.model in (_FIXED_KVAR, _FIXED_REACTANCE):
        return (v / edge) ** 2, v**2
    low = load.low_pu
    currents_at_edge = (edge, 1, 1 / edge)  # of a constant impedance, a constant current and a constant power
    if v > load.band_pu[1]:
        currents = [at_edge * v / edge for at_edge in currents_at_edge]
    else:
        currents = [low + (at_edge - low) * (v - low) / (edge - low) for at_edge in currents_at_edge]
    powers = [v * current for current in currents]
    if load.model == _ZIP:
        return float(np.dot(powers, load.zipv[:3])), float(np.dot(powers, load.zipv[3:6]))
    _, constant_current, constant_power = powers
    factor = float(constant_current if load.model == _CONSTANT_CURRENT else constant_power)
    return factor, factor


def solve_in(
    name: str, model: FeederModel, demand: Demand, history: History, steps: list[int], tell: Callable[[float], None]
) -> FlowResult:
    """Solve some steps in another tool.

    Args:
        name: One of the `TOOLS`.
        model: The feeder.
        demand: Its loads in every step.
        history: OpenDSS's run, for the powers of batteries and of the feeder's own generators.
        steps: Those to solve.
        tell: Is told the share of them that is done.

    Returns:
        The power flows, as one candidate.

    Raises:
        UnrepresentableError: If the tool has no model for some element.
    """
    if not is_installed(name):
        raise InputError(f"{name} is not installed. {INSTALL}")
    network = model.network
    plates = read_nameplates(model)
    loads_at = _loads_by_step(network, plates, demand=demand, history=history)
    load_va = 1000 * max(sum(abs(kva) for _, kva in loads_at(step)) for step in steps[:_STEPS_SAMPLED])
    balanced = all(len(load.port.pairs) == 3 for load, _ in loads_at(steps[0]))
    circuit, bus_numbers = _circuit(network, plates, load_va=load_va, balanced=balanced)
    tool: Tool = import_module(f"cosim_adapters.reference.{TOOLS[name]}_tool").Model(circuit)
    driver = _Driver(tool, circuit, network=network, bus_numbers=bus_numbers)

    log = FlowLog(network, candidates=1, steps=len(steps), detail=Detail.NODES | Detail.UNBALANCE)
    for done, step in enumerate(steps):
        tell(done / len(steps))
        log.append(driver.solve(loads_at(step)))
    return log.result()


def _loads_by_step(
    network: Network, plates: Nameplates, *, demand: Demand, history: History
) -> Callable[[int], list[tuple[Load, complex]]]:
    """A function from a step to all that draws or feeds in power then, each with the kVA that it draws at 1 pu."""
    injected_kva = {port: kva for port, kva in history.injected_kva.items() if kva.any()}
    generated_kva = np.array(history.generated_kva).reshape(demand.steps, len(network.generators))

    def loads_at(step: int) -> list[tuple[Load, complex]]:
        loads = []
        p_factors = demand.p[demand.load_rows, step]
        q_factors = demand.q[demand.load_rows, step]
        for load, p_factor, q_factor in zip(network.loads, p_factors, q_factors, strict=True):
            kvar = load.kvar if load.model in (_FIXED_KVAR, _FIXED_REACTANCE) else load.kvar * q_factor
            loads.append((load, complex(load.kw * p_factor, kvar)))
        loads += [(bank, 1j * bank.kvar) for bank in plates.capacitors]
        fed_in = [(unit.port, kva) for unit, kva in zip(network.generators, generated_kva[step], strict=True)]
        fed_in += [(port, kva[step]) for port, kva in injected_kva.items()]
        loads += [(Load("", port, kw=0, kvar=0), -kva) for port, kva in fed_in]
        return [(load, kva) for load, kva in loads if load.port.bus in network.bus_phases]

    return loads_at


def _circuit(network: Network, plates: Nameplates, *, load_va: float, balanced: bool) -> tuple[Circuit, dict[str, int]]:
    """The circuit for a tool, and the number that each bus has in it.

    The tools' solvers lose their digits on a switch, so buses with next to no impedance between them are one.
    """
    volts = {bus: np.sqrt(3) * network.base_volts[nodes[0]] for bus, nodes in network.bus_phases.items()}
    volts[_IDEAL_SOURCE] = volts[plates.source_bus]
    z1, z0 = plates.source_ohms
    source_ohms = np.eye(3) * z1 + (z0 - z1) / 3
    source = Line(_IDEAL_SOURCE, (_IDEAL_SOURCE, plates.source_bus), ohms=source_ohms, farads=np.zeros((3, 3)))
    lines = [source, *plates.lines]

    buses = [_IDEAL_SOURCE, *network.bus_phases]
    joined = DisjointSet(buses)
    for line in lines:
        if np.abs(line.ohms).max() * max(load_va, _LEAST_LOAD_VA) < _NEGLIGIBLE_PU * volts[line.buses[0]] ** 2:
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
        transformers=[(number[unit.buses[0]], number[unit.buses[1]], unit) for unit in plates.transformers],
        balanced=balanced,
    )
    return circuit, number


class _Driver:
    """Solves step after step in a tool. Each starts from the voltages of the one before."""

    def __init__(self, tool: Tool, circuit: Circuit, *, network: Network, bus_numbers: dict[str, int]) -> None:
        grid = network.grid
        node_buses = [grid.buses[bus] for bus in grid.node_bus]
        self._tool = tool
        self._base_volts = network.base_volts
        self._shape = (len(circuit.bus_volts), 3)
        self._is_live = np.array([bus in network.bus_phases for bus in node_buses]) & (grid.node_number <= 3)
        self._place = (np.array([bus_numbers.get(bus, 0) for bus in node_buses]), np.clip(grid.node_number, 1, 3) - 1)
        """Of each of our nodes, in the tool's [bus, phase] arrays."""
        self._has_source_line = any(line.name == _IDEAL_SOURCE for _, _, line in circuit.lines)
        self._no_load = tool.solve(np.zeros(self._shape, np.complex128))
        self._last = self._no_load

    def solve(self, loads: list[tuple[Load, complex]]) -> Reading:
        solution = self._settle(loads)
        if solution is None:
            no_volts = np.zeros(len(self._is_live), np.complex128)
            return Reading(converged=False, import_kva=0j, loss_kva=0j, volts=no_volts)
        source_loss_kva = solution.branch_loss_kva[0] if self._has_source_line else 0j
        return Reading(
            converged=True,
            import_kva=solution.source_kva - source_loss_kva,
            loss_kva=solution.branch_loss_kva.sum() - source_loss_kva,
            volts=self._node_volts(solution) * self._is_live,
        )

    def _node_volts(self, solution: Solution) -> Complexes:
        return solution.voltages_pu[self._place] * self._base_volts

    def _settle(self, loads: list[tuple[Load, complex]]) -> Solution | None:
        """The power flow at whose voltages the loads draw what it was given. None if there is none."""
        self._last = self._last or self._no_load
        given_kva = None
        for _ in range(_MOST_ROUNDS):
            if self._last is None:
                return None
            drawn_kva = np.zeros(self._shape, np.complex128)
            np.add.at(drawn_kva, self._place, _to_ground(loads, self._node_volts(self._last)))
            if given_kva is not None and np.abs(drawn_kva - given_kva).max() <= TOLERANCE_PU * np.abs(drawn_kva).sum():
                return self._last
            self._last = self._tool.solve(drawn_kva)
            given_kva = drawn_kva
        return None


def _to_ground(loads: list[tuple[Load, complex]], node_volts: Complexes) -> Complexes:
    """The kVA drawn from each node."""
    volts = [*node_volts.tolist(), 0j]  # ground comes last
    kva = np.zeros(len(volts), np.complex128)
    for load, nominal in loads:
        for start, end in load.port.pairs:
            across = volts[start] - volts[end]
            if across:
                p, q = _factors(load, abs(across) / load.port.volts)
                share = complex(nominal.real * p, nominal.imag * q) / len(load.port.pairs) / across
                kva[start] += share * volts[start]
                kva[end] -= share * volts[end]
    return kva[:GROUND]
