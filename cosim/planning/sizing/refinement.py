"""Batteries at given sites: sample the feeder, optimise, and repeat until the power flow bears the model out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.assessment.outcome import Outcome
from cosim.planning.effort import Effort, is_dear, work_of
from cosim.planning.model.axes import Axes
from cosim.planning.model.local_model import LocalModel
from cosim.planning.model.response import Response, recentred, sample
from cosim.planning.model.rows import RowFinder, Rows, first_margins
from cosim.planning.qp.standard import Status
from cosim.planning.sizing.drafting import Draft, Drafted, optimise, with_modes, with_tiers
from cosim.planning.sizing.units import optimise_units
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.calls import calls_on
from cosim.problem.problem import SmoothProblem
from cosim.problem.results import SizingResult, SizingStatus, best_of, ranked
from cosim.problem.score import NO_SCORE, Score
from cosim.storage.design import Design, SitedBattery
from cosim.storage.offers import CALLS

SMALL_SHARE = 0.002
"""Of the largest battery: one so small that it leaves the feeder's prices as they are."""
_SAME_SHORTFALL = 0.001
"""The share to which model and power flow must agree on a summed excess."""
_SHRINK = 0.45
"""Of the samples' spacing and of the trust region, in each round."""
_SPACING, _LEAST_SPACING = 0.15, 0.005
"""Of the samples, as a share of the reach: at first, and in the end."""
_SPACING_IF_INEXACT, _LEAST_SPACING_IF_INEXACT = 0.4, 0.001
"""A term of unknown form is first seen from further off, and in the end from closer."""
_FREE_ROUNDS = 3
"""A smooth model settles by itself in these. After them, a trust region closes in."""
_ROUNDS_BEFORE_MARGINS = 4
"""A limit that the model keeps and the power flow still breaks then gets a wider margin."""
_LOOSER_WITH_CONTROLS = 5
"""Real taps will differ from smooth ones by more than the usual tolerance."""
_FAR_BEYOND = 2.0
"""A plan with this many times the power that was thought likely is sampled anew, on its own scale."""
_AT_THE_EDGE = 0.99
"""Of the distance to which samples are trusted. An interior-point method stops just short of it."""
_ON_OFFER = 1e-6
"""A duration within this share of one on offer is that one."""


def refine(
    problem: SmoothProblem,
    assets: Sequence[BatteryAsset],
    start: Design,
    rounds: int | None = None,
    relaxed: bool = False,
) -> SizingResult:
    """The best design at given sites.

    Args:
        problem: With smooth taps, under which the result is scored.
        assets: What is open about each battery.
        start: A battery for each, at its site. The feeder is first sampled around its schedules.
        rounds: At most. The default is that of `plan.effort`.
        relaxed: Whether only the bound is of use, so that steps which are not convex can be left so.
    """
    assets = _within_caps(assets, start)
    effort = Effort.of(problem)
    rounds = rounds or effort.rounds
    result = _to_the_end(_Refinement(problem, assets, start, relaxed=relaxed).run(rounds))
    if not result.has_design or relaxed:
        return result
    choices = [_nearest_hours(*pair) for pair in zip(assets, result.batteries, strict=True)]
    if all(len(choice) < 2 for choice in choices):
        return result
    if assets[0].uniform:
        combinations = list(zip(*choices, strict=True))
    else:
        combinations = list(islice(product(*choices), effort.duration_combinations))
    tries = [_to_the_end(_Refinement(problem, held, result.design).run(rounds)) for held in combinations]
    bound = result.bound
    if len(assets) == 1:  # the cost is convex in its duration, so none beyond the two around the optimum does better
        bound = max(bound, min(attempt.bound for attempt in tries))
    return replace((ranked(tries) or tries)[0], bound=bound)


def screen(
    problem: SmoothProblem, assets: Sequence[BatteryAsset], start: Design, cutoff: float = np.inf
) -> SizingResult:
    """A first look at the sites of `start`, which ends early if they cannot cost less than `cutoff`. See `refine`."""
    assets = _within_caps(assets, start)
    rounds = 1 if problem.objective.is_exact else 2
    result = _Refinement(problem, assets, start, cutoff=cutoff, relaxed=True).run(rounds)
    if result.has_design and any(len(asset.hours) > 1 or asset.units for asset in assets):
        return replace(result, status=SizingStatus.FIRST_LOOK)
    return result


