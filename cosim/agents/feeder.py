"""The OpenDSS feeder as a mosaik simulator. Attribute names follow mosaik-pandapower-2."""

from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model
from cosim_adapters.arrays import Complexes
from cosim_adapters.errors import ComputationError, InputError
from cosim_adapters.history import History
from cosim_adapters.network import Port
from cosim_adapters.opendss.feeder import Feeder
from cosim_adapters.results import Detail

_PHASES = {"_a": 1, "_b": 2, "_c": 3}
# Taps should answer to the set-points that stand, not to the tries that led there, so a new try within a step
# puts them back. After this many they stay: their dead band then ends a cycle between a tap and a controller.
_FRESH_STARTS = 8
# Each bus input's phase (0 for all), and the kVA that one unit of it feeds in.
_INJECTIONS = {
    f"{power}_{role}{suffix}[{unit}]": (phase, sign * kva)
    for power, unit, kva in (("P", "MW", 1000), ("Q", "MVar", 1000j))
    for role, sign in (("gen", 1), ("load", -1))
    for suffix, phase in {"": 0, **_PHASES}.items()
}


class _Grid:
    """The feeder, with what has been read of its last solve."""

    def __init__(self, feeder: Feeder, detail: Detail) -> None:
        self.feeder, self._detail = feeder, detail
        self.forget()

    def forget(self) -> None:
        self._reading: dict[str, Any] | None = None
        self._volts: Complexes | None = None

    @property
    def reading(self) -> dict[str, Any]:
        self._reading = self._reading or self.feeder.read(self._detail)
        return self._reading

    @property
    def volts(self) -> Complexes:
        self._volts = self.feeder.volts() if self._volts is None else self._volts
        return self._volts


class _Bus:
    def __init__(self, grid: _Grid, name: str, phases: list[int] | None) -> None:
        network = grid.feeder.network
        self.grid, self.port = grid, network.port(name, phases)
        self.nodes = {
            int(network.grid.node_number[node]): node
            for node in network.bus_phases[self.port.bus]
            if not phases or network.grid.node_number[node] in phases
        }
        self._base = network.base_volts[self.port.pairs[0][0]]
        self.held: dict[tuple[str, str], float] = {}

    def phasors(self, phase: int) -> list[complex]:
        """Per unit, of one phase or (0) of all. A phase that the bus lacks has no voltage."""
        nodes = [node for number, node in self.nodes.items() if phase in (0, number)]
        return (self.grid.volts[nodes] / self._base).tolist() or [0j]

    def port_of(self, phase: int) -> Port:
        if not phase:
            return self.port
        pairs = tuple(pair for pair in self.port.pairs if pair[0] == self.nodes.get(phase))
        if not pairs:
            raise InputError(f"bus '{self.port.bus}' gets power on phase {'abc'[phase - 1]}, which it lacks.")
        return Port(self.port.bus, pairs, self.port.volts)


def _voltage_outputs() -> dict[str, Callable[[_Bus], float]]:
    def magnitude(phase: int) -> Callable[[_Bus], float]:
        return lambda bus: sum(map(abs, phasors := bus.phasors(phase))) / len(phasors)

    def angle(phase: int) -> Callable[[_Bus], float]:
        return lambda bus: float(np.angle(bus.phasors(phase)[0], deg=True))

    phases = {"": 0, **_PHASES}
    magnitudes = {f"Vm{suffix}[pu]": magnitude(phase) for suffix, phase in phases.items()}
    return magnitudes | {f"Va{suffix}[deg]": angle(phase) for suffix, phase in phases.items()}


def _figure(name: str, scale: float = 1.0) -> Callable[[_Grid], float]:
    return lambda grid: scale * float(grid.reading[name])


