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
from cosim_adapters.network import Load
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.nameplates import Line, Transformer, read_nameplates
from cosim_adapters.readings import FlowLog, Reading
from cosim_adapters.results import TOLERANCE_PU, Demand, Detail, FlowResult

TOOLS = {"pandapower": "pandapower", "power-grid-model": "power_grid_model"}
INSTALL = how_to_install("reference")
_MOST_ROUNDS = 100
_NEGLIGIBLE_PU = 1e-7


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
    return find_spec(TOOLS[name]) is not None


def _factors(load: Load, v: float) -> tuple[float, float]:
    """The factors on kW and kvar at `v` per unit: OpenDSS's load models, written apart from the batch engine's."""
    low, (floor, ceiling) = load.low_pu, load.band_pu
    if v <= low or load.model == 2:
        return v**2, v**2
    edge = floor if v <= floor else ceiling if v > ceiling else None
    if edge is None:
        if load.model == 8:
            return float(np.polyval(load.zipv[:3], v)), float(np.polyval(load.zipv[3:6], v))
        p, q = {3: (0, 2), 4: load.exponents, 5: (1, 1), 7: (0, 2)}.get(load.model, (0, 0))
        return v**p, v**q
    if load.model in (6, 7):
        return (v / edge) ** 2, v**2
    # Of a constant impedance, current and power: above the band an impedance, below it a current in a line to `low`.
    parts = [
        v * (at_edge * v / edge if v > ceiling else low + (at_edge - low) * (v - low) / (edge - low))
        for at_edge in (edge, 1, 1 / edge)
    ]
    shares = load.zipv if load.model == 8 else (0, 1, 0) * 2 if load.model == 5 else (0, 0, 1) * 2
    return float(np.dot(parts, shares[:3])), float(np.dot(parts, shares[3:6]))


def solve_in(
    name: str, model: FeederModel, demand: Demand, history: History, steps: list[int], tell: Callable[[float], None]
) -> FlowResult:
    """Raises UnrepresentableError. `history` gives the powers of batteries and of the feeder's own generators."""
    if not is_installed(name):
        raise InputError(f"{name} is not installed. {INSTALL}")
    network, grid, plates = model.network, model.network.grid, read_nameplates(model)
    fed = {port: kva for port, kva in history.injected_kva.items() if kva.any()}
    generated = np.array(history.generated_kva).reshape(demand.steps, len(network.generators))

    def loads_at(step: int) -> list[tuple[Load, complex]]:
        scaled = zip(network.loads, demand.p[demand.load_rows, step], demand.q[demand.load_rows, step], strict=True)
        loads = [(load, complex(load.kw * p, load.kvar * (1 if load.model in (6, 7) else q))) for load, p, q in scaled]
        loads += [(bank, 1j * bank.kvar) for bank in plates.capacitors]
        loads += [
            (Load("", unit.port, 0, 0), -kva) for unit, kva in zip(network.generators, generated[step], strict=True)
        ]
        loads += [(Load("", port, 0, 0), -kva[step]) for port, kva in fed.items()]
        return [(load, kva) for load, kva in loads if load.port.bus in network.bus_phases]

    # The tools' solvers lose their digits on a switch, so buses with next to no impedance between them are one.
    volts = {bus: np.sqrt(3) * network.base_volts[nodes[0]] for bus, nodes in network.bus_phases.items()}
    volts[""], va = (
        volts[plates.source_bus],
        1000 * max(sum(abs(kva) for _, kva in loads_at(step)) for step in steps[:50]),
    )
    z1, z0 = plates.source_ohms
    lines = [Line("", ("", plates.source_bus), np.eye(3) * z1 + (z0 - z1) / 3, np.zeros((3, 3))), *plates.lines]
    joined = DisjointSet(["", *network.bus_phases])
    for line in lines:
        if np.abs(line.ohms).max() * max(va, 1e3) < _NEGLIGIBLE_PU * volts[line.buses[0]] ** 2:
            joined.merge(*line.buses)
    heads = list(dict.fromkeys(joined[bus] for bus in ("", *network.bus_phases)))
    numbers = {head: index for index, head in enumerate(heads)}
    number = {bus: numbers[joined[bus]] for bus in volts}
    kept = [(number[line.buses[0]], number[line.buses[1]], line) for line in lines if not joined.connected(*line.buses)]
    transformers = [(number[unit.buses[0]], number[unit.buses[1]], unit) for unit in plates.transformers]
    balanced = all(len(load.port.pairs) == 3 for load, _ in loads_at(steps[0]))
    circuit = Circuit(
        np.array([volts[head] for head in heads]),
        plates.source_volts / volts[""],
        plates.hertz,
        kept,
        transformers,
        balanced,
    )
    tool: Tool = import_module(f"cosim_adapters.reference.{TOOLS[name]}_tool").Model(circuit)

    live = np.array([grid.buses[bus] in network.bus_phases for bus in grid.node_bus]) & (grid.node_number <= 3)
    place = (np.array([number.get(grid.buses[bus], 0) for bus in grid.node_bus]), np.clip(grid.node_number, 1, 3) - 1)
    log, inner = FlowLog(network, 1, len(steps), Detail.NODES | Detail.UNBALANCE), bool(kept) and not kept[0][2].name
    solution = tool.solve(np.zeros((len(heads), 3), np.complex128))
    start = solution
    for done, step in enumerate(steps):
        tell(done / len(steps))
        loads, converged, solution = loads_at(step), False, solution or start
        drawn: Complexes | None = None
        for _ in range(_MOST_ROUNDS if solution else 0):
            assert solution is not None
            last, drawn = drawn, np.zeros((len(heads), 3), np.complex128)
            np.add.at(drawn, place, _to_ground(loads, solution.voltages_pu[place] * network.base_volts))
            converged = last is not None and np.abs(drawn - last).max() <= TOLERANCE_PU * np.abs(drawn).sum()
            if converged or not (solution := tool.solve(drawn)):
                break
        if solution and converged:
            source_loss_kva = solution.branch_loss_kva[:inner].sum()
            node_volts = solution.voltages_pu[place] * network.base_volts * live
            log.append(
                Reading(
                    True,
                    solution.source_kva - source_loss_kva,
                    solution.branch_loss_kva.sum() - source_loss_kva,
                    node_volts,
                )
            )
        else:
            log.append(Reading(False, 0j, 0j, np.zeros(grid.size, np.complex128)))
    return log.result()


def _to_ground(loads: list[tuple[Load, complex]], node_volts: Complexes) -> Complexes:
    """The kVA drawn from each node."""
    volts, kva = [*node_volts.tolist(), 0j], np.zeros(len(node_volts) + 1, np.complex128)
    for load, nominal in loads:
        for start, end in load.port.pairs:
            if across := volts[start] - volts[end]:
                p, q = _factors(load, abs(across) / load.port.volts)
                share = complex(nominal.real * p, nominal.imag * q) / len(load.port.pairs) / across
                kva[start] += share * volts[start]
                kva[end] -= share * volts[end]
    return kva[:GROUND]
