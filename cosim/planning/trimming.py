"""Shrink inverters that were sized with caution, as far as the live controls allow.

A few steps decide an inverter's size, and what they need depends on where the steps before them left the taps. Reactive
power is bound to no store of energy, so it can be cut there and varied in those earlier steps, and the result tried.
"""

from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.search.problem import BatterySpec, Finalist, Problem
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools

RUNS = 60
"""About how many runs of power flows it takes."""
_FIRST_CUT, _LAST_CUT = 0.08, 0.01
_MOST_CUTS = 7
_VARIANTS, _REPAIRS = 8, 2
_STEPS_BEFORE = 3
_MOST_BROKEN_STEPS = 40


def trim(problem: Problem, specs: list[BatterySpec], best: Finalist) -> Finalist:
    """A cheaper plan that keeps the limits too, or else `best`."""
    plan, cut, rng = best.plan, _FIRST_CUT, np.random.default_rng(problem.case.scenario.seed)
    least = np.maximum(plan.kw, [spec.kva[0] if spec.kva and spec.reactive else np.inf for spec in specs])
    if best.score.violation or not (least < plan.kva).any() or specs[0].uniform:
        return best
    for _ in range(_MOST_CUTS):
        kva = np.minimum(np.maximum((1 - cut) * best.plan.kva, least), best.plan.kva)
        smaller = problem.judge(_repaired(problem, _within_rating(replace(best.plan, kva=kva)), rng))
        if smaller.score.beats(best.score):
            best = smaller
        elif (cut := cut / 2) < _LAST_CUT:
            break
    return best


def _within_rating(plans: Plans) -> Plans:
    spare = np.sqrt(np.maximum(plans.kva[..., None] ** 2 - plans.p_kw**2, 0))
    return replace(plans, q_kvar=np.clip(plans.q_kvar, -spare, spare))


def _broken(problem: Problem, plans: Plans) -> Bools:
    """[candidate, step]."""
    flows = (outcome.flow for outcome in problem.outcomes(plans))
    return np.vstack([~flow.converged | (problem.limits.excess(flow) > TOLERANCE).any(axis=0) for flow in flows])


def _repaired(problem: Problem, plan: Plans, rng: np.random.Generator) -> Plans:
    """Around each step that breaks a limit, the first of some random variants that does not."""
    for _ in range(_REPAIRS):
        steps = np.flatnonzero(_broken(problem, plan)[0])
        if not 0 < len(steps) <= _MOST_BROKEN_STEPS:
            break
        groups = np.split(steps, np.flatnonzero(np.diff(steps) > 2 * _STEPS_BEFORE) + 1)
        spans = [slice(max(group[0] - _STEPS_BEFORE, 0), group[-1] + 1) for group in groups]
        variants = plan.take([0] * _VARIANTS)
        for span in spans:
            variants.q_kvar[..., span] *= rng.uniform(0.7, 1.15, variants.q_kvar[..., span].shape)
        variants.q_kvar[..., steps] = 2 * plan.q_kvar[..., steps]
        broken = _broken(problem, variants := _within_rating(variants))
        for span in spans:
            for variant in np.flatnonzero(~broken[:, span.start : span.stop + _STEPS_BEFORE].any(axis=1))[:1]:
                plan.q_kvar[0, :, span] = variants.q_kvar[variant, :, span]
    return plan
