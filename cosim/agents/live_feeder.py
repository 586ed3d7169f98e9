"""A case's feeder in OpenDSS, step by step. The feeder simulator and a session both drive this."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.scenario.case import Case
from cosim.storage.control import Flow, VoltageSensitivity
from cosim.storage.measurements import Snapshot
from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import Commands
from cosim_adapters.errors import FlowError
from cosim_adapters.network import Port
from cosim_adapters.opendss.feeder import Feeder, FeederState
from cosim_adapters.readings import Reading

# Taps should answer to the set-points that stand, not to the tries that led there, so a new try within a step
# puts them back. After this many they stay: their dead band then ends a cycle between a tap and a controller.
_FRESH_STARTS = 8
_PERTURBATION = 0.05
"""For sensitivities, as a share of the battery's kVA."""


class Orders(NamedTuple):
    """What batteries feed in, and what is set on the feeder's own devices."""

    powers_kva: Mapping[Port, complex] = {}
    commands: Commands | None = None
    is_trial: bool = False
    """Whether the sender will try something else if the power flow has no solution."""


class _Once:
    """Finds a sensitivity on first use. Observations are copied with their controllers, and the circuit is not."""

    def __init__(self, function: Callable[..., VoltageSensitivity], *arguments: Any) -> None:
        self._function = function
        self._arguments = arguments
        self._found: VoltageSensitivity | None = None

    def __call__(self) -> VoltageSensitivity:
        self._found = self._found or self._function(*self._arguments)
        return self._found

    def __deepcopy__(self, memo: object) -> "_Once":
        return self


class LiveFeeder:
    """One OpenDSS circuit.

    Call `solve` for a step as often as needed, and then `finish_step`. `lines` are the ones that are measured.
    """

    def __init__(self, case: Case, recording: Recording | None = None, lines: Sequence[str] = ()) -> None:
        self._case = case
        self._recording = recording
        self.circuit = Feeder(case.model, case.demand)
        self._lines = {name: case.network.grid.branch(name) for name in lines}
        branches = recording.parts.branches if recording else []
        self._read_branches = self.circuit.branch_meter(branches) if branches else None
        self.step = -1
        self.is_solved = False
        self._solves = 0
        self._orders = Orders()
        self._reading: Reading | None = None

    @cached_property
    def twin(self) -> "LiveFeeder":
        """A second circuit, on which anything may be tried without a trace in this one."""
        return LiveFeeder(self._case, None, list(self._lines))

    def restore(self, state: FeederState) -> None:
        """Take over where another circuit is."""
        self.circuit.restore(state)
        self.step = -1
        self.is_solved = False

    def solve(self, step: int, orders: Orders) -> None:
        """Solve a step. Where it has no solution, that is a FlowError unless the orders are a trial."""
        circuit = self.circuit
        case = self._case
        if step != self.step:
            self.step = step
            self._solves = 0
            if case.interruptions:
                circuit.open_lines(*case.interruptions.get(step, (frozenset(), [])))
        else:
            circuit.take_back(controls_too=self._solves < _FRESH_STARTS or not self.is_solved)
        if orders.commands or self._orders.commands:
            circuit.command(orders.commands)
        self._orders = orders
        self._reading = None
        self.is_solved = False
        self._solves += 1
        circuit.inject(orders.powers_kva)
        failure = circuit.solve(step).failure or circuit.shortfall()
        if failure and orders.powers_kva and circuit.has_switched:  # perhaps a try has cut its own battery off
            failure = circuit.solve_unprotected(step).failure or circuit.shortfall()
        if failure and not orders.is_trial:
            raise FlowError(
                f"{case.label}: at {case.timeline.label(step)} (step {step + 1}), {failure}. "
                "The feeder probably cannot carry this much power: check the loads, profiles and battery sizes."
            )
        self.is_solved = not failure

    def finish_step(self) -> None:
        """Close the step that was solved last, and record it."""
        if self._recording:
            self.circuit.record(self._recording.history)
            self._recording.finish_step(self.reading(), self._read_branches() if self._read_branches else None)
        self.circuit.finish_step()
        self.is_solved = False

    def reading(self) -> Reading:
        """The figures of the last solve."""
        if self._reading is None:
            self._reading = self.circuit.read(loading=self._recording is not None)
        return self._reading

    def snapshot(self) -> Snapshot:
        """What can be measured of the last solve."""
        if not self.is_solved:
            return Snapshot(np.zeros(0), failed=True)
        circuit = self.circuit
        reading = self.reading()
        lines = {}
        for name, branch in self._lines.items():
            kva, _, loading_pct = circuit.branch_flow(branch)
            lines[name] = _flow(kva, loading_pct)
        return Snapshot(
            volts_pu=self._volts_pu(),
            feeder=_flow(circuit.import_kva(), nan),
            lines=lines,
            loss_kw=reading.loss_kva.real,
            positions=reading.positions,
            pv_kva=circuit.pv_kva().copy(),
            sensitivity=_Once(self._sensitivity, self.step, self._orders, circuit.state()),
        )

    def _volts_pu(self) -> Floats:
        reading = self.reading()
        network = self._case.network
        volts_pu = network.supply.by_node_pu(reading.volts, network.base_volts)
        for bus in reading.dead:
            volts_pu[network.bus_phases[bus]] = nan
        return volts_pu

    def _sensitivity(self, step: int, orders: Orders, state: FeederState) -> VoltageSensitivity:
        """Central differences in the twin, with taps and capacitors held."""
        network = self._case.network
        batteries = self._case.scenario.battery
        pv_kw, pv_kvar = orders.commands[1:] if orders.commands else np.full((2, len(network.inverters)), nan)
        held = Commands(np.array(state.positions), pv_kw, pv_kvar)

        def voltages(port: Port, more_kva: complex) -> Floats:
            self.twin.restore(state)
            powers_kva = dict(orders.powers_kva)
            powers_kva[port] = powers_kva.get(port, 0j) + more_kva
            self.twin.solve(step, Orders(powers_kva, held))
            return self.twin._volts_pu()[network.distinct_phase_nodes]

        slopes = np.zeros((2, len(network.phase_nodes), len(batteries)))
        for column, battery in enumerate(batteries):
            port = network.port(battery.bus, battery.phases)
            kva = _PERTURBATION * (battery.kva or battery.kw)
            for table, direction in zip(slopes, (1, 1j), strict=True):
                table[:, column] = (voltages(port, kva * direction) - voltages(port, -kva * direction)) / (2 * kva)
        nodes = [network.grid.node_names[node] for node in network.distinct_phase_nodes]
        names = [battery.name for battery in batteries]
        return VoltageSensitivity._make(pd.DataFrame(table, nodes, names) for table in slopes)


def _flow(kva: Complexes, loading_pct: float) -> Flow:
    p_kw = kva.real.tolist()
    q_kvar = kva.imag.tolist()
    return Flow(
        p_kw=p_kw[0],
        q_kvar=q_kvar[0],
        phase_p_kw=tuple(p_kw[1:]),
        phase_q_kvar=tuple(q_kvar[1:]),
        loading_pct=loading_pct,
    )
