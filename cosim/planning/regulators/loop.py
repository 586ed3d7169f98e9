"""One loop for a feeder whose controls move.

Taps move in steps and remember where they were, which no convex model can follow. So plan with smooth taps, check with
live ones, add margin, and plan again. Each new schedule moves the taps anew, so the loop ends with a pass forward in
time that mends what is still broken.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.outcome import Outcome
from cosim.planning.effort import Effort
from cosim.planning.regulators.forward_pass import mend
from cosim.planning.regulators.margins import Margins
from cosim.planning.sizing.refinement import refine
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.results import SizingResult, best_of
from cosim.storage.design import Design

_log = logging.getLogger(__name__)
_HELPED = 0.1
"""Margins have helped if they leave this share of the steps at fault."""


class Tried(NamedTuple):
    """A design with live controls."""

    live: SizingResult
    broken_steps: int
    """In which it breaks a limit that is within its reach, perhaps only with the loads a little off."""


def with_live_controls(problem: Problem, assets: Sequence[BatteryAsset], smooth: SizingResult) -> SizingResult:
    """From a design that was sized with `smooth` taps, the best that holds with live ones."""
    tries = with_margins(problem, assets, smooth, problem.outcome(smooth.design), problem.outcome)
    plain = tries[0]
    soundest = min(tries, key=lambda tried: (tried.live.score.violation > 0, tried.broken_steps, tried.live.score.rank))
    if not soundest.live.score.violation or not _can_act(problem, assets):
        return soundest.live
    if soundest is plain:
        starts = [plain]
    elif soundest.broken_steps <= _HELPED * plain.broken_steps:
        starts = [soundest, plain]
    else:  # margins that leave much of the trouble are not worth their cost
        starts = [plain, soundest]
    best = best_of(*(tried.live for tried in tries))
    for start in starts:
        if start.broken_steps or _within_a_band(problem, start.live.design):
            best = best_of(best, mend(problem, assets, start.live))
        if best.score.grade <= smooth.score.grade:
            break
    return best


def with_margins(
    problem: Problem,
    assets: Sequence[BatteryAsset],
    promised: SizingResult,
    outcome: Outcome,
    run: Callable[[Design], Outcome | None],
) -> list[Tried]:
    """Plan again with more margin, until a run keeps the limits as well as was promised. Returns the designs met.

    Args:
        problem: With live taps.
        assets: What is open about each battery.
        promised: A design with the score that its search gave it.
        outcome: What `run` made of that design.
        run: Solves a design with live controls. It gives None if it cannot.
    """
    design = promised.design
    if not problem.limits or not _can_act(problem, assets):
        return [Tried(problem.as_given(design, problem.score(outcome)), broken_steps=0)]
    margins = Margins(problem, assets, promised)
    tries: list[Tried] = []
    is_in_reach = True
    while True:
        breaches = margins.breaches(design, outcome.flow)
        broken_steps = int((breaches > TOLERANCE).any(axis=0).sum())
        tries.append(Tried(problem.as_given(design, problem.score(outcome)), broken_steps))
        _log.info("With live controls: %s, and %d steps at fault", tries[-1].live.score, broken_steps)
        is_spent = len(tries) > Effort.of(problem).margin_rounds
        if is_spent or not is_in_reach or not broken_steps or not outcome.is_solved:
            return tries
        margins.learn(design, breaches)
        cautious = refine(margins.problem(design), assets, design)
        rerun = run(cautious.design) if cautious.has_design else None
        if rerun is None:
            return tries
        design = cautious.design
        outcome = rerun
        is_in_reach = cautious.score.grade <= promised.score.grade


def _within_a_band(problem: Problem, design: Design) -> bool:
    """Whether a design misses a voltage by so little that a tap's step may cure it, which smooth taps do not show."""
    regulators = problem.case.network.controls.regulators
    band_pu = max((each.forward.band * abs(each.ratio_per_volt) for each in regulators), default=0.0)
    is_voltage = [limit.is_voltage for limit in problem.limits]
    worst = problem.limits.excess(problem.outcome(design).flow).max(axis=(1, 2))[is_voltage]
    return bool(((worst > TOLERANCE) & (worst < band_pu)).any())


def _can_act(problem: Problem, assets: Sequence[BatteryAsset]) -> bool:
    return bool(assets or problem.other_assets)
