"""From single power flows to a `FlowResult`, for engines that solve one case at a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Arrays, Complexes, Floats
from cosim_adapters.controls import Positions
from cosim_adapters.network import Network
from cosim_adapters.results import Detail, FlowResult

_A = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, 1], [_A, _A**2], [_A**2, _A]])
_VALUES_PER_BLOCK = 50_000
Observer = Callable[[int, Complexes, Floats, frozenset[str]], None]
"""Told each block of readings: the index of its first, its volts and loadings, and its dead buses."""


class Reading(NamedTuple):
    """The figures of one power flow."""

    converged: bool
    import_kva: complex
    loss_kva: complex
    volts: Complexes
    loading_pct: Floats | None = None
    """Of each element in `Grid.rated`."""
    dead: frozenset[str] = frozenset()
    """Buses that an outage has cut off. They are left out, or count as 1 pu where every bus needs a value."""
    positions: Positions = ()
    curtailed_kw: Floats | None = None


class FlowLog:
    """Takes readings candidate by candidate and step by step. It reduces them in blocks, which is much faster."""

    def __init__(
        self, network: Network, candidates: int, steps: int, detail: Detail, tell: Observer | None = None
    ) -> None:
        self._tell = tell
        self._network, self._shape, self._detail = network, (candidates, steps), detail
        self._is_line = np.array([element.kind == "line" for element in network.grid.rated], dtype=bool)
        self._block_size = max(_VALUES_PER_BLOCK // network.grid.size, 1)
        self._waiting: list[Reading] = []
        self._arrays: Arrays = {}
        self._done = 0

    def append(self, reading: Reading) -> None:
        """Take the next reading."""
        if len(self._waiting) >= self._block_size or (self._waiting and reading.dead != self._waiting[0].dead):
            self._reduce()
        self._waiting.append(reading)

    def result(self) -> FlowResult:
        """Cases that have not come yet are zero."""
        self._reduce()
        arrays = {name: array.reshape(self._shape + array.shape[1:]) for name, array in self._arrays.items()}
        if "positions" in arrays:
            arrays |= self._network.controls.operations(arrays["positions"])
        return FlowResult(**arrays)

    def _reduce(self) -> None:
        if not self._waiting:
            return
        converged, imported, lost, volts, loading = (
            np.array(values) for values in list(zip(*self._waiting, strict=True))[:5]
        )
        figures = {
            "converged": converged,
            "import_kw": imported.real,
            "import_kvar": imported.imag,
            "loss_kw": lost.real,
            "loss_kvar": lost.imag,
            **voltage_figures(self._network, volts, self._waiting[0].dead, self._detail),
        }
        if self._waiting[0].positions:
            figures["positions"] = np.array([reading.positions for reading in self._waiting])
        if self._waiting[0].curtailed_kw is not None:
            figures["curtailed_kw"] = np.array([reading.curtailed_kw for reading in self._waiting])
        if self._tell:
            self._tell(self._done, volts, loading, self._waiting[0].dead)
        if Detail.LOADING in self._detail:
            figures["loading_max_pct"] = loading.max(axis=1, initial=0.0)
            figures["loading_sum_pct"] = loading[:, self._is_line].sum(axis=1)
            figures |= {"monitored_loading_pct": loading[:, -1]} if self._network.grid.monitored else {}
        for name, values in figures.items():
            if name not in self._arrays:
                self._arrays[name] = np.zeros((self._shape[0] * self._shape[1], *values.shape[1:]), values.dtype)
            self._arrays[name][self._done : self._done + len(values)] = values
        self._done, self._waiting = self._done + len(self._waiting), []


@lru_cache(4)
def _live(network: Network, dead: frozenset[str]) -> tuple[Any, ...]:
    buses = [nodes for bus, nodes in network.bus_phases.items() if bus not in dead]
    triples = np.array([nodes for nodes in buses if len(nodes) == 3], dtype=int).reshape(-1, 3)
    return (
        np.concatenate(buses),
        np.array(list(map(len, buses))),
        triples,
        [bus not in dead for bus in network.bus_phases],
    )


def voltage_figures(network: Network, volts: Complexes, dead: frozenset[str], detail: Detail) -> Arrays:
    """Reduce [case, node] voltages to figures, under the names of `FlowResult`."""
    nodes, counts, triples, live = _live(network, dead)
    with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
        per_unit = volts / network.base_volts
        phases, buses = np.abs(per_unit[:, nodes]), np.ones((len(volts), len(live)))
        buses[:, live] = np.add.reduceat(phases, np.cumsum(counts) - counts, axis=1) / counts
        figures = {
            "v_min_pu": phases.min(axis=1),
            "v_max_pu": phases.max(axis=1),
            "voltage_deviation_pu": np.abs(buses - 1).sum(axis=1),
        }
        if Detail.UNBALANCE in detail:
            # The larger sequence is the positive one, whichever way the phases are numbered.
            # A matrix product would wake BLAS's threads, which then spin on every core between the blocks.
            first, second = np.abs(np.einsum("cbp,ps->scb", per_unit[:, triples], _SEQUENCES))
            ratio = np.minimum(first, second) / (np.maximum(first, second) + 1e-30)
            figures["unbalance_pct"] = 100 * ratio.max(axis=1, initial=0.0)
    if Detail.BUSES in detail:
        figures["bus_voltage_pu"] = buses
    if Detail.NODES in detail:
        figures["node_voltage_pu"] = per_unit
    return figures
