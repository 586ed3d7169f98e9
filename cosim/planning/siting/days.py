"""The few days that stand for a long run while sites are searched for.

They are the days on which each broken limit is at its worst, those on which a plan's peaks and limits bind, and a
sample of the others that is weighted to earn as much as they all do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.model.row_choice import IMPORT
from cosim.planning.model.rows import bounded_gauges
from cosim.problem.problem import SmoothProblem
from cosim.problem.results import SizingResult
from cosim.problem.score import Score
from cosim.scenario.timeline import Period
from cosim.storage.design import Design
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.results import FlowResult

_PRESSURE_KEPT = 0.97
"""The share of what peaks and limits decide that the critical days must cover."""
_DISAPPOINTING = 0.15
"""The share by which the whole run may fall short of the days' saving, before other days are tried."""
_AS_BAD = 0.9
"""A day stands for an element's worst if it has this share of its highest and of its summed excess."""
_SAMPLED_SHARE = 1 / 3
"""Of the days, for those that are drawn."""
_IDLE_DAY = 1e-3
"""The share of a plan's cost below which ordinary days earn too little to need more than one in the sample."""
_LEAST_CHANCE = 0.05
"""Of the mean: a day that earns nothing may yet earn with other batteries."""


@dataclass(frozen=True, eq=False)
class Days:
    """A problem on some days of a `whole` one."""

    whole: SmoothProblem
    problem: SmoothProblem
    steps: Ints
    """Its steps, in the whole run."""

    def __len__(self) -> int:
        return len(self.problem.case.timeline.days)

    def foretold(self, on_days: Score, whole: Score) -> bool:
        """Whether the best plan on these days holds what it promised when it is sized over the whole run."""
        promised = self.problem.idle_score.cost - on_days.cost
        saving = self.whole.idle_score.cost - whole.cost
        return not whole.violation and saving >= promised - _DISAPPOINTING * abs(promised)

    def spread(self, design: Design, guide: Design) -> Design:
        """A design for these days as a start for the whole run. On other days, it has its share of the guide's work."""
        total_kw = max(design.kw.sum(), guide.kw.sum(), 1e-9)
        batteries = []
        for battery in design.batteries:
            series = {}
            for name in ("p_kw", "q_kvar", "start_kwh"):
                series[name] = battery.kw / total_kw * getattr(guide, name).sum(axis=0)
                series[name][self.steps] = getattr(battery, name)
            batteries.append(replace(battery, **series))
        return Design(self.whole.steps, tuple(batteries))


