"""The default planner: add batteries one at a time at the best site, then try moving each."""

from collections.abc import Sequence

import numpy as np

from cosim.search.problem import Finalist, Found, Problem, Progress, Score, Unit, ranked
from cosim.search.refinement import Effort, refine, thorough
from cosim.storage.plans import Plans

# A pass over the sites may solve programmes of this many battery-steps in all, and this many node-cases.
_PROGRAMME_BUDGET = 10_000
_FLOW_BUDGET = {"batch": 1e8, "opendss": 1e7}
_FINALISTS = 5
_MOST_SWAP_PASSES = 3


class Planner:
    def __init__(self, problem: Problem, unit: Unit, progress: Progress) -> None:
        self._problem, self._unit, self._progress = problem, unit, progress
        self._tried: set[int] = set()
        self._found: dict[tuple[int, ...], Finalist] = {}

    def run(self, batteries: int) -> Found:
        best = self._problem.judge(self._problem.idle())
        for number in range(1, min(batteries, len(self._problem.ports)) + 1):
            extended = self._extend(best.plan, f"Siting battery {number}")
            if extended is None or not _improves(extended.score, best.score):
                break
            best = self._swap(extended)
        return Found(ranked(list(self._found.values())), len(self._tried))

    def _swap(self, best: Finalist) -> Finalist:
        """Take out each battery in turn, oldest first, and site it anew, until none moves."""
        count = len(best.plan.cells)
        settled = 1
        for _ in range(_MOST_SWAP_PASSES * count):
            if settled >= len(best.plan.cells):
                break
            rest = best.plan.only(range(1, len(best.plan.cells)))
            moved = self._extend(rest, f"Moving one of {count} batteries")
            if moved and _improves(moved.score, best.score) and _sites(moved.plan) != _sites(best.plan):
                best, settled = moved, 1
            else:
                best, settled = Finalist(best.score, rest.beside(best.plan.only([0]))), settled + 1
        return best

    def _extend(self, plan: Plans, stage: str) -> Finalist | None:
        """The best plan with the batteries of `plan`, resized, and one more."""
        problem, units = self._problem, [self._unit] * (len(plan.cells) + 1)
        sites = self._shortlist(plan, units, stage)
        rough = []
        for done, site in enumerate(sites):
            self._progress(stage, done / (len(sites) + _FINALISTS))
            start = plan.beside(problem.idle(units[:1], [site]))
            if found := refine(problem, units, start, Effort(1 if len(units) == 1 else 2)):
                rough.append(found)
        self._tried.update(sites)
        fine = []
        for done, found in enumerate(ranked(rough)[:_FINALISTS]):
            self._progress(stage, (len(sites) + done) / (len(sites) + _FINALISTS))
            score, best = ranked([found, refine(problem, units, found.plan, thorough(len(units))) or found])[0]
            fine.append(Finalist(score, best.built()))
        for finalist in ranked(fine):
            known = self._found.get(_sites(finalist.plan), finalist)
            self._found[_sites(finalist.plan)] = ranked([known, finalist])[0]
        return ranked(fine)[0] if fine else None

    def _shortlist(self, plan: Plans, units: Sequence[Unit], stage: str) -> list[int]:
        """All free sites while that is cheap. Else those where one battery's schedule does the most good."""
        problem = self._problem
        free = [site for site in range(len(problem.ports)) if site not in plan.sites[0]]
        flows = 10 * len(units) * problem.steps * problem.case.network.grid.size
        affordable = min(_PROGRAMME_BUDGET / (len(units) * problem.steps), _FLOW_BUDGET[problem.engine.name] / flows)
        keep = max(int(affordable), _FINALISTS)
        if len(free) <= keep:
            return free
        self._progress(f"{stage}: ranking {len(free)} sites", 0.0)
        order = np.array(free)
        # The schedule of a middling site ranks all of them; that of the best so far ranks the better ones again.
        for count in (len(free), 4 * keep):
            site = int(order[len(order) // 2 if count == len(free) else 0])
            probe = self._probe(plan, units, site)
            moved = probe.take([0] * len(order[:count]))
            moved.sites[:, -1] = order[:count]
            order = order[np.lexsort(problem.evaluate(moved)[::-1])]
        return order[:keep].tolist()

    def _probe(self, plan: Plans, units: Sequence[Unit], site: int) -> Plans:
        """A plan with a working battery at `site`, even if none pays there."""
        start = plan.beside(self._problem.idle(units[:1], [site]))
        found = refine(self._problem, [*units[:-1], self._unit.at_least(0.05)], start, Effort(2))
        return found.plan if found else start


def _sites(plan: Plans) -> tuple[int, ...]:
    return tuple(sorted(plan.sites[0].tolist()))


def _improves(new: Score, old: Score) -> bool:
    return new.rank < Score(old.violation, old.cost - 1e-7 * abs(old.cost)).rank
