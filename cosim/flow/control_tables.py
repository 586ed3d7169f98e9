"""Regulators and capacitor controls as tables for compiled code.

A probe is two rows of `System.probes`: a voltage, and then a current. A span is the first of some probes, and
the one after the last. A case's state is its positions, followed by 1 or 0 for whether each regulator is reversed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.flow.compensation import Compensation, Row
from cosim_adapters.controls import CapacitorControl, FeederControls, PhaseChoice, Regulator, Terminal, VoltageSensor
from cosim_adapters.grid import GROUND

HIGHEST, LOWEST, MEAN = 1.0, -1.0, 0.0
"""Which of a span's phases counts."""
IGNORE, REVERSE, COGENERATE = range(3)
CURRENT, VOLTAGE, KVAR, TIME, POWER_FACTOR = range(5)


def _record(integers: str, spans: str, numbers: str, pairs: str) -> np.dtype[Any]:
    kinds = ((integers, "i8", ()), (spans, "i8", (2,)), (numbers, "f8", ()), (pairs, "f8", (2,)))
    return np.dtype([(name, kind, shape) for names, kind, shape in kinds for name in names.split()], align=True)


REGULATOR = _record(
    integers="tap reversed local on_reverse_power neutral_in_reverse most_steps inverse_time",
    spans="sensed terminal",
    numbers="choice step reverse_kw ratio_per_volt limit_volts delay_s reverse_delay_s step_delay_s",
    pairs="limits volts band drop_r drop_x drop_z",
)
"""`tap` and `reversed` are places in the state. `local` is a probe, or −1. Settings come forward, and then reversed."""
CAPACITOR_CONTROL = _record(
    integers="kind",
    spans="steps sensed metered terminal",
    numbers="choice current_choice on off on_delay_s off_delay_s dead_time_s",
    pairs="least_kvar override_volts",
)


class ControlTables:
    """A row for each regulator and capacitor control, and the probes that they read."""

    def __init__(self, controls: FeederControls, compensation: Compensation) -> None:
        self._controls = controls
        self._compensation = compensation
        self.probes: list[Row] = []
        self.regulators = _table(REGULATOR, [self._regulator(*pair) for pair in enumerate(controls.regulators)])
        self.capacitors = _table(CAPACITOR_CONTROL, list(map(self._capacitor, controls.capacitor_controls)))

    def _span(self, sensor: VoltageSensor, terminal: Terminal, current_ratio: float) -> tuple[int, int]:
        """A probe for each phase that the sensor chooses among."""
        element = self._compensation.elements[terminal.element]
        first = len(self.probes) // 2
        phases: Sequence[int] = range(len(sensor.pairs))
        if isinstance(sensor.phase, int):
            phases = [sensor.phase if sensor.phase in phases else 0]
        for phase in phases:
            columns, amps = self._compensation.current(element, terminal.conductors[phase % len(terminal.conductors)])
            self.probes.append((np.array(sensor.pairs[phase]), np.array([1, -1], np.complex128) / sensor.ratio))
            self.probes.append((columns, amps / current_ratio))
        return first, len(self.probes) // 2

    def _conductors(self, terminal: Terminal, count: int | None, phase: PhaseChoice, ratio: float) -> tuple[int, int]:
        nodes = self._compensation.elements[terminal.element].nodes[terminal.conductors][:count]
        return self._span(VoltageSensor(tuple((node, GROUND) for node in nodes), 1.0, phase), terminal, ratio)

    def _power_span(self, terminal: Terminal) -> tuple[int, int]:
        """A probe for each conductor. Its current is in kA, so that its power is in kVA."""
        return self._conductors(terminal, count=None, phase="avg", ratio=1000.0)

    def _regulator(self, index: int, regulator: Regulator) -> dict[str, ArrayLike]:
        tap = self._controls.taps[regulator.tap]
        terminal = regulator.terminal
        setpoints = (regulator.forward, regulator.reverse)
        volts, band, drop, drop_z = (np.array(values) for values in zip(*setpoints, strict=True))
        return regulator._asdict() | {
            "reversed": len(self._controls.initial) + index,
            "sensed": self._span(regulator.sensor, terminal, regulator.rated_amps),
            "choice": _choice(regulator.sensor.phase),
            "local": self._span(regulator.local_sensor, terminal, 1.0)[0] if regulator.local_sensor else -1,
            "terminal": self._power_span(terminal),
            "on_reverse_power": ("ignore", "reverse", "cogenerate").index(regulator.on_reverse_power),
            "step": tap.step,
            "limits": tap.limits,
            "volts": volts,
            "band": band,
            "drop_r": drop.real,
            "drop_x": drop.imag,
            "drop_z": drop_z,
        }

    def _capacitor(self, control: CapacitorControl) -> dict[str, ArrayLike]:
        taps = len(self._controls.taps)
        phases = self._compensation.elements[control.terminal.element].phases
        return control._asdict() | {
            "kind": ("current", "voltage", "kvar", "time", "pf").index(control.kind),
            "steps": (taps + control.steps.start, taps + control.steps.stop),
            "sensed": self._span(control.sensor, control.terminal, 1.0),
            "choice": _choice(control.sensor.phase),
            "metered": self._conductors(control.terminal, phases, control.current_phase, control.current_ratio),
            "current_choice": _choice(control.current_phase),
            "terminal": self._power_span(control.terminal),
        }


def _choice(phase: PhaseChoice) -> float:
    if phase == "min":
        return LOWEST
    return MEAN if phase == "avg" else HIGHEST


def _table(record: np.dtype[Any], rows: Sequence[dict[str, ArrayLike]]) -> Any:
    return np.array([tuple(row[name] for name in record.names or ()) for row in rows], record)
