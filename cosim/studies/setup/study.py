"""A planning problem with its baseline, and the replay of a design on it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.reach import curtailable
from cosim.assessment.limits.rules import Limits
from cosim.assessment.reliability.model import reliability_of
from cosim.assessment.reliability.reserve import Reserve
from cosim.flow.batch import default_workers
from cosim.problem.calls import carried
from cosim.problem.evaluator import Evaluator
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress, silent
from cosim.problem.score import Score
from cosim.problem.screening import screening_engine
from cosim.problem.shared_opendss import SharedOpenDSS
from cosim.problem.workers import Workers
from cosim.scenario.case import Case
from cosim.scenario.resolve.sites import candidate_ports
from cosim.scenario.schema.batteries import Battery, Plan, Technology
from cosim.scenario.schema.controllers import AnyController, Schedule
from cosim.scenario.schema.services import GridService
from cosim.scenario.typical_days import cluster_days
from cosim.storage.design import Design, SitedBattery
from cosim.studies.replay import replay
from cosim.studies.setup.baseline import Baseline
from cosim.studies.setup.open_settings import battery_to_plan, means_of, strained_elements, with_size_bounds
from cosim.studies.setup.size_limits import within_reach
from cosim_adapters.arrays import Bools
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Port
from cosim_adapters.opendss.engine import OpenDSSEngine


class Study:
    """What a search needs, and what its answer is set against."""

    def __init__(
        self,
        case: Case,
        workers: int | None,
        progress: Progress,
        pool: Workers | None = None,
        *,
        many_plans: bool = False,
        overlap: bool = False,
        ports: tuple[Port, ...] = (),
    ) -> None:
        """Run the baseline, settle what `[plan]` leaves open, and pick the engine.

        Args:
            case: The scenario's run.
            workers: Threads for the power flow.
            progress: Told of each stage.
            pool: The processes and the checkpoint for the search.
            many_plans: Whether the search is any but the default planner's. It screens a long run on typical days.
            overlap: Whether a long baseline may run beside the search. The study must then be closed.
            ports: In place of the candidate sites.
        """
        if many_plans and case.scenario.service:
            raise InputError(f"{case.label}: only the default planner weighs [[service]]. Use plan, or leave it out.")
        case = within_reach(_for_planning(case), many_plans)
        self._progress = progress
        self.workers = workers
        typical = case.scenario.typical_days
        self.clustering = cluster_days(case, typical) if typical else None
        searched = self.clustering.case if self.clustering else case
        # These may refuse the scenario, and should before any long run.
        candidate_ports(case)
        reliability_of(searched)

        self._baseline = baseline = Baseline(searched, workers, progress, pool if overlap else None)
        self.warnings = baseline.warnings
        ports = ports or candidate_ports(case, strained_elements(baseline.case, baseline.strain))
        self.whole = with_size_bounds(case, ports, peak_kw=float(np.abs(baseline.flow.import_kw).max()))
        """The scenario's run."""
        settings = self.whole.scenario.plan
        scenario = baseline.case.scenario.model_copy(update={"plan": settings})
        self.case = replace(baseline.case, scenario=scenario, notes=self.whole.notes)
        """What the search sees: the typical days, if the scenario has them."""
        self.asset = battery_to_plan(self.case)
        self.means = [means_of(self.asset, settings, ports), *curtailable(self.case)]
        self.problem = Problem(
            case=self.case,
            limits=Limits.for_plan(self.case, baseline.strain, baseline.flow, self.means),
            ports=ports,
            evaluator=_evaluator(baseline, workers, pool or Workers()),
            curtails=settings.dispatch != "lp" or settings.algorithm == "lp",
            sells_services=bool(case.scenario.service),
            reserve=Reserve.of(self.case),
        )

    @property
    def settings(self) -> Plan:
        return self.case.scenario.plan

    @property
    def baseline(self) -> Recording:
        """The run in OpenDSS without new batteries."""
        return self._baseline.recording()

    @property
    def limits(self) -> Limits:
        return self.problem.limits

    def set_aside(self, checks: Bools) -> None:
        """From now on, only hold these violations no worse."""
        if self.limits.set_aside is not None:
            checks = checks | self.limits.set_aside
        limits = Limits.setting_aside(self.case, self._baseline.strain, self._baseline.flow, checks)
        self.problem = replace(self.problem, limits=limits)

    def close(self) -> None:
        """End a baseline that is still running."""
        self._baseline.close()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_progress": silent, "workers": 1}

    def over_every_step(self, baseline: Recording) -> Problem:
        """The problem on the whole run, whose `baseline` is given. Without typical days, that is its own."""
        if not self.clustering:
            return self.problem
        case = replace(baseline.case, scenario=self.whole.scenario)
        engine, _ = screening_engine(case, baseline.history, self.workers)
        return Problem(
            case=case,
            limits=Limits.for_plan(case, baseline.judged.strain, baseline.outcome.flow, self.means),
            ports=self.problem.ports,
            evaluator=Evaluator(engine, baseline.outcome.plans),
            curtails=True,
            reserve=Reserve.of(case),
        )

    def score(self, recording: Recording) -> Score:
        """Score a replay, against the limits that the plan must keep."""
        return score_against(self.problem, recording, self.baseline)

    def planned_in(self, recording: Recording) -> Design:
        """A replay's new batteries, as they ran."""
        design = recording.outcome.design
        return design.with_batteries(design.batteries[len(self.case.scenario.battery) :])

    def at_its_sites(self, planned: Design) -> Design:
        """A replay's batteries, each at the candidate site that has its nodes."""
        port_of = {port.pairs: port for port in self.problem.ports}
        return planned.with_batteries(replace(each, port=port_of[each.port.pairs]) for each in planned.batteries)

    def replay(
        self, design: Design, stage: str, chain: list[AnyController] | None = None, progress: Progress | None = None
    ) -> Recording:
        """Co-simulate a design beside the installed batteries.

        Args:
            design: Its batteries are named in the order of their sites.
            stage: For the progress.
            chain: Controllers that run each new battery, in place of its schedule.
            progress: In place of the study's.
        """
        design = carried(self.problem, design)
        installed = [self._held(number, battery) for number, battery in enumerate(self.case.scenario.battery)]
        batteries = self.beside(installed, design, chain)
        case = self.case if design.curtailed_kw is None else self.case.with_curtailment(design.curtailed_kw)
        return replay(case.with_batteries(batteries), stage, progress or self._progress, gauging=self.limits.gauging)

    def beside(
        self, installed: list[Battery], design: Design, chain: list[AnyController] | None = None
    ) -> list[Battery]:
        """The `installed` batteries, and then a design's as a scenario would have them. See `replay`."""
        batteries = list(installed)
        taken = {battery.name for battery in batteries}
        names = (name for number in count(1) if (name := f"b{number}") not in taken)
        for number in np.argsort(self.problem.sites_of(design), kind="stable"):
            batteries.append(self._as_installed(design.batteries[number], next(names), chain))
        return batteries

    def _as_installed(self, battery: SitedBattery, name: str, chain: list[AnyController] | None) -> Battery:
        technology = self.settings.model_dump(include=set(Technology.model_fields) - {"soc_initial", "phases"})
        cells = battery.cells
        schedule = Schedule(p_kw=battery.p_kw.tolist(), q_kvar=battery.q_kvar.tolist() if self.asset.reactive else None)
        schedule = with_offers(schedule, battery, self.case.scenario.service)
        return Battery(
            **technology,
            name=name,
            bus=battery.port.bus,
            phases=self._phases(battery.port),
            kw=float(battery.kw),
            kwh=float(battery.kwh),
            kva=float(battery.kva) if self.asset.kva else None,
            soc_initial=float(np.clip(battery.start_kwh[0] / battery.kwh, cells.soc_min, cells.soc_max)),
            controller=chain or [schedule],
        )

    def _phases(self, port: Port) -> list[int] | None:
        if not self.settings.single_phase:
            return self.settings.phases
        numbers = (int(self.case.network.grid.node_number[node]) for node in port.pairs[0] if node != GROUND)
        return [number for number in numbers if number <= 3]

    def _held(self, number: int, battery: Battery) -> Battery:
        """An installed battery's optimiser knows nothing of the new ones, so its baseline schedule stands."""
        if battery.controller[0].kind != "optimal":
            return battery
        return on_schedule(battery, self.baseline.outcome.design.batteries[number])


