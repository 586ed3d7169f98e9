"""What every search works on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.limits.rules import Limits
from cosim.assessment.limits.strain import Strain, strain_in
from cosim.assessment.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.assessment.reserve import Reserve
from cosim.assessment.terms import BlackBoxTerm
from cosim.flow.batch import BatchEngine, ControlMode, Reference
from cosim.runs.journal import digest
from cosim.scenario.case import Case
from cosim.search.shadow_prices import ShadowPrices
from cosim.search.spec import BatterySpec
from cosim.search.workers import Task, Workers
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.network import Port
from cosim_adapters.results import Detail, Engine

Progress = Callable[[str, float], None]
"""Told the stage, and the share of it that is done."""

_VALUES_PER_CHUNK = 4_000_000
_STEPS_FOR_THREADS = 1000
_SAME_VIOLATION = 0.002
"""Two summed excesses within this share of each other are as good as equal."""


def silent(stage: str, done: float) -> None:
    """A `Progress` that shows nothing."""


class Score(NamedTuple):
    """How far a plan breaks the limits, and what it costs."""

    violation: float
    cost: float

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible first; among plans that break the limits about equally, the cheapest.

        Small violations go in steps of twice `NEGLIGIBLE`, and large ones in steps of a fixed share.
        """
        level = np.log1p(_SAME_VIOLATION * self.violation / (2 * NEGLIGIBLE)) / _SAME_VIOLATION
        return float(np.ceil(level)), self.cost

    def beats(self, other: "Score") -> bool:
        """By more than the power flow's rounding."""
        return self.rank < Score(other.violation, other.cost - 1e-7 * abs(other.cost)).rank


class Evaluated(NamedTuple):
    """Many candidates' scores."""

    violation: Floats
    cost: Floats
    constraints: Floats
    """[candidate, constraint], each 0 where it holds."""

    def score(self, candidate: int) -> Score:
        return Score(float(self.violation[candidate]), float(self.cost[candidate]))


class Finalist(NamedTuple):
    """A plan with its score."""

    score: Score
    plan: Plans

    def data(self) -> list[Any]:
        return [list(self.score), self.plan.arrays()]


def sites_of(plan: Plans) -> tuple[int, ...]:
    return tuple(sorted(plan.sites[0].tolist()))


class _Scored(Protocol):
    @property
    def score(self) -> Score: ...

    @property
    def plan(self) -> Plans: ...


Scored = TypeVar("Scored", bound=_Scored)


def ranked(finalists: Sequence[Scored], distinct: bool = False) -> list[Scored]:
    """Best first. With `distinct`, only the best at each set of sites."""
    best: dict[object, Scored] = {}
    for index, finalist in enumerate(sorted(finalists, key=lambda finalist: finalist.score.rank)):
        best.setdefault(sites_of(finalist.plan) if distinct else index, finalist)
    return list(best.values())


