"""What happened in an OpenDSS run, for other engines to start from and to be checked against."""

from dataclasses import dataclass, field

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.controls import Positions
from cosim_adapters.network import Port
from cosim_adapters.results import Injections

MAX_VOLTAGES_KEPT = 1_000_000
MAX_STEPS_KEPT = 3000
"""Of a small feeder's voltages. More would check nothing new, and take most of a long run's memory."""


@dataclass
class History:
    """The positions, powers and voltages of one run, step by step."""

    positions: list[Positions] = field(default_factory=list)
    """Of taps and capacitors, at each step."""
    generated_kva: list[complex] = field(default_factory=list)
    """Step after step, the output of each of `Network.generators`."""
    voltages_pu: dict[int, Complexes] = field(default_factory=dict)
    """Node voltages by step: all steps, or evenly spread ones from the first if all would be too many."""
    unsettled: list[int] = field(default_factory=list)
    """Steps in which the controls kept hunting."""
    switchings: dict[str, int] = field(default_factory=dict)
    """What fuses, reclosers, relays and switch controls did, in words, with the first step in which they did."""
    trips: dict[str, int] = field(default_factory=dict)
    """The fuses, reclosers and relays that opened, with the first step in which they did."""
    injected_kva: dict[Port, Complexes] = field(default_factory=dict)
    """By step, what batteries and other simulators fed in."""
    withheld_kva: list[complex] = field(default_factory=list)
    """Step after step, what each of `Network.inverters` held back of its plant's output."""
    pv_commanded: set[int] = field(default_factory=set)
    """Steps in which a controller set PV inverters, which no other engine can follow."""

    def repeated(self, times: int) -> "History":
        """The feeder's own generators, controls and voltages, as if the run came several times in a row."""
        steps = len(self.positions)
        voltages = {turn * steps + step: volts for turn in range(times) for step, volts in self.voltages_pu.items()}
        return History(self.positions * times, self.generated_kva * times, voltages)

    def injections(self) -> Injections:
        """What batteries and other simulators fed in, as one candidate."""
        steps = len(self.positions)
        kva = np.array([series[:steps] for series in self.injected_kva.values()], np.complex128).reshape(-1, steps)
        return Injections.single(list(self.injected_kva), kva.real, kva.imag)
