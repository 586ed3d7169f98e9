"""Improve a design's sites where losses and other smooth costs decide.

A move keeps the batteries' schedules, so judging it takes one run of power flows and no programme. It is judged at the
design's shadow prices, which allow for the resizing that it would need. Only the best moves are then sized.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.planning.effort import Effort, affordable_runs, affordable_trials
from cosim.planning.prices.pricing import Estimates, estimate_at
from cosim.planning.siting.shortlist import neighbours, shortlist
from cosim.planning.siting.trials import Trials
from cosim.planning.sizing.refinement import screen
from cosim.problem.problem import SmoothProblem
from cosim.problem.results import SizingResult, best_of
from cosim.storage.design import Design
from cosim.storage.plans import BY_BATTERY
from cosim_adapters.arrays import Ints

_log = logging.getLogger(__name__)
_PROBE_SHARE = 0.05
"""Of the largest battery: one that works, and so can rank the sites, even if none pays."""
_SETTLED = 1e-4
"""A pass that gains less than this share of the saving is the last."""
_ALIKE = 1e-5
"""A move that changes the cost by less than this share of the saving is to a site that acts alike."""
_SIZED_TO_THE_END = 2
"""Of the ways to open or to close a battery."""


class Moves:
    """Opens, moves and closes batteries."""

    def __init__(self, trials: Trials, least_gain: float) -> None:
        """A change must gain more than `least_gain` of the saving."""
        self._trials = trials
        self._problem = problem = trials.problem
        self._asset = trials.asset
        self._least_share = least_gain
        self._effort = effort = Effort.of(problem)
        self._first_trials = affordable_trials(problem, self._asset, 1, effort.first_battery_work)
        ranked_sites = min(affordable_runs(problem), max(effort.shortlist, 4 * self._first_trials))
        self._sites = shortlist(problem, max(ranked_sites, effort.least_sites))
        """The promising ones, best first once they have been ranked."""
        self._estimated: SizingResult | None = None
        self._estimates: dict[tuple[int, ...], tuple[float, float]] = {}
        """Of that design at other sites."""
        self._tally = problem.evaluator.tally
        self._last_flow = self._tally.power_flows + effort.passes * affordable_runs(problem) * problem.steps

    def first_battery(self, leader: SizingResult, runners_up: bool) -> SizingResult | None:
        """The best design with one battery, or `leader` if that has one and is better. None if no site takes one.

        With `runners_up`, the next best sites are taken to their ends even if they cannot win.
        """
        problem = self._problem
        trials = self._trials
        finalists = self._effort.finalists
        stage = "Siting one battery"
        trials.progress(f"{stage}: ranking {len(self._sites)} sites", 0.0)
        start = self._rank_for_first()
        best_site, *other_sites = self._sites[: max(self._first_trials, 2)]
        first = trials.refine([problem.moved(start, [best_site])], stage)
        if first:  # where nothing is built, the model is closest around no battery
            start = first.design if first.batteries else problem.idle([self._asset], [best_site])
        starts = [problem.moved(start, [site]) for site in other_sites]
        shown = 0
        if runners_up or first is None:
            shown = int(np.clip((len(starts) + 1) // finalists, 1, finalists - 1))
        known = [first, trials.refine(starts[:shown], stage), leader if leader.batteries else None]
        if not any(known):
            return None
        return trials.challenge(best_of(*known), starts[shown:], finalists, stage)

    def _rank_for_first(self) -> Design:
        """The schedule at one site ranks them all. If not all are to be tried, that at the best ranks them again."""
        problem = self._problem
        assets = [self._asset.at_least(_PROBE_SHARE)]
        start = problem.idle(assets, [self._sites[len(self._sites) // 3]])
        if len(self._sites) == 1:
            return start
        rankings = 1 if len(self._sites) <= self._first_trials else 2
        for _ in range(rankings):
            probe = screen(problem, assets, start)
            if not probe.has_design:
                break
            estimates = estimate_at(problem, probe.shadow_prices, probe.design, np.array(self._sites)[:, None])
            self._sites = [self._sites[index] for index in _best_first(estimates)]
            start = problem.moved(probe.design, self._sites[:1])
        return start

    def grow(self, best: SizingResult, batteries: int, exactly: bool) -> SizingResult:
        """Open further batteries while they pay. With `exactly`, all are placed whether they pay or not."""
        asset = self._asset
        cost_per_site = self._problem.objective.prices(asset.cells).per_battery
        is_lumpy = bool(asset.kw[0] or asset.uniform or asset.units or cost_per_site)
        current = best
        while 0 < len(current.batteries) < batteries:
            count = len(current.batteries) + 1
            opened = self._open(current)
            if opened is None or len(opened.batteries) < count:
                break
            current = self.shift(opened)
            _log.info("With %d batteries: %s", count, current.score)
            if exactly or self._gains(current, best, self._least_share):
                best = current
                continue
            if count - len(best.batteries) > self._effort.patience:
                break
            # With lumpy batteries, a further one may pay although this one, from the third on, did not.
            if not current.score.beats(best.score) and not (is_lumpy and count > 2):
                break
        return best

    def improve(self, best: SizingResult, exactly: bool) -> SizingResult:
        """Move batteries while that helps. Unless they are to be `exactly` so many, close some too."""
        for _ in range(self._effort.passes * len(best.batteries)):
            moved = self._move(self.shift(best))
            if not exactly and len(moved.batteries) > 1:
                moved = self._close(moved)
            if exactly and len(moved.batteries) < len(best.batteries):
                break
            if not moved.score.beats(best.score):
                break
            is_settled = not self._gains(moved, best, max(_SETTLED, self._least_share))
            best = moved
            _log.info("After moving: %s", best.score)
            is_spent = self._tally.power_flows > self._last_flow and not best.score.violation
            if is_settled or is_spent or not best.batteries:
                break
        return best

    def shift(self, current: SizingResult) -> SizingResult:
        """Move each battery in turn to where its schedule costs least, and then size them all anew."""
        if not current.batteries:
            return current
        sites = np.array(self._problem.sites_of(current.design))
        limits_have_prices = not current.score.violation and len(current.shadow_prices.steps) > 0
        for battery, targets in enumerate(self._targets(current.design)):
            options = [sites[battery], *(site for site in targets if site not in sites)]
            tried = np.tile(sites, (len(options), 1))
            tried[:, battery] = options
            violation, cost = self._estimate(current, tried)
            if not limits_have_prices:
                cost[violation > violation[0]] = np.inf
            if cost.min() < cost[0] - self._least_gain(current):
                sites[battery] = options[cost.argmin()]
        moved = self._problem.moved(current.design, sites.tolist())
        if not self._trials.is_new(moved) or moved.places == current.design.places:
            return current
        sized = self._trials.refine([moved], "Resizing after a move")
        if sized and len(sized.batteries) == len(sites) and sized.score.beats(current.score):
            return sized
        return current

    def _open(self, current: SizingResult) -> SizingResult | None:
        """The best design with one battery more."""
        problem = self._problem
        free = list(dict.fromkeys(site for sites in self._targets(current.design) for site in sites))
        if not free:
            return None
        placed = problem.sites_of(current.design)
        grown = _shared_with_one_more(current.design)
        options = np.array([[*placed, site] for site in free])
        order = _best_first(estimate_at(problem, current.shadow_prices, grown, options))
        starts = [problem.moved(grown, options[index]) for index in order[: self._affordable(len(placed) + 1)]]
        stage = f"Siting battery {len(placed) + 1}"
        first = self._trials.refine(starts[:1], stage)
        if first and len(first.batteries) > len(placed) and first.score.beats(current.score):
            return first
        # The best site for a share of the others' work may not be where a battery has work of its own.
        best = self._trials.challenge(current, starts[1:], _SIZED_TO_THE_END, stage)
        return first if best is current else best

    def _move(self, current: SizingResult) -> SizingResult:
        """Size the most promising moves of one battery."""
        placed = self._problem.sites_of(current.design)
        moves = [
            [*placed[:battery], site, *placed[battery + 1 :]]
            for battery, sites in enumerate(self._targets(current.design))
            for site in sites
        ]
        options = [placed, *(sites for sites in moves if tuple(sorted(sites)) not in self._trials.bounds)]
        estimates = self._estimate(current, np.array(options))
        _, *order = _distinct(estimates, [0, *_best_first(estimates)], self._least_gain(current))
        order = order[: self._affordable(len(placed))]
        starts = [self._problem.moved(current.design, options[index]) for index in order]
        stage = f"Moving one of {len(placed)} batteries"
        return self._trials.challenge(current, starts, self._effort.finalists // 2, stage)

    def _close(self, current: SizingResult) -> SizingResult:
        """Take out one of the smallest batteries, and let the others make up for it."""
        batteries = current.batteries
        tries = min(self._affordable(len(batteries) - 1), self._effort.finalists)
        smallest = np.argsort(current.design.kw, kind="stable")[:tries].tolist()
        starts = [current.design.with_batteries([*batteries[:out], *batteries[out + 1 :]]) for out in smallest]
        stage = f"Trying {len(batteries) - 1} batteries"
        return self._trials.challenge(current, list(filter(self._trials.is_new, starts)), _SIZED_TO_THE_END, stage)

    def _affordable(self, batteries: int) -> int:
        return max(affordable_trials(self._problem, self._asset, batteries, self._effort.move_work), 1)

    def _targets(self, design: Design) -> list[list[int]]:
        """For each battery, the free sites that it may move to."""
        problem = self._problem
        taken = problem.sites_of(design)
        count = max(affordable_runs(problem) // len(taken), self._effort.least_sites)
        if len(problem.ports) <= min(count, len(self._sites)):
            return [[site for site in self._sites if site not in taken]] * len(taken)
        nearby = min(self._effort.neighbours, count // 2)
        far = self._sites[: max(count - self._effort.neighbours, count // 2)]
        return [
            [site for site in dict.fromkeys(near + far) if site not in taken]
            for near in neighbours(problem, taken, nearby)
        ]

    def _estimate(self, current: SizingResult, options: Ints) -> Estimates:
        """Of a design at each row of sites in `options`. None is estimated twice."""
        if self._estimated is not current:
            self._estimated = current
            self._estimates = {}
        rows = [tuple(row) for row in options.tolist()]
        new = [row for row in rows if row not in self._estimates]
        if new:
            violations, costs = estimate_at(self._problem, current.shadow_prices, current.design, np.array(new))
            for row, violation, cost in zip(new, violations, costs, strict=True):
                self._estimates[row] = violation, cost
        return Estimates(*np.array([self._estimates[row] for row in rows]).T)

    def _gains(self, new: SizingResult, old: SizingResult, share: float) -> bool:
        return new.score.beats(old.score, by=share * self._problem.saving(old.score))

    def _least_gain(self, current: SizingResult) -> float:
        return max(_ALIKE, self._least_share) * self._problem.saving(current.score)


def best_site(problem: SmoothProblem, sized: SizingResult) -> int:
    """The site at which the schedule of a design's one battery costs least."""
    effort = Effort.of(problem)
    count = max(min(affordable_runs(problem), effort.shortlist), effort.least_sites)
    sites = np.array([*problem.sites_of(sized.design), *shortlist(problem, count)])
    violation, cost = estimate_at(problem, sized.shadow_prices, sized.design, sites[:, None])
    return int(sites[np.where(violation > violation[0], np.inf, cost).argmin()])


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
        same_cost = np.abs(cost[kept] - cost[index]) <= least_gain
        same_violation = np.isclose(violation[kept], violation[index], rtol=1e-3, atol=1e-6)
        if not (same_cost & same_violation).any():
            kept.append(index)
    return kept


def _shared_with_one_more(design: Design) -> Design:
    """The same totals, with a further battery that is the mean of the others. It still needs a site."""
    count = len(design.batteries)
    mean = replace(design.batteries[0], **{name: getattr(design, name).mean(axis=0) for name in BY_BATTERY})
    return design.with_batteries(battery.scaled(count / (count + 1)) for battery in (*design.batteries, mean))
