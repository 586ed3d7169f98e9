"""The default planner's two entries. Each plans with smooth taps, and ends with live ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cosim.assessment.limits.rules import UNSOLVED
from cosim.planning.effort import Effort, affordable_runs
from cosim.planning.regulators.loop import with_live_controls
from cosim.planning.siting.search import Request, find_sites
from cosim.planning.sizing.refinement import refine
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress
from cosim.problem.results import Found, SizingResult, best_by_sites, best_of
from cosim.problem.score import Score
from cosim.storage.design import Design
from cosim.storage.plans import Plans

_RUNS_PER_LIVE_RUN = 10
"""Live controls take about this many times as long as smooth taps."""


def best_at(problem: Problem, assets: Sequence[BatteryAsset], start: Design, rounds: int | None = None) -> SizingResult:
    """The best design at given sites, scored with live controls. See `refine` for the arguments."""
    smooth = refine(problem.smoothed(), assets, start, rounds)
    if not smooth.has_design or smooth.taps is problem.taps:
        return smooth
    return with_live_controls(problem, assets, smooth)


def best_anywhere(
    problem: Problem,
    asset: BatteryAsset,
    progress: Progress,
    batteries: int,
    *,
    exactly: bool = False,
    prove: bool = False,
) -> Found:
    """The best designs at any sites, scored with live controls.

    Args:
        problem: The feeder and its candidate sites.
        asset: What is open about each battery.
        progress: Told of each stage.
        batteries: At most so many are built.
        exactly: Whether all are placed, even if they do not pay.
        prove: Whether a lower bound is sought. There is none where taps move.
    """
    smooth = problem.smoothed()
    has_live_taps = smooth.taps is not problem.taps
    found = find_sites(smooth, asset, progress, Request(batteries, exactly, prove=prove and not has_live_taps))
    if not has_live_taps:
        return found
    progress("Trying the best plans with live controls", 0.0)
    affordable = max(affordable_runs(problem) // _RUNS_PER_LIVE_RUN, 1)
    return replace(found, finalists=_with_live_taps(problem, asset, found.finalists[:affordable], progress))


class _Candidate(NamedTuple):
    """One design under both kinds of taps."""

    smooth: SizingResult
    live: SizingResult

    @property
    def hope(self) -> Score:
        """The best that can come of it, since margins only add to its cost."""
        return Score(self.smooth.score.violation, self.live.score.cost)


def _with_live_taps(
    problem: Problem, asset: BatteryAsset, smooth: list[SizingResult], progress: Progress
) -> list[SizingResult]:
    """The most hopeful are planned again with margins. The others stay as runners-up."""
    most_settled = Effort.of(problem).live_finalists
    live = _judged(problem, [result.design for result in smooth])
    candidates = sorted(map(_Candidate, smooth, live), key=lambda candidate: candidate.hope.rank)
    finalists: list[SizingResult] = []
    for number, candidate in enumerate(candidates):
        if number < most_settled and all(candidate.hope.beats(other.score) for other in finalists):
            progress("Planning for live controls", number / most_settled)
            assets = [asset] * len(candidate.smooth.batteries)
            finalists.append(with_live_controls(problem, assets, candidate.smooth).built())
        # Without its margin, a design may hold only by the luck of the taps. So it must not win.
        elif finalists and not candidate.live.score.beats(best_of(*finalists).score):
            finalists.append(candidate.live.built())
    return best_by_sites(finalist for finalist in finalists if finalist.score.violation < UNSOLVED)


def _judged(problem: Problem, designs: list[Design]) -> list[SizingResult]:
    """Designs with as many batteries go into one batch."""
    judged: dict[int, SizingResult] = {}
    for count in sorted({len(design.batteries) for design in designs}):
        alike = [index for index, design in enumerate(designs) if len(design.batteries) == count]
        scores = problem.evaluate(Plans.stacked([problem.batch(designs[index]) for index in alike]))
        for place, index in enumerate(alike):
            judged[index] = problem.as_given(designs[index], scores.score(place))
    return [judged[index] for index in range(len(designs))]