def smallest_battery(problem: SmoothProblem, asset: BatteryAsset, site: int) -> SizingResult:
    """A small battery that is built whether it pays or not. Its prices are those of the feeder without any."""
    assets = [replace(asset, units=()).without_least_size().at_least(SMALL_SHARE)]
    return screen(problem, assets, problem.idle(assets, [site]))


def _to_the_end(result: SizingResult) -> SizingResult:
    """There will be no further rounds."""
    return replace(result, status=SizingStatus.SIZED) if result.has_design else result


def _within_caps(assets: Sequence[BatteryAsset], design: Design) -> list[BatteryAsset]:
    """Each within the cap of its bus. Batteries of a uniform size all keep the lowest cap."""
    if not assets or not assets[0].uniform:
        return [asset.at(bus) for asset, bus in zip(assets, design.buses, strict=True)]
    common = assets[0]
    for bus in design.buses:
        common = replace(common.at(bus), caps=assets[0].caps)
    return [common] * len(assets)


def _nearest_hours(asset: BatteryAsset, battery: SitedBattery) -> list[BatteryAsset]:
    """The asset with the duration on offer that the battery has, or else with each of the two around it."""
    if len(asset.hours) < 2 or not battery.kw:
        return [replace(asset, hours=asset.hours[-1:])]
    duration = battery.kwh / battery.kw
    nearest, *others = sorted(asset.hours, key=lambda hours: abs(hours - duration))
    durations = [nearest]
    if abs(nearest - duration) > _ON_OFFER * duration:
        durations += [hours for hours in others if (hours > duration) != (nearest > duration)][:1]
    return [replace(asset, hours=(hours,)) for hours in durations]


def _needs_modes(model: LocalModel, draft: Draft) -> bool:
    return bool(draft.wasting.any() or model.concave_steps.any())


