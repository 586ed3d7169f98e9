"""How a feeder's voltages respond to power at its ports, to first order around no load."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.grid import GROUND, Grid
from cosim_adapters.network import Network, Port

_VALUES_AT_ONCE = 500_000
"""Complex numbers in one dense block of solves, which keeps it to 8 MB."""


def legs_of(grid: Grid, ports: Sequence[Port]) -> tuple[Any, Any]:
    """[leg, node] from node voltages to those across each pair of each port, and [port, leg] to take their mean."""
    port_of = np.repeat(np.arange(len(ports)), [len(port.pairs) for port in ports])
    ends = np.array([pair for port in ports for pair in port.pairs], int).reshape(-1, 2)
    leg, end = np.nonzero(ends != GROUND)
    signs = np.where(end == 0, 1.0, -1.0)
    across = sparse.csr_array((signs, (leg, ends[leg, end])), (len(ends), grid.size))
    shares = 1 / np.bincount(port_of)[port_of]
    return across, sparse.csr_array((shares, (port_of, np.arange(len(ends)))), (len(ports), len(ends)))


class Sensitivity:
    """A result's real part is the change per kW fed in at a port, and its imaginary part that per kvar."""

    def __init__(self, grid: Grid, ports: Sequence[Port]) -> None:
        self._grid = grid
        across, mean = legs_of(grid, ports)
        legs = across @ grid.no_load_volts
        rated = np.array([port.volts for port in ports])
        inverse = np.divide(1, legs, out=np.zeros_like(legs), where=np.abs(legs) > 1)
        self.amps = sparse.csc_array(across.T @ sparse.diags_array(1000 * inverse.conj()) @ mean.T)
        """[node, port]: the current of a kW."""
        self._magnitudes = sparse.diags_array(1 / rated) @ mean @ sparse.diags_array(inverse * np.abs(legs)) @ across

    def of(self, weights: Complexes) -> Complexes:
        """[figure, port], for figures that change by Re(`weights` · ΔV). Each takes one adjoint solve."""
        return (self.amps.T @ self._grid.lu.solve(np.asarray(weights, np.complex128).T, trans="T")).T

    def largest(self, weights: Any, any_angle: bool) -> Floats:
        """For each row of the sparse `weights`, its largest change per kW at any port, or per kVA at `any_angle`.

        It takes a solve for each row or for each port, whichever are fewer.
        """

        def size(change: Complexes) -> Floats:
            return np.abs(change) if any_angle else np.abs(change.real)

        rows = weights.shape[0]
        ports = self.amps.shape[1]
        at_once = max(_VALUES_AT_ONCE // self._grid.size, 1)
        largest = np.zeros(rows)
        for first in range(0, min(rows, ports), at_once):
            part = slice(first, first + at_once)
            if rows <= ports:
                largest[part] = size(self.of(weights[part].toarray())).max(axis=1)
            else:
                changes = weights @ self._grid.lu.solve(self.amps[:, part].toarray())
                largest = np.maximum(largest, size(changes).max(axis=1))
        return largest

    def phasors(self, weights: Any, ports: slice = slice(None)) -> Complexes:
        """[row, port]: the change in `weights` · V for a kW. That for a kvar is −j times as much."""
        amps = self.amps[:, ports]
        if weights.shape[0] < amps.shape[1]:
            return self.of(weights.toarray())[:, ports]
        return weights @ self._grid.lu.solve(amps.toarray())

    def mutual(self) -> Complexes:
        """[port, port]: of the first's voltage in pu, to the second's power."""
        return self.of(self._magnitudes.toarray())


def gauge_weights(network: Network, gauges: Ints) -> Any:
    """[gauge, node], sparse: from the nodes' volts to these gauges' phasors, in pu or in percent."""
    supply = network.supply
    ammeters = network.grid.ammeters
    rows: list[int] = []
    nodes: list[int] = []
    weights: list[complex] = []
    for row, gauge in enumerate(gauges.tolist()):
        if gauge < len(supply.nodes):
            ends = [int(supply.nodes[gauge]), int(supply.references[gauge])]
            weights += [1 / supply.nominal_volts[gauge], -1 / supply.nominal_volts[gauge]]
        else:
            ammeter = ammeters[gauge - len(supply.nodes)]
            ends = ammeter.element.nodes.tolist()
            weights += (ammeter.element.yprim[list(ammeter.conductors)].sum(axis=0) * 100 / ammeter.amps).tolist()
        rows += [row] * len(ends)
        nodes += ends
    columns = np.array(nodes, np.int64) % (network.grid.size + 1)  # earth comes last
    matrix = sparse.csr_array((np.array(weights, complex), (rows, columns)), (len(gauges), network.grid.size + 1))
    return matrix[:, :GROUND]


def distances(network: Network, ports: Sequence[Port]) -> Floats:
    """How far each port is from the source electrically: about its own rise in pu for each VA that it feeds in."""
    impedance = network.supply.descent.impedance
    return np.array([impedance[network.grid.bus_index(port.bus)] / len(port.pairs) for port in ports])
