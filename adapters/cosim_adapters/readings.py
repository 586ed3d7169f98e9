"""From single power flows to a `FlowResult`, for engines that solve one case at a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosim_adapters.arrays import Arrays, Bools, Complexes, Floats, Ints
from cosim_adapters.controls import Positions
from cosim_adapters.gauges import Gauging
from cosim_adapters.grid import Grid
from cosim_adapters.network import Network
from cosim_adapters.results import Detail, FlowResult

_A = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, 1], [_A, _A**2], [_A**2, _A]])
_VALUES_PER_BLOCK = 50_000
"""Node voltages that are reduced together: enough to spread NumPy's overhead, in under a megabyte."""
Observer = Callable[[int, Complexes, Floats], None]
"""Told each block of readings: the index of its first, its volts, and its gauges' magnitudes (NaN where dead)."""


class Reading(NamedTuple):
    """The figures of one power flow."""

    converged: bool
    import_kva: complex
    loss_kva: complex
    volts: Complexes
    currents_pct: Complexes | None = None
    """Of each of `Grid.ammeters`."""
    dead: frozenset[str] = frozenset()
    """Buses that an outage has cut off. They are left out, or count as 1 pu where every bus needs a value."""
    positions: Positions = ()
    curtailed_kw: Floats | None = None

    def metered_kw(self, grid: Grid) -> float:
        """Into the grid's meter, or without one the import."""
        return float(grid.metered_kva(self.volts, self.dead).real) if grid.meter else self.import_kva.real


class FlowLog:
    """Takes readings candidate by candidate and step by step. It reduces them in blocks, which is much faster."""

    def __init__(
        self,
        network: Network,
        candidates: int,
        steps: int,
        detail: Detail,
        gauging: Gauging | None = None,
        tell: Observer | None = None,
    ) -> None:
        self._gauging = gauging
        self._tell = tell
        self.needs_currents = bool(gauging or tell or detail & (Detail.LOADING | Detail.GAUGES))
        self._network = network
        self._shape = (candidates, steps)
        self._detail = detail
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

    def last(self) -> FlowResult:
        """The latest step of a single candidate."""
        self._reduce()
        arrays = {name: array[None, self._done - 1 : self._done] for name, array in self._arrays.items()}
        if "positions" in arrays:
            moves = self._network.controls.operations(
                self._arrays["positions"][None, max(self._done - 2, 0) : self._done]
            )
            arrays |= {name: values[:, -1:] for name, values in moves.items()}
        return FlowResult(**arrays)

    def _reduce(self) -> None:
        if not self._waiting:
            return
        converged, imported, lost, volts, currents_pct = (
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
        if self._network.grid.meter:
            metered = self._network.grid.metered_kva(volts, self._waiting[0].dead)
            figures |= {"meter_kw": metered.real, "meter_kvar": metered.imag}
        if self._waiting[0].positions:
            figures["positions"] = np.array([reading.positions for reading in self._waiting])
        if self._waiting[0].curtailed_kw is not None:
            figures["curtailed_kw"] = np.array([reading.curtailed_kw for reading in self._waiting])
        if self.needs_currents:
            with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
                figures |= self._gauge_figures(volts, currents_pct)
        for name, values in figures.items():
            if name not in self._arrays:
                self._arrays[name] = np.zeros((self._shape[0] * self._shape[1], *values.shape[1:]), values.dtype)
            self._arrays[name][self._done : self._done + len(values)] = values
        self._done += len(self._waiting)
        self._waiting = []

    def _gauge_figures(self, volts: Complexes, currents_pct: Complexes) -> Arrays:
        network = self._network
        figures: Arrays = {}
        phasors = np.hstack([network.supply.phasors_pu(volts), currents_pct])
        magnitudes = np.abs(phasors)
        magnitudes[:, np.flatnonzero(~_live(network, self._waiting[0].dead).nodes)] = np.nan
        if self._tell:
            self._tell(self._done, volts, magnitudes)
        if Detail.GAUGES in self._detail:
            figures["gauges"] = phasors
        if self._gauging:
            steps = (self._done + np.arange(len(volts))) % self._shape[1]
            figures["worst_excess"], figures["summed_excess"] = self._gauging.excess(magnitudes, steps)
        if Detail.LOADING in self._detail:
            loading = element_loadings_pct(network, magnitudes)
            figures["loading_max_pct"] = loading.max(axis=1, initial=0.0)
            figures["loading_sum_pct"] = loading[:, self._is_line].sum(axis=1)
            if network.grid.monitored:
                figures["monitored_loading_pct"] = loading[:, -1]
        return figures


def element_loadings_pct(network: Network, magnitudes: Floats) -> Floats:
    """From [case, gauge] to [case, element of `Grid.rated`], where each element counts with its worst phase."""
    starts = len(network.phase_nodes) + network.grid.rated_starts
    return np.maximum.reduceat(magnitudes[:, : starts[-1]], starts[:-1], axis=1)


class _Live(NamedTuple):
    """What no outage has cut off."""

    nodes: Bools
    """Among the phase nodes."""
    buses: Bools
    counts: Ints
    """Of the phase nodes at each live bus."""
    triples: Ints


@lru_cache(4)
def _live(network: Network, dead: frozenset[str]) -> _Live:
    is_live = np.array([bus not in dead for bus in network.bus_phases])
    has_three_phases = np.array([len(nodes) == 3 for nodes in network.bus_phases.values()])
    counts = network.gauges_per_bus
    triples = network.three_phase_nodes[is_live[has_three_phases]]
    return _Live(nodes=is_live.repeat(counts), buses=is_live, counts=counts[is_live], triples=triples)


def voltage_figures(network: Network, volts: Complexes, dead: frozenset[str], detail: Detail) -> Arrays:
    """Reduce [case, node] voltages to figures, under the names of `FlowResult`."""
    live = _live(network, dead)
    with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
        phases = np.abs(network.supply.phasors_pu(volts))[:, live.nodes]
        buses = np.ones((len(volts), len(live.buses)))
        buses[:, live.buses] = np.add.reduceat(phases, np.cumsum(live.counts) - live.counts, axis=1) / live.counts
        figures = {
            "v_min_pu": phases.min(axis=1),
            "v_max_pu": phases.max(axis=1),
            "voltage_deviation_pu": np.abs(buses - 1).sum(axis=1),
        }
        if Detail.UNBALANCE in detail:
            # The larger sequence is the positive one, whichever way the phases are numbered.
            # A matrix product would wake BLAS's threads, which then spin on every core between the blocks.
            first, second = np.abs(np.einsum("cbp,ps->scb", volts[:, live.triples], _SEQUENCES))
            ratio = np.minimum(first, second) / (np.maximum(first, second) + 1e-30)
            figures["unbalance_pct"] = 100 * ratio.max(axis=1, initial=0.0)
        if Detail.NODES in detail:
            figures["node_voltage_pu"] = volts / network.base_volts
    if Detail.BUSES in detail:
        figures["bus_voltage_pu"] = buses
    return figures
