"""Improve a plan's sites where losses and other smooth costs decide.

A move keeps the batteries' schedules, so judging it takes one run of power flows and no programme. It is judged at the
plan's shadow prices, which allow for the resizing that it would need. Only the best moves are then sized.
"""

import logging
from collections.abc import Sequence

import numpy as np

from cosim.planning.effort import Effort, affordable_runs, affordable_trials
from cosim.planning.pricing import Estimates, estimate
from cosim.planning.shortlist import neighbours, shortlist
from cosim.planning.sizing import Priced, screen
from cosim.planning.trials import Trials, at_sites
from cosim.search.problem import Problem, ranked, sites_of
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Ints

_log = logging.getLogger(__name__)
_VALUES_AT_ONCE = 1_000_000
_FINALISTS = 6
"""The winner, and the five runners-up that are shown."""
_LEAST_SITES = 8
_NEIGHBOURS = 12
_PROBE_SHARE = 0.05
"""Of the largest battery: one that works, and so can rank the sites, even if none pays."""
_SETTLED = 1e-4
"""A pass that gains less than this share of the saving is the last."""
_ALIKE = 1e-5
"""A move that changes the cost by less than this share of the saving is to a site that acts alike."""


class Moves:
    """Opens, moves and closes batteries."""

    def __init__(self, trials: Trials, least_gain: float) -> None:
        """A change must gain more than `least_gain` of the saving."""
        self._least_share = least_gain
        self._trials, self._problem, self._spec = trials, trials.problem, trials.spec
        self._effort = Effort.of(self._problem)
        self._first_trials = affordable_trials(self._problem, self._spec, 1, self._effort.first_battery_work)
        ranked_sites = min(affordable_runs(self._problem), max(self._effort.shortlist, 4 * self._first_trials))
        self._sites = shortlist(self._problem, max(ranked_sites, _LEAST_SITES))
        """The promising ones, best first once they have been ranked."""
        self._estimates: tuple[Priced | None, dict[tuple[int, ...], tuple[float, float]]] = None, {}
        """Of one plan at other sites."""
        self._last_flow = self._problem.engine.power_flows
        self._last_flow += self._effort.passes * affordable_runs(self._problem) * self._problem.steps

    def first_battery(self, leader: Priced, runners_up: bool) -> Priced | None:
        """The best plan with one battery, or `leader` if that has one and is better.

        With `runners_up`, the next best sites are taken to their ends even if they cannot win.
        """
        problem, trials, stage = self._problem, self._trials, "Siting one battery"
        trials.progress(f"{stage}: ranking {len(self._sites)} sites", 0.0)
        start = self._rank_for_first()
        order = self._sites[: max(self._first_trials, 2)]
        first = trials.refine([at_sites(start, order[:1])], stage)
        if first:  # where nothing is built, the model is closest around no battery
            start = first.plan if first.plan.cells else problem.idle([self._spec], order[:1])
        starts = [at_sites(start, [site]) for site in order[1:]]
        shown = min(max(len(order) // _FINALISTS, 1), _FINALISTS - 1) if runners_up or first is None else 0
        known = [found for found in (first, trials.refine(starts[:shown], stage)) if found]
        known += [leader] if leader.plan.cells else []
        if not known:
            return None
        return trials.challenge(ranked(known)[0], starts[shown:], _FINALISTS, stage)

    def _rank_for_first(self) -> Plans:
        """The schedule at one site ranks them all. If not all are to be tried, that at the best ranks them again."""
        problem, specs = self._problem, [self._spec.at_least(_PROBE_SHARE)]
        start = problem.idle(specs, [self._sites[len(self._sites) // 3]])
        for _ in range(1 if len(self._sites) <= self._first_trials else 2):
            if len(self._sites) == 1 or (probe := screen(problem, specs, start).best) is None:
                break
            order = _best_first(_estimate_at(problem, probe, probe.plan, np.array(self._sites)[:, None]))
            self._sites = [self._sites[index] for index in order]
            start = at_sites(probe.plan, self._sites[:1])
        return start

    def grow(self, best: Priced, batteries: int, exactly: bool) -> Priced:
        """Open further batteries while they pay. With `exactly`, all are placed whether they pay or not."""
        spec, current = self._spec, best
        is_lumpy = spec.kw[0] or spec.uniform or spec.units or self._problem.objective.prices(spec.cells).per_battery
        while current.plan.cells and len(current.plan.cells) < batteries:
            count = len(current.plan.cells) + 1
            if (opened := self._open(current)) is None or len(opened.plan.cells) < count:
                break
            current = self.shift(opened)
            _log.info("With %d batteries: %s", count, current.score)
            if exactly or self._gains(current, best, self._least_share):
                best = current
                continue
            has_gained = current.score.beats(best.score)
            is_patient = count - len(best.plan.cells) <= self._effort.patience and (count > 2 or has_gained)
            if not is_patient or not (is_lumpy or has_gained):
                break
        return best

    def improve(self, best: Priced, exactly: bool) -> Priced:
        """Move and close batteries, while that helps."""
        for _ in range(self._effort.passes * len(best.plan.cells)):
            moved = self._move(self.shift(best))
            if not exactly and len(moved.plan.cells) > 1:
                moved = self._close(moved)
            if exactly and len(moved.plan.cells) < len(best.plan.cells):
                break
            if not moved.score.beats(best.score):
                break
            is_settled = not self._gains(moved, best, max(_SETTLED, self._least_share))
            best = moved
            _log.info("After moving: %s", best.score)
            is_spent = self._problem.engine.power_flows > self._last_flow and not best.score.violation
            if is_settled or is_spent or not best.plan.cells:
                break
        return best

    def _affordable(self, batteries: int) -> int:
        return max(affordable_trials(self._problem, self._spec, batteries, self._effort.move_work), 1)

    def _targets(self, plan: Plans) -> list[list[int]]:
        """For each battery, the free sites that it may move to."""
        taken = plan.sites[0].tolist()
        count = max(affordable_runs(self._problem) // len(taken), _LEAST_SITES)
        if len(self._problem.ports) <= min(count, len(self._sites)):
            return [[site for site in self._sites if site not in taken]] * len(taken)
        far = self._sites[: max(count - _NEIGHBOURS, count // 2)]
        nearby = neighbours(self._problem, taken, min(_NEIGHBOURS, count // 2))
        return [[site for site in dict.fromkeys(near + far) if site not in taken] for near in nearby]

    def _open(self, current: Priced) -> Priced | None:
        """The best plan with one battery more."""
        free = list(dict.fromkeys(site for sites in self._targets(current.plan) for site in sites))
        if not free:
            return None
        grown, placed = _shared_with_one_more(current.plan), current.plan.sites[0].tolist()
        sites = np.array([[*placed, site] for site in free])
        order = _best_first(_estimate_at(self._problem, current, grown, sites))
        stage, starts = f"Siting battery {len(placed) + 1}", [at_sites(grown, sites[index]) for index in order]
        first = self._trials.refine(starts[:1], stage)
        if first and len(first.plan.cells) > len(placed) and first.score.beats(current.score):
            return first
        # The best site for a share of the others' work may not be where a battery has work of its own.
        best = self._trials.challenge(current, starts[1 : self._affordable(len(placed) + 1)], 2, stage)
        return first if best is current else best

    def shift(self, current: Priced) -> Priced:
        """Move each battery in turn to where its schedule costs least, and then size them all anew."""
        if not current.plan.cells:
            return current
        sites, targets, least_gain = (
            current.plan.sites[0].copy(),
            self._targets(current.plan),
            self._least_gain(current),
        )
        for battery in range(len(sites)):
            options = [sites[battery], *(site for site in targets[battery] if site not in sites)]
            tried = np.tile(sites, (len(options), 1))
            tried[:, battery] = options
            violation, cost = self._estimate(current, tried)
            if current.score.violation or not len(current.prices.steps):  # then no price stands for the limits
                cost[violation > violation[0]] = np.inf
            if cost.min() < cost[0] - least_gain:
                sites[battery] = options[cost.argmin()]
        moved = at_sites(current.plan, sites.tolist())
        if not self._trials.is_new(moved) or sites_of(moved) == sites_of(current.plan):
            return current
        found = self._trials.refine([moved], "Resizing after a move")
        is_better = found and len(found.plan.cells) == len(sites) and found.score.beats(current.score)
        return found if found and is_better else current

    def _move(self, current: Priced) -> Priced:
        """Size the most promising moves of one battery."""
        placed = current.plan.sites[0].tolist()
        rows = [
            [*placed[:battery], site, *placed[battery + 1 :]]
            for battery, sites in enumerate(self._targets(current.plan))
            for site in sites
        ]
        rows = [placed, *(row for row in rows if tuple(sorted(row)) not in self._trials.bounds)]
        estimates = self._estimate(current, np.array(rows))
        order = _distinct(estimates, [0, *_best_first(estimates)], self._least_gain(current))[1:]
        starts = [at_sites(current.plan, rows[index]) for index in order[: self._affordable(len(placed))]]
        return self._trials.challenge(current, starts, _FINALISTS // 2, f"Moving one of {len(placed)} batteries")

    def _close(self, current: Priced) -> Priced:
        """Take out one of the smallest batteries, and let the others make up for it."""
        plan, count = current.plan, len(current.plan.cells)
        starts = [plan.only([k for k in range(count) if k != out]) for out in np.argsort(plan.kw[0], kind="stable")]
        starts = list(filter(self._trials.is_new, starts[: min(self._affordable(count - 1), _FINALISTS)]))
        return self._trials.challenge(current, starts, 2, f"Trying {count - 1} batteries")

    def _estimate(self, current: Priced, sites: Ints) -> Estimates:
        """Of a plan at each row of `sites`."""
        if self._estimates[0] is not current:
            self._estimates = current, {}
        known, rows = self._estimates[1], list(map(tuple, sites.tolist()))
        if new := [row for row in rows if row not in known]:
            known.update(
                zip(
                    new,
                    zip(*_estimate_at(self._problem, current, current.plan, np.array(new)), strict=True),
                    strict=True,
                )
            )
        return Estimates(*np.array([known[row] for row in rows]).T)

    def _gains(self, new: Priced, old: Priced, share: float) -> bool:
        return new.score.beats(old.score._replace(cost=old.score.cost - share * self._saving(old)))

    def _saving(self, current: Priced) -> float:
        return abs(self._problem.idle_score.cost - current.score.cost)

    def _least_gain(self, current: Priced) -> float:
        return max(_ALIKE, self._least_share) * self._saving(current)


def best_site(problem: Problem, priced: Priced) -> int:
    """Where the schedule of a plan's one battery costs least."""
    count = max(min(affordable_runs(problem), Effort.of(problem).shortlist), _LEAST_SITES)
    sites = np.array([priced.plan.sites[0, 0], *shortlist(problem, count)])
    violation, cost = _estimate_at(problem, priced, priced.plan, sites[:, None])
    return int(sites[np.where(violation > violation[0], np.inf, cost).argmin()])


def _estimate_at(problem: Problem, priced: Priced, plan: Plans, sites: Ints) -> Estimates:
    """Of `plan` at each row of `sites`, at the prices of `priced`."""
    size, parts = max(_VALUES_AT_ONCE // plan.p_kw.size, 1), []
    for first in range(0, len(sites), size):
        moved = plan.take([0] * len(sites[first : first + size]))
        moved.sites[:] = sites[first : first + size]
        parts.append(estimate(problem, priced.prices, moved))
    return Estimates(*map(np.concatenate, zip(*parts, strict=True)))


def _best_first(estimates: Estimates) -> list[int]:
    """A site where this schedule breaks a limit may do well with another, so every second is picked by cost alone."""
    violation, cost = estimates
    in_turn = np.column_stack([np.argsort(cost, kind="stable"), np.lexsort((cost, violation))]).ravel()
    return list(dict.fromkeys(in_turn.tolist()))


def _distinct(estimates: Estimates, order: Sequence[int], least_gain: float) -> list[int]:
    """Of the moves that act alike, only the first."""
    violation, cost = estimates
    kept: list[int] = []
    for index in order:
        is_alike = np.abs(cost[kept] - cost[index]) <= least_gain
        if not (is_alike & np.isclose(violation[kept], violation[index], rtol=1e-3, atol=1e-6)).any():
            kept.append(index)
    return kept


def _shared_with_one_more(plan: Plans) -> Plans:
    """The same totals, with a further battery that is the mean of the others. It still needs a site."""
    count = len(plan.cells)
    grown = plan.beside(plan.only([0]))
    for values in (grown.kw, grown.kwh, grown.kva, grown.p_kw, grown.q_kvar, grown.start_kwh):
        values[0, -1] = values[0, :-1].mean(axis=0)
        values *= count / (count + 1)
    return grown
