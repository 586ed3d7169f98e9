"""Batteries at given sites: sample the feeder, optimise, and repeat until the power flow bears the model out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.assessment.outcome import Outcome
from cosim.planning.drafting import Draft, Drafted, optimise, with_modes
from cosim.planning.effort import Effort, is_dear, work_of
from cosim.planning.model.formulation import Model
from cosim.planning.model.response import Axes, Response, recentred, sample
from cosim.planning.model.rows import RowFinder
from cosim.planning.qp.standard import Status
from cosim.planning.units import optimise_units
from cosim.search.problem import Finalist, Problem, Score, ranked
from cosim.search.shadow_prices import ShadowPrices
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

_MOST_COMBINATIONS = 8
_SAME_SHORTFALL = 0.001
"""The share to which model and power flow must agree on a summed excess."""
_SHRINK = 0.45
_VOLTAGE_MARGIN, _OTHER_MARGIN = 2e-6, 2e-7
"""As an excess: a little more than the batch engine and OpenDSS can differ."""
_JUMPING_LOAD_MODELS, _MARGIN_WITH_JUMPS = (3, 4, 6, 7), 1e-5
"""These jump at the edge of their voltage band, so the engines may find solutions that differ in a load or two."""
_SMALL = 0.002
"""Of the largest battery."""
_FAR_BEYOND = 2.0
"""A plan with this many times the power that was thought likely is sampled anew, on its own scale."""


class Priced(NamedTuple):
    """A plan with its true score, and the prices of its programme."""

    score: Score
    plan: Plans
    prices: ShadowPrices

    @classmethod
    def nothing(cls, problem: Problem) -> "Priced":
        """No new battery."""
        return cls(problem.idle_score, problem.idle(), ShadowPrices.none(problem.steps))

    @property
    def finalist(self) -> Finalist:
        return Finalist(self.score, self.plan)


class Refined(NamedTuple):
    """The best plan at some sites, and a bound on what is possible there."""

    best: Priced | None
    """None if the batteries' own limits conflict, or if the bound ruled the sites out."""
    bound: float
    """On the cost of any plan at these sites that keeps the limits. It is −inf where none is known."""
    expected: Score
    """What further rounds may reach, by which to rank the sites."""
    finished: bool
    failure: str | None = None
    """Why a solver gave no answer."""

    def data(self) -> list[Any]:
        best = self.best and [self.best.finalist.data(), list(self.best.prices)]
        return [best, self.bound, list(self.expected), self.finished, self.failure]

    @classmethod
    def of(cls, problem: Problem, spec: BatterySpec, data: Any) -> "Refined":
        best, bound, expected, *rest = data
        priced = best and Priced(*problem.finalist_of(spec, best[0]), ShadowPrices(*best[1]))
        return cls(priced, bound, Score(*expected), *rest)


def first_margins(problem: Problem) -> Floats:
    """For each limit, the excess by which a programme stays inside it."""
    other = _OTHER_MARGIN
    if any(load.model in _JUMPING_LOAD_MODELS for load in problem.case.network.loads):
        other = _MARGIN_WITH_JUMPS
    return np.array([_VOLTAGE_MARGIN if limit.is_voltage else other for limit in problem.limits])


