"""The linear part of a feeder, factorised for the kernel.

Voltages are in per unit of each node's base, and currents in kVA per unit of voltage. The unknown is
the change from the no-load voltage, which keeps a stiff source from costing digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.flow.compensation import Compensation, Row
from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.grid import Element, assemble, factorise
from cosim_adapters.network import Network


class Rows(NamedTuple):
    """A sparse matrix by rows. Its columns are positions in the solution."""

    starts: Any
    columns: Any
    values: Complexes


class Meters(NamedTuple):
    """Currents or voltages, each `offset` plus a row of `rows` times the solution, with a `label`."""

    rows: Rows
    offset: Complexes
    label: Any


class System(NamedTuple):
    """The LU factors of the admittance matrix, and the rows that read results off the voltages."""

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
    meter: Meters
    """Into `Grid.meter`. Labels are nodes."""
    loading: Meters
    """`Grid.ammeters`, in percent. Those of `Grid.rated` have the labels `MORE_PHASES`, `LINE` or `TRANSFORMER`."""
    functions: Meters
    """Of `Compensation`'s unknowns, which follow the voltages in the solution. Labels are positions."""
    gains: Floats
    compensation: Meters
    """What those unknowns draw. Labels are nodes."""
    probes: Meters
    """What the controls measure."""


MORE_PHASES, LINE, TRANSFORMER = range(3)


def build_system(network: Network, compensation: Compensation, probes: Sequence[Row]) -> System:
    """Assemble and factorise a network's admittance matrix, in per unit. `probes` are those of `ControlTables`."""
    grid = network.grid
    scale = sparse.diags_array(network.base_volts)
    width = len(compensation.scale)

    def per_unit(elements: Sequence[Element]) -> Any:
        return scale @ assemble(elements, grid.size) @ scale / 1000

    sources = per_unit(grid.sources)
    source_currents = grid.source_amps * network.base_volts / 1000
    lu = factorise(per_unit(grid.elements) + sources, grid.connected)
    no_load = lu.solve(source_currents)
    inverse_diagonal = 1 / lu.U.diagonal()
    position = np.append(lu.perm_c, np.arange(grid.size, width))
    widen = sparse.eye_array(grid.size, width)  # from a column for each node to one for each unknown

    def meters(matrix: Any, label: Any, constant: Any = 0.0) -> Meters:
        return Meters(_rows(matrix, position), constant + matrix @ (no_load @ widen), np.array(label, np.uint32))

    def at_nodes(matrix: Any, constant: Any = None) -> Meters:
        nodes = np.flatnonzero(abs(matrix).sum(axis=1))
        return meters(sparse.csr_array(matrix)[nodes], nodes, 0.0 if constant is None else constant[nodes])

    currents = [_summed([compensation.current(a.element, c) for c in a.conductors]) for a in grid.ammeters]
    percent = [100 / ammeter.amps for ammeter in grid.ammeters]
    labels = []
    for element, count in zip(grid.rated, np.diff(grid.rated_starts).tolist(), strict=True):
        labels += [MORE_PHASES] * (count - 1) + [LINE if element.kind == "line" else TRANSFORMER]
    return System(
        lower=_rows(sparse.tril(lu.L, -1)),
        upper=_rows(sparse.diags_array(inverse_diagonal) @ sparse.triu(lu.U, 1)),
        inverse_diagonal=inverse_diagonal,
        equation=lu.perm_r.astype(np.uint32),
        unknown=lu.perm_c.astype(np.uint32),
        no_load=no_load,
        sources=at_nodes(-sources @ widen, source_currents),
        shunts=at_nodes(per_unit([e for e in grid.elements if e.shunt]) @ widen + compensation.drawn(shunts_only=True)),
        meter=at_nodes(per_unit([grid.meter] if grid.meter else []) @ widen),
        loading=meters(compensation.matrix(currents).multiply(np.array(percent)[:, None]).tocsr(), labels),
        functions=meters(compensation.functions, compensation.positions),
        gains=compensation.gains,
        compensation=at_nodes(compensation.drawn()),
        probes=meters(compensation.matrix(probes), []),
    )


def _summed(rows: Sequence[Row]) -> Row:
    if len(rows) == 1:
        return rows[0]
    return np.concatenate([columns for columns, _ in rows]), np.concatenate([values for _, values in rows])


def _rows(matrix: Any, position: Any = None) -> Rows:
    matrix = sparse.csr_array(matrix, dtype=np.complex128, copy=True)
    matrix.eliminate_zeros()
    columns = matrix.indices if position is None else position[matrix.indices]
    return Rows(matrix.indptr.astype(np.uint32), columns.astype(np.uint32), matrix.data)