def with_offers(schedule: Schedule, like: SitedBattery, services: Sequence[GridService]) -> Schedule:
    """A schedule with the offers of a battery, if that has any."""
    if like.offers_kw is None or like.cycled_kw is None or not services:
        return schedule
    offers_kw = dict(zip((service.name for service in services), like.offers_kw.tolist(), strict=True))
    return schedule.model_copy(update={"offers_kw": offers_kw, "cycled_kw": like.cycled_kw.tolist()})


def on_schedule(battery: Battery, like: SitedBattery, services: Sequence[GridService] = ()) -> Battery:
    """A scenario's battery, following the powers of another."""
    schedule = Schedule(p_kw=like.p_kw.tolist(), q_kvar=like.q_kvar.tolist())
    return battery.model_copy(update={"controller": [with_offers(schedule, like, services)]})


def score_against(problem: Problem, recording: Recording, baseline: Recording, upgrade_limit: bool = True) -> Score:
    """Score a replay against the problem's goals, and against what each element had in OpenDSS's own `baseline`.

    Without the `upgrade_limit`, a run that only makes the upgrade due breaks nothing.
    """
    after = recording.judged
    before = baseline.judged
    limits = Limits.setting_aside(problem.case, before.strain, before.flow, problem.limits.set_aside)
    if not upgrade_limit:
        limits = limits.without_upgrade()
    new_trips = len(after.trips.keys() - before.trips.keys())
    return problem.score_run(recording.outcome, limits.violation_of_run(after.strain, after.flow, new_trips))


def _for_planning(case: Case) -> Case:
    """The case without what is only for `simulate`."""
    if case.scenario.fleet:
        raise InputError(f"{case.label}: [fleet] is for simulate. Plan without it, and then simulate the plan.")
    if not case.scenario.outage:
        return case
    note = "A plan leaves out [[outage]] events, which are for simulate. To plan for outages, use [reliability]."
    return replace(case.without_outages(), notes=(*case.notes, note))


def _evaluator(baseline: Baseline, workers: int | None, pool: Workers) -> Evaluator:
    engine = baseline.engine
    threads = workers or default_workers()
    if isinstance(engine, OpenDSSEngine):
        threads = 1
        if pool.parallel:
            engine = SharedOpenDSS(engine, pool)
    return Evaluator(engine, baseline.plans, workers=pool, threads=threads, known_reference=baseline.reference)
