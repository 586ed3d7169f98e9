"""One loop for a feeder whose controls move.

Taps move in steps and remember where they were, which no convex model can follow. So plan with smooth taps, check with
live ones, add margin, and plan again. Each new schedule moves the taps anew, so the loop ends with a pass forward in
time that mends what is still broken.
"""

import logging
from collections.abc import Callable, Sequence

from cosim.assessment.outcome import Outcome
from cosim.planning.effort import Effort
from cosim.planning.forward_pass import mend
from cosim.planning.margins import Margins
from cosim.planning.sizing import refine
from cosim.search.problem import Finalist, Problem, ranked
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans

_log = logging.getLogger(__name__)


def with_live_controls(problem: Problem, specs: Sequence[BatterySpec], found: Finalist) -> Finalist:
    """From a plan that was `found` with smooth taps, the best that holds with live ones."""
    met = with_margins(problem, specs, found, problem.outcome(found.plan), problem.outcome)
    best = ranked(met)[0]
    if not best.score.violation or not _can_act(problem, specs):
        return best
    mended = mend(problem, specs, best)
    _log.info("After the forward pass: %s", mended.score)
    return ranked([best, mended])[0]


def with_margins(
    problem: Problem,
    specs: Sequence[BatterySpec],
    found: Finalist,
    outcome: Outcome,
    run: Callable[[Plans], Outcome | None],
) -> list[Finalist]:
    """Plan again with more margin, until `run` keeps the limits as well as `found` promised. Returns the plans met.

    `outcome` is what `run` made of the plan that was found.
    """
    plan, met = found.plan, [Finalist(problem.score(outcome), found.plan)]
    if not problem.limits or not _can_act(problem, specs):
        return met
    margins = Margins(problem, specs, found)
    for number in range(Effort.of(problem).margin_rounds):
        if not outcome.flow.converged.all() or (number and not margins.broken(outcome.flow).any()):
            break
        if not margins.learn(plan, outcome.flow):
            break
        with margins.problem(plan) as cautious:
            again = refine(cautious, specs, plan).best
        if again is None or (rerun := run(again.plan)) is None:
            break
        plan, outcome = again.plan, rerun
        met.append(Finalist(problem.score(outcome), plan))
        _log.info("With margin: %s with smooth taps, and %s in the run", again.score, met[-1].score)
        if again.score.rank[0] > found.score.rank[0]:  # more margin is out of reach too
            return met
    with_margin = [finalist for finalist in met[1:] if not finalist.score.violation]
    return with_margin or met


def _can_act(problem: Problem, specs: Sequence[BatterySpec]) -> bool:
    return bool(specs) or (problem.curtails and problem.case.may_curtail)
