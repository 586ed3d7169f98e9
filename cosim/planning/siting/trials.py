"""Size batteries at many sets of sites, each as a piece of work for the workers and the checkpoint."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.planning.effort import Effort
from cosim.planning.qp.standard import SolverError
from cosim.planning.sizing.refinement import refine, screen
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import SmoothProblem
from cosim.problem.progress import Progress
from cosim.problem.results import SizingResult, SizingStatus, best_of, ranked
from cosim.storage.design import Design

Sites = tuple[int, ...]
"""In rising order."""
_ROUNDING = 1e-6
"""Of the cost without batteries."""


class _Trial(NamedTuple):
    asset: BatteryAsset
    start: Design
    cutoff: float | None
    """For a first look. Without one, the trial is taken to its end."""


class Trials:
    """Remembers the designs that it finds, and the bound at each set of sites."""

    def __init__(self, problem: SmoothProblem, asset: BatteryAsset, progress: Progress) -> None:
        self.problem = problem
        self.asset = asset
        self.progress = progress
        self.found: list[SizingResult] = []
        self.bounds: dict[Sites, float] = {}
        self.failures: list[str] = []
        """One for each trial that no solver could finish."""

    def refine(self, starts: Sequence[Design], stage: str) -> SizingResult | None:
        """The best result from any of `starts`, each taken to its end. None if none has a design."""
        return self._keep(self._run(starts, None, stage))

    def challenge(self, leader: SizingResult, starts: Sequence[Design], finalists: int, stage: str) -> SizingResult:
        """The better of `leader` and the best from `starts`. At most `finalists` of them get more than a first look."""
        problem = self.problem
        doubt = Effort.of(problem).doubt * problem.saving(leader.score) + _ROUNDING * abs(problem.idle_score.cost)
        cutoff = np.inf if leader.score.violation else leader.score.cost + doubt
        looks = self._run(starts, cutoff, stage)
        settled = self._keep(look for look in looks if look.status is SizingStatus.SIZED)
        promising = [look for look in looks if look.status is SizingStatus.FIRST_LOOK and look.bound <= cutoff]
        promising.sort(key=lambda look: look.expected.rank)
        refined = self.refine([look.design for look in promising[:finalists]], f"{stage}: the best")
        return best_of(leader, settled, refined)

    def is_new(self, design: Design) -> bool:
        """Whether its sites have not been tried together."""
        return self._sites(design) not in self.bounds

    def _sites(self, design: Design) -> Sites:
        return tuple(sorted(self.problem.sites_of(design)))

    def _run(self, starts: Sequence[Design], cutoff: float | None, stage: str) -> list[SizingResult]:
        items = [_Trial(self.asset, start, cutoff) for start in starts]
        results: list[SizingResult] = []
        for result, start in zip(self.problem.each(_size, items, SizingResult), starts, strict=True):
            results.append(result)
            if result.bound > -np.inf or self.is_new(start):  # a later bound comes from a closer model
                self.bounds[self._sites(start)] = result.bound
            if result.failure:
                self.failures.append(result.failure)
            self.progress(stage, len(results) / len(starts))
        return results

    def _keep(self, results: Iterable[SizingResult]) -> SizingResult | None:
        best_first = ranked(result.built() for result in results)
        self.found += best_first
        return best_first[0] if best_first else None


def _size(problem: SmoothProblem, trial: _Trial) -> SizingResult:
    assets = [trial.asset] * len(trial.start.batteries)
    try:
        if trial.cutoff is None:
            return refine(problem, assets, trial.start)
        return screen(problem, assets, trial.start, trial.cutoff)
    except SolverError as error:
        return SizingResult(
            status=SizingStatus.SOLVER_FAILED, design=problem.idle(), taps=problem.taps, failure=str(error)
        )
