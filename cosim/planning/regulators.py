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
from cosim.planning.forward_pass import mend
from cosim.planning.margins import Margins
from cosim.planning.sizing import refine
from cosim.search.problem import Finalist, Problem, ranked
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans

_log = logging.getLogger(__name__)
_HELPED = 0.1
"""Margins have helped if they leave this share of the steps at fault."""


class Tried(NamedTuple):
    """A plan with live controls."""

    live: Finalist
    broken_steps: int
    """In which it breaks a limit that is within its reach, perhaps only with the loads a little off."""


def with_live_controls(problem: Problem, specs: Sequence[BatterySpec], found: Finalist) -> Finalist:
    """From a plan that was `found` with smooth taps, the best that holds with live ones."""
    tries = with_margins(problem, specs, found, problem.outcome(found.plan), problem.outcome)
    soundest = min(tries, key=lambda tried: (tried.live.score.violation > 0, tried.broken_steps, tried.live.score.rank))
    if not soundest.live.score.violation or not _can_act(problem, specs):
        return soundest.live
    # Margins that leave much of the trouble are not worth their cost.
    has_helped = soundest.broken_steps <= _HELPED * tries[0].broken_steps
    if soundest is tries[0]:
        starts = [soundest]
    elif has_helped:
        starts = [soundest, tries[0]]
    else:
        starts = [tries[0], soundest]
    met = [tried.live for tried in tries]
    for start in starts:
        if start.broken_steps or _within_a_band(problem, start.live.plan):
            met.append(mend(problem, specs, start.live))
        if ranked(met)[0].score.rank[0] <= found.score.rank[0]:
            break
    return ranked(met)[0]


def with_margins(
    problem: Problem,
    specs: Sequence[BatterySpec],
    found: Finalist,
    outcome: Outcome,
    run: Callable[[Plans], Outcome | None],
) -> list[Tried]:
    """Plan again with more margin, until `run` keeps the limits as well as `found` promised. Returns the plans met.

    `outcome` is what `run` made of the plan that was found.
    """
    if not problem.limits or not _can_act(problem, specs):
        return [Tried(Finalist(problem.score(outcome), found.plan), 0)]
    margins, plan, tries, is_in_reach = Margins(problem, specs, found), found.plan, list[Tried](), True
    while True:
        breaches = margins.breaches(plan, outcome.flow)
        tries.append(Tried(Finalist(problem.score(outcome), plan), int((breaches > TOLERANCE).any(axis=0).sum())))
        _log.info("With live controls: %s, and %d steps at fault", tries[-1].live.score, tries[-1].broken_steps)
        is_over = len(tries) > Effort.of(problem).margin_rounds or not is_in_reach
        if is_over or not tries[-1].broken_steps or not outcome.flow.converged.all():
            return tries
        margins.learn(plan, breaches)
        with margins.problem(plan) as cautious:
            again = refine(cautious, specs, plan).best
        if again is None or (rerun := run(again.plan)) is None:
            return tries
        plan, outcome, is_in_reach = again.plan, rerun, again.score.rank[0] <= found.score.rank[0]


def _within_a_band(problem: Problem, plan: Plans) -> bool:
    """Whether a plan misses a voltage by so little that a tap's step may cure it, which smooth taps do not show."""
    regulators, is_voltage = problem.case.network.controls.regulators, [limit.is_voltage for limit in problem.limits]
    band_pu = max((each.forward.band * abs(each.ratio_per_volt) for each in regulators), default=0.0)
    worst = problem.limits.excess(problem.outcome(plan).flow).max(axis=(1, 2))[is_voltage]
    return bool(((worst > TOLERANCE) & (worst < band_pu)).any())


def _can_act(problem: Problem, specs: Sequence[BatterySpec]) -> bool:
    return bool(specs) or (problem.curtails and problem.case.may_curtail)
