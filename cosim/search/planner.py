"""The default planner: add batteries one at a time at the best site, and after each try moving the others."""

from typing import Any

from cosim.search.moves import rank_sites, relocate, shared_with_one_more
from cosim.search.problem import Finalist, Found, Problem, Progress, Score, Unit, ranked, sites_of
from cosim.search.refinement import advance, refine
from cosim.storage.plans import Plans

# A pass over the sites may solve programmes of this much batteries² × steps in all, and this many node-cases.
_PROGRAMME_BUDGET = 8_000
_FLOW_BUDGET = {"batch": 1e8, "opendss": 5e6}
_FINALISTS = 6
_MOST_PASSES = 3
# Up to this many batteries, each site gets a programme of its own. Further ones are sited by `moves` alone.
_FEW = 3
# With a least size or a cost per site, one more battery may not pay though several more do.
_PATIENCE = 4


class Planner:
    def __init__(self, problem: Problem, unit: Unit, progress: Progress) -> None:
        self._problem, self._unit, self._progress = problem, unit, progress
        self._tried: set[int] = set()
        self._found: list[Finalist] = []
        self._promising = list(range(len(problem.ports)))
        """The sites still in the running, which on a large feeder are the best by a first ranking."""

    def run(self, batteries: int, exactly: bool = False) -> Found:
        """With `exactly`, all the batteries are placed whether they pay or not."""
        best = current = self._problem.judge(self._problem.idle())
        for number in range(1, min(batteries, len(self._problem.ports)) + 1):
            stage = f"Siting battery {number}"
            self._progress(stage, 0.0)
            grown = self._extend(current.plan, stage) if number <= _FEW else self._share(current.plan)
            if grown is None or len(grown.plan.cells) < number:
                break
            current = self._relocate(self._swap(grown) if number <= _FEW else grown)
            if exactly or current.score.beats(best.score):
                best = current
            elif number - len(best.plan.cells) >= (_PATIENCE if best.plan.cells and number > _FEW - 1 else 1):
                break
        if len(best.plan.cells) > 1:  # the trust region may have closed too early
            best = ranked([best, self._finish(best.plan) or best])[0]
        return Found([best] if exactly else ranked(self._found, distinct=True), len(self._tried))

    def _finish(self, plan: Plans) -> Finalist | None:
        return self._finish_all([{"centre": plan.arrays()}])

    def _finish_all(self, running: list[dict[str, Any]]) -> Finalist | None:
        """The best of some refinements, taken to their ends."""
        results = [
            data["state"]["best"] for data in self._problem.each(advance, [(self._unit, own, None) for own in running])
        ]
        finalists = [self._problem.finalist_of(self._unit, data) for data in results if data]
        finalists = ranked([finalist._replace(plan=finalist.plan.built()) for finalist in finalists])
        self._found += finalists
        return finalists[0] if finalists else None

    def _units(self, plan: Plans, more: int = 0) -> list[Unit]:
        return [self._unit] * (len(plan.cells) + more)

    def _affordable(self, plans: int) -> int:
        """How many sites can each have this many plans evaluated."""
        problem = self._problem
        return int(_FLOW_BUDGET[problem.engine.name] / (plans * problem.steps * problem.case.network.grid.size))

    def _extend(self, plan: Plans, stage: str) -> Finalist | None:
        """The best plan with the batteries of `plan`, resized, and one more. Sites drop out round by round."""
        problem, units = self._problem, self._units(plan, 1)
        sites = self._shortlist(plan, stage)
        self._tried.update(sites)
        running = [{"centre": plan.beside(problem.idle(units[:1], [site])).arrays()} for site in sites]
        finalists = _FINALISTS if len(units) == 1 else _FINALISTS // 2
        done, total = 0, 2 * len(sites) + len(sites) // 3 + 4 * finalists
        for rounds, keep in ((2, max(len(sites) // 3, finalists)), (3, finalists)):
            advanced = []
            for data in problem.each(advance, [(self._unit, own, rounds) for own in running]):
                done += 2 if rounds == 2 else 1
                self._progress(stage, done / total)
                advanced += [data] if data["state"]["best"] else []
            running = sorted(advanced, key=lambda data: Score(*data["state"]["best"][0]).rank)[:keep]
        return self._finish_all(running)

    def _swap(self, best: Finalist) -> Finalist:
        """Take out each battery in turn, oldest first, and site it anew, until none moves."""
        count, settled = len(best.plan.cells), 1
        for _ in range(_MOST_PASSES * count):
            if settled >= len(best.plan.cells):
                break
            rest = best.plan.only(range(1, len(best.plan.cells)))
            moved = self._extend(rest, f"Moving one of {count} batteries")
            if moved and moved.score.beats(best.score) and sites_of(moved.plan) != sites_of(best.plan):
                best, settled = moved, 1
            else:
                best, settled = Finalist(best.score, rest.beside(best.plan.only([0]))), settled + 1
        return best

    def _relocate(self, best: Finalist) -> Finalist:
        """Move batteries with their schedules and resize them, in turn."""
        for _ in range(_MOST_PASSES):
            candidates = self._promising[: self._affordable(len(best.plan.cells))]
            moved = relocate(self._problem, best, candidates)
            if moved is best:
                break
            self._found.append(moved)
            best = ranked([moved, self._finish(moved.plan) or moved])[0]
        return best

    def _share(self, plan: Plans) -> Finalist | None:
        free = [site for site in self._promising if site not in plan.sites[0]]
        if not free:
            return None
        grown = shared_with_one_more(plan)
        grown.sites[0, -1] = rank_sites(self._problem, grown, free)[0]
        return self._finish(grown)

    def _shortlist(self, plan: Plans, stage: str) -> list[int]:
        """All free sites while that is cheap. Else those where one battery's schedule does the most good."""
        problem, count = self._problem, len(plan.cells) + 1
        free = [site for site in range(len(problem.ports)) if site not in plan.sites[0]]
        keep = max(
            min(_PROGRAMME_BUDGET // (count**2 * (problem.steps + 12)), self._affordable(20 * count)), _FINALISTS
        )
        if len(free) <= keep:
            return free
        self._progress(f"{stage}: ranking {len(free)} sites", 0.0)
        # The schedule at a middling site ranks them all. That at the best of these ranks the better ones again.
        # Sites that were among the worst for the first battery can be the best for the next, so all stay in. Past the
        # budget, a spread of them does.
        spread = free[:: -(-len(free) // max(3 * self._affordable(1), keep))] if plan.cells else free
        order = rank_sites(problem, self._probe(plan, free[len(free) // 2]), spread)
        order = rank_sites(problem, self._probe(plan, order[0]), order[: 4 * keep]) + order[4 * keep :]
        self._promising = [*plan.sites[0].tolist(), *order]
        return order[:keep]

    def _probe(self, plan: Plans, site: int) -> Plans:
        """A plan with a working battery at `site`, even if none pays there."""
        start = plan.beside(self._problem.idle([self._unit], [site]))
        found = refine(self._problem, [*self._units(plan), self._unit.at_least(0.05)], start, 2)
        return found.plan if found else start
