"""How far a plan can be from the best possible one."""

import numpy as np

from cosim.agents.recording import Recording
from cosim.runs.search import Search
from cosim.search.problem import Found
from cosim.studies.study import Study

_MODEL_ERROR = 0.005
"""The share of the saving by which OpenDSS may differ from the screening before its bound means nothing."""


def prove(search: Search, study: Study, found: Found, winner: Recording) -> None:
    """Fill in the search's `lower_bound`, `gap` and `limits_out_of_reach`.

    A bound holds for the model that was searched. So there is none where that model is of typical days, has smooth
    taps in place of real ones, or has one year of an upgrade where there are others to choose from.
    """
    bound, score = found.lower_bound, study.score(winner)
    if bound is None or study.clustering or study.case.network.controls or study.case.scenario.upgrade:
        return
    if score.violation or bound == np.inf:
        search.limits_out_of_reach = bool(score.violation) and bound == np.inf
        return
    baseline = study.score(study.baseline).cost
    rounding = 1e-7 * abs(baseline) + 1e-6
    if bound - score.cost > _MODEL_ERROR * abs(baseline - bound) + 10 * rounding:
        return
    bound = min(bound, score.cost)
    gap = (score.cost - bound) / max(abs(baseline - bound), rounding) if score.cost - bound > rounding else 0.0
    search.lower_bound, search.gap = bound, gap
