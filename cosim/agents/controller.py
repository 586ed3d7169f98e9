"""The battery controller agent: each entity is a battery with its controllers."""

from collections.abc import Callable, Mapping
from math import nan
from typing import Any

import numpy as np

from cosim.agents.agent import Agent, Inputs, Model, by_phase, latest
from cosim.agents.settling import Settling
from cosim.storage.control import Flow
from cosim.storage.inverter import Power, limit
from cosim.storage.operation import Measurements, Operation, Watched
from cosim_adapters.errors import InputError

VOLTAGES = list(by_phase("Vm", "pu"))
IMPORTS = [*by_phase("P_import", "MW"), *by_phase("Q_import", "MVar")]
LINE_FLOWS = [*by_phase("P", "MW"), *by_phase("Q", "MVar"), "loading[%]"]
SCHEDULES = ["P_schedule[MW]", "Q_schedule[MVar]"]


def _flow(values: Mapping[str, float], attrs: list[str]) -> Flow:
    kva = [1000 * values.get(attr, nan) for attr in attrs[:8]]
    return Flow(kva[0], kva[4], tuple(kva[1:4]), tuple(kva[5:]), values.get("loading[%]", nan))


def _voltages(values: Mapping[str, float], phases: Any) -> tuple[float, ...]:
    """A balanced grid gives only the mean, which then stands for each phase."""
    mean = values.get(VOLTAGES[0], nan)
    return tuple(values.get(VOLTAGES[phase], mean) if phase <= 3 else mean for phase in phases)


class _Unit:
    def __init__(self, operation: Operation) -> None:
        self.operation = operation
        self.inputs: dict[str, Any] = {}
        self.buses: dict[str, tuple[list[int], dict[str, float]]] = {}
        self.lines: dict[str, dict[str, float]] = {}
        self.sending = self.settled = True
        self.islanded = False

    def scheduled(self) -> Power:
        p_mw, q_mvar = self.inputs.get(SCHEDULES[0], 0.0), self.inputs.get(SCHEDULES[1], 0.0)
        return Power(
            1000 * (p_mw[0] if type(p_mw) is list else p_mw), 1000 * (q_mvar[0] if type(q_mvar) is list else q_mvar)
        )

    def measured(self) -> Measurements | None:
        if not self.operation.measures or self.inputs.keys() <= set(SCHEDULES):
            return None
        buses = Watched({name: _voltages(values, phases) for name, (phases, values) in self.buses.items()})
        lines = Watched({name: _flow(values, LINE_FLOWS) for name, values in self.lines.items()})
        own = Power() if self.islanded else self.operation.applied
        return Measurements(
            own, _voltages(self.inputs, self.operation.phases), _flow(self.inputs, IMPORTS), buses, lines
        )

    def soc(self) -> float:
        return float(self.operation.model.soc_after(self.operation.applied.p_kw))

    def state(self) -> tuple[Power, float, bool, bool]:
        return self.operation.applied, self.soc(), self.operation.clipped(), not self.settled


def _fed_in(reactive: bool, phase: int) -> Callable[[_Unit], float | None]:
    def output(unit: _Unit) -> float | None:
        operation = unit.operation
        if not unit.sending:
            return None
        if unit.islanded or (phase and phase not in operation.phases):
            return 0.0
        if not phase:
            return float(operation.applied.q_kvar if reactive else operation.applied.p_kw) / 1000
        return float(operation.applied.by_phase(len(operation.phases))[reactive][operation.phases.index(phase)]) / 1000

    return output


POWERS = {attr: _fed_in(False, phase) for attr, phase in by_phase("P_gen", "MW").items()}
POWERS |= {attr: _fed_in(True, phase) for attr, phase in by_phase("Q_gen", "MVar").items()}
_MODELS = {
    "Battery": Model(
        params=["name"],
        inputs=[*SCHEDULES, *VOLTAGES, *IMPORTS],
        triggers=[*VOLTAGES, *IMPORTS],
        events=list(POWERS),
        outputs={**POWERS, "soc": _Unit.soc, "_state": _Unit.state},
    ),
    "Probe": Model(
        params=["battery", "bus", "line"], inputs=[*VOLTAGES, *LINE_FLOWS], triggers=[*VOLTAGES, *LINE_FLOWS]
    ),
}


