"""The feeder simulator's entities and their attributes, whose names follow mosaik-pandapower-2."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.agents.agent import Model, by_phase
from cosim.agents.live_feeder import LiveFeeder
from cosim_adapters.arrays import Complexes
from cosim_adapters.errors import InputError
from cosim_adapters.grid import Element
from cosim_adapters.network import Network, Port
from cosim_adapters.readings import Reading, voltage_figures
from cosim_adapters.results import Detail

# Each bus input's phase (0 for all), and the kVA that one unit of it feeds in.
INJECTIONS = {
    attr: (phase, sign * kva)
    for power, unit, kva in (("P", "MW", 1000), ("Q", "MVar", 1000j))
    for role, sign in (("gen", 1), ("load", -1))
    for attr, phase in by_phase(f"{power}_{role}", unit).items()
}


class Grid:
    """The feeder, with what has been read of its last solve."""

    def __init__(self, live: LiveFeeder) -> None:
        self.live = live
        self.feeder = live.circuit
        self.read: dict[Any, Any] = {}

    def once(self, key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        """Read a value on first use after each solve."""
        if key not in self.read:
            self.read[key] = function(*arguments)
        return self.read[key]

    def reading(self) -> Reading:
        return self.live.reading()

    def voltage(self, name: str) -> float:
        reading = self.reading()
        return float(voltage_figures(self.feeder.network, reading.volts[None], reading.dead, Detail.NONE)[name][0])

    def kva(self) -> Complexes:
        """The import in all, and on each phase."""
        return self.once("import", self.feeder.import_kva)

    def metered_kw(self) -> float:
        """What the tariff bills."""
        grid = self.feeder.network.grid
        return self.reading().metered_kw(grid) if grid.meter else float(self.kva()[0].real)


def ports_by_phase(network: Network, bus: str, phases: list[int] | None = None) -> dict[int, Port]:
    """With 0 for all."""
    whole = network.port(bus, phases)
    return {0: whole} | {int(network.grid.node_number[pair[0]]): replace(whole, pairs=(pair,)) for pair in whole.pairs}


class Bus:
    """A bus entity, which holds the last power from each source."""

    def __init__(self, grid: Grid, name: str, phases: list[int] | None) -> None:
        network = grid.feeder.network
        numbers = grid.feeder.network.grid.node_number
        self.grid = grid
        self.port = network.port(name, phases)
        nodes = network.bus_phases[self.port.bus]
        self._nodes = {int(numbers[node]): node for node in nodes if not phases or numbers[node] in phases}
        self.ports = ports_by_phase(network, name, phases)
        self.held: dict[tuple[str, str], float] = {}

    def _nodes_of(self, phase: int) -> list[int]:
        return [node for number, node in self._nodes.items() if phase in (0, number)]

    def magnitude_pu(self, phase: int) -> float:
        """The customer's voltage on one phase, or (0) the mean of all. A phase that the bus lacks has none."""
        supply = self.grid.feeder.network.supply
        nodes = self._nodes_of(phase)
        volts = self.grid.once("volts", self.grid.feeder.volts)
        phasors = self.grid.once("supplied", supply.phasors_pu, volts)
        return sum(abs(phasors[supply.position[node]]) for node in nodes) / max(len(nodes), 1)

    def angle_deg(self, phase: int) -> float:
        """To earth, of one phase or (0) of the first."""
        volts = self.grid.once("volts", self.grid.feeder.volts)
        nodes = self._nodes_of(phase)
        return float(np.angle(volts[nodes[0]], deg=True)) if nodes else 0.0

    def powers(self) -> list[tuple[Port, complex]]:
        """What each source feeds in, at its port."""
        found = []
        for (attr, source), value in self.held.items():
            phase, kva = INJECTIONS[attr]
            if phase in self.ports:
                found.append((self.ports[phase], kva * value))
            elif value:
                raise InputError(f"{source} sends {attr} to bus '{self.port.bus}', which lacks that phase.")
        return found


class Line:
    """A line entity."""

    def __init__(self, grid: Grid, element: Element) -> None:
        self._grid = grid
        self.element = element

    def kva(self) -> Complexes:
        return self._grid.once(self, self._grid.feeder.branch_flow, self.element)[0]

    def amps(self) -> float:
        return self._grid.once(self, self._grid.feeder.branch_flow, self.element)[1]

    def loading_pct(self) -> float:
        return self._grid.once(self, self._grid.feeder.branch_flow, self.element)[2]


def _each(name: str, unit: str, value: Callable[[Any, int], float]) -> dict[str, Callable[[Any], float]]:
    def output(phase: int) -> Callable[[Any], float]:
        return lambda thing: float(value(thing, phase))

    return {attr: output(phase) for attr, phase in by_phase(name, unit).items()}


def _powers(suffix: str) -> dict[str, Callable[[Any], float]]:
    active = _each(f"P{suffix}", "MW", lambda thing, phase: thing.kva()[phase].real / 1000)
    return active | _each(f"Q{suffix}", "MVar", lambda thing, phase: thing.kva()[phase].imag / 1000)


MODELS = {
    "Feeder": Model(
        outputs={
            **_powers("_import"),
            "P_meter[MW]": lambda grid: grid.metered_kw() / 1000,
            "P_loss[MW]": lambda grid: grid.reading().loss_kva.real / 1000,
            "Vm_min[pu]": lambda grid: grid.voltage("v_min_pu"),
            "Vm_max[pu]": lambda grid: grid.voltage("v_max_pu"),
        }
    ),
    "Bus": Model(
        params=["name", "phases"],
        inputs=list(INJECTIONS),
        triggers=list(INJECTIONS),
        outputs={
            **_each("Vm", "pu", Bus.magnitude_pu),
            **_each("Va", "deg", Bus.angle_deg),
            "P[MW]": lambda bus: bus.grid.feeder.bus_kva(bus.port.bus).real / 1000,
            "Q[MVar]": lambda bus: bus.grid.feeder.bus_kva(bus.port.bus).imag / 1000,
        },
    ),
    "Line": Model(
        params=["name"],
        outputs={**_powers(""), "I[kA]": lambda line: line.amps() / 1000, "loading[%]": Line.loading_pct},
    ),
}
OWN_WORLD_MODELS = MODELS | {
    "Feeder": replace(
        MODELS["Feeder"],
        inputs=["_orders"],
        triggers=["_orders"],
        outputs={**MODELS["Feeder"].outputs, "_snapshot": lambda grid: grid.live.snapshot()},
    )
}
"""In cosim's own world, one attribute carries all that the batteries do, and one all that is measured."""
