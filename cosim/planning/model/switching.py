"""The cost of tap operations in the programme: each tap follows the voltage, but only as far as its band demands."""

import numpy as np

from cosim.assessment.money.charges import SwitchingCharge, least_moves
from cosim.planning.model.response import Response
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.programme import Programme
from cosim.problem.problem import SmoothProblem

_NOTICEABLE_STEPS = 0.05
"""A tap that the batteries can move less than this is left out."""


def add_switching_charges(
    programme: Programme, problem: SmoothProblem, response: Response, changes: list[Affine]
) -> float:
    """Pay for the operations that follow from `changes` in the powers. Returns about how much they can vary.

    |tap(t) − the tap that centres the voltage| ≤ slack,   moved(t) ≥ |tap(t) − tap(t − 1)|
    """
    centred_taps = response.outcome.flow.centred_taps
    steps = np.arange(problem.steps)
    stake = 0.0
    for weight, charge in problem.objective.of_form(SwitchingCharge):
        programme.pay(weight, charge.annual(response.outcome))
        if centred_taps is None or weight < 0 or not charge.per_tap.any() or problem.steps < 2:
            continue
        moves_at_centre = least_moves(centred_taps, charge.slack)[0]
        for regulator, slope in enumerate(response.tap_slopes):
            swing = float((np.abs(slope) @ response.axes.reach).max())
            if swing < _NOTICEABLE_STEPS:
                continue
            slack = charge.slack[regulator]
            centre = centred_taps[0, :, regulator]
            centred = weighted_sum(slope, changes) + centre
            furthest = 2 * float((np.abs(slope) @ response.axes.most).max()) + slack
            scale = swing + slack
            tap = programme.variables(steps, (centre - furthest, centre + furthest), scale, guess=centre)
            moved = programme.variables(steps[1:], (0.0, np.abs(np.diff(centre)) + 2 * furthest), scale, guess=scale)
            for sign in (1.0, -1.0):
                programme.at_most(sign * (tap - centred), slack)
                programme.at_most(sign * (tap[1:] - tap[:-1]), moved)
            programme.pay(weight * charge.per_tap[1:], moved - moves_at_centre[1:, regulator])
            stake += weight * float(charge.per_tap.sum()) * swing
    return stake
