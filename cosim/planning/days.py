"""The few days that stand for a long run while sites are searched for.

They are the days on which each broken limit is at its worst, those on which a plan's peaks and limits bind, and a
sample of the others that is weighted to earn as much as they all do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.model.row_choice import IMPORT
from cosim.planning.model.rows import bounded_gauges
from cosim.planning.sizing import Priced
from cosim.search.problem import Problem
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints

_PRESSURE_KEPT = 0.97
_DISAPPOINTING = 0.15
"""The share by which the whole run may fall short of the days' saving, before other days are tried."""
_AS_BAD = 0.9
"""A day stands for an element's worst if it has this share of its highest and of its summed excess."""
_SAMPLED_SHARE = 1 / 3
"""Of the days, for those that are drawn."""
_IDLE_DAY = 1e-3
"""The share of a plan's cost below which ordinary days earn too little to need more than one in the sample."""
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Days:
    """A problem on some days of a `whole` one."""

    whole: Problem
    problem: Problem
    steps: Ints
    """Its steps, in the whole run."""

    def foretold(self, on_days: Priced, whole: Priced) -> bool:
        """Whether the best plan on these days holds what it promised when it is sized over the whole run."""
        promised = self.problem.idle_score.cost - on_days.score.cost
        saving = self.whole.idle_score.cost - whole.score.cost
        return not whole.score.violation and saving >= promised - _DISAPPOINTING * abs(promised)

    def spread(self, plan: Plans, guide: Plans) -> Plans:
        """A plan for these days as a start for the whole run. On other days, it has its share of the guide's work."""
        whole = Plans.idle(plan.ports, plan.cells, plan.sites[0].tolist(), self.whole.steps)
        whole.kw[:], whole.kwh[:], whole.kva[:] = plan.kw, plan.kwh, plan.kva
        shares = plan.kw[0, :, None] / max(plan.kw.sum(), guide.kw.sum(), 1e-9)
        for name in ("p_kw", "q_kvar", "start_kwh"):
            getattr(whole, name)[0] = shares * getattr(guide, name)[0].sum(axis=0)
            getattr(whole, name)[..., self.steps] = getattr(plan, name)
        return whole