def telling_days(problem: SmoothProblem, guides: Sequence[SizingResult], count: int) -> Days:
    """About `count` days for plans like the `guides`, of which the last is the best so far.

    More are taken if the broken limits need them.
    """
    starts = np.array([day.start for day in problem.case.timeline.days])
    latest = problem.outcome(guides[-1].design, gauged=False)
    earnings = np.abs(np.add.reduceat(_earnings(problem, guides[-1].design, latest.flow), starts))
    ownership = abs(problem.objective.ownership(latest).item())
    drawn = max(round(_SAMPLED_SHARE * count), 1) if earnings.sum() > _IDLE_DAY * ownership else 1

    needed = _worst_days(problem, problem.idle(), starts, count // 2)
    for guide in guides:
        if guide.score.violation:
            missed = _worst_days(problem, guide.design, starts, count // 4)
            needed += [*missed, *(day - 1 for day in missed if day)]  # the day before may have to charge for it
    room = max(count - drawn, len(set(needed)) + 1)
    critical = list(dict.fromkeys([*needed, *_binding_days(guides, starts)]))[:room]

    weights = _sample(earnings, critical, drawn)
    weights[critical] = 1.0
    return _weighted(problem, weights)


def _binding_days(guides: Sequence[SizingResult], starts: Ints) -> list[int]:
    """Those on which the guides' peaks and limits bind, the weightiest first."""
    pressure = np.add.reduceat(sum(guide.shadow_prices.pressure for guide in guides), starts)
    order = np.argsort(-pressure, kind="stable")
    covered_before = np.cumsum(pressure[order]) - pressure[order]
    return order[covered_before < _PRESSURE_KEPT * pressure.sum()].tolist()


def _weighted(problem: SmoothProblem, weights: Floats) -> Days:
    """The days that have a weight."""
    timeline = problem.case.timeline
    days = timeline.days
    chosen = np.flatnonzero(weights).tolist()
    steps = np.concatenate([np.arange(days[day].start, days[day].stop) for day in chosen])
    lengths = np.array([days[day].stop - days[day].start for day in chosen])
    # A battery must not carry energy to a day of another weight, nor over days that are left out.
    new_years = {period.start for period in timeline.periods}
    follows = [
        day == before + 1 and weights[day] == weights[before] and days[day].start not in new_years
        for before, day in pairwise(chosen)
    ]
    edges = [0, *np.cumsum(lengths)[:-1][~np.array(follows, bool)].tolist(), len(steps)]
    annual_hours = timeline.annual_hours[steps] * weights[chosen].repeat(lengths)
    periods = tuple(Period(start, stop) for start, stop in pairwise(edges))
    return Days(problem, problem.at(steps, annual_hours, periods), steps)


def _earnings(problem: SmoothProblem, design: Design, flow: FlowResult) -> Floats:
    """By step, what a design with this `flow` saves, but for its demand charges and its batteries' sizes."""
    before = problem.without_batteries.flow
    cost_of = problem.objective.by_step(before)
    earnings = np.where(flow.converged, cost_of(before) - cost_of(flow), 0.0)[0]
    for battery in design.batteries:
        prices = problem.objective.prices(battery.cells)
        earnings -= np.where(battery.p_kw > 0, prices.discharge, -np.asarray(prices.charge)) * battery.p_kw
    return earnings


def _sample(earnings: Floats, critical: list[int], count: int) -> Floats:
    """By day, its weight in a sample of those that are not critical, drawn evenly through their earnings."""
    others = np.setdiff1d(np.arange(len(earnings)), critical)
    if not len(others):
        return np.zeros(len(earnings))
    sizes = earnings + _LEAST_CHANCE * earnings[others].mean() + 1e-9
    others = others[np.argsort(sizes[others], kind="stable")]
    running = np.cumsum(sizes[others])
    drawn = others[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]
    return np.bincount(drawn, running[-1] / count / sizes[drawn], len(earnings)).astype(float)


def _worst_days(problem: SmoothProblem, design: Design, starts: Ints, most: int) -> list[int]:
    """The fewest days on which each element that a design leaves beyond a goal is about at its worst."""
    if not problem.limits.is_goal.any():
        return []
    excess = np.hstack(_excess_by_day(problem, design, starts))
    excess = excess[:, excess.max(axis=0) > TOLERANCE]
    uncovered = excess.max(axis=0)
    is_as_bad = excess >= _AS_BAD * uncovered
    chosen: list[int] = []
    while uncovered.any() and len(chosen) < max(most, 1):
        chosen.append(int(excess[:, uncovered.argmax()].argmax()))
        uncovered[is_as_bad[chosen[-1]]] = 0
    return chosen


def _excess_by_day(problem: SmoothProblem, design: Design, starts: Ints) -> tuple[Floats, Floats]:
    """[day, entry]: the highest and the summed excess of each gauge that a goal bounds."""
    limits = problem.limits
    outcome = problem.outcome(design)
    by_limit = np.where(outcome.flow.converged, limits.excess(outcome.flow), 0.0)[:, 0]
    bounded = bounded_gauges(limits, problem.case.network)
    entries = np.flatnonzero(bounded.is_goal)
    limit_of = bounded.limit[entries]
    is_import = bounded.kind[entries] == IMPORT
    shifts = np.array([np.broadcast_to(limit.bound, problem.steps) for limit in limits])
    highest, summed = np.zeros((2, len(starts), len(entries)))
    broken_steps = np.flatnonzero(by_limit[limits.is_goal].max(axis=0) > TOLERANCE)
    for steps, phasors in problem.gauges(outcome.plans, broken_steps):
        readings = np.abs(phasors[0][:, bounded.gauge[entries]])
        bounds = bounded.bounds[:, entries][limits.periods[steps]] + shifts[:, steps][limit_of].T
        excess = np.where(is_import, by_limit[:, steps][limit_of].T, (readings - bounds) * bounded.per_unit[entries])
        days = np.searchsorted(starts, steps, side="right") - 1
        np.maximum.at(highest, days, excess)
        np.add.at(summed, days, np.maximum(excess, 0))
    return highest, summed