class _Refinement:
    """The rounds at one set of sites."""

    def __init__(
        self,
        problem: SmoothProblem,
        assets: Sequence[BatteryAsset],
        start: Design,
        cutoff: float = np.inf,
        relaxed: bool = False,
    ) -> None:
        self._problem = problem
        self._assets = assets
        self._cutoff = cutoff
        self._relaxed = relaxed
        self._effort = Effort.of(problem)
        self._is_exact = problem.objective.is_exact
        self._has_units = any(asset.units for asset in assets)
        self._settled = self._effort.settled_on(problem)
        if problem.case.network.controls:
            self._settled *= _LOOSER_WITH_CONTROLS

        self._centre = start
        self._outcome = problem.outcome(start)
        if not self._outcome.is_solved:
            self._centre = problem.idle(assets, problem.sites_of(start))
            self._outcome = problem.outcome(self._centre)
        self._axes = Axes(problem, assets, self._centre.kw.max(initial=0.0))
        # Most sites that have a cutoff to beat are ruled out by few rows.
        self._row_finder = RowFinder(problem, self._axes, thorough=cutoff == np.inf)
        self._call_finders = self._finders_for_calls()
        self._peak_prices = np.zeros(problem.steps)
        self._margins = first_margins(problem)
        self._radius = np.inf
        """Of the trust region, as a share of the reach."""
        self._samples: Response | None = None
        self._borne_out: Response | None = None
        """Samples that foretold a cost well, on a problem where new ones are dear."""

        self._met: list[SizingResult] = []
        self._on_the_edge: SizingResult | None = None
        """A design that is set aside for one with more margin."""
        self._bound = -np.inf
        self._expected = NO_SCORE

    def run(self, rounds: int) -> SizingResult:
        """The best design met in at most so many rounds."""
        for number in range(rounds):
            model = self._model(number)
            can_bound = self._is_exact and bool(np.isinf(model.response.trusted).all())
            drafted, model = self._optimise(model, self._cutoff if can_bound else np.inf)
            if drafted.status is Status.CANNOT_BEAT_CUTOFF:
                self._bound = drafted.bound
                return self._without_design(SizingStatus.CANNOT_BEAT_CUTOFF)
            if drafted.draft is None:
                if can_bound:
                    self._bound = drafted.bound
                break
            if self._try(model, drafted.draft, drafted.bound if can_bound else None, number):
                return self._best(SizingStatus.SIZED)
        return self._best(SizingStatus.FIRST_LOOK)

    def _try(self, model: LocalModel, draft: Draft, bound: float | None, number: int) -> bool:
        """Run a draft in the power flow, and make it the next centre. Returns whether the rounds are done."""
        problem = self._problem
        outcome = problem.outcome(draft.design)
        if not outcome.is_solved:
            self._radius = min(self._radius, 1.0) * _SHRINK
            return False
        score = problem.score(outcome)
        is_convex = self._agrees(draft, score) or not (draft.has_chords or _needs_modes(model, draft))
        if bound is not None:
            # Where the model overstates this plan's cost, it may overstate the bound as much.
            overstated = max(draft.cost - score.cost, 0.0) if is_convex and np.isfinite(draft.cost) else 0.0
            self._take_bound(bound - overstated)
        if not is_convex and not self._relaxed:
            if draft.has_chords:
                model, draft = with_tiers(model, draft)
            if _needs_modes(model, draft):
                draft = with_modes(model, draft)
            outcome = problem.outcome(draft.design)
            score = problem.score(outcome)
        self._expected = Score(
            draft.violation, draft.cost if self._is_exact and np.isfinite(draft.cost) else score.cost
        )
        has_stalled = bool(self._met) and self._agrees(draft._replace(cost=self._met[-1].score.cost), score)
        result = replace(problem.as_given(draft.design, score), prices=draft.prices)
        self._rescale_for(draft.design)
        if self._on_the_edge is None and not score.violation and self._is_on_the_edge(outcome):
            self._on_the_edge = result
        else:
            self._met.append(result)
            is_borne_out = self._is_exact and self._agrees(draft, score)
            is_held_back = self._is_held_back(draft.design) or self._may_offer_more(draft)
            if has_stalled or (is_borne_out and not is_held_back):
                return True
        self._move_to(draft, outcome, score, number)
        return False

    def _take_bound(self, bound: float) -> None:
        """A later bound is from a closer model. But only the first round branches on whole units."""
        has_branched = self._has_units and self._bound < np.inf
        self._bound = max(bound, self._bound) if has_branched else bound

    def _best(self, status: SizingStatus) -> SizingResult:
        met = self._met
        if self._on_the_edge and all(result.score.violation for result in met):
            met = [*met, self._on_the_edge]
        if not met:
            return self._without_design(SizingStatus.NO_DESIGN)
        return replace(best_of(*met), status=status, bound=self._bound, expected=self._expected)

    def _without_design(self, status: SizingStatus) -> SizingResult:
        return SizingResult(status=status, design=self._problem.idle(), taps=self._problem.taps, bound=self._bound)

    def _model(self, number: int) -> LocalModel:
        """Around the centre, in the round of this number."""
        if self._is_exact:
            spacing = max(_SPACING * _SHRINK**number, _LEAST_SPACING)
        else:
            spacing = max(_SPACING_IF_INEXACT * _SHRINK**number, _LEAST_SPACING_IF_INEXACT)
        spacing /= max(len(self._assets), 1) ** 0.5
        if self._borne_out is None:
            self._samples = sample(self._problem, self._axes, self._centre, self._outcome, spacing)
            rows = self._row_finder.around(self._samples)
        else:
            self._samples = recentred(self._problem, self._borne_out, self._centre, self._outcome)
            rows = self._row_finder.amended(self._samples)
        if self._call_finders:
            calls = zip(self._call_finders, calls_on(self._problem, self._centre), strict=True)
            rows = Rows.joined([rows, *(finder.on_call(self._samples, call) for finder, call in calls)])
        return LocalModel(
            problem=self._problem,
            batteries=self._assets,
            response=self._samples.within(self._radius * self._axes.reach),
            rows=rows,
            margins=self._margins,
            spacing=spacing,
            peak_prices=self._peak_prices,
        )

    def _optimise(self, model: LocalModel, cutoff: float) -> tuple[Drafted, LocalModel]:
        """With the model that the draft is for. After the first round, whole units are kept if they do."""
        if not self._has_units:
            return optimise(model, cutoff=cutoff), model
        count = len(self._assets)
        nodes = 0
        if not self._relaxed and not self._met:
            nodes = max(int(self._effort.unit_work // work_of(self._problem, self._assets[0], count)), 2 * count)
        return optimise_units(model, cutoff, nodes)

    def _agrees(self, draft: Draft, score: Score) -> bool:
        """Whether the power flow bears a draft out."""
        tolerance = self._settled * self._problem.saving(score) + draft.resolution
        leeway = NEGLIGIBLE / 4 + _SAME_SHORTFALL * draft.violation if draft.violation else 0.0
        return abs(score.cost - draft.cost) <= tolerance and score.violation <= draft.violation + leeway

    def _is_held_back(self, design: Design) -> bool:
        """Whether a design goes as far as the samples are trusted, where some had no solution. It may gain beyond."""
        samples = self._samples
        if samples is None or np.isinf(samples.trusted).all():
            return False
        moved = np.abs(samples.axes.powers(design) - samples.powers)
        return bool((moved >= _AT_THE_EDGE * samples.trusted).any())

    def _may_offer_more(self, draft: Draft) -> bool:
        """Whether a voltage or a current holds its offers back. The row for that may be from far off, and too tight."""
        return bool(self._call_finders and draft.prices and len(draft.prices.gauges))

    def _is_on_the_edge(self, outcome: Outcome) -> bool:
        """Whether a plan keeps a limit only within rounding, on a problem where a second replay would be dear."""
        problem = self._problem
        if not is_dear(problem) or not problem.limits:
            return False
        excess = problem.limits.excess(outcome.flow)
        without_plan = problem.limits.excess(problem.without_batteries.flow)
        was_on_the_edge = (without_plan > 0) & (without_plan <= TOLERANCE)
        return bool(((excess > 0) & ~was_on_the_edge).any())

    def _rescale_for(self, design: Design) -> None:
        largest_kw = design.kw.max(initial=0.0)
        if largest_kw > _FAR_BEYOND * self._axes.reach.max():
            self._axes = Axes(self._problem, self._assets, largest_kw)
            self._row_finder = RowFinder(self._problem, self._axes, thorough=True)
            self._call_finders = self._finders_for_calls()

    def _finders_for_calls(self) -> list[RowFinder]:
        has_calls = self._problem.sells_services and self._assets
        return [RowFinder(self._problem, self._axes, thorough=True) for _ in CALLS] if has_calls else []

    def _move_to(self, draft: Draft, outcome: Outcome, score: Score, number: int) -> None:
        """Prepare the round after that of this number."""
        problem = self._problem
        if outcome.is_solved:
            self._centre = draft.design
            self._outcome = outcome
        error = abs(score.cost - draft.cost) / (problem.saving(score) + draft.resolution)
        may_stand = self._is_exact and is_dear(problem) and self._samples and self._samples.axes is self._axes
        self._borne_out = self._samples if may_stand and error < self._effort.doubt else None
        # With one power to a step, the peak's row fixes it. Several share it by the curvature of their losses.
        if len(self._axes) > 1:
            self._peak_prices = draft.peak_prices
        # A model with kinks, as at the ends of a tap's range, needs a trust region that closes from the start.
        has_kinks = not self._is_exact or problem.case.network.controls.regulators
        if has_kinks or number >= _FREE_ROUNDS:
            self._radius = min(self._radius, 1.0 if self._is_exact else 2.0) * _SHRINK
        if number >= _ROUNDS_BEFORE_MARGINS and not draft.violation and score.violation > TOLERANCE:
            worst = problem.limits.excess(outcome.flow).max(axis=(1, 2))
            self._margins = np.clip(worst, self._margins, NEGLIGIBLE)
