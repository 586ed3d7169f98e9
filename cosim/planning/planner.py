"""The default planner's two entries. Each plans with smooth taps, and ends with live ones."""

from collections.abc import Sequence
from dataclasses import replace

from cosim.assessment.limits.rules import UNSOLVED
from cosim.planning.effort import affordable_runs
from cosim.planning.regulators import with_live_controls
from cosim.planning.siting import find_sites
from cosim.planning.sizing import refine
from cosim.search.problem import Finalist, Found, Problem, Progress, Score, ranked
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans

_SETTLED_FINALISTS = 3
_RUNS_PER_LIVE_RUN = 10
"""Live controls take about this many times as long as smooth taps."""


def best_at(problem: Problem, specs: Sequence[BatterySpec], start: Plans, rounds: int | None = None) -> Finalist | None:
    """The best plan at the sites of `start`, scored with live controls."""
    with problem.smoothed() as smooth:
        found = refine(smooth, specs, start, rounds).best
    if found is None:
        return None
    return found.finalist if smooth is problem else with_live_controls(problem, specs, found.finalist)


def best_anywhere(
    problem: Problem, spec: BatterySpec, progress: Progress, batteries: int, exactly: bool = False, prove: bool = False
) -> Found:
    """The best plans at any sites, scored with live controls. See `find_sites` for the last arguments."""
    with problem.smoothed() as smooth:
        found = find_sites(smooth, spec, progress, batteries, exactly, prove and smooth is problem)
    if smooth is problem:
        return found
    progress("Trying the best plans with live controls", 0.0)
    candidates = found.finalists[: max(affordable_runs(problem) // _RUNS_PER_LIVE_RUN, 1)]
    hopes = [
        (Score(finalist.score.violation, live.score.cost), finalist, live)  # margins only add to that
        for finalist, live in zip(candidates, _judged(problem, [plan for _, plan in candidates]), strict=True)
    ]
    finalists: list[Finalist] = []
    for number, (hope, finalist, live) in enumerate(sorted(hopes, key=lambda entry: entry[0].rank)):
        if number < _SETTLED_FINALISTS and all(hope.beats(other.score) for other in finalists):
            progress("Planning for live controls", number / _SETTLED_FINALISTS)
            live = with_live_controls(problem, [spec] * len(finalist.plan.cells), finalist)
        elif not finalists or live.score.beats(ranked(finalists)[0].score):
            continue  # without its margin, it may hold only by the luck of the taps
        finalists.append(live._replace(plan=live.plan.built()))
    solved = [finalist for finalist in finalists if finalist.score.violation < UNSOLVED]
    return replace(found, finalists=ranked(solved, distinct=True))


def _judged(problem: Problem, plans: list[Plans]) -> list[Finalist]:
    """Plans with as many batteries go into one batch."""
    judged: dict[int, Finalist] = {}
    for count in sorted({len(plan.cells) for plan in plans}):
        alike = [index for index, plan in enumerate(plans) if len(plan.cells) == count]
        scores = problem.evaluate(Plans.stacked([plans[index] for index in alike]))
        judged |= {index: Finalist(scores.score(place), plans[index]) for place, index in enumerate(alike)}
    return [judged[index] for index in range(len(plans))]
