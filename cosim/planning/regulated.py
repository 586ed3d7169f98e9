"""Plan on a feeder whose controls move.

Taps move in steps and remember where they were, which no convex model can follow. So plans are found with smooth taps,
and then run with live ones. Where that breaks a limit, the plan is found again with the regulators at the worse edge
of their bands.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from cosim.assessment.outcome import Outcome
from cosim.planning import trimming
from cosim.planning.caution import Caution
from cosim.planning.refinement import MOST_ROUNDS, refine
from cosim.planning.siting import Planner, affordable_sites
from cosim.search.problem import BatterySpec, Finalist, Found, Problem, Progress, Score, ranked
from cosim.storage.plans import Plans

_MOST_TIGHTENINGS = 8
_HELD_ROUNDS, _RUNS_WITHIN_BANDS = 3, 200
_SHORT_RUN = 200
"""Steps few enough for the taps to rest well by chance in all of them."""
_BAND_PU = 0.008
_SETTLED_FINALISTS, _JUDGED_FINALISTS = 3, 6


def best_at(problem: Problem, specs: Sequence[BatterySpec], start: Plans, rounds: int = MOST_ROUNDS) -> Finalist | None:
    """The best plan at the sites of `start`, scored with live controls."""
    with problem.smoothed() as smooth:
        found = refine(smooth, specs, start, rounds).best
    if smooth is problem or found is None:
        return found
    return _with_live_controls(problem, specs, found, problem.outcome(found.plan))


def best_anywhere(
    problem: Problem, spec: BatterySpec, progress: Progress, batteries: int, exactly: bool = False, prove: bool = False
) -> Found:
    """The default planner's finalists, scored with live controls. See `Planner.run` for the last arguments."""
    with problem.smoothed() as smooth:
        found = Planner(smooth, spec, progress).run(batteries, exactly, prove and smooth is problem)
    if smooth is problem:
        return found
    count = max(affordable_sites(problem, 10), 1)
    finalists: list[Finalist] = []
    for number, finalist in enumerate(found.finalists[: min(count, _JUDGED_FINALISTS)]):
        progress("Trying the best plans with live controls", number / _JUDGED_FINALISTS)
        outcome = problem.outcome(finalist.plan)
        live = Finalist(problem.score(outcome), finalist.plan)
        hope = Score(finalist.score.violation, live.score.cost)  # caution will only add to that
        if number < _SETTLED_FINALISTS and all(hope.beats(other.score) for other in finalists):
            live = _with_live_controls(problem, [spec] * len(finalist.plan.cells), finalist, outcome)
        finalists.append(live._replace(plan=live.plan.built()))
    return replace(found, finalists=ranked(finalists, distinct=True))


def _with_live_controls(problem: Problem, specs: Sequence[BatterySpec], found: Finalist, outcome: Outcome) -> Finalist:
    best = tighten(problem, specs, found, outcome, problem.outcome)
    if not specs and not (problem.curtails and problem.case.may_curtail):
        return best
    if best.plan is not found.plan and affordable_sites(problem, trimming.RUNS):
        best = trimming.trim(problem, list(specs), best)
    if not problem.case.network.controls.regulators or not affordable_sites(problem, _RUNS_WITHIN_BANDS):
        return best
    excess = problem.limits.excess(outcome.flow).max(axis=(1, 2))[[limit.is_voltage for limit in problem.limits]]
    short = problem.steps <= _SHORT_RUN
    if any((-_BAND_PU if short else 0) < value < _BAND_PU for value in excess) and (short or best.score.violation):
        return ranked([best, *_within_bands(problem, specs, best.plan)])[0]
    return best


def _within_bands(problem: Problem, specs: Sequence[BatterySpec], plan: Plans) -> Iterator[Finalist]:
    """Plans that smooth taps rule out, but that may do: a battery can move a voltage within a band, and no tap answers.

    Each is found with the taps held where an earlier one took them: at first no plan, and the best at each band edge.
    """
    starts = [problem.idle(specs, plan.sites[0].tolist())]
    for edge in (-1.0, 1.0):
        with problem.smoothed(edge) as smooth:
            starts += [found.plan for found in [refine(smooth, specs, plan, _HELD_ROUNDS).best] if found]
    for start in starts:
        yield from [problem.judge(start)] if start.kw.any() else []
        for _ in range(_HELD_ROUNDS):
            with problem.held(start) as held:
                found = refine(held, specs, start, _HELD_ROUNDS).best
            if found is None:
                break
            yield (live := problem.judge(start := found.plan))
            if not found.score.beats(live.score):
                break


def tighten(
    problem: Problem,
    specs: Sequence[BatterySpec],
    found: Finalist,
    outcome: Outcome,
    run: Callable[[Plans], Outcome | None],
    tries: int = _MOST_TIGHTENINGS,
) -> Finalist:
    """Plan again within tighter limits, until `run` keeps them as well as `found` promised. Returns the best met.

    `outcome` is what `run` made of the plan that was found.
    """
    plan, met = found.plan, [Finalist(problem.score(outcome), found.plan)]
    if not met[0].score.violation or not (specs or (problem.curtails and problem.case.may_curtail)):
        return met[0]
    caution = Caution(problem, specs, found)
    for number in range(tries):
        if not outcome.flow.converged.all() or not caution.broken(outcome.flow).any():
            break
        caution.learn(plan, outcome.flow)
        with caution.problem(plan) as cautious:
            again = refine(cautious, specs, plan).best
        if again is None or (rerun := run(again.plan)) is None:
            break
        plan, outcome = again.plan, rerun
        met.append(Finalist(problem.score(outcome), plan))
        if again.score.rank[0] > found.score.rank[0] and number:
            break
    return ranked(met)[0]