_MODELS = {
    "Feeder": Model(
        outputs={
            "P_import[MW]": _figure("import_kw", 1e-3),
            "Q_import[MVar]": _figure("import_kvar", 1e-3),
            "P_loss[MW]": _figure("loss_kw", 1e-3),
            "Vm_min[pu]": _figure("v_min_pu"),
            "Vm_max[pu]": _figure("v_max_pu"),
            "_reading": lambda grid: grid.reading,
        }
    ),
    "Bus": Model(
        params=["name", "phases"],
        inputs=list(_INJECTIONS),
        triggers=list(_INJECTIONS),
        outputs={
            **_voltage_outputs(),
            "P[MW]": lambda bus: bus.grid.feeder.bus_kva(bus.port.bus).real / 1000,
            "Q[MVar]": lambda bus: bus.grid.feeder.bus_kva(bus.port.bus).imag / 1000,
        },
    ),
    "Line": Model(
        params=["name"],
        outputs={
            "I[kA]": lambda line: line[0].branch_amps(line[1]) / 1000,
            "loading[%]": lambda line: 100 * line[0].branch_amps(line[1]) / (line[1].rated_amps or np.inf),
        },
    ),
}


class FeederSimulator(Agent):
    """Solves the scenario's feeder, with its loads, PV, wind and EVs, at every step and after every new input."""

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        scenario: Any = None,
        _detail: Detail = Detail.NONE,
        _history: History | None = None,
    ) -> Any:
        meta = self.declare(scenario, _MODELS, hybrid=True)
        self._feeder = Feeder(self.case.model, self.case.demand)
        self._grid, self._history = _Grid(self._feeder, _detail), _history
        self._buses: list[_Bus] = []
        self._powers: dict[Port, complex] = {}
        self._time = -1
        return meta

    def make(self, model: str, **params: Any) -> tuple[str, Any]:
        if model == "Feeder":
            return "0", self._grid
        name = str(params.get("name"))
        if model == "Line":
            return name, (self._feeder, self.case.network.grid.branch(name))
        self._buses.append(_Bus(self._grid, name, params.get("phases")))
        return ".".join(map(str, [name, *(params.get("phases") or ())])), self._buses[-1]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        feeder = self._feeder
        if time >= len(self.case.timeline):
            raise InputError(f"{self.case.label} has {len(self.case.timeline)} steps. Run until that, or add steps.")
        if time != self._time:
            self._finish_step()
            self._time, self._controls, self._solves = time, feeder.controls.read(), 0
        elif self._solves < _FRESH_STARTS:
            feeder.controls.write(self._controls)
        self._solves += 1
        self._inject(inputs)
        self._grid.forget()
        if failure := feeder.solve(time).failure or feeder.shortfall(self._powers):
            self._time = -1
            raise ComputationError(
                f"{self.case.label}: at {self.case.timeline.label(time)} (step {time + 1}), {failure}. "
                "The feeder probably cannot carry this much power: check the loads, profiles and battery sizes."
            )
        return time + 1

    def _inject(self, inputs: Inputs) -> None:
        for eid, attrs in inputs.items():
            for attr, sources in attrs.items():
                for source, value in sources.items():
                    if value is not None and not isfinite(value):
                        raise ComputationError(f"{source} sent {attr} = {value} at step {self._time + 1}.")
                    if value is not None:
                        self.entity(eid).held[attr, source] = value
        powers: dict[Port, complex] = {}
        for bus in self._buses:
            for (attr, _), value in bus.held.items():
                phase, kva = _INJECTIONS[attr]
                if value or not phase or bus.nodes.get(phase) is not None:
                    port = bus.port_of(phase)
                    powers[port] = powers.get(port, 0j) + kva * value
        if powers.keys() != self._powers.keys():
            self._feeder.connect(list(powers))
            self._powers = {}
        for port, kva in powers.items():
            if kva != self._powers.get(port):
                self._feeder.inject(port, kva.real, kva.imag)
        self._powers = powers

    def _finish_step(self) -> None:
        if self._time >= 0:
            if self._history is not None:
                self._feeder.record(self._history)
            self._feeder.finish_step()

    def finalize(self) -> None:
        self._finish_step()
        self._time = -1
