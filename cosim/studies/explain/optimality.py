"""How far a plan can be from the best possible one."""

import numpy as np

from cosim.agents.recording import Recording
from cosim.problem.results import Found
from cosim.runs.search import Search
from cosim.studies.setup.study import Study

_MODEL_ERROR = 0.005
"""The share of the saving by which OpenDSS may differ from the screening before its bound means nothing."""


def prove(search: Search, study: Study, found: Found, winner: Recording) -> None:
    """Fill in the search's `lower_bound`, `gap` and `limits_out_of_reach`, or its `no_bound_reason`."""
    bound, score = found.lower_bound, study.score(winner)
    if search.algorithm != "lp" or found.site_sets_tried is None:
        return
    if reason := _other_model(study) or found.no_bound_reason:
        search.no_bound_reason = reason
        return
    if bound is None:
        return
    if score.violation:
        search.limits_out_of_reach = bound == np.inf
        return
    baseline = study.score(study.baseline).cost
    rounding = 1e-7 * abs(baseline) + 1e-6
    if bound == np.inf or bound - score.cost > _MODEL_ERROR * abs(baseline - bound) + 10 * rounding:
        search.no_bound_reason = "in OpenDSS, the plan does better than the bound that the screening gave"
        return
    bound = min(bound, score.cost)
    gap = (score.cost - bound) / max(abs(baseline - bound), rounding) if score.cost - bound > rounding else 0.0
    search.lower_bound, search.gap = bound, gap


def _other_model(study: Study) -> str | None:
    """Why a bound on the model that was searched says nothing of the scenario."""
    if study.clustering:
        return "the search was on typical days"
    if study.case.network.controls:
        return "no convex model follows the steps of regulators and capacitors"
    return "the search was for one year of the upgrade at a time" if study.case.scenario.upgrade else None
