"""The default planner: add batteries one at a time at the best site, and after each try moving the others."""

import numpy as np

from cosim.planning.bounds import can_enumerate, lower_bound, try_all_sets
from cosim.planning.moves import rank_sites, relocate, shared_with_one_more, telling_days
from cosim.planning.refinement import screen
from cosim.planning.shortlist import most_relieving, shortlist
from cosim.planning.trials import Trials, at_sites
from cosim.search.problem import BatterySpec, Finalist, Found, Problem, Progress, ranked, sites_of
from cosim.storage.plans import Plans

# A pass over the sites may solve programmes of this many steps in all, and this many node-cases. Each programme counts
# for some overhead, and for no more than an hourly year, so that a finer step does not cost sites.
_FIRST_BUDGET, _FURTHER_BUDGET, _OVERHEAD, _YEAR = 650_000, 120_000, 400, 8784
_FLOW_BUDGET = {"batch": 1e8, "opendss": 5e6}
_FINALISTS = 6
_SHORTLIST = 48
_LARGE = 10_000_000
"""Node-steps from which no site is sampled only to have a runner-up."""
_MOST_PASSES = 3
# Up to this many batteries, each site gets a programme of its own. Further ones are sited by `moves` alone.
_FEW = 3
# With a least size or a cost per site, one more battery may not pay though several more do.
_PATIENCE = 4


def affordable_sites(problem: Problem, runs: int) -> int:
    """How many sites can each have this many runs of power flows."""
    budget = _FLOW_BUDGET[problem.engine.name] * max(problem.steps / 1000, 1)
    runs *= 2 if problem.case.network.controls.regulators else 1  # they take about twice the iterations
    return int(budget / (runs * problem.steps * problem.case.network.grid.size))


