"""Successive linear programmes in a shrinking trust region, for batteries at given sites."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any

from cosim.search.problem import Finalist, Problem, Unit, ranked
from cosim.search.response import directions, sample
from cosim.search.sizing import optimise
from cosim.storage.plans import Plans

_MOST_COMBINATIONS = 8


class Refinement:
    """It can be advanced a little to rank its sites, and further if they look good."""

    def __init__(self, problem: Problem, units: Sequence[Unit], start: Plans, state: Any = None) -> None:
        self._problem, self._units, self._centre = problem, units, start
        self._radius = max(unit.kw[1] * unit.kva_per_kw for unit in units)
        self._axes = state["axes"] if state else directions(problem, units, start, self._radius / 20)
        self._rounds = 0
        self.best: Finalist | None = None
        """The best plan met so far, by its true cost. None if the batteries' own limits conflict."""
        if state:
            self._radius, self._rounds = state["radius"], state["rounds"]
            self.best = state["best"] and problem.finalist_of(units[0], state["best"])

    def data(self) -> dict[str, Any]:
        state = {
            "axes": self._axes,
            "radius": self._radius,
            "rounds": self._rounds,
            "best": self.best and self.best.data(),
        }
        return {"centre": self._centre.arrays(), "state": state}

    def advance_to(self, rounds: int) -> Finalist | None:
        """A duration may still lie between those on offer."""
        # One direction's response is exact at the samples, so it only needs finer ones. Several need room to move.
        shrink = 0.25 if self._axes.shape[1] == 1 else 0.4
        while self._rounds < rounds:
            self._rounds += 1
            plan = optimise(self._problem, self._units, sample(self._problem, self._centre, self._axes, self._radius))
            if plan is None:
                break
            met = self._problem.judge(plan)
            self.best = ranked([self.best or met, met])[0]
            self._centre, self._radius = plan, self._radius * shrink
        return self.best

    def finish(self) -> Finalist | None:
        units, found = self._units, self._converge()
        if found is None or all(len(unit.hours) < 2 for unit in units):
            return found
        choices = [_nearest_hours(*own) for own in zip(units, found.plan.kw[0], found.plan.kwh[0], strict=True)]
        if all(len(choice) == 1 for choice in choices):
            return found
        combinations = zip(*choices, strict=True) if units[0].uniform else islice(product(*choices), _MOST_COMBINATIONS)
        tries = (Refinement(self._problem, combination, found.plan)._converge() for combination in combinations)
        return next(iter(ranked([attempt for attempt in tries if attempt])), None)

    def _converge(self) -> Finalist | None:
        return self.advance_to(5 if self._axes.shape[1] == 1 else 7)


def refine(problem: Problem, units: Sequence[Unit], start: Plans, rounds: int | None = None) -> Finalist | None:
    """The best plan at the sites of `start`: after some `rounds`, or else in full."""
    refinement = Refinement(problem, units, start)
    return refinement.finish() if rounds is None else refinement.advance_to(rounds)


def advance(problem: Problem, item: tuple[Unit, dict[str, Any], int | None]) -> dict[str, Any]:
    """A task for a worker: from a refinement's data to its data after more rounds, or after all."""
    unit, data, rounds = item
    start = problem.plan_of(unit, data["centre"])
    refinement = Refinement(problem, [unit] * len(start.cells), start, data.get("state"))
    refinement.best = refinement.finish() if rounds is None else refinement.advance_to(rounds)
    return refinement.data()


def _nearest_hours(unit: Unit, kw: float, kwh: float) -> list[Unit]:
    """The unit with the duration on offer that it has, or else with each of the two around it, nearest first."""
    if not unit.hours or not kw:
        return [replace(unit, hours=unit.hours[-1:])]
    nearest = sorted(unit.hours, key=lambda hours: abs(hours - kwh / kw))
    beyond = [hours for hours in nearest if (hours > kwh / kw) != (nearest[0] > kwh / kw)]
    between = int(abs(nearest[0] * kw - kwh) > 1e-6 * kwh)
    return [replace(unit, hours=(hours,)) for hours in (nearest[0], *beyond[:between])]