class _Refinement:
    def __init__(self, problem: Problem, specs: Sequence[BatterySpec], start: Plans) -> None:
        self._problem, self._specs, self._effort = problem, specs, Effort.of(problem)
        self._centre, self._outcome = start, problem.outcome(start)
        if not self._outcome.flow.converged.all():
            self._centre = problem.idle(specs, start.sites[0].tolist())
            self._outcome = problem.outcome(self._centre)
        self._axes = Axes(problem, specs, self._centre.kw.max(initial=0.0))
        self._exact = not problem.objective.approximations()
        self._peak_prices = np.zeros(problem.steps)
        self._settled = self._effort.settled_on(problem)
        self._settled *= 5 if problem.case.network.controls else 1  # real taps will differ by more
        self._margins = first_margins(problem)
        self._radius = np.inf
        self._samples: Response | None = None
        self._borne_out: Response | None = None
        """Samples that foretold a cost well, on a problem where new ones are dear."""
        self._idle_cost = problem.idle_score.cost

    def run(self, rounds: int, cutoff: float, relaxed: bool) -> Refined:
        """With `relaxed`, steps that are not convex are left so, which is enough for a bound."""
        problem, met, on_the_edge = self._problem, list[Priced](), list[Priced]()
        bound, expected, finished = -np.inf, Score(np.inf, np.inf), False
        # Most sites that have a cutoff to beat are ruled out by few rows.
        finder = RowFinder(problem, self._axes, thorough=cutoff == np.inf)
        for number in range(rounds):
            model = self._model(number, finder)
            unconfined = self._exact and bool(np.isinf(model.response.trusted).all())
            drafted, model = self._optimise(model, cutoff if unconfined else np.inf, branch=not relaxed and not met)
            if drafted.status is Status.CANNOT_BEAT_CUTOFF:
                return Refined(None, drafted.bound, Score(0.0, drafted.bound), True)
            if (draft := drafted.draft) is None:
                bound = drafted.bound if unconfined else bound
                break
            outcome = problem.outcome(draft.plan)
            if not outcome.flow.converged.all():
                self._radius = min(self._radius, 1.0) * _SHRINK
                continue
            score = problem.score(outcome)
            convex = self._agrees(draft, score) or not (draft.wasting.any() or model.concave_steps.any())
            if unconfined:  # where the model overstates this plan's cost, it may overstate the bound as much
                error = max(draft.cost - score.cost, 0.0) if convex and np.isfinite(draft.cost) else 0.0
                # Only the first round branches on whole units, and so has the better bound.
                bound = max(drafted.bound - error, bound if self._has_units and bound < np.inf else -np.inf)
            if not convex and not relaxed:
                draft = with_modes(model, draft)
                score = problem.score(outcome := problem.outcome(draft.plan))
            expected = Score(draft.violation, draft.cost if self._exact and np.isfinite(draft.cost) else score.cost)
            stalled = bool(met) and self._agrees(draft._replace(cost=met[-1].score.cost), score)
            met.append(Priced(score, draft.plan, draft.prices))
            if draft.plan.kw.max(initial=0.0) > _FAR_BEYOND * self._axes.reach.max():
                self._axes = Axes(problem, self._specs, draft.plan.kw.max())
                finder = RowFinder(problem, self._axes, thorough=True)
            if not score.violation and self._is_on_the_edge(outcome) and not on_the_edge:
                on_the_edge.append(met.pop())
            elif finished := stalled or (self._exact and self._agrees(draft, score)):
                break
            self._move_to(draft, outcome, score, number)
        if on_the_edge and all(priced.score.violation for priced in met):
            met += on_the_edge
        return Refined(ranked(met)[0] if met else None, bound, expected, finished)

    def _is_on_the_edge(self, outcome: Outcome) -> bool:
        """Whether a plan keeps a limit only within rounding, on a problem where a second replay would be dear."""
        problem = self._problem
        if not is_dear(problem) or not problem.limits:
            return False
        excess, idle = (problem.limits.excess(run.flow) for run in (outcome, problem.without_batteries))
        return bool(((excess > 0) & ((idle <= 0) | (idle > TOLERANCE))).any())

    @property
    def _has_units(self) -> bool:
        return any(spec.units for spec in self._specs)

    def _optimise(self, model: Model, cutoff: float, branch: bool) -> tuple[Drafted, Model]:
        """Unless it may `branch`, it keeps the centre's units if they do."""
        if not self._has_units:
            return optimise(model, cutoff=cutoff), model
        nodes = self._effort.unit_work // work_of(self._problem, self._specs[0], len(self._specs))
        return optimise_units(model, cutoff, max(int(nodes), 2 * len(self._specs)) if branch else 0, self._effort.gap)

    def _model(self, number: int, finder: RowFinder) -> Model:
        spacing = (
            max((0.15 if self._exact else 0.4) * _SHRINK**number, 0.005 if self._exact else 0.001)
            / max(self._axes.batteries, 1) ** 0.5
        )
        if self._borne_out is None:
            self._samples = sample(self._problem, self._axes, self._centre, self._outcome, spacing)
            rows = finder.around(self._samples)
        else:
            self._samples = recentred(self._problem, self._borne_out, self._centre, self._outcome)
            rows = finder.amended(self._samples)
        response = self._samples.within(self._radius * self._axes.reach)
        return Model(self._problem, self._specs, response, rows, self._margins, spacing, self._peak_prices)

    def _agrees(self, draft: Draft, score: Score) -> bool:
        close = abs(score.cost - draft.cost) <= self._settled * abs(self._idle_cost - score.cost) + draft.resolution
        leeway = NEGLIGIBLE / 4 + _SAME_SHORTFALL * draft.violation if draft.violation else 0.0
        return close and score.violation <= draft.violation + leeway

    def _move_to(self, draft: Draft, outcome: Outcome, score: Score, number: int) -> None:
        if outcome.flow.converged.all():
            self._centre, self._outcome = draft.plan, outcome
        error = abs(score.cost - draft.cost) / (abs(self._idle_cost - score.cost) + draft.resolution)
        may_stand = self._exact and is_dear(self._problem) and self._samples and self._samples.axes is self._axes
        self._borne_out = self._samples if may_stand and error < self._effort.doubt else None
        # With one power to a step, the peak's row fixes it. Several share it by the curvature of their losses.
        self._peak_prices = draft.peak_prices * (len(self._axes) > 1)
        # A smooth model settles by itself in a few rounds. One with kinks, as at the ends of a tap's range, needs a
        # trust region that closes.
        kinked = not self._exact or self._problem.case.network.controls.regulators
        if number >= (0 if kinked else 3):
            self._radius = min(self._radius, 1.0 if self._exact else 2.0) * _SHRINK
        if number >= 4 and not draft.violation and score.violation > TOLERANCE:
            worst = self._problem.limits.excess(outcome.flow).max(axis=(1, 2))
            self._margins = np.clip(worst, self._margins, NEGLIGIBLE)


