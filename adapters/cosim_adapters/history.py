"""What happened in an OpenDSS run, for engines that model neither controls nor the feeder's generators."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.network import Element, Port
from cosim_adapters.results import Injections

MAX_VOLTAGES_KEPT = 1_000_000


@dataclass
class History:
    states: list[Hashable] = field(default_factory=list)
    """The state of taps and capacitors at each step."""
    elements: dict[Hashable, tuple[Element, ...]] = field(default_factory=dict)
    """The controlled elements in each state."""
    generated_kva: list[complex] = field(default_factory=list)
    """Step after step, the output of each of `Network.generators`."""
    voltages_pu: dict[int, Complexes] = field(default_factory=dict)
    """Node voltages by step: all steps, or evenly spread ones from the first if all would be too many."""
    unsettled: list[int] = field(default_factory=list)
    """Steps in which the controls kept hunting."""
    injected_kva: dict[Port, Complexes] = field(default_factory=dict)
    """By step, what batteries and other simulators fed in."""

    def injections(self) -> Injections:
        kva = np.array(list(self.injected_kva.values()), dtype=np.complex128).reshape(-1, len(self.states))
        return Injections.single(list(self.injected_kva), kva.real, kva.imag)
