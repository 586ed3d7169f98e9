"""The cost of tap operations in the programme: each tap follows the voltage, but only as far as its band demands."""

import numpy as np

from cosim.assessment.terms import SwitchingTerm, least_moves
from cosim.planning.model.response import Response
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.programme import Programme
from cosim.search.problem import Problem

_NOTICEABLE_STEPS = 0.05


def add_switching(programme: Programme, problem: Problem, response: Response, changes: list[Affine]) -> float:
    """Pay for the operations that follow from `changes` in the powers. Returns about how much they can vary."""
    flow, steps, stake = response.outcome.flow, np.arange(problem.steps), 0.0
    for weight, term in problem.objective.of_form(SwitchingTerm):
        programme.pay(weight, term.annual(response.outcome))
        if flow.centred_taps is None or weight < 0 or not term.per_tap.any() or problem.steps < 2:
            continue
        moves = least_moves(flow.centred_taps, term.slack)[0]
        for index, slope in enumerate(response.tap_slopes):
            if (swing := float((np.abs(slope) @ response.axes.reach).max())) < _NOTICEABLE_STEPS:
                continue
            centre, scale = flow.centred_taps[0, :, index], swing + term.slack[index]
            centred = weighted_sum(slope, changes) + centre
            furthest = 2 * float((np.abs(slope) @ response.axes.most).max()) + term.slack[index]
            tap = programme.variables(steps, (centre - furthest, centre + furthest), scale, centre)
            moved = programme.variables(steps[1:], (0.0, np.abs(np.diff(centre)) + 2 * furthest), scale, scale)
            for sign in (1.0, -1.0):
                programme.at_most(sign * (tap - centred), term.slack[index])
                programme.at_most(sign * (tap[1:] - tap[:-1]), moved)
            programme.pay(weight * term.per_tap[1:], moved - moves[1:, index])
            stake += weight * float(term.per_tap.sum()) * swing
    return stake
