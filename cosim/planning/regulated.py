"""Plan on a feeder whose controls move.

Taps move in steps and remember where they were, which no convex model can follow. So plans are found with smooth taps,
and then run with live ones. Where that breaks a limit, the plan is found again with the regulators at the worse edge
of their bands.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from cosim.assessment.limits import TOLERANCE
from cosim.assessment.outcome import Outcome
from cosim.planning import trimming
from cosim.planning.caution import Caution
from cosim.planning.refinement import MOST_ROUNDS, refine
from cosim.planning.siting import Planner, affordable_sites
from cosim.search.problem import Finalist, Found, Problem, Progress, Unit, ranked
from cosim.storage.plans import Plans

_MOST_TIGHTENINGS = 8
_SETTLED_FINALISTS, _JUDGED_FINALISTS = 3, 6


def best_at(problem: Problem, units: Sequence[Unit], start: Plans, rounds: int = MOST_ROUNDS) -> Finalist | None:
    """The best plan at the sites of `start`, scored with live controls."""
    with problem.smoothed() as smooth:
        found = refine(smooth, units, start, rounds).best
    return found if smooth is problem or found is None else _with_live_controls(problem, units, found)


def best_anywhere(
    problem: Problem, unit: Unit, progress: Progress, batteries: int, exactly: bool = False, prove: bool = False
) -> Found:
    """The default planner's finalists, scored with live controls. See `Planner.run` for the last arguments."""
    with problem.smoothed() as smooth:
        found = Planner(smooth, unit, progress).run(batteries, exactly, prove and smooth is problem)
    if smooth is problem:
        return found
    count = max(affordable_sites(problem, 10), 1)
    finalists: list[Finalist] = []
    for number, finalist in enumerate(found.finalists[: min(count, _JUDGED_FINALISTS)]):
        progress("Trying the best plans with live controls", number / _JUDGED_FINALISTS)
        if number < _SETTLED_FINALISTS and all(finalist.score.beats(other.score) for other in finalists):
            finalist = _with_live_controls(problem, [unit] * len(finalist.plan.cells), finalist)
            finalists.append(finalist._replace(plan=finalist.plan.built()))
        else:
            finalists.append(problem.judge(finalist.plan))
    return replace(found, finalists=ranked(finalists, distinct=True))


def _with_live_controls(problem: Problem, units: Sequence[Unit], found: Finalist) -> Finalist:
    best = tighten(problem, units, found, problem.outcome(found.plan), problem.outcome)
    cautious = best.plan is not found.plan
    return trimming.trim(problem, list(units), best) if cautious and affordable_sites(problem, trimming.RUNS) else best


def tighten(
    problem: Problem,
    units: Sequence[Unit],
    found: Finalist,
    outcome: Outcome,
    run: Callable[[Plans], Outcome | None],
    tries: int = _MOST_TIGHTENINGS,
) -> Finalist:
    """Plan again within tighter limits, until `run` keeps them as well as `found` promised. Returns the best met.

    `outcome` is what `run` made of the plan that was found.
    """
    plan, met = found.plan, [Finalist(problem.score(outcome), found.plan)]
    if found.score.violation or not (units or problem.curtails):
        return met[0]
    caution = Caution(problem, units)
    for number in range(tries):
        if not met[-1].score.violation or not outcome.flow.converged.all():
            break
        caution.learn(plan, outcome.flow)
        with caution.problem(plan) as cautious:
            again = refine(cautious, units, plan).best
        if again is None or (rerun := run(again.plan)) is None:
            break
        plan, outcome = again.plan, rerun
        met.append(Finalist(problem.score(outcome), plan))
        print(
            "TIGHTEN",
            number,
            again.score,
            met[-1].score,
            [int((ll.excess(outcome.flow) > TOLERANCE).sum()) for ll in problem.limits],
            plan.kva,
            plan.kwh,
            flush=True,
        )
        if again.score.violation and number:
            break
    return ranked(met)[0]