def telling_days(problem: Problem, guides: Sequence[Priced], count: int) -> Days:
    """About `count` days for plans like the `guides`, of which the last is the best so far.

    More are taken if the broken limits need them.
    """
    days, guide = problem.case.timeline.days, guides[-1]
    starts = np.array([day.start for day in days])
    earnings = np.abs(np.add.reduceat(_earnings(problem, guide.plan), starts))
    needed = _worst_days(problem, problem.idle(), starts, count // 2)
    for earlier in (earlier for earlier in guides if earlier.score.violation):
        missed = _worst_days(problem, earlier.plan, starts, count // 4)
        needed += [*missed, *(day - 1 for day in missed if day)]  # the day before may have to charge for it
    stake = abs(problem.objective.ownership(problem.outcome(guide.plan, gauged=False))[0])
    drawn = max(round(_SAMPLED_SHARE * count), 1) if earnings.sum() > _IDLE_DAY * stake else 1
    pressure = np.add.reduceat(sum(each.prices.pressure for each in guides), starts)
    by_pressure = np.argsort(-pressure, kind="stable")
    binding = by_pressure[np.cumsum(pressure[by_pressure]) - pressure[by_pressure] < _PRESSURE_KEPT * pressure.sum()]
    room = max(count - drawn, len(set(needed)) + 1)
    critical = list(dict.fromkeys([*needed, *binding.tolist()]))[:room]

    weights = _sample(earnings, critical, drawn)
    weights[critical] = 1.0
    chosen = np.flatnonzero(weights).tolist()
    steps = np.concatenate([np.arange(days[day].start, days[day].stop) for day in chosen])
    lengths = np.array([days[day].stop - days[day].start for day in chosen])
    # A battery must not carry energy to a day of another weight, nor over days that are left out.
    new_years = {period.start for period in problem.case.timeline.periods}
    follows = [
        day == before + 1 and weights[day] == weights[before] and days[day].start not in new_years
        for before, day in pairwise(chosen)
    ]
    edges = [0, *np.cumsum(lengths)[:-1][~np.array(follows, bool)].tolist(), len(steps)]
    annual_hours = problem.case.timeline.annual_hours[steps] * weights[chosen].repeat(lengths)
    return Days(problem, problem.at(steps, annual_hours, tuple(slice(*pair) for pair in pairwise(edges))), steps)


def _earnings(problem: Problem, plan: Plans) -> Floats:
    """By step, what a plan saves, but for its demand charges and its batteries' sizes."""
    before, after = problem.without_batteries.flow, problem.outcome(plan, gauged=False).flow
    cost_of = problem.objective.by_step(before)
    earnings = np.where(after.converged, cost_of(before) - cost_of(after), 0.0)[0]
    for cells, p_kw in zip(plan.cells, plan.p_kw[0], strict=True):
        prices = problem.objective.prices(cells)
        earnings -= np.where(p_kw > 0, prices.discharge, -np.asarray(prices.charge)) * p_kw
    return earnings


def _sample(earnings: Floats, critical: list[int], count: int) -> Floats:
    """By day, its weight in a sample of those that are not critical, drawn evenly through their earnings."""
    others = np.setdiff1d(np.arange(len(earnings)), critical)
    if not len(others):
        return np.zeros(len(earnings))
    sizes = earnings + 0.05 * earnings[others].mean() + 1e-9  # a day that earns nothing may yet with other batteries
    others = others[np.argsort(sizes[others], kind="stable")]
    running = np.cumsum(sizes[others])
    drawn = others[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]
    return np.bincount(drawn, running[-1] / count / sizes[drawn], len(earnings)).astype(float)


def _worst_days(problem: Problem, plan: Plans, starts: Ints, most: int) -> list[int]:
    """The fewest days on which each element that a plan leaves beyond a goal is about at its worst."""
    if not problem.limits.is_goal.any():
        return []
    open_excess = np.hstack(_excess_by_day(problem, plan, starts))
    open_excess = open_excess[:, open_excess.max(axis=0) > TOLERANCE]
    is_as_bad, worst = open_excess >= _AS_BAD * open_excess.max(axis=0), open_excess.max(axis=0)
    chosen: list[int] = []
    while worst.any() and len(chosen) < max(most, 1):
        chosen.append(int(open_excess[:, worst.argmax()].argmax()))
        worst[is_as_bad[chosen[-1]]] = 0
    return chosen


def _excess_by_day(problem: Problem, plan: Plans, starts: Ints) -> tuple[Floats, Floats]:
    """[day, entry]: the highest and the summed excess of each gauge that a goal bounds."""
    limits, network, flow = problem.limits, problem.case.network, problem.outcome(plan).flow
    bounded, excess = bounded_gauges(limits, network), np.where(flow.converged, limits.excess(flow), 0.0)[:, 0]
    entries = np.flatnonzero(bounded.is_goal)
    limit_of, is_import = bounded.limit[entries], bounded.kind[entries] == IMPORT
    shifts = np.array([np.broadcast_to(limit.bound, problem.steps) for limit in limits])
    highest, summed = np.zeros((2, len(starts), len(entries)))
    broken = np.flatnonzero(excess[limits.is_goal].max(axis=0) > TOLERANCE)
    size = max(_VALUES_AT_ONCE // (len(network.phase_nodes) + len(network.grid.ammeters)), 1)
    for first in range(0, len(broken), size):
        steps = broken[first : first + size]
        readings = np.abs(problem.gauges(plan.beside(problem.installed), steps)[0][:, bounded.gauge[entries]])
        bounds = bounded.bounds[:, entries][limits.periods[steps]] + shifts[:, steps][limit_of].T
        beyond = np.where(is_import, excess[:, steps][limit_of].T, (readings - bounds) * bounded.per_unit[entries])
        days = np.searchsorted(starts, steps, side="right") - 1
        np.maximum.at(highest, days, beyond)
        np.add.at(summed, days, np.maximum(beyond, 0))
    return highest, summed
