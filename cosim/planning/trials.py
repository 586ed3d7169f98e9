"""Size batteries at many sets of sites, each as a piece of work for the workers and the checkpoint."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.planning.effort import Effort
from cosim.planning.qp.standard import SolverError
from cosim.planning.sizing import Priced, Refined, refine, screen
from cosim.search.problem import Problem, Progress, Score, ranked, sites_of
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Arrays


class Trials:
    """Remembers the plans that it finds, and the bound at each set of sites."""

    def __init__(self, problem: Problem, spec: BatterySpec, progress: Progress) -> None:
        self.problem, self.spec, self.progress = problem, spec, progress
        self.found: list[Priced] = []
        self.bounds: dict[tuple[int, ...], float] = {}
        self.failures: list[str] = []
        """One for each trial that no solver could finish."""

    def refine(self, starts: Sequence[Plans], stage: str) -> Priced | None:
        """The best plan from any of `starts`, each taken to its end."""
        return self._keep(self._run(starts, None, stage))

    def challenge(self, leader: Priced, starts: Sequence[Plans], finalists: int, stage: str) -> Priced:
        """The better of `leader` and the best from `starts`. At most `finalists` of them get more than a first look."""
        idle_cost = self.problem.idle_score.cost
        doubt = Effort.of(self.problem).doubt * abs(idle_cost - leader.score.cost) + 1e-6 * abs(idle_cost)
        cutoff = np.inf if leader.score.violation else leader.score.cost + doubt
        looks = self._run(starts, cutoff, stage)
        promising = sorted(
            (look for look in looks if look.best and not look.finished and look.bound <= cutoff),
            key=lambda look: look.expected.rank,
        )
        best = self._keep([look for look in looks if look.finished])
        refined = self.refine([look.best.plan for look in promising[:finalists] if look.best], f"{stage}: the best")
        return ranked([leader, best or leader, refined or leader])[0]

    def is_new(self, plan: Plans) -> bool:
        return sites_of(plan) not in self.bounds

    def _run(self, starts: Sequence[Plans], cutoff: float | None, stage: str) -> list[Refined]:
        results: list[Refined] = []
        items = [(self.spec, start.arrays(), cutoff) for start in starts]
        for data, start in zip(self.problem.each(_trial, items), starts, strict=True):
            results.append(result := Refined.of(self.problem, self.spec, data))
            if result.bound > -np.inf or self.is_new(start):  # a later bound comes from a closer model
                self.bounds[sites_of(start)] = result.bound
            if result.failure:
                self.failures.append(result.failure)
            self.progress(stage, len(results) / len(starts))
        return results

    def _keep(self, results: Sequence[Refined]) -> Priced | None:
        plans = ranked([result.best._replace(plan=result.best.plan.built()) for result in results if result.best])
        self.found += plans
        return plans[0] if plans else None


def at_sites(plan: Plans, sites: Sequence[int]) -> Plans:
    """The plan's batteries and schedules, at other sites. The arrays are shared."""
    return replace(plan, sites=np.array([sites], dtype=np.int64))


def _trial(problem: Problem, item: tuple[BatterySpec, Arrays, float | None]) -> list[Any]:
    spec, arrays, cutoff = item
    start = problem.plan_of(spec, arrays)
    specs = [spec] * len(start.cells)
    try:
        return (refine(problem, specs, start) if cutoff is None else screen(problem, specs, start, cutoff)).data()
    except SolverError as error:
        return Refined(None, -np.inf, Score(np.inf, np.inf), True, str(error)).data()
