"""Clarabel, for a convex programme on which our own method stalls."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from cosim.planning.qp.standard import Answer, Standard, Status
from cosim_adapters.arrays import Floats

_TOLERANCE = 1e-10
"""On the scaled programme, whose objective varies by about 1."""
_REDUCED_TOLERANCE = _TOLERANCE**0.5 / 10
"""Accepted where rounding allows no better."""
_STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
}


def solve_with_clarabel(programme: Standard) -> Answer:
    """Solve for z in x = guess + scale × z, with each row and the objective brought to a size of about 1.

    The answer is in the programme's own units.
    """
    guess = programme.guess
    stake = programme.stake
    squares = programme.squares.matrix(len(guess))
    limits = programme.limits.matrix(len(guess))
    column_scales = sparse.diags_array(programme.scale)
    row_scales = programme.row_scales()

    hessian = sparse.csc_matrix(sparse.triu(column_scales @ squares.T @ squares @ column_scales / stake))
    gradient = programme.cost + squares.T @ (squares @ guess + programme.squares.constants)
    scaled_gradient = programme.scale * gradient / stake
    scaled_limits = sparse.csc_matrix(sparse.diags_array(1 / row_scales) @ limits @ column_scales)
    room = -(limits @ guess + programme.limits.constants) / row_scales
    cones = [clarabel.NonnegativeConeT(len(row_scales))]
    solution = clarabel.DefaultSolver(hessian, scaled_gradient, scaled_limits, room, cones, _settings()).solve()

    status = _STATUSES.get(str(solution.status), Status.STALLED)
    x = guess + programme.scale * np.array(solution.x)
    multipliers = np.maximum(solution.z, 0) * stake / row_scales
    if status is Status.INFEASIBLE:
        return Answer(status, x, multipliers, objective=np.inf, bound=np.inf)
    if status is Status.STALLED:
        return Answer(status, x, multipliers, objective=np.inf, bound=-np.inf)
    objective, bound = _objective_and_bound(programme, x, multipliers)
    return Answer(status, x, multipliers, objective=objective, bound=bound)


def _settings() -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = _REDUCED_TOLERANCE
    return settings


def _objective_and_bound(programme: Standard, x: Floats, multipliers: Floats) -> tuple[float, float]:
    """The bound is the least that the Lagrangian's tangent at `x` takes over the variables' range."""
    squares = programme.squares.matrix(len(x))
    limits = programme.limits.matrix(len(x))
    roots = squares @ x + programme.squares.constants
    objective = float(programme.cost @ x + roots @ roots / 2)
    lagrangian = objective + multipliers @ (limits @ x + programme.limits.constants)
    slope = programme.cost + squares.T @ roots + limits.T @ multipliers
    lowest_corner = np.where(slope > 0, programme.low, programme.high)
    return objective, float(lagrangian + slope @ (lowest_corner - x))
