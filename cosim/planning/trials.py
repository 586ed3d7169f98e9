"""Try one plan's batteries at other sites, each set of sites as a piece of work for the workers and the checkpoint."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.planning.refinement import Refined, refine, screen
from cosim.search.problem import BatterySpec, Finalist, Problem, Progress, ranked
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Arrays

_DOUBT = 0.005
"""A first look at some sites may misjudge them by this share of the saving."""


class Trials:
    """Remembers the plans that it finds, and the bound at each set of sites."""

    def __init__(self, problem: Problem, spec: BatterySpec, progress: Progress) -> None:
        self._problem, self._spec, self._progress = problem, spec, progress
        self.found: list[Finalist] = []
        self.bounds: dict[tuple[int, ...], float] = {}

    def refine(self, starts: Sequence[Plans], stage: str) -> Finalist | None:
        """The best plan from any of `starts`, each taken to its end."""
        return self._keep(self._run(starts, None, stage))

    def challenge(self, leader: Finalist, starts: Sequence[Plans], finalists: int, stage: str) -> Finalist:
        """The better of `leader` and the best from `starts`. At most `finalists` of them get more than a first look."""
        problem = self._problem
        idle_cost = problem.idle_score.cost
        doubt = _DOUBT * abs(idle_cost - leader.score.cost) + 1e-6 * abs(idle_cost)
        cutoff = np.inf if leader.score.violation else leader.score.cost + doubt
        looks = self._run(starts, cutoff, stage)
        promising = sorted(
            (look for look in looks if look.best and not look.finished and look.bound < cutoff),
            key=lambda look: look.expected.rank,
        )
        best = self._keep([look for look in looks if look.finished])
        refined = self.refine([look.best.plan for look in promising[:finalists] if look.best], f"{stage}: the best")
        return ranked([leader, best or leader, refined or leader])[0]

    def _run(self, starts: Sequence[Plans], cutoff: float | None, stage: str) -> list[Refined]:
        results: list[Refined] = []
        items = [(self._spec, start.arrays(), cutoff) for start in starts]
        for data, start in zip(self._problem.each(_trial, items), starts, strict=True):
            results.append(result := Refined.of(self._problem, self._spec, data))
            sites = tuple(sorted(start.sites[0].tolist()))
            if result.bound > -np.inf or sites not in self.bounds:  # a later bound comes from a closer model
                self.bounds[sites] = result.bound
            self._progress(stage, len(results) / len(starts))
        return results

    def _keep(self, results: Sequence[Refined]) -> Finalist | None:
        finalists = ranked([Finalist(result.best.score, result.best.plan.built()) for result in results if result.best])
        self.found += finalists
        return finalists[0] if finalists else None


def at_sites(plan: Plans, sites: Sequence[int]) -> Plans:
    """The plan's batteries and schedules, at other sites. The arrays are shared."""
    return replace(plan, sites=np.array([sites], dtype=np.int64))


def _trial(problem: Problem, item: tuple[BatterySpec, Arrays, float | None]) -> list[Any]:
    spec, arrays, cutoff = item
    start = problem.plan_of(spec, arrays)
    specs = [spec] * len(start.cells)
    return (refine(problem, specs, start) if cutoff is None else screen(problem, specs, start, cutoff)).data()
