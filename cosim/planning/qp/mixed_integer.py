"""HiGHS, for a linear programme in which some variables are whole numbers."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from cosim.planning.qp.standard import Answer, SolverError, Standard, Status
from cosim_adapters.arrays import Bools, Floats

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
    """The best solution that branch and bound meets. Its multipliers are all 0.

    Args:
        programme: Its squares are left out.
        whole: For each variable, whether it must be a whole number.
        branching: When to stop.
    """
    scale = np.where(whole, 1.0, programme.scale)
    cost_scale = programme.stake / _STAKE
    model = _scaled_model(programme, scale, cost_scale)
    model.offset_ = -branching.reference / cost_scale
    model.integrality_ = [
        highspy.HighsVarType.kInteger if is_whole else highspy.HighsVarType.kContinuous for is_whole in whole.tolist()
    ]

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_max_nodes", branching.nodes)
    highs.setOptionValue("mip_rel_gap", branching.gap)
    highs.setOptionValue("time_limit", branching.seconds)
    highs.passModel(model)
    highs.run()

    ending = highs.getModelStatus()
    info = highs.getInfo()
    multipliers = np.zeros(len(programme.limits.constants))
    if ending == highspy.HighsModelStatus.kTimeLimit:
        raise SolverError(
            f"HiGHS did not finish choosing the sites together in {branching.seconds:g} s, so they were found "
            'one by one. Try effort = "thorough" in [plan], or fewer candidate sites.'
        )
    if ending == highspy.HighsModelStatus.kInfeasible:
        return Answer(Status.INFEASIBLE, programme.guess, multipliers, objective=np.inf, bound=np.inf)
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Answer(Status.STALLED, programme.guess, multipliers, objective=np.inf, bound=-np.inf)
    status = Status.OPTIMAL if ending == highspy.HighsModelStatus.kOptimal else Status.FEASIBLE
    x = np.array(highs.getSolution().col_value) * scale
    x[whole] = x[whole].round()
    bound = info.mip_dual_bound * cost_scale + branching.reference
    return Answer(status, x, multipliers, objective=float(programme.cost @ x), bound=bound)


def _scaled_model(programme: Standard, scale: Floats, cost_scale: float) -> highspy.HighsLp:
    """With the variables in units of `scale`, the objective in units of `cost_scale`, and rows of a size of about 1."""
    row_scales = programme.row_scales()
    limits = programme.limits.matrix(len(scale))
    matrix = sparse.csc_array(sparse.diags_array(1 / row_scales) @ limits @ sparse.diags_array(scale))
    matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()

    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = programme.cost * scale / cost_scale
    model.col_lower_ = programme.low / scale
    model.col_upper_ = programme.high / scale
    model.row_lower_ = np.full(len(row_scales), -np.inf)
    model.row_upper_ = -programme.limits.constants / row_scales
    model.a_matrix_.start_ = matrix.indptr
    model.a_matrix_.index_ = matrix.indices
    model.a_matrix_.value_ = matrix.data
    return model
