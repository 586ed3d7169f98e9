"""A linear programme built from arrays of variables, and solved by HiGHS."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from cosim_adapters.arrays import Floats, Ints

_MAX_NODES = 200


class Programme:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._integers: list[Ints] = []
        self._column_count = self._row_count = 0

    def variables(self, shape: Any, low: Any = 0.0, high: Any = np.inf, cost: Any = 0.0, integer: bool = False) -> Ints:
        """New variables, as an array of their indices."""
        columns = np.empty((3, *np.atleast_1d(np.array(shape, dtype=int))))
        columns[0], columns[1], columns[2] = low, high, cost
        indices = self._column_count + np.arange(columns[0].size).reshape(columns.shape[1:])
        self._columns.append(columns.reshape(3, -1))
        self._column_count += indices.size
        if integer:
            self._integers.append(indices.ravel())
        return indices

    def require(self, count: int, low: Any, high: Any, *terms: tuple[Any, Any]) -> None:
        """`count` rows of low <= sum of coefficients × variables <= high.

        A term's first axis runs over the rows, unless it is a scalar. Further axes are summed.
        """
        bounds = np.empty((2, count))
        bounds[0], bounds[1] = low, high
        rows = self._row_count + np.arange(count)
        for coefficients, variables in terms:
            shape = (count, *np.broadcast(coefficients, variables).shape[1:])
            # Assigning broadcasts several times as fast as np.broadcast_arrays, and terms are many and small.
            row, column, value = np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape)
            row.T[...], column[...], value[...] = rows, variables, coefficients
            self._entries.append((row.ravel(), column.ravel(), value.ravel()))
        self._rows.append(bounds)
        self._row_count += count

    def minimise(self, slacks: Ints, allowance: float) -> Floats | None:
        """The optimum with `slacks` at 0 or, failing that, within `allowance` of the least that they can be."""
        low, high, cost = np.hstack(self._columns)
        cost = cost / max(np.abs(cost).max() / 1e4, 1e-12)
        high[slacks] = 0.0
        solution = self._solve(low, high, cost)
        if solution is not None or not slacks.size:
            return solution
        high[slacks] = np.inf
        closest = self._solve(low, high, np.isin(np.arange(len(cost)), slacks).astype(float))
        if closest is None:
            return None
        high[slacks] = closest[slacks] + np.where(closest[slacks] > allowance, allowance, 1e-6)
        solution = self._solve(low, high, cost)
        return closest if solution is None else solution

    def _solve(self, low: Floats, high: Floats, cost: Floats) -> Floats | None:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        keep = np.abs(values) > 1e-9
        matrix = sparse.csc_array((values[keep], (rows[keep], columns[keep])), (self._row_count, len(cost)))
        integrality = np.zeros(len(cost), dtype=np.int32)
        for indices in self._integers:
            integrality[indices] = 1
        highs: Any = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "on" if self._integers or len(cost) > 5000 else "off")
        highs.setOptionValue("mip_max_nodes", _MAX_NODES)  # a count and not a time, so that runs repeat
        highs.setOptionValue("mip_rel_gap", 1e-4)
        by_column, minimise, offset = 1, 1, 0.0
        highs.passModel(
            *(len(cost), self._row_count, matrix.nnz, by_column, minimise, offset, cost, low, high),
            *np.hstack(self._rows),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, integrality),
        )
        highs.run()
        found = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal or (
            bool(self._integers) and highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        )
        return np.array(highs.getSolution().col_value) if found else None
