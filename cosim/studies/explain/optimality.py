"""How far a plan can be from the best possible one."""

import numpy as np

from cosim.agents.recording import Recording
from cosim.problem.results import Found
from cosim.runs.search import Search
from cosim.studies.setup.study import Study

_MODEL_ERROR = 0.005
"""The share of the saving by which OpenDSS may differ from the screening before its bound means nothing."""
_RELATIVE_ROUNDING = 1e-7
_ABSOLUTE_ROUNDING = 1e-6
"""Costs are equal within that share of the cost without batteries, plus this."""
_MODEL_ROUNDINGS = 10
"""Two power flows may differ by so many times that, even where nothing is saved."""


def prove(search: Search, study: Study, found: Found, winner: Recording) -> None:
    """Fill in the search's `lower_bound`, `gap` and `limits_out_of_reach`, or its `no_bound_reason`.

    Args:
        search: The record to fill in. Only the default planner's gets anything.
        study: What was searched.
        found: The planner's answer, with its bound.
        winner: The chosen plan's replay in OpenDSS.
    """
    bound = found.lower_bound
    score = study.score(winner)
    if search.algorithm != "lp" or found.site_sets_tried is None:
        return
    reason = _other_model(study) or found.no_bound_reason
    if reason:
        search.no_bound_reason = reason
        return
    if bound is None:
        return
    if score.violation:
        search.limits_out_of_reach = bound == np.inf
        return
    baseline = study.score(study.baseline).cost
    rounding = _RELATIVE_ROUNDING * abs(baseline) + _ABSOLUTE_ROUNDING
    model_error = _MODEL_ERROR * abs(baseline - bound) + _MODEL_ROUNDINGS * rounding
    if bound == np.inf or bound - score.cost > model_error:
        search.no_bound_reason = "in OpenDSS, the plan does better than the bound that the screening gave"
        return
    bound = min(bound, score.cost)
    above_bound = score.cost - bound
    most_saving = max(abs(baseline - bound), rounding)
    search.lower_bound = bound
    search.gap = above_bound / most_saving if above_bound > rounding else 0.0


def _other_model(study: Study) -> str | None:
    """Why a bound on the model that was searched says nothing of the scenario."""
    if study.clustering:
        return "the search was on typical days"
    if study.case.network.controls:
        return "no convex model follows the steps of regulators and capacitors"
    if study.case.scenario.upgrade:
        return "the search was for one year of the upgrade at a time"
    return None
