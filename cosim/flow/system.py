"""The linear part of a feeder at one state of its controls, factorised for the kernel.

Voltages are in per unit of each node's base, and currents in kVA per unit of voltage. The unknown is
the change from the no-load voltage, which keeps a stiff source from costing digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.network import GROUND, Element, Network, assemble, factorise


class Rows(NamedTuple):
    """A sparse matrix by rows. Its columns are positions in the solution."""

    starts: Any
    columns: Any
    values: Complexes


class Meters(NamedTuple):
    """Currents, each `offset` plus a row of `rows` times the solution, with a `label` that the user defines."""

    rows: Rows
    offset: Complexes
    label: Any


class System(NamedTuple):
    lower: Rows
    upper: Rows
    """Without its diagonal, and divided by it."""
    inverse_diagonal: Complexes
    equation: Any
    """Per node, the position of its current."""
    unknown: Any
    """Per node, the position of its voltage."""
    no_load: Complexes
    sources: Meters
    """Into the feeder. Labels are nodes."""
    shunts: Meters
    """Into capacitors and shunt reactors, whose power is not a loss. Labels are nodes."""
    loading: Meters
    """Phase currents in percent of a rating. Labels are `MORE_PHASES`, `LINE` or `TRANSFORMER`."""


MORE_PHASES, LINE, TRANSFORMER = range(3)


class _Part(NamedTuple):
    admittance: Any
    shunts: Any
    loading: Any
    labels: Any


class Systems:
    """Builds a `System` for each state, assembling only once what no control changes."""

    def __init__(self, network: Network, controlled: set[str]) -> None:
        grid = network.grid
        self._network = network
        self._scale = sparse.diags_array(network.base_volts)
        self._fixed = self._part([e for e in grid.elements if e.name not in controlled])
        self._sources = self._per_unit(grid.sources)
        self._source_currents = grid.source_amps * network.base_volts / 1000

    def _per_unit(self, elements: Sequence[Element]) -> Any:
        return self._scale @ assemble(elements, self._network.grid.size) @ self._scale / 1000

    def _part(self, elements: Sequence[Element]) -> _Part:
        rated = {e.name for e in self._network.grid.rated}
        starts, columns, values, labels = [0], [], [], []
        for element in (e for e in elements if e.name in rated):
            live = element.nodes != GROUND
            for phase in range(element.phases):
                columns += element.nodes[live].tolist()
                values += (element.yprim[phase, live] * 100 / element.rated_amps).tolist()
                starts.append(len(columns))
                labels.append(MORE_PHASES)
            labels[-1] = LINE if element.kind == "line" else TRANSFORMER
        shape = (len(labels), self._network.grid.size)
        loading = sparse.csr_array((np.array(values, np.complex128), np.array(columns, int), starts), shape)
        shunts = self._per_unit([e for e in elements if e.shunt])
        return _Part(self._per_unit(elements), shunts, loading @ self._scale, np.array(labels, int))

    def build(self, controlled: Sequence[Element]) -> System:
        fixed, changing = self._fixed, self._part(controlled)
        lu = factorise(fixed.admittance + changing.admittance + self._sources, self._network.grid.connected)
        no_load = lu.solve(self._source_currents)
        inverse_diagonal = 1 / lu.U.diagonal()

        def meters(matrix: Any, label: Any, constant: Floats | float = 0.0) -> Meters:
            return Meters(_rows(matrix, lu.perm_c), constant + matrix @ no_load, label.astype(np.uint32))

        def at_nodes(matrix: Any, constant: Any) -> Meters:
            nodes = np.flatnonzero(abs(matrix).sum(axis=1))
            return meters(sparse.csr_array(matrix)[nodes], nodes, constant[nodes])

        return System(
            lower=_rows(sparse.tril(lu.L, -1)),
            upper=_rows(sparse.diags_array(inverse_diagonal) @ sparse.triu(lu.U, 1)),
            inverse_diagonal=inverse_diagonal,
            equation=lu.perm_r.astype(np.uint32),
            unknown=lu.perm_c.astype(np.uint32),
            no_load=no_load,
            sources=at_nodes(-self._sources, self._source_currents),
            shunts=at_nodes(fixed.shunts + changing.shunts, np.zeros(len(no_load))),
            loading=meters(
                sparse.vstack([fixed.loading, changing.loading]), np.concatenate([fixed.labels, changing.labels])
            ),
        )


def _rows(matrix: Any, position: Any = None) -> Rows:
    matrix = sparse.csr_array(matrix, dtype=np.complex128, copy=True)
    matrix.eliminate_zeros()
    columns = matrix.indices if position is None else position[matrix.indices]
    return Rows(matrix.indptr.astype(np.uint32), columns.astype(np.uint32), matrix.data)