@dataclass(eq=False)
class Problem:
    """A feeder with its limits, its objective and its candidate sites, and the engine that evaluates plans on it."""

    case: Case
    engine: Engine
    limits: Limits
    ports: tuple[Port, ...]
    """The candidate sites."""
    installed: Plans
    """Batteries that are there in any case, with their dispatch held."""
    workers: Workers = field(default_factory=Workers)
    threads: int = 1
    """That may share the engine's windows."""
    curtails: bool = False
    """Whether the curtailment of PV that has a price is open too."""
    reference: Reference | None = None
    """What live controls do without new batteries, once that has been needed."""
    reserve: Reserve | None = None
    """What the batteries, new and installed, must keep for an outage."""
    evaluations: int = 0
    objective: Objective = field(init=False)

    def __post_init__(self) -> None:
        self.objective = Objective(self.case)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, tuple(getattr(self, attribute.name) for attribute in fields(self) if attribute.init)

    @cached_property
    def _key(self) -> str:
        """What can differ between the problems of one run."""
        bounds = self.limits.bounds
        return digest(self.case.scenario.costs, self.case.timeline.years, bounds, self.live_engine is None)

    @property
    def live_engine(self) -> BatchEngine | None:
        live = isinstance(self.engine, BatchEngine) and self.engine.mode is ControlMode.LIVE
        return self.engine if live else None  # type: ignore[return-value]

    def _reference(self, engine: BatchEngine) -> Reference:
        if self.reference is None:
            self.reference = engine.reference(self.idle().beside(self.installed).injections)
        return self.reference

    @contextmanager
    def smoothed(self, band_edges: Floats | float = 0.0, **changes: Any) -> Iterator["Problem"]:
        """The problem with smooth taps and these `changes`, whose work counts as this one's.

        See `BatchEngine.smooth` for `band_edges`. With no live controls and no changes, it is this problem itself.
        """
        if (live := self.live_engine) is None and not changes:
            yield self
            return
        engine = live.smooth(self._reference(live), band_edges) if live else self.engine.window(np.arange(self.steps))
        smooth = replace(self, engine=engine, evaluations=0, **changes)
        if not self.objective.detail & Detail.TAPS and not np.any(band_edges):
            smooth.without_batteries = self.without_batteries
        yield smooth
        self.count(None, smooth.evaluations, engine.power_flows)

    def each(self, task: Task, items: Sequence[Any]) -> Iterator[Any]:
        """Run a task on many items. `task(self, item)` for each item: from the journal, on a worker or here.

        The work counts as this problem's.
        """
        # Only on long runs is the time spent in compiled code, which runs side by side. A user's own code may not.
        threads = (
            self.threads if self.steps >= _STEPS_FOR_THREADS and not any(self.objective.of_form(BlackBoxTerm)) else 1
        )
        run = partial(_counted_apart if threads > 1 else _counted, task)
        for counted in self.workers.map(run, self, items, (self._key, task.__name__), threads):
            yield self.count(*counted)

    def count(self, result: Any, evaluations: int, power_flows: int) -> Any:
        """Count work that was done elsewhere as this problem's, and pass its result on."""
        self.evaluations += evaluations
        self.engine.power_flows += power_flows
        return result

    def with_costs(self, costs: Mapping[str, Any]) -> "Problem":
        """The same feeder and limits, under other cost terms."""
        return replace(self, case=replace(self.case, scenario=self.case.scenario.model_copy(update={"costs": costs})))

    def at(self, steps: Ints, annual_hours: Floats, periods: tuple[slice, ...]) -> "Problem":
        """Some of the steps, each standing for these hours of a year, in these stretches."""
        case = self.case.at(steps, {name: values[steps] for name, values in self.case.series.items()})
        case = replace(case, timeline=replace(case.timeline, annual_hours=annual_hours, periods=periods))
        limits = self.limits.at(steps)
        engine, installed, reserve = self.engine.window(steps), self.installed.at(steps), self.reserve
        return Problem(
            case, engine, limits, self.ports, installed, curtails=self.curtails, reserve=reserve and reserve.at(steps)
        )

    def plan_of(self, spec: BatterySpec, data: Mapping[str, Any]) -> Plans:
        return Plans(self.ports, (spec.cells,) * data["sites"].shape[1], **data)

    def finalist_of(self, spec: BatterySpec, data: Any) -> Finalist:
        return Finalist(Score(*data[0]), self.plan_of(spec, data[1]))

    @property
    def steps(self) -> int:
        return len(self.case.timeline)

    @property
    def detail(self) -> Detail:
        return self.objective.detail | self.limits.detail

    def idle(self, specs: Sequence[BatterySpec] = (), sites: Sequence[int] = ()) -> Plans:
        return Plans.idle(self.ports, [spec.cells for spec in specs], sites, self.steps)

    def outcome(self, plans: Plans, more: Detail = Detail.NONE, gauged: bool = True) -> Outcome:
        """Solve the power flows of some plans, beside the installed batteries. Limits need them to be `gauged`."""
        together = plans.beside(self.installed)
        self.evaluations += len(plans)
        gauging = self.limits.gauging if gauged else None
        return Outcome(self.case, together, self.engine.solve(together.injections, self.detail | more, gauging))

    def outcomes(self, plans: Plans, more: Detail = Detail.NONE, gauged: bool = True) -> Iterator[Outcome]:
        """A few candidates at a time, so that per-bus results are never held for all at once."""
        network = self.case.network
        width = len(network.bus_phases) if Detail.BUSES in self.detail | more else 10
        width += 2 * len(self.limits) * gauged + len(network.inverters) + len(network.controls.initial)
        chunk = max(_VALUES_PER_CHUNK // (self.steps * width), 1)
        for first in range(0, len(plans), chunk):
            yield self.outcome(plans if chunk >= len(plans) else plans.take(slice(first, first + chunk)), more, gauged)

    def gauges(self, plans: Plans, steps: Ints) -> Complexes:
        """[candidate, step, gauge] at some steps, of plans that include the installed batteries."""
        engine = self.engine.window(steps)
        phasors = engine.solve(plans.at(steps).injections, Detail.GAUGES).get("gauges")
        self.engine.power_flows += engine.power_flows
        return np.asarray(phasors, np.complex128)

    def evaluate(self, plans: Plans) -> Evaluated:
        """Each candidate's violation and cost, and its constraints for a metaheuristic."""
        compute = partial(_counted, Problem._evaluate, self, plans)
        return Evaluated(*self.count(*self.workers.remember(lambda: (self._key, plans.arrays()), compute)))

    def _evaluate(self, plans: Plans) -> list[Floats]:
        return [np.concatenate(parts) for parts in zip(*map(self.assess, self.outcomes(plans)), strict=True)]

    def assess(self, outcome: Outcome) -> Evaluated:
        """The scores of an outcome's candidates."""
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            cost = np.where(outcome.flow.converged.all(axis=1), self.objective.value(outcome), 1e30)
            violation, constraints = self.limits.judge(outcome.flow)
        if self.reserve:
            lacking = self.reserve.shortfall(outcome.plans).max(axis=1)
            violation, constraints = violation + lacking, np.column_stack([constraints, lacking])
        return Evaluated(violation, cost, constraints)

    def score(self, outcome: Outcome) -> Score:
        """The score of an outcome's first candidate."""
        return self.assess(outcome).score(0)

    def score_run(self, outcome: Outcome, violation: float) -> Score:
        """The score of a replay, from its `violation` of the feeder's limits."""
        if self.reserve:
            violation += float(self.reserve.shortfall(outcome.plans).max())
        return Score(violation, float(self.objective.value(outcome)[0]))

    def judge(self, plan: Plans) -> Finalist:
        return Finalist(self.evaluate(plan).score(0), plan)

    def strain(self, plan: Plans) -> Strain:
        """What one plan does to each element."""
        injections, live = plan.beside(self.installed).injections, self.live_engine
        if live is None:
            return strain_in(self.engine, self.case, injections)
        reference = live.reference(injections) if plan.cells or plan.curtailed_kw is not None else self._reference(live)
        return strain_in(live.held_at(reference), self.case, injections)

    @cached_property
    def idle_score(self) -> Score:
        return self.score(self.without_batteries)

    @cached_property
    def without_batteries(self) -> Outcome:
        """The feeder with only its installed batteries. It counts as no work, since each worker finds it anew."""
        plans, live = self.idle().beside(self.installed), self.live_engine
        engine = live.held_at(self._reference(live)) if live else self.engine.window(np.arange(self.steps))
        return Outcome(self.case, plans, engine.solve(plans.injections, self.detail, self.limits.gauging))


def _counted(task: Task, problem: Problem, item: Any) -> list[Any]:
    evaluations, power_flows = problem.evaluations, problem.engine.power_flows
    counted = [task(problem, item), problem.evaluations - evaluations, problem.engine.power_flows - power_flows]
    problem.evaluations, problem.engine.power_flows = evaluations, power_flows
    return counted


def _counted_apart(task: Task, problem: Problem, item: Any) -> list[Any]:
    """Run a task on a twin of the problem, so that no two threads share a counter."""
    twin = object.__new__(Problem)  # copy() would go through __reduce__, and build the objective anew
    vars(twin).update(vars(problem), without_batteries=problem.without_batteries)
    twin.engine = problem.engine.window(np.arange(problem.steps))
    return _counted(task, twin, item)


@dataclass(frozen=True)
class Found:
    """A search's answer."""

    finalists: list[Finalist]
    """Best first."""
    sites_tried: int
    history: list[tuple[int, Score]] = field(default_factory=list)
    """After each generation, the evaluations so far and the best score."""
    lower_bound: float | None = None
    """No plan that keeps the limits costs less, under the sampled model. It is infinite if none keeps them."""
    site_sets_tried: int | None = None
    """For which the default planner optimised sizes and schedules."""
    no_bound_reason: str | None = None
    method: tuple[str, ...] = ()
    """Where the problem's size changed the method."""
    warnings: tuple[str, ...] = ()
    priced_plan: Plans | None = None
    """The default planner's best plan with smooth taps, if it has batteries."""
    prices: ShadowPrices | None = None
    """At that plan."""

    def data(self) -> list[Any]:
        """As plain data for the journal. `of` reads it back."""
        history = np.array([(count, *score) for count, score in self.history], dtype=float)
        return [
            [finalist.data() for finalist in self.finalists],
            self.sites_tried,
            history,
            self.lower_bound,
            self.site_sets_tried,
        ]

    @classmethod
    def of(cls, problem: Problem, spec: BatterySpec, data: Any) -> "Found":
        history = [(int(count), Score(*score)) for count, *score in data[2].tolist()]
        return cls([problem.finalist_of(spec, finalist) for finalist in data[0]], data[1], history, *data[3:])

    @classmethod
    def joined(cls, parts: Sequence["Found"]) -> "Found":
        """As if one search had done them one after another."""
        history: list[tuple[int, Score]] = []
        for part in parts:
            done, best = history[-1] if history else (0, Score(np.inf, np.inf))
            history += [(done + count, min(best, score, key=lambda s: s.rank)) for count, score in part.history]
        finalists = ranked([finalist for part in parts for finalist in part.finalists], distinct=True)
        return cls(finalists, sum(part.sites_tried for part in parts), history)
