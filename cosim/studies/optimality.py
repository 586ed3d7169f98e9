"""How far a plan can be from the best possible one."""

from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.search.problem import Found
from cosim.studies.study import Study

_MODEL_ERROR = 0.005
"""The share of the saving by which OpenDSS may differ from the screening before its bound means nothing."""


def optimality(study: Study, found: Found, winner: Recording) -> dict[str, Any]:
    """`lower_bound`, `gap` and `limits_out_of_reach`, for the result's `search`.

    A bound holds for the model that was searched. So there is none where that model is of typical days, or has
    smooth taps in place of real ones.
    """
    unknown = {"lower_bound": None, "gap": None, "limits_out_of_reach": False}
    bound, score = found.lower_bound, study.score(winner)
    if bound is None or study.clustering or study.case.network.controls:
        return unknown
    if score.violation or bound == np.inf:
        return unknown | {"limits_out_of_reach": bool(score.violation) and bound == np.inf}
    baseline = study.score(study.baseline).cost
    rounding = 1e-7 * abs(baseline) + 1e-6
    if bound - score.cost > _MODEL_ERROR * abs(baseline - bound) + 10 * rounding:
        return unknown
    bound = min(bound, score.cost)
    gap = (score.cost - bound) / max(abs(baseline - bound), rounding) if score.cost - bound > rounding else 0.0
    return unknown | {"lower_bound": bound, "gap": gap}
