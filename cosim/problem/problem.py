"""What every search works on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.limits.strain import Strain, strain_in
from cosim.assessment.money.charges import BlackBoxCharge
from cosim.assessment.money.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability.reserve import Reserve
from cosim.problem.assets.asset import Asset
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.assets.curtailment import curtailable_groups
from cosim.problem.evaluator import Evaluator, Tally
from cosim.problem.results import SizingResult, SizingStatus
from cosim.problem.score import Evaluated, Score, Taps
from cosim.problem.workers import Kept, Task
from cosim.runs.journal import digest
from cosim.scenario.case import Case
from cosim.scenario.costs.base import Cost
from cosim.scenario.timeline import Period
from cosim.storage.design import Design, SitedBattery
from cosim.storage.offers import CALLS, when_called
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.network import Port
from cosim_adapters.results import Detail

T = TypeVar("T")
_VALUES_PER_CHUNK = 4_000_000
"""Of the results that are held at once, which is 32 MB."""
_GAUGES_PER_SLICE = 1_000_000
"""Likewise for phasors."""
_FIGURES_PER_FLOW = 10
_STEPS_FOR_THREADS = 1000
"""Only on longer runs is the time spent in compiled code, which runs side by side."""
_COST_IF_UNSOLVED = 1e30
_INDEPENDENT_OF_TAPS = ("objective", "_site_of", "installed", "other_assets")


@dataclass(frozen=True)
class Counted(Generic[T]):
    """A task's result, with the work that went into it."""

    result: T
    work: Tally


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A feeder with its limits, its objective and its candidate sites. Its taps move as they really do."""

    case: Case
    limits: Limits
    ports: tuple[Port, ...]
    """The candidate sites. A site is a number among them."""
    evaluator: Evaluator
    curtails: bool = False
    """Whether the curtailment of PV that has a price is open too."""
    sells_services: bool = False
    """Whether the batteries' offers are open too."""
    reserve: Reserve | None = None
    """What the batteries, new and installed, must keep for an outage."""

    def __getstate__(self) -> dict[str, Any]:
        """With the flows without batteries, so that every worker starts from the same ones."""
        return self._fields() | self._known("without_batteries")

    # What follows from the data

    @property
    def steps(self) -> int:
        return len(self.case.timeline)

    @property
    def taps(self) -> Taps:
        return self.evaluator.taps

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.case)

    @cached_property
    def installed(self) -> Design:
        """The batteries that are there in any case."""
        return Design.of(self.evaluator.installed)

    @cached_property
    def other_assets(self) -> tuple[Asset, ...]:
        """What is planned beside the batteries."""
        return curtailable_groups(self.case) if self.curtails else ()

    @property
    def detail(self) -> Detail:
        """What a power flow must compute to be scored."""
        return self.objective.detail | self.limits.detail

    @cached_property
    def without_batteries(self) -> Outcome:
        """The feeder with only its installed batteries. It counts as no work."""
        plans = self.with_installed(self.idle())
        flow = self.evaluator.engine_without_plan().solve(plans.injections, self.detail, self.limits.gauging)
        return Outcome(self.case, plans, flow)

    @cached_property
    def idle_score(self) -> Score:
        """That of building nothing."""
        return self.score(self.without_batteries)

    def saving(self, score: Score) -> float:
        """How far a score's cost is from that of building nothing, which tolerances are shares of."""
        return abs(self.idle_score.cost - score.cost)

    # Other problems on the same feeder

    def smoothed(self) -> "SmoothProblem":
        """The same problem with smooth taps."""
        return self._smooth

    @cached_property
    def _smooth(self) -> "SmoothProblem":
        return self.with_margins(0.0, self.limits)

    def with_margins(self, band_edges: Floats | float, limits: Limits) -> "SmoothProblem":
        """With smooth taps, moved towards the top (1) or bottom (−1) of their bands, and with the limits moved."""
        changes: dict[str, Any] = {"evaluator": self.evaluator.smoothed(band_edges), "limits": limits}
        smooth = SmoothProblem(**self._fields() | changes)
        vars(smooth).update(self._known(*_INDEPENDENT_OF_TAPS))
        is_same_baseline = not self.objective.detail & Detail.TAPS and not np.any(band_edges)
        if is_same_baseline or smooth.evaluator is self.evaluator:
            vars(smooth)["without_batteries"] = self.without_batteries
        return smooth

    def with_costs(self, costs: Mapping[str, Cost]) -> Self:
        """The same feeder and limits, under other cost terms."""
        return replace(self, case=replace(self.case, scenario=self.case.scenario.model_copy(update={"costs": costs})))

    def without_limits(self) -> Self:
        """The same feeder and costs, with nothing to keep and so nothing to curtail."""
        return replace(self, limits=Limits.none(self.case), curtails=False)

    def at(self, steps: Ints, annual_hours: Floats, periods: tuple[Period, ...]) -> Self:
        """Some of the steps, each standing for these hours of a year, in these stretches."""
        case = self.case.at(steps, {name: values[steps] for name, values in self.case.series.items()})
        return replace(
            self,
            case=replace(case, timeline=replace(case.timeline, annual_hours=annual_hours, periods=periods)),
            limits=self.limits.at(steps),
            evaluator=self.evaluator.at(steps),
            reserve=self.reserve.at(steps) if self.reserve else None,
        )

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _known(self, *cached: str) -> dict[str, Any]:
        """Those of the cached properties that have been worked out."""
        return {name: vars(self)[name] for name in cached if name in vars(self)}

    # Designs at its sites

    @cached_property
    def _site_of(self) -> dict[Port, int]:
        return {port: site for site, port in enumerate(self.ports)}

    def sites_of(self, design: Design) -> list[int]:
        """By battery."""
        return [self._site_of[port] for port in design.ports]

    def idle(self, assets: Sequence[BatteryAsset] = (), sites: Sequence[int] = ()) -> Design:
        """A battery without size for each asset, at these sites. By default there is none."""
        pairs = zip(assets, sites, strict=True)
        batteries = (SitedBattery.idle(self.ports[site], asset.cells, self.steps) for asset, site in pairs)
        return Design(self.steps, tuple(batteries))

    def moved(self, design: Design, sites: Sequence[int]) -> Design:
        """The same sizes and schedules, at other sites."""
        pairs = zip(design.batteries, sites, strict=True)
        return design.with_batteries(replace(battery, port=self.ports[site]) for battery, site in pairs)

    def batch(self, design: Design, copies: int = 1) -> Plans:
        """So many candidates like a design, which may be written to."""
        return design.batch(self.ports, self.sites_of(design), copies)

    def with_installed(self, design: Design) -> Plans:
        """One candidate with all that feeds in: a design's batteries, and then the installed ones."""
        return self.batch(design).beside(self.evaluator.installed)

    # Power flows and scores

    def outcome(self, design: Design, more: Detail = Detail.NONE, gauged: bool = True) -> Outcome:
        """Solve a design's power flows, with `more` detail than a score needs. Limits need them to be `gauged`."""
        return self._solve(self.batch(design), more, gauged)

    def outcomes(self, plans: Plans, more: Detail = Detail.NONE, gauged: bool = True) -> Iterator[Outcome]:
        """Like `outcome`, for a few candidates at a time, so that per-bus results are never held for all at once."""
        network = self.case.network
        width = len(network.bus_phases) if Detail.BUSES in self.detail | more else _FIGURES_PER_FLOW
        width += len(network.inverters) + len(network.controls.initial)
        if gauged:
            width += 2 * len(self.limits)
        chunk = max(_VALUES_PER_CHUNK // (self.steps * width), 1)
        for first in range(0, len(plans), chunk):
            yield self._solve(plans if chunk >= len(plans) else plans.take(slice(first, first + chunk)), more, gauged)

    def _solve(self, plans: Plans, more: Detail, gauged: bool) -> Outcome:
        together = plans.beside(self.evaluator.installed)
        flow = self.evaluator.solve(together, self.detail | more, self.limits.gauging if gauged else None)
        return Outcome(self.case, together, flow)

    def gauges(self, plans: Plans, steps: Ints) -> Iterator[tuple[Ints, Complexes]]:
        """Some of the `steps` at a time, with the phasors [candidate, step, gauge] at them.

        The plans must include the installed batteries.
        """
        network = self.case.network
        width = len(plans) * (len(network.phase_nodes) + len(network.grid.ammeters))
        size = max(_GAUGES_PER_SLICE // width, 1)
        for first in range(0, len(steps), size):
            some = steps[first : first + size]
            flow = self.evaluator.solve_at(some, plans.at(some), Detail.GAUGES)
            yield some, np.asarray(flow.get("gauges"), np.complex128)

    def strain_without_batteries(self) -> Strain:
        """What the feeder does to each element with only its installed batteries."""
        return strain_in(self.evaluator.engine_without_plan(), self.case, self.with_installed(self.idle()).injections)

    def assess(self, outcome: Outcome) -> Evaluated:
        """The scores of an outcome's candidates."""
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            cost = np.where(outcome.flow.converged.all(axis=1), self.objective.value(outcome), _COST_IF_UNSOLVED)
            violation, constraints = self.limits.judge(outcome.flow)
            # With controls, each candidate has taps of its own, and `calls.carried` sees to its offers.
            has_calls = outcome.plans.offers_kw is not None and len(self.limits) and not self.case.network.controls
            for direction in CALLS if has_calls else ():
                called = when_called(outcome.plans, self.case.scenario.service, direction)
                flow = self.evaluator.solve(called, self.limits.detail, self.limits.gauging)
                violation = np.maximum(violation, self.limits.judge(flow)[0])
        if self.reserve is None:
            return Evaluated(violation, cost, constraints)
        lacking = self.reserve.shortfall(outcome.plans).max(axis=1)
        return Evaluated(violation + lacking, cost, np.column_stack([constraints, lacking]))

    def score(self, outcome: Outcome) -> Score:
        """The score of an outcome with one candidate."""
        return self.assess(outcome).score(0)

    def score_run(self, outcome: Outcome, violation: float) -> Score:
        """The score of a replay, from its `violation` of the feeder's limits."""
        if self.reserve:
            violation += float(self.reserve.shortfall(outcome.plans).max())
        return Score(violation, self.objective.value(outcome).item())

    def evaluate(self, plans: Plans) -> Evaluated:
        """The scores of a batch. They are kept in the checkpoint."""
        counted = self.evaluator.workers.remember(
            Counted[Evaluated], lambda: (self._key, plans.arrays()), partial(_counted, _evaluate, self, plans)
        )
        self.evaluator.tally.add(counted.work)
        return counted.result

    def judge(self, design: Design) -> SizingResult:
        """A design as it is, with its score."""
        return self.as_given(design, self.evaluate(self.batch(design)).score(0))

    def as_given(self, design: Design, score: Score) -> SizingResult:
        """A design with a score that was taken under this problem's taps."""
        return SizingResult(status=SizingStatus.GIVEN, design=design, score=score, taps=self.taps)

    @property
    def nothing_built(self) -> SizingResult:
        return self.as_given(self.idle(), self.idle_score)

    # Work for the workers

    def each(self, task: Task[T], items: Sequence[Any], record_type: type[T]) -> Iterator[T]:
        """`task(self, item)` for each item: from the checkpoint, on a worker or here. The work counts as this one's."""
        has_users_code = any(self.objective.of_form(BlackBoxCharge))  # which may not be safe in threads
        threads = 1 if has_users_code or self.steps < _STEPS_FOR_THREADS else self.evaluator.threads
        kept = Kept((self._key, task.__name__), Counted[record_type])  # type: ignore[valid-type]
        for counted in self.evaluator.workers.map(partial(_counted, task), self, items, kept, threads):
            self.evaluator.tally.add(counted.work)
            yield counted.result

    @cached_property
    def _key(self) -> str:
        """What can differ between the problems of one run."""
        case = self.case
        return digest(case.scenario.costs, case.timeline.periods, case.upgrade_year, self.limits.bounds, self.taps)

    def counted_apart(self) -> Self:
        """A twin with a tally of its own."""
        twin = replace(self, evaluator=self.evaluator.counted_apart())
        vars(twin).update(objective=self.objective, without_batteries=self.without_batteries, _site_of=self._site_of)
        vars(twin).update(self._known(*_INDEPENDENT_OF_TAPS, "idle_score", "_key"))
        return twin


class SmoothProblem(Problem):
    """A problem whose taps move without steps, as the planner's convex model needs. `Problem.smoothed` makes it.

    OpenDSS cannot move them so. Where that is the search's engine, they stay live, and `taps` says so.
    """

    def smoothed(self) -> "SmoothProblem":
        return self


def _evaluate(problem: Problem, plans: Plans) -> Evaluated:
    parts = [problem.assess(outcome) for outcome in problem.outcomes(plans)]
    return Evaluated._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _counted(task: Task[T], problem: Problem, item: Any) -> Counted[T]:
    twin = problem.counted_apart()
    return Counted(task(twin, item), twin.evaluator.tally)