class ControllerAgent(Agent):
    """Runs a scenario's batteries. A `Probe` takes the measurements of a bus or line that a controller names.

    With `feedback`, it answers each new measurement within a step until its set-points settle, which takes
    weak connections in a `world.group()`. Without, it is time-based, and measurements are a step old.
    """

    def init(self, sid: str, time_resolution: float = 1.0, scenario: Any = None, feedback: bool = False) -> Any:
        self._feedback, self._step = feedback, -1
        self._units: dict[str, _Unit] = {}
        return self._declare(scenario, time_resolution, _MODELS, hybrid=feedback)

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        battery = self._case.battery(params.get("name" if model == "Battery" else "battery"))
        name, network = str(battery.name), self._case.network
        if model == "Battery":
            self._units[name] = _Unit(Operation(self._case, battery))
            return name, self._units[name]
        if name not in self._units:
            raise InputError(f"Create the Battery '{name}' before its probes.")
        values: dict[str, float] = {}
        if "line" in params:
            self._units[name].lines[params["line"]] = values
            return f"{name}-line-{params['line']}", values
        phases = network.grid.node_number[network.bus_phases[network.port(str(params.get("bus"))).bus]].tolist()
        self._units[name].buses[str(params["bus"])] = (phases, values)
        return f"{name}-bus-{params['bus']}", values

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        step = self._step_at(time)
        for eid, attrs in inputs.items():
            entity = self._entity(eid)
            (entity if isinstance(entity, dict) else entity.inputs).update(latest(attrs))
        if step != self._step:
            self._begin(step)
        else:
            self._answer(step)
        return (step + 1) * self._ticks

    def _begin(self, step: int) -> None:
        self.finalize()
        self._step, self._settling = step, Settling(self._case.scenario.settling)
        self._live = []
        for unit in self._units.values():
            unit.sending, unit.settled, unit.islanded = True, True, False
        if step in self._case.interruptions:
            self._carry_islands(step)
        for unit in self._units.values():
            operation = unit.operation
            if unit.islanded:
                continue
            if self._feedback and operation.measures and not operation.battery.measurement_delay_steps:
                # There are no measurements of this step yet, so the last set-point is the first try.
                operation.applied = limit(operation.model, operation.applied)
                self._live.append(unit)
            else:
                operation.applied = operation.decide(step, unit.scheduled(), operation.delayed())

    def _carry_islands(self, step: int) -> None:
        """An island's batteries share its load by what each can give."""
        for buses in self._case.interruptions[step].islands:
            units = [unit for unit in self._units.values() if unit.operation.port.bus in buses]
            able = [unit.operation.model.available_kw()[1] for unit in units]
            share = min(self._case.load_kw(buses, step) / sum(able), 1.0) if any(able) else 0.0
            for unit, kw in zip(units, able, strict=True):
                unit.islanded = True
                unit.operation.applied = unit.operation.asked = Power(share * kw)

    def _answer(self, step: int) -> None:
        def vector(operation: Operation, power: Power) -> list[float]:
            p_kw, q_kvar = power.by_phase(count := len(operation.phases))
            return [value * count / operation.model.kva for value in (*p_kw, *q_kvar)]

        operations = [unit.operation for unit in self._live]
        applied = [np.array(vector(own, own.applied)) for own in operations]
        wanted = [
            np.array(vector(u.operation, u.operation.decide(step, u.scheduled(), u.measured()))) for u in self._live
        ]
        following = self._settling.following(applied, wanted)
        for unit in self._units.values():
            unit.sending = following is not None
        for unit, is_open in zip(self._live, self._settling.open, strict=True):
            unit.settled = not is_open
        for own, values in zip(operations, following or (), strict=False):
            p_kw, q_kvar = map(tuple, (values * own.model.kva / len(own.phases)).reshape(2, -1).tolist())
            even = min(p_kw) == max(p_kw) and min(q_kvar) == max(q_kvar)
            own.applied = limit(own.model, Power(sum(p_kw), sum(q_kvar)) if even else Power.of_phases(p_kw, q_kvar))

    def finalize(self) -> None:
        """Close the step that ran last. This is the only place where the state of charge moves."""
        step, self._step = self._step, -1
        for unit in self._units.values() if step >= 0 else ():
            unit.operation.finish_step(step, unit.measured())
