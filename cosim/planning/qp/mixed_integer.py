"""HiGHS, for a linear programme in which some variables are whole numbers."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from cosim.planning.qp.standard import Answer, SolverError, Standard, Status
from cosim_adapters.arrays import Bools

_STAKE = 1e4
"""The objective is scaled to vary by this much, so that the cost of one step stays above HiGHS's tolerances."""
_NEGLIGIBLE = 1e-7
"""Of a row's scale: a term that can move it less is left out."""


class Branching(NamedTuple):
    """When to stop."""

    nodes: int
    gap: float
    """As a share of the objective's distance from `reference`."""
    seconds: float
    """After these it gives up with a `SolverError`, so that no answer depends on the machine without a word."""
    reference: float = 0.0


def solve_with_highs(programme: Standard, whole: Bools, branching: Branching) -> Answer:
    """The programme's squares are left out. The answer has no multipliers."""
    scale, row_scales = np.where(whole, 1.0, programme.scale), programme.row_scales()
    limits = programme.limits.matrix(len(scale))
    matrix = sparse.csc_array(sparse.diags_array(1 / row_scales) @ limits @ sparse.diags_array(scale))
    matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()
    money = programme.stake / _STAKE

    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.offset_ = programme.cost * scale / money, -branching.reference / money
    model.col_lower_, model.col_upper_ = programme.low / scale, programme.high / scale
    model.row_lower_, model.row_upper_ = np.full(len(row_scales), -np.inf), -programme.limits.constants / row_scales
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
    model.integrality_ = [kinds[flag] for flag in whole.tolist()]

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_max_nodes", branching.nodes)
    highs.setOptionValue("mip_rel_gap", branching.gap)
    highs.setOptionValue("time_limit", branching.seconds)
    highs.passModel(model)
    highs.run()

    nothing, info = np.zeros(len(row_scales)), highs.getInfo()
    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        raise SolverError(
            f"HiGHS did not finish choosing the sites together in {branching.seconds:g} s, so they were found "
            'one by one. Try effort = "thorough" in [plan], or fewer candidate sites.'
        )
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return Answer(Status.INFEASIBLE, programme.guess, nothing, np.inf, np.inf)
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Answer(Status.STALLED, programme.guess, nothing, np.inf, -np.inf)
    status = Status.OPTIMAL if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else Status.FEASIBLE
    x = np.array(highs.getSolution().col_value) * scale
    x[whole] = x[whole].round()
    return Answer(status, x, nothing, float(programme.cost @ x), info.mip_dual_bound * money + branching.reference)