class Planner:
    """Finds the sites.

    It samples the problem's engine, whose taps must not move in steps. See `regulated` for those that do.
    """

    def __init__(self, problem: Problem, spec: BatterySpec, progress: Progress) -> None:
        self._problem, self._spec, self._progress = problem, spec, progress
        self._trials = Trials(problem, spec, progress)
        self._node_steps = problem.steps * problem.case.network.grid.size
        self._is_cheap = self._node_steps < _LARGE / 10
        self._promising = list(range(len(problem.ports)))
        """The sites, best first by the last ranking."""

    def run(self, batteries: int, exactly: bool = False, prove: bool = False) -> Found:
        """The best plans with at most this many batteries.

        With `exactly`, all the batteries are placed whether they pay or not. With `prove`, a lower bound is sought.
        """
        problem, trials = self._problem, self._trials
        best = current = problem.judge(problem.idle())
        prove &= not problem.objective.approximations()
        enumerate_sets = prove and batteries > 1 and can_enumerate(problem, self._spec, batteries)
        for number in range(1, min(batteries, len(problem.ports)) + 1):
            stage = f"Siting battery {number}"
            self._progress(stage, 0.0)
            grown = self._extend(current.plan, stage) if number <= _FEW else self._share(current.plan, stage)
            if grown is None or len(grown.plan.cells) < number:
                break
            current = grown if enumerate_sets else self._relocate(self._swap(grown) if number <= _FEW else grown)
            if exactly or current.score.beats(best.score):
                best = current
            elif number - len(best.plan.cells) >= (_PATIENCE if best.plan.cells and number > _FEW - 1 else 1):
                break
        while len(best.plan.cells) > _FEW and not exactly and (fewer := self._drop(best)).score.beats(best.score):
            best = fewer
        if enumerate_sets:
            try_all_sets(problem, self._spec, trials, best, batteries)
        if prove and batteries > 1:
            self._progress("Bounding the optimum", 0.0)
        return Found(
            [best] if exactly else _fewest_first(ranked(trials.found, distinct=True)),
            len({site for sites in trials.bounds for site in sites}),
            lower_bound=lower_bound(problem, self._spec, trials, batteries) if prove else None,
            site_sets_tried=len(trials.bounds),
        )

    def _sites_per_pass(self, count: int) -> int:
        powers = count * (1 + self._spec.reactive)
        work = powers**2 * min(self._problem.steps, _YEAR) + _OVERHEAD
        work *= 4 if self._problem.objective.approximations() else 1  # without a bound, none is ruled out early
        by_programmes = (_FIRST_BUDGET if count == 1 else _FURTHER_BUDGET) // work
        least = _FINALISTS if count == 1 else 2
        large = self._node_steps > _LARGE
        runs = (powers + 2) ** 2 + 5 * large
        return max(min(by_programmes, affordable_sites(self._problem, runs)), 1 if large else least)

    def _extend(self, plan: Plans, stage: str) -> Finalist | None:
        """The best plan with the batteries of `plan`, resized, and one more."""
        placed, count = plan.sites[0].tolist(), len(plan.cells) + 1
        keep = self._sites_per_pass(count)
        start, order = self._rank(plan, keep, stage)
        leader = self._trials.refine([at_sites(start, [*placed, order[0]])], stage)
        if leader and len(leader.plan.cells) == count:
            start = leader.plan
        elif leader:  # nothing more is built there, and the model is closest around what is
            start = plan.beside(self._problem.idle([self._spec], order[:1]))
        starts = [at_sites(start, [*placed, site]) for site in order[1:keep]]
        # The runners-up for the first battery are shown, and so are taken to their ends even if they cannot win.
        shown = min(_FINALISTS - 1, max(keep // 6, 1 + 4 * self._is_cheap)) if count == 1 or leader is None else 0
        known = [found for found in (leader, self._trials.refine(starts[:shown], stage)) if found]
        if not known:
            return None
        finalists = _FINALISTS if count == 1 else _FINALISTS // 2
        return self._trials.challenge(ranked(known)[0], starts[shown:], min(finalists, keep - 1), stage)

    def _rank(self, plan: Plans, keep: int, stage: str) -> tuple[Plans, list[int]]:
        """The plan with a working battery more, and the free sites, best first for that battery's schedule."""
        problem = self._problem
        free = [site for site in range(len(problem.ports)) if site not in plan.sites[0]]
        pruned = len(free) > max(keep, _SHORTLIST)
        if pruned:
            self._progress(f"{stage}: ranking {len(free)} sites by sensitivity", 0.0)
            free = shortlist(problem, free, max(keep, _SHORTLIST))
        first = None if plan.cells else most_relieving(problem, free)
        first = free[len(free) // (4 if pruned else 2)] if first is None else first
        probe = plan.beside(problem.idle([self._spec], [first]))
        if len(free) == 1:
            return probe, free
        self._progress(f"{stage}: ranking {len(free)} sites", 0.0)
        start, order = self._order(probe, free, keep)
        self._promising = [*plan.sites[0].tolist(), *order]
        return start, order

    def _order(self, probe: Plans, free: list[int], keep: int) -> tuple[Plans, list[int]]:
        """The schedule at one site ranks them all.

        If not all are to be tried, that at the best of these ranks the better ones again. On a large problem, some
        days stand for the run, and the best sites are each sized on those.
        """
        problem, placed, start = self._problem, probe.sites[0, :-1].tolist(), probe
        if self._node_steps > _LARGE and len(steps := telling_days(problem)) < problem.steps / 3:
            problem = problem.at(steps, problem.case.timeline.annual_hours[steps] * problem.steps / len(steps))
            probe = probe.at(steps)
        order = rank_sites(problem, probe := self._probe(problem, probe), free)
        if len(free) > keep:
            probe, better = self._probe(problem, at_sites(probe, [*placed, order[0]])), max(4 * keep, 2 * _FINALISTS)
            order = rank_sites(problem, probe, order[:better]) + order[better:]
        if problem is self._problem:
            return probe, order
        specs = [self._spec] * len(probe.cells)
        looks = {site: screen(problem, specs, at_sites(probe, [*placed, site])) for site in order[:_FINALISTS]}
        self._problem.engine.power_flows += problem.engine.power_flows
        return start, sorted(looks, key=lambda site: looks[site].expected.rank) + order[_FINALISTS:]

    def _probe(self, problem: Problem, start: Plans) -> Plans:
        """A plan whose last battery works, even if none pays at its site."""
        specs = [self._spec] * (len(start.cells) - 1) + [self._spec.at_least(0.05)]
        found = screen(problem, specs, start).best
        return found.plan if found else start

    def _swap(self, best: Finalist) -> Finalist:
        """Take out each battery in turn, oldest first, and site it anew, until none moves."""
        count, settled = len(best.plan.cells), 1
        for _ in range(_MOST_PASSES * count if self._sites_per_pass(count) >= _FINALISTS else 0):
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
        # On a long run, a lone battery's sites have been ranked by its schedule already.
        for _ in range(_MOST_PASSES if self._is_cheap or len(best.plan.cells) > 1 else 0):
            candidates = self._promising[: affordable_sites(self._problem, len(best.plan.cells))]
            moved = relocate(self._problem, best, candidates)
            if moved is best:
                break
            self._trials.found.append(moved)
            best = ranked([moved, self._trials.refine([moved.plan], "Resizing after a move") or moved])[0]
        return best

    def _drop(self, best: Finalist) -> Finalist:
        """Take out one of the smallest batteries, and let the others make up for it."""
        count = len(best.plan.cells)
        starts = [best.plan.only([k for k in range(count) if k != out]) for out in np.argsort(best.plan.kw[0])[:_FEW]]
        fewer = self._trials.refine(starts, f"Trying {count - 1} batteries")
        return self._relocate(fewer) if fewer else best

    def _share(self, plan: Plans, stage: str) -> Finalist | None:
        free = [site for site in self._promising if site not in plan.sites[0]]
        if not free:
            return None
        grown = shared_with_one_more(plan)
        grown.sites[0, -1] = rank_sites(self._problem, grown, free)[0]
        return self._trials.refine([grown], stage)


def _fewest_first(finalists: list[Finalist]) -> list[Finalist]:
    """The same order, but a further battery must gain more than rounding to come first."""
    equals = [finalist for finalist in finalists if not finalists[0].score.beats(finalist.score)]
    return sorted(equals, key=lambda finalist: len(finalist.plan.cells)) + finalists[len(equals) :]