def screen(problem: Problem, specs: Sequence[BatterySpec], start: Plans, cutoff: float = np.inf) -> Refined:
    """A first look at the sites of `start`, which ends early if they cannot beat `cutoff`.

    Its plan may not quite keep the limits, and its duration may lie between those on offer.
    """
    specs = _within_caps(specs, start)
    found = _Refinement(problem, specs, start).run(2 if problem.objective.approximations() else 1, cutoff, True)
    is_open = any(len(spec.hours) > 1 or spec.units for spec in specs)
    return found._replace(finished=False) if found.best and is_open else found


def smallest_battery(problem: Problem, spec: BatterySpec, site: int) -> Priced | None:
    """A small battery that is built whether it pays or not. Its prices are those of the feeder without any."""
    specs = [replace(spec, units=(), kw=(0.0, spec.kw[1]), kwh=(0.0, spec.kwh[1])).at_least(_SMALL)]
    return screen(problem, specs, problem.idle(specs, [site])).best


def _within_caps(specs: Sequence[BatterySpec], plan: Plans) -> list[BatterySpec]:
    """Batteries of a uniform size all keep the lowest cap."""
    buses = [plan.ports[site].bus for site in plan.sites[0]]
    if not specs or not specs[0].uniform:
        return [spec.at(bus) for spec, bus in zip(specs, buses, strict=True)]
    common = specs[0]
    for bus in buses:
        common = replace(common.at(bus), caps=specs[0].caps)
    return [common] * len(specs)


def refine(
    problem: Problem, specs: Sequence[BatterySpec], start: Plans, rounds: int | None = None, relaxed: bool = False
) -> Refined:
    """The best plan at the sites of `start`. If `relaxed`, only its bound is of use."""
    specs, rounds = _within_caps(specs, start), rounds or Effort.of(problem).rounds
    found = _Refinement(problem, specs, start).run(rounds, np.inf, relaxed)._replace(finished=True)
    if found.best is None or relaxed or all(len(spec.hours) < 2 for spec in specs):
        return found
    plan = found.best.plan
    choices = [_nearest_hours(*sized) for sized in zip(specs, plan.kw[0], plan.kwh[0], strict=True)]
    if not any(len(choice) > 1 for choice in choices):
        return found
    combinations = zip(*choices, strict=True) if specs[0].uniform else islice(product(*choices), _MOST_COMBINATIONS)
    tries = [_Refinement(problem, combination, plan).run(rounds, np.inf, False) for combination in combinations]
    best = next(iter(ranked([attempt.best for attempt in tries if attempt.best])), None)
    # The cost is convex in one battery's duration, so no duration beyond the two around the optimum does better.
    bound = max(found.bound, min(attempt.bound for attempt in tries)) if len(specs) == 1 else found.bound
    return Refined(best, bound, best.score if best else found.expected, True)


def _nearest_hours(spec: BatterySpec, kw: float, kwh: float) -> list[BatterySpec]:
    """The battery with the duration on offer that it has, or else with each of the two around it, nearest first."""
    if not spec.hours or not kw:
        return [replace(spec, hours=spec.hours[-1:])]
    nearest = sorted(spec.hours, key=lambda hours: abs(hours - kwh / kw))
    beyond = [hours for hours in nearest if (hours > kwh / kw) != (nearest[0] > kwh / kw)]
    between = int(abs(nearest[0] * kw - kwh) > 1e-6 * kwh)
    return [replace(spec, hours=(hours,)) for hours in (nearest[0], *beyond[:between])]
