"""What is measured on the feeder, and how it reaches a controller: with noise, late, or not at all."""

from collections import deque
from collections.abc import Callable, Mapping
from copy import copy
from math import nan
from typing import NamedTuple, TypeVar
from zlib import crc32

import numpy as np

from cosim.scenario.case import Case
from cosim.storage.control import Flow, VoltageSensitivity, no_sensitivity
from cosim.storage.inverter import Power
from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import Positions

T = TypeVar("T")
UNKNOWN_FLOW = Flow(p_kw=nan, q_kvar=nan, phase_p_kw=(nan,) * 3, phase_q_kvar=(nan,) * 3, loading_pct=nan)


class Watched(dict[str, T]):
    """Measurements by name, which say what to do about one that is missing."""

    def __missing__(self, name: str) -> T:
        raise KeyError(f"{name} is not measured: add it to the controller's buses or lines")


class Snapshot(NamedTuple):
    """The feeder after one power flow."""

    volts_pu: Floats
    """Of every node."""
    feeder: Flow = UNKNOWN_FLOW
    lines: Mapping[str, Flow] = {}
    loss_kw: float = nan
    positions: Positions = ()
    pv_kva: Complexes = np.zeros(0, np.complex128)
    sensitivity: Callable[[], VoltageSensitivity] = no_sensitivity
    failed: bool = False
    """Whether the power flow has no solution, so that the rest means nothing."""


class Measurements(NamedTuple):
    """A snapshot, with its step and what each battery fed in then."""

    step: int
    snapshot: Snapshot
    powers: Mapping[str, Power]


def with_noise(snapshot: Snapshot, case: Case, step: int) -> Snapshot:
    """As the meters read it. A meter's error is the same for all tries of a step, and for all who read it."""
    settings = case.scenario.measurements
    seed = case.scenario.seed
    if not (settings.voltage_noise_pu or settings.power_noise):
        return snapshot

    def errors(meter: str, count: int) -> Floats:
        return np.random.default_rng([seed, step, crc32(meter.encode())]).standard_normal(count)

    def metered(name: str, flow: Flow) -> Flow:
        true = np.array([flow.p_kw, flow.q_kvar, *flow.phase_p_kw, *flow.phase_q_kvar, flow.loading_pct])
        read = (true * (1 + settings.power_noise * errors(name, len(true)))).tolist()
        p_kw, q_kvar, *by_phase, loading_pct = read
        return Flow(
            p_kw=p_kw,
            q_kvar=q_kvar,
            phase_p_kw=tuple(by_phase[:3]),
            phase_q_kvar=tuple(by_phase[3:]),
            loading_pct=loading_pct,
        )

    if settings.voltage_noise_pu:
        volts_pu = snapshot.volts_pu + settings.voltage_noise_pu * errors("voltages", len(snapshot.volts_pu))
        snapshot = snapshot._replace(volts_pu=volts_pu)
    if settings.power_noise:
        lines = {name: metered(f"line {name}", flow) for name, flow in snapshot.lines.items()}
        snapshot = snapshot._replace(feeder=metered("import", snapshot.feeder), lines=lines)
    return snapshot


class Telemetry:
    """The link to one controller, which is known by `name`. Its delay is the longer of the scenario's and this one."""

    def __init__(self, case: Case, name: str, delay_steps: int = 0) -> None:
        settings = case.scenario.measurements
        self.delay_steps = max(delay_steps, settings.delay_steps)
        self._lost: set[int] = set()
        if settings.dropout:
            chances = np.random.default_rng([case.scenario.seed, crc32(name.encode())]).random(len(case.timeline))
            self._lost = set(np.flatnonzero(chances < settings.dropout).tolist())
        self._on_the_way: deque[Measurements] = deque()
        self.received: Measurements | None = None
        """The latest that has come through from an earlier step."""

    def is_live(self, step: int) -> bool:
        """Whether the measurements of this step come through within it."""
        return not self.delay_steps and step not in self._lost

    def send(self, measured: Measurements) -> None:
        """Take the measurements of a step that has ended."""
        self._on_the_way.append(measured)
        if len(self._on_the_way) < self.delay_steps:
            return
        due = self._on_the_way.popleft()
        if due.step not in self._lost:
            self.received = due

    def __copy__(self) -> "Telemetry":
        twin = object.__new__(Telemetry)
        vars(twin).update(vars(self), _on_the_way=copy(self._on_the_way))
        return twin
