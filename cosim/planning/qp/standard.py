"""The form in which the solvers take a programme, and what they answer.

minimise  cost·x + ½ |R x + r|²   subject to   G x + g ≤ 0
"""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError


class SolverError(ComputationError):
    """No solver could solve a programme, or show that it has no solution."""


class Status(Enum):
    """How a solve ended."""

    OPTIMAL = auto()
    """Within the tolerance."""
    FEASIBLE = auto()
    """A search among whole numbers ran out of nodes, and gives the best that it met."""
    CANNOT_BEAT_CUTOFF = auto()
    INFEASIBLE = auto()
    """It is proven that the rows conflict."""
    STALLED = auto()
    """Nothing is known."""


class Rows(NamedTuple):
    """Affine functions of the variables: a sparse matrix by rows, with rising columns, plus a constant."""

    starts: Any
    columns: Any
    values: Floats
    constants: Floats

    def matrix(self, variables: int) -> Any:
        """As a SciPy array with so many columns, and without the constants."""
        entries = self.values, self.columns.astype(np.int64), self.starts.astype(np.int64)
        return sparse.csr_array(entries, (len(self.constants), variables))


class Standard(NamedTuple):
    """A programme. The arrays are by variable."""

    cost: Floats
    squares: Rows
    """R and r."""
    limits: Rows
    """G and g."""
    low: Floats
    high: Floats
    """The variables' real range. It is no constraint, but the rows and costs must keep an optimum within it."""
    guess: Floats
    scale: Floats
    """How far from `guess` the optimum is likely to be. It only speeds the solvers up."""
    stake: float
    """About how far the objective varies over that scale."""

    def row_scales(self) -> Floats:
        """How far each row varies over the variables' scales."""
        scales = abs(self.limits.matrix(len(self.cost))) @ self.scale
        return np.where(scales > 0, scales, 1.0)


class Answer(NamedTuple):
    """A solver's last word. `x` and `multipliers` mean something only if it is optimal or feasible."""

    status: Status
    x: Floats
    multipliers: Floats
    objective: float
    bound: float
    """No feasible point has a lower objective, whatever the status."""
