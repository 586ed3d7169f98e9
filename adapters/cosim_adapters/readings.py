"""The voltage figures of a `FlowResult`, for engines that solve one case at a time."""

from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.network import Network
from cosim_adapters.results import Detail

_A = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, 1], [_A, _A**2], [_A**2, _A]])


class VoltageReadings:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._counts = np.array([len(nodes) for nodes in network.bus_phases.values()])
        self._starts = np.cumsum(self._counts) - self._counts

    def read(self, volts: Complexes, detail: Detail) -> dict[str, Any]:
        per_unit = volts / self._network.base_volts
        phases = np.abs(per_unit[self._network.phase_nodes])
        buses = np.add.reduceat(phases, self._starts) / self._counts
        reading = {"v_min_pu": phases.min(), "v_max_pu": phases.max(), "voltage_deviation_pu": np.abs(buses - 1).sum()}
        if Detail.UNBALANCE in detail:
            # The larger sequence is the positive one, whichever way the phases are numbered.
            first, second = np.abs(per_unit[self._network.three_phase_nodes] @ _SEQUENCES).T
            ratio = np.minimum(first, second) / (np.maximum(first, second) + 1e-30)
            reading["unbalance_pct"] = 100 * ratio.max(initial=0.0)
        if Detail.BUSES in detail:
            reading["bus_voltage_pu"] = buses
        if Detail.NODES in detail:
            reading["node_voltage_pu"] = per_unit
        return reading
