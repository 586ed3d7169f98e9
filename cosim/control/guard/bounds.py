"""What each element is held to at each step, from that step and the earlier ones alone.

No element may go beyond its limit, or beyond the worst that it has so far reached without the controller. A limit that
is to be met is a goal as well, unless the last days show it to be beyond the means.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.assessment.limits.strain import Strain
from cosim.control.guard.watchlist import Watchlist, watchlist_of
from cosim.problem.problem import Problem
from cosim.scenario.timeline import Timeline
from cosim.storage.design import Design
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.results import Detail

_READINGS_AT_ONCE = 500_000
_BEYOND_MEANS = 1.25
"""A day needs this many times the power or the energy at hand. The levers are those of the unloaded feeder."""
_DAYS_LOOKED_BACK, _HOPELESS_DAYS = 7, 4
"""A goal is set aside for the day, if it was beyond the means on so many of so many days before."""


def slices(steps: Ints, watchlist: Watchlist) -> Iterator[Ints]:
    """The steps, a few at a time, so that the readings of a long run are never held at once."""
    size = max(_READINGS_AT_ONCE // max(len(watchlist.gauge), 1), 1)
    return (steps[first : first + size] for first in range(0, len(steps), size))


@dataclass(frozen=True, eq=False)
class AtRest:
    """What the feeder does without the controller. It is the same for every design."""

    watchlist: Watchlist
    broken: Ints
    """The entries of every element that is ever beyond its limit. No other is held to anything but its limit."""
    excess: Floats
    """[step, broken entry]: that of its element, or 0 where the limit holds."""
    strain: Strain

    @classmethod
    def of(cls, problem: Problem, idle: Design) -> "AtRest":
        """From the power flows of a design that has no batteries and curtails nothing."""
        watchlist = watchlist_of(problem.case)
        strain = Strain(problem.case)
        engine = problem.evaluator.engine_without_plan()
        injections = problem.with_installed(idle).injections
        parts = []
        for steps in slices(np.arange(problem.steps), watchlist):
            flow = engine.window(steps).solve(injections.at(steps), Detail.GAUGES)
            strain.add(int(steps[0]), np.where(flow.converged[0, :, None], np.abs(flow.get("gauges")[0]), np.nan))
            excess = watchlist.excess(flow, steps)[0]
            entries = np.flatnonzero(excess.max(axis=0) > TOLERANCE)
            parts.append((steps, entries, excess[:, entries].astype(np.float32)))
        elements = np.concatenate([watchlist.element[entries] for _, entries, _ in parts])
        broken = np.flatnonzero(np.isin(watchlist.element, elements))
        excess = np.zeros((problem.steps, len(broken)), np.float32)
        for steps, entries, values in parts:
            excess[steps[0] : steps[-1] + 1, np.searchsorted(broken, entries)] = np.where(values > TOLERANCE, values, 0)
        if len(broken):
            _, starts, element_of = np.unique(watchlist.element[broken], return_index=True, return_inverse=True)
            excess = np.maximum.reduceat(excess, starts, axis=1)[:, element_of]
        return cls(watchlist, broken, excess, strain)


class Means(NamedTuple):
    """By entry, the excess that all the controller's assets together can remove."""

    lasting: Floats
    """By vars and curtailment, for as long as need be."""
    stored: Floats
    """By the batteries' full active power."""
    stored_hours: Floats
    """By their energy, as an excess times hours."""


class Bounds(NamedTuple):
    """For the entries of `AtRest.broken`."""

    column: Ints
    """By entry of the watchlist, its column in the next two, or else −1."""
    allowed: Floats
    """[step, column]: the excess that it may have in any case."""
    is_set_aside: Bools
    """[step, column]."""

    def at(self, steps: Ints) -> "Bounds":
        return Bounds(self.column, self.allowed[steps], self.is_set_aside[steps])

    def excesses(self, watchlist: Watchlist, excess: Floats) -> tuple[Floats, Floats]:
        """From the `excess` [..., step, entry], that over the firm bounds and that over the goals."""
        broken = np.flatnonzero(self.column >= 0)
        over_firm = excess.copy()
        over_firm[..., broken] -= self.allowed
        over_goals = np.where(watchlist.is_goal, excess, -np.inf)
        over_goals[..., broken] = np.where(self.is_set_aside, -np.inf, over_goals[..., broken])
        return over_firm, over_goals


def bounds_of(at_rest: AtRest, timeline: Timeline, means: Means, repeats_daily: bool) -> Bounds:
    """If the run `repeats_daily`, its own day is its past."""
    broken = at_rest.broken
    column = np.full(len(at_rest.watchlist.gauge), -1)
    column[broken] = np.arange(len(broken))
    worst = np.empty_like(at_rest.excess)
    is_set_aside = np.zeros(worst.shape, bool)
    of_broken = Means._make(figure[broken] for figure in means)
    for period in timeline.periods:
        excess = at_rest.excess[period.steps]
        worst[period.steps] = excess.max(axis=0) if repeats_daily else np.maximum.accumulate(excess)
        days = [day for day in timeline.days if period.start <= day.start < period.stop]
        hopeless = np.array([_is_hopeless(at_rest.excess[day], of_broken, timeline.step_hours) for day in days])
        for number, day in enumerate(days):
            before = hopeless[max(number - _DAYS_LOOKED_BACK, 0) : number]
            is_set_aside[day] = hopeless[number] if repeats_daily else before.sum(axis=0) >= _HOPELESS_DAYS
    worst[worst > 0] += NEGLIGIBLE / 2
    return Bounds(column, worst, is_set_aside)


def _is_hopeless(excess: Floats, means: Means, step_hours: float) -> Bools:
    """By entry, whether a day with this `excess` [step, entry] needs far more power, energy or time to recharge."""
    for_cells = np.maximum(excess - _BEYOND_MEANS * means.lasting, 0)
    needed = for_cells.sum(axis=0) * step_hours
    rechargeable = (for_cells == 0).sum(axis=0) * step_hours * means.stored
    lacks_power = for_cells.max(axis=0) > _BEYOND_MEANS * means.stored
    return lacks_power | (needed > _BEYOND_MEANS * np.minimum(means.stored_hours, rechargeable))
