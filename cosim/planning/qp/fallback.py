"""Clarabel, for a convex programme on which our own method stalls."""

import clarabel
import numpy as np
from scipy import sparse

from cosim.planning.qp.standard import Answer, Standard, Status
from cosim_adapters.arrays import Floats

_TOLERANCE = 1e-10
"""On the scaled programme, whose objective varies by about 1."""
_STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
}


def solve_with_clarabel(programme: Standard) -> Answer:
    """Solve for z in x = guess + scale × z, with each row and the objective brought to a size of about 1."""
    size, guess, stake = len(programme.cost), programme.guess, programme.stake
    roots, limits = programme.squares.matrix(size), programme.limits.matrix(size)
    columns, row_scales = sparse.diags_array(programme.scale), programme.row_scales()
    slope = programme.cost + roots.T @ (roots @ guess + programme.squares.constants)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = _TOLERANCE**0.5 / 10
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(columns @ roots.T @ roots @ columns / stake)),
        programme.scale * slope / stake,
        sparse.csc_matrix(sparse.diags_array(1 / row_scales) @ limits @ columns),
        -(limits @ guess + programme.limits.constants) / row_scales,
        [clarabel.NonnegativeConeT(len(row_scales))],
        settings,
    ).solve()
    status = _STATUSES.get(str(solution.status), Status.STALLED)
    x = guess + programme.scale * np.array(solution.x)
    multipliers = np.maximum(solution.z, 0) * stake / row_scales
    if status is not Status.OPTIMAL:
        return Answer(status, x, multipliers, np.inf, np.inf if status is Status.INFEASIBLE else -np.inf)
    return Answer(status, x, multipliers, *_objective_and_bound(programme, x, multipliers))


def _objective_and_bound(programme: Standard, x: Floats, multipliers: Floats) -> tuple[float, float]:
    """The bound is the least that the Lagrangian's tangent at `x` takes over the variables' range."""
    roots, limits = programme.squares.matrix(len(x)), programme.limits.matrix(len(x))
    residuals = roots @ x + programme.squares.constants
    objective = float(programme.cost @ x + residuals @ residuals / 2)
    slope = programme.cost + roots.T @ residuals + limits.T @ multipliers
    lagrangian = objective + multipliers @ (limits @ x + programme.limits.constants)
    return objective, float(lagrangian + slope @ (np.where(slope > 0, programme.low, programme.high) - x))
