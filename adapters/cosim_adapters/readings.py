"""The voltage figures of a `FlowResult`, for engines that solve one case at a time."""

from collections.abc import Collection
from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.network import Network
from cosim_adapters.results import Detail

_A = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, 1], [_A, _A**2], [_A**2, _A]])


class VoltageReadings:
    def __init__(self, network: Network, dead: Collection[str] = ()) -> None:
        """The `dead` buses are left out. Among the buses' voltages they count as 1, which is no deviation."""
        live = {bus: nodes for bus, nodes in network.bus_phases.items() if bus not in dead}
        self._scale = 1 / network.base_volts
        self._nodes = np.array([node for nodes in live.values() for node in nodes])
        self._triples = np.array([nodes for nodes in live.values() if len(nodes) == 3], dtype=int).reshape(-1, 3)
        self._counts = np.array([len(nodes) for nodes in live.values()])
        self._starts = np.cumsum(self._counts) - self._counts
        self._live = np.array([bus in live for bus in network.bus_phases]) if dead else None

    def read(self, volts: Complexes, detail: Detail) -> dict[str, Any]:
        per_unit = volts * self._scale
        phases = np.abs(per_unit[self._nodes])
        buses = np.add.reduceat(phases, self._starts) / self._counts
        if self._live is not None:
            everywhere = np.ones(len(self._live))
            everywhere[self._live], buses = buses, everywhere
        reading = {"v_min_pu": phases.min(), "v_max_pu": phases.max(), "voltage_deviation_pu": np.abs(buses - 1).sum()}
        if Detail.UNBALANCE in detail:
            # The larger sequence is the positive one, whichever way the phases are numbered.
            first, second = np.abs(per_unit[self._triples] @ _SEQUENCES).T
            ratio = np.minimum(first, second) / (np.maximum(first, second) + 1e-30)
            reading["unbalance_pct"] = 100 * ratio.max(initial=0.0)
        if Detail.BUSES in detail:
            reading["bus_voltage_pu"] = buses
        if Detail.NODES in detail:
            reading["node_voltage_pu"] = per_unit
        return reading
