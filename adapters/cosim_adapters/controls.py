"""A feeder's regulators and switched capacitors as plain data, with OpenDSS's meaning for each setting."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes, Floats, Ints

MAX_CONTROL_ITERATIONS = 200

Positions = tuple[float, ...]
"""The ratio of each of `FeederControls.taps`, and then 1 or 0 for each of its capacitor steps."""
PhaseChoice = int | Literal["max", "min", "avg"]
"""Which of a sensor's phases counts. A number counts from 0."""


class Tap(NamedTuple):
    """A tapped winding. Its conductors' voltages and currents are scaled by the tap."""

    element: str
    winding: int
    conductors: range
    ratio: float
    """At which the grid holds the element."""
    limits: tuple[float, float]
    step: float
    unscaled: Complexes
    """The part of the admittance between its conductors that the tap leaves alone, such as a neutral's grounding."""

    @property
    def middle(self) -> float:
        return sum(self.limits) / 2


class Commands(NamedTuple):
    """What is set from outside for one step. NaN leaves a device to its own control."""

    positions: Floats
    """As in `Positions`."""
    pv_kw: Floats
    """The most that each of `Network.inverters` may feed in."""
    pv_kvar: Floats
    """What each feeds in."""


class CapacitorStep(NamedTuple):
    """One switchable step of a capacitor bank, with its admittance."""

    element: str
    closed: bool
    """As the grid holds the element."""
    yprim: Complexes


class Terminal(NamedTuple):
    """The conductors of an element at which a control measures current and power."""

    element: str
    conductors: range


class VoltageSensor(NamedTuple):
    """A potential transformer: where a control measures its voltage."""

    pairs: tuple[tuple[int, int], ...]
    """The nodes that each phase's voltage is taken between."""
    ratio: float
    phase: PhaseChoice


class Setpoint(NamedTuple):
    """A regulator's settings for one direction of power, in volts behind its sensor."""

    volts: float
    band: float
    line_drop: complex
    line_drop_magnitude: float
    """If not 0, it replaces `line_drop`, and works on magnitudes alone."""


class Regulator(NamedTuple):
    """The settings of one RegControl."""

    tap: int
    terminal: Terminal
    sensor: VoltageSensor
    local_sensor: VoltageSensor | None
    """Of the winding, where `sensor` is at a remote bus."""
    rated_amps: float
    """At which the line drop is as set."""
    forward: Setpoint
    reverse: Setpoint
    on_reverse_power: Literal["ignore", "reverse", "cogenerate"]
    neutral_in_reverse: bool
    reverse_kw: float
    ratio_per_volt: float
    """The change of tap that raises the sensed voltage by about a volt."""
    most_steps: int
    limit_volts: float
    """On the winding's own voltage. Infinite for none."""
    delay_s: float
    inverse_time: bool
    reverse_delay_s: float
    step_delay_s: float


class CapacitorControl(NamedTuple):
    """The settings of one CapControl."""

    steps: range
    """Among `FeederControls.capacitor_steps`."""
    kind: Literal["current", "voltage", "kvar", "time", "pf"]
    terminal: Terminal
    sensor: VoltageSensor
    current_ratio: float
    current_phase: PhaseChoice
    on: float
    off: float
    """Like `on`, in the unit of its kind. A leading power factor counts from 1 to 2."""
    least_kvar: tuple[float, float]
    """For a power factor to close the first step, and a further one."""
    override_volts: tuple[float, float]
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float


@dataclass(frozen=True, eq=False)
class FeederControls:
    """All that can move on a feeder, and the controls that move it."""

    taps: tuple[Tap, ...] = ()
    capacitor_steps: tuple[CapacitorStep, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    capacitor_controls: tuple[CapacitorControl, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.taps or self.capacitor_steps)

    @cached_property
    def initial(self) -> Positions:
        return (*(tap.ratio for tap in self.taps), *(float(step.closed) for step in self.capacitor_steps))

    @cached_property
    def tap_names(self) -> list[str]:
        """Each tap's element, followed by its winding where the element has several taps."""
        counts = Counter(tap.element for tap in self.taps)
        return [f"{tap.element}.{tap.winding}" if counts[tap.element] > 1 else tap.element for tap in self.taps]

    @cached_property
    def banks(self) -> dict[str, list[int]]:
        """By capacitor, the places of its steps among the positions."""
        banks: dict[str, list[int]] = {}
        for index, step in enumerate(self.capacitor_steps, len(self.taps)):
            banks.setdefault(step.element, []).append(index)
        return banks

    def tap_numbers(self, positions: Floats) -> dict[str, Ints]:
        """From [..., position] to each tap's steps from the middle of its range, which OpenDSS calls TapNum."""
        return {
            name: np.rint((positions[..., index] - tap.middle) / tap.step).astype(np.int64)
            for index, (name, tap) in enumerate(zip(self.tap_names, self.taps, strict=True))
        }

    def closed_steps(self, positions: Floats) -> dict[str, Ints]:
        """From [..., position] to the number of each capacitor's steps that are closed."""
        return {name: positions[..., steps].sum(axis=-1).astype(np.int64) for name, steps in self.banks.items()}

    def operations(self, positions: Floats) -> dict[str, Floats]:
        """From [candidate, step, position], the steps that taps and capacitors moved since the time step before."""
        moves = np.abs(np.diff(positions, axis=1, prepend=positions[:, :1]))
        taps = len(self.taps)
        return {
            "tap_operations": np.rint(moves[..., :taps] / [tap.step for tap in self.taps]).sum(axis=2),
            "capacitor_operations": moves[..., taps:].sum(axis=2),
        }
