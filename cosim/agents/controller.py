"""The battery controller agent: each entity is a battery with its controllers."""

from collections.abc import Callable, Mapping
from math import nan
from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model, by_phase, latest
from cosim.agents.control_room import ControlRoom
from cosim.scenario.case import Case
from cosim.storage.control import Flow
from cosim.storage.inverter import Power
from cosim.storage.measurements import Snapshot
from cosim.storage.operation import Operation
from cosim_adapters.errors import InputError

_VOLTAGES = list(by_phase("Vm", "pu"))
_IMPORTS = [*by_phase("P_import", "MW"), *by_phase("Q_import", "MVar")]
_LINE_FLOWS = [*by_phase("P", "MW"), *by_phase("Q", "MVar"), "loading[%]"]
_SCHEDULES = ["P_schedule[MW]", "Q_schedule[MVar]"]


def _flow(values: Mapping[str, float], attrs: list[str]) -> Flow:
    """`attrs` name the MW in all and on each phase, and then the MVar likewise."""
    powers = [1000 * values.get(attr, nan) for attr in attrs[:8]]
    return Flow(
        p_kw=powers[0],
        q_kvar=powers[4],
        phase_p_kw=tuple(powers[1:4]),
        phase_q_kvar=tuple(powers[5:]),
        loading_pct=values.get("loading[%]", nan),
    )


class _Battery:
    """The entity: an operation, and the last value of each input to it and to its probes."""

    def __init__(self, operation: Operation) -> None:
        self.operation = operation
        self.is_sending = True
        self.inputs: dict[str, Any] = {}
        self.buses: dict[str, dict[str, float]] = {}
        self.lines: dict[str, dict[str, float]] = {}

    def scheduled(self) -> Power:
        """An input is the present value, or a list that starts with it."""
        p_mw, q_mvar = (self.inputs.get(attr, 0.0) for attr in _SCHEDULES)
        return Power(*(1000 * (value[0] if type(value) is list else value) for value in (p_mw, q_mvar)))

    def snapshot(self, case: Case) -> Snapshot | None:
        """What its inputs tell of the feeder. A balanced grid gives only the mean voltage of the phases."""
        if self.inputs.keys() <= set(_SCHEDULES):
            return None
        network = case.network
        volts_pu = np.full(case.network.grid.size, nan)
        meters = [(network.bus_phases[network.port(bus).bus], values) for bus, values in self.buses.items()]
        for nodes, values in [*meters, ([pair[0] for pair in self.operation.port.pairs], self.inputs)]:
            mean = values.get(_VOLTAGES[0], nan)
            phases = network.grid.node_number[nodes]
            known = np.array([values.get(_VOLTAGES[phase], mean) if phase <= 3 else mean for phase in phases])
            volts_pu[nodes] = np.where(np.isnan(known), volts_pu[nodes], known)
        lines = {name: _flow(values, _LINE_FLOWS) for name, values in self.lines.items()}
        return Snapshot(volts_pu, _flow(self.inputs, _IMPORTS), lines)

    def soc(self) -> float:
        return float(self.operation.model.soc_after(self.operation.applied.p_kw))


def _fed_in(reactive: bool, phase: int) -> Callable[[_Battery], float | None]:
    def output(battery: _Battery) -> float | None:
        if not battery.is_sending:
            return None
        power = battery.operation.fed_in
        phases = battery.operation.phases
        if not phase:
            return float(power.q_kvar if reactive else power.p_kw) / 1000
        if phase not in phases:
            return 0.0
        p_kw, q_kvar = power.by_phase(len(phases))
        values = q_kvar if reactive else p_kw
        return float(values[phases.index(phase)]) / 1000

    return output


_POWERS = {attr: _fed_in(False, phase) for attr, phase in by_phase("P_gen", "MW").items()}
_POWERS |= {attr: _fed_in(True, phase) for attr, phase in by_phase("Q_gen", "MVar").items()}
_MODELS = {
    "Battery": Model(
        params=["name"],
        inputs=[*_SCHEDULES, *_VOLTAGES, *_IMPORTS],
        triggers=[*_VOLTAGES, *_IMPORTS],
        events=list(_POWERS),
        outputs={**_POWERS, "soc": _Battery.soc},
    ),
    "Probe": Model(
        params=["battery", "bus", "line"], inputs=[*_VOLTAGES, *_LINE_FLOWS], triggers=[*_VOLTAGES, *_LINE_FLOWS]
    ),
}


class ControllerAgent(Agent):
    """Runs a scenario's batteries. A `Probe` takes the measurements of a bus or line that a controller names.

    With `feedback`, it answers each new measurement within a step until its set-points settle, which takes
    weak connections in a `world.group()`. Without, it is time-based, and measurements are a step old.
    """

    def init(self, sid: str, time_resolution: float = 1.0, scenario: Any = None, feedback: bool = False) -> Any:
        """Load `scenario`, and declare the models."""
        meta = self._declare(scenario, time_resolution, _MODELS, hybrid=feedback)
        if self._case.scenario.fleet:
            raise InputError(f"{self._case.label}: a [fleet] sees the whole feeder, so it runs in cosim's world only.")
        self._room = ControlRoom(self._case, [], feedback)
        self._in_step = False
        self._batteries: dict[str, _Battery] = {}
        return meta

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        battery = self._case.battery(params.get("name" if model == "Battery" else "battery"))
        name = str(battery.name)
        if model == "Battery":
            self._room.operations[name] = Operation(self._case, battery)
            self._batteries[name] = _Battery(self._room.operations[name])
            return name, self._batteries[name]
        if name not in self._batteries:
            raise InputError(f"Create the Battery '{name}' before its probes.")
        if "line" in params:
            return f"{name}-line-{params['line']}", self._batteries[name].lines.setdefault(params["line"], {})
        bus = str(params.get("bus"))
        self._case.network.port(bus)  # refuses an unknown bus
        return f"{name}-bus-{bus}", self._batteries[name].buses.setdefault(bus, {})

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Begin a step, or answer new measurements within it."""
        step = self._step_at(time)
        room = self._room
        for eid, attrs in inputs.items():
            entity = self._entity(eid)
            held = entity.inputs if isinstance(entity, _Battery) else entity  # a probe is only its values
            held.update(latest(attrs))
        for name, battery in self._batteries.items():
            battery.operation.scheduled = battery.scheduled()
            if self._in_step and battery.operation.measures:
                snapshot = battery.snapshot(self._case)
                if snapshot:
                    room.measure(snapshot, name)
        is_new = step != room.step
        if is_new:
            self.finalize()
            room.begin(step)
        self._in_step = False  # until the controllers have answered without a fault
        is_sending = is_new or room.reconsider()
        self._in_step = True
        for battery in self._batteries.values():
            battery.is_sending = is_sending
        return (step + 1) * self._ticks

    def finalize(self) -> None:
        """Close the step that ran last."""
        if self._in_step:
            self._in_step = False
            self._room.finish(None)
