"""Set a planning problem up: run the baseline, settle what `[plan]` leaves open, and pick the engine."""

from dataclasses import replace
from math import ceil, floor, inf, isqrt, log10

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import LOADING
from cosim.assessment.limits.reach import Means, curtailable
from cosim.assessment.limits.rules import Limits
from cosim.assessment.limits.strain import Strain
from cosim.assessment.reliability import reliability_of
from cosim.assessment.reserve import Reserve
from cosim.flow.batch import default_workers
from cosim.planning.effort import MOST_WORK
from cosim.scenario.batteries import Battery, Plan, Technology
from cosim.scenario.case import Case
from cosim.scenario.controllers import AnyController, Schedule
from cosim.scenario.schema import TypicalDays
from cosim.scenario.sites import candidate_ports, describe_sites, site_settings
from cosim.scenario.typical_days import cluster_days
from cosim.scenario.years import Project
from cosim.search.problem import Problem, Progress, Score, silent
from cosim.search.spec import BatterySpec, Cap
from cosim.search.workers import SharedOpenDSS, Workers
from cosim.storage.battery import Cells
from cosim.storage.plans import Plans
from cosim.studies.baseline import Baseline
from cosim.studies.replay import replay
from cosim_adapters.arrays import Bools
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Port
from cosim_adapters.opendss.engine import OpenDSSEngine

MAX_PLANNED_STEPS = 400_000
MAX_SCREENED_STEPS = 3000
"""For a search that evaluates thousands of plans."""
MAX_POPULATION_VALUES = 20_000_000
_CELLS_PER_KVA = 1e-5


class Study:
    """A planning problem with its baseline.

    `case` is what the search sees: the typical days, if the scenario has them. `whole` is the scenario's run.

    A search of `many_plans`, which is any but the default planner's, screens a long run on typical days. With
    `overlap`, a long baseline may run beside the search, and the study must be closed.
    """

    def __init__(
        self,
        case: Case,
        workers: int | None,
        progress: Progress,
        pool: Workers | None = None,
        many_plans: bool = False,
        overlap: bool = False,
    ) -> None:
        if case.scenario.fleet:
            raise InputError(f"{case.label}: [fleet] is for simulate. Plan without it, and then simulate the plan.")
        if case.scenario.outage:
            note = (
                "A plan leaves out [[outage]] events, which are for simulate. To plan for outages, use [reliability]."
            )
            case = replace(case.without_outages(), notes=(*case.notes, note))
        case = _within_reach(case, many_plans)
        candidate_ports(case)  # it may refuse the scenario, and should before any long run
        self._progress, self.workers = progress, workers
        typical = case.scenario.typical_days
        self.clustering = cluster_days(case, typical) if typical else None
        searched = self.clustering.case if self.clustering else case
        reliability_of(searched)  # it may refuse the feeder, and should before any long run
        self._baseline = baseline = Baseline(searched, workers, progress, pool if overlap else None)
        searched, flow, engine, self.warnings = baseline.case, baseline.flow, baseline.engine, baseline.warnings
        ports = candidate_ports(case, _strained(searched, baseline.strain))
        self.whole = _complete(case, ports, float(np.abs(flow.import_kw).max()))
        settings = self.whole.scenario.plan
        self.case = replace(
            searched, scenario=searched.scenario.model_copy(update={"plan": settings}), notes=self.whole.notes
        )
        self.spec = _spec(self.case)
        curtails = settings.dispatch != "lp" or settings.algorithm == "lp"
        self.means = [_means(self.spec, settings, ports), *curtailable(self.case)]
        limits = Limits.for_plan(self.case, baseline.strain, flow, self.means)
        pool = pool or Workers()
        if isinstance(engine, OpenDSSEngine) and pool.parallel:
            engine = SharedOpenDSS(engine, pool)
        threads = 1 if engine.name == OpenDSSEngine.name else workers or default_workers()
        self.problem = Problem(self.case, engine, limits, ports, baseline.plans, workers=pool, threads=threads)
        self.problem.curtails = curtails
        self.problem.reference, self.problem.reserve = baseline.reference, Reserve.of(self.case)

    @property
    def baseline(self) -> Recording:
        return self._baseline.recording()

    @property
    def limits(self) -> Limits:
        return self.problem.limits

    def set_aside(self, checks: Bools) -> None:
        """From now on, only hold these violations no worse."""
        earlier = self.limits.set_aside
        strain, flow = self._baseline.strain, self._baseline.flow
        limits = Limits.setting_aside(self.case, strain, flow, checks if earlier is None else checks | earlier)
        self.problem = replace(self.problem, limits=limits)

    def close(self) -> None:
        self._baseline.close()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_progress": silent, "workers": 1}

    def score(self, recording: Recording) -> Score:
        """Score a replay, against the limits that the plan must keep."""
        return score_against(self.problem, recording, self.baseline)

    def replay(
        self, plan: Plans, stage: str, chain: list[AnyController] | None = None, progress: Progress | None = None
    ) -> Recording:
        """The plan's batteries on their schedules, or under `chain`, beside the installed ones."""
        batteries = [self._held(k, battery) for k, battery in enumerate(self.case.scenario.battery)]
        technology = self.case.scenario.plan.model_dump(
            include=set(Technology.model_fields) - {"soc_initial", "phases"}
        )
        names = (f"b{n}" for n in range(1, 1000) if f"b{n}" not in [battery.name for battery in batteries])
        for k in np.argsort(plan.sites[0], kind="stable"):
            kwh, cells = float(plan.kwh[0, k]), plan.cells[k]
            soc = float(np.clip(plan.start_kwh[0, k, 0] / kwh, cells.soc_min, cells.soc_max))
            battery = Battery(
                **technology,
                soc_initial=soc,
                phases=self._phases(plan.ports[plan.sites[0, k]]),
                name=next(names),
                bus=plan.ports[plan.sites[0, k]].bus,
                kw=float(plan.kw[0, k]),
                kwh=kwh,
                kva=float(plan.kva[0, k]) if self.spec.kva else None,
                controller=chain
                or [
                    Schedule(
                        p_kw=plan.p_kw[0, k].tolist(), q_kvar=plan.q_kvar[0, k].tolist() if self.spec.reactive else None
                    )
                ],
            )
            batteries.append(battery)
        case = self.case if plan.curtailed_kw is None else self.case.with_curtailment(plan.curtailed_kw[0])
        return replay(case.with_batteries(batteries), stage, progress or self._progress, gauging=self.limits.gauging)

    def _phases(self, port: Port) -> list[int] | None:
        if not self.case.scenario.plan.single_phase:
            return self.case.scenario.plan.phases
        numbers = (int(self.case.network.grid.node_number[node]) for node in port.pairs[0] if node != GROUND)
        return [number for number in numbers if number <= 3]

    def _held(self, k: int, battery: Battery) -> Battery:
        """An installed battery's optimiser knows nothing of the new ones, so its baseline schedule stands."""
        if battery.controller[0].kind != "optimal":
            return battery
        p_kw, q_kvar = (self.baseline.batteries[name][k].tolist() for name in ("p_kw", "q_kvar"))
        return battery.model_copy(update={"controller": [Schedule(p_kw=p_kw, q_kvar=q_kvar)]})


def score_against(problem: Problem, recording: Recording, baseline: Recording) -> Score:
    """Score a replay against the problem's goals, and against what each element had in OpenDSS's own `baseline`."""
    after, before = recording.judged, baseline.judged
    limits = Limits.setting_aside(problem.case, before.strain, before.flow, problem.limits.set_aside)
    violation = limits.violation_of_run(after.strain, after.flow, len(after.trips.keys() - before.trips.keys()))
    return problem.score_run(recording.outcome, violation)


def _means(spec: BatterySpec, settings: Plan, ports: tuple[Port, ...]) -> Means:
    """What the planned batteries can do for a limit, at most."""
    count, kva = settings.batteries, spec.most_kva
    if settings.allocation:
        sizes = [size[0] if isinstance(size, list) else size for size in settings.allocation.values()]
        count, kva = len(sizes), max(*sizes, (spec.kva or (0.0, 0.0))[1])
    return Means(ports, kva, count, spec.reactive, sized=True)


def _within_reach(case: Case, many_plans: bool) -> Case:
    """Refuse a search that would not fit in memory. One of many plans is put on typical days if the run is long."""
    scenario, timeline, settings = case.scenario, case.timeline, case.scenario.plan
    many_plans |= bool(settings.controller) or (settings.algorithm != "lp" and settings.allocation is None)
    if many_plans and len(timeline) > MAX_SCREENED_STEPS and not scenario.typical_days:
        days = len(timeline) // timeline.steps_per_day
        count = min(MAX_SCREENED_STEPS // timeline.steps_per_day - 1, days - 1, 8)
        if count > 0 and np.isclose(timeline.steps_per_day * timeline.step_hours, 24):
            scenario = scenario.model_copy(update={"typical_days": TypicalDays(count=count)})
            note = (
                f"This search tries thousands of plans, so it screens them on {count} typical days and the peak day. "
                "The default planner optimises over every step."
            )
            case = replace(case, scenario=scenario, notes=(*case.notes, note))
    typical = scenario.typical_days
    if typical and (settings.backup or scenario.changes_over_years):
        raise InputError(
            f"{case.label}: {'plan.backup' if settings.backup else 'a plan over years that differ'} needs every step, "
            "and this search would use typical days. Take the default planner, without [typical_days] or a controller."
        )
    steps = (typical.count + typical.keep_peak) * timeline.steps_per_day if typical else len(timeline)
    if steps > (most := MAX_SCREENED_STEPS if many_plans else MAX_PLANNED_STEPS):
        raise InputError(
            f"{case.label}: this search takes at most {most:,} steps, and the run has {steps:,}. "
            "Take longer steps, or a few [typical_days]."
        )
    if settings.algorithm == "lp" or settings.allocation:
        _check_work(case, steps)
    slots = len(candidate_ports(case)) if settings.siting == "every_bus" else settings.batteries
    if many_plans and settings.population * slots * steps > MAX_POPULATION_VALUES:
        raise InputError(
            f"{case.label}: population × batteries × steps is over the limit of {MAX_POPULATION_VALUES:,}. "
            "Lower plan.population."
        )
    return case


def _check_work(case: Case, steps: int) -> None:
    """Refuse a programme that would take hours or gigabytes."""
    settings = case.scenario.plan
    batteries = len(settings.allocation or ()) or min(settings.batteries, len(candidate_ports(case)))
    per_battery = 2 if settings.reactive or settings.kva else 1
    if batteries > (most := isqrt(MOST_WORK // steps) // per_battery):
        key = "allocation" if settings.allocation else "batteries"
        raise InputError(
            f"{case.label}: plan.{key}: over {steps:,} steps, the default planner takes at most {most} batteries"
            f"{' with reactive power' if per_battery > 1 else ''}, and this is {batteries}. Its limit is "
            f"{MOST_WORK:,} for steps × batteries². Take fewer batteries, longer steps, or a few [typical_days]."
        )


def _strained(case: Case, strain: Strain) -> set[str]:
    """The elements behind which a battery may be needed: those that are overloaded, or will be as the loads grow."""
    checks, ammeters, scenario = strain.checks, case.network.grid.ammeters, case.scenario
    growth = 1.0
    if not case.timeline.years:
        growth = max(1 + scenario.loads.growth_per_year, 1.0) ** Project.of(scenario).years
    currents = np.flatnonzero(checks.figure == LOADING)
    loading_pct = (checks.limit + checks.scale * strain.worst.max(axis=0))[currents]
    beyond = np.flatnonzero(checks.binds[currents] & (growth * loading_pct > checks.limit[currents]))
    return {ammeters[index].element.name for index in beyond.tolist()} | {case.network.grid.monitored}


def _spec(case: Case) -> BatterySpec:
    settings, snapshot = case.scenario.plan, case.scenario.plan.dispatch == "snapshot"
    assert settings.kw
    assert settings.kwh
    # An inverter may be built without cells, and the planner's scales must not be 0 then.
    least = _CELLS_PER_KVA * settings.kva[1] if settings.kva else 0.0
    kw, kwh = ((low, max(high, least)) for low, high in (settings.kw, settings.kwh))
    (least_kw, most_kw), (least_kwh, most_kwh) = kw, kwh
    hours = tuple(sorted({h for h in settings.hours or () if least_kw * h <= most_kwh and least_kwh <= most_kw * h}))
    cells = Cells.of(settings, case.timeline.step_hours)
    start = cells.soc_max if snapshot and settings.soc_initial is None else settings.soc_initial
    uniform, reactive = settings.sizing == "uniform", settings.reactive or bool(settings.kva)
    spec = BatterySpec(
        cells,
        kw,
        kwh,
        soc_start=start,
        hours=hours,
        uniform=uniform,
        snapshot=snapshot,
        reactive=reactive,
        kva=settings.kva,
        fades=bool(case.timeline.years),
    )
    if settings.allocation is None:
        sites = site_settings(case.scenario, case.network).items()
        caps = [Cap(bus, site.max_kw or inf, site.max_kwh or inf) for bus, site in sites if site.max_kw or site.max_kwh]
        spec = replace(spec, caps=tuple(caps)).of_products(tuple(settings.product))
    if snapshot and (case.scenario.typical_days or len(case.timeline) > 1):
        raise InputError(f'{case.label}: plan.dispatch = "snapshot" is for one step. Set steps = 1 in [time].')
    if not snapshot and len(case.timeline) == 1 and not (case.scenario.reliability or settings.kva or settings.backup):
        raise InputError(
            f"{case.label}: in one step, a battery cannot both discharge and recharge. "
            'Add steps in [time], or set dispatch = "snapshot" in [plan].'
        )
    return spec


def _complete(case: Case, ports: tuple[Port, ...], peak_kw: float) -> Case:
    settings, notes = case.scenario.plan, []
    half = max(peak_kw / 2, 1.0)
    digit = 10.0 ** (floor(log10(half)) - 1)
    least_kwh = settings.kwh[0] if settings.kwh else 0.0
    smallest_kw = [unit.kw * max(ceil(least_kwh / unit.kwh), 1) for unit in settings.product]
    kw = settings.kw or (0.0, max([round(ceil(half / digit) * digit, 6), *smallest_kw]))
    kwh = settings.kwh or (0.0, max(settings.hours or [6, *(unit.kwh / unit.kw for unit in settings.product)]) * kw[1])
    assumed = [
        f"{key} = [{low:g}, {high:g}]" for key, (low, high) in (("kw", kw), ("kwh", kwh)) if not getattr(settings, key)
    ]
    if assumed := assumed + settings.assumed("soc_limits", "round_trip_efficiency"):
        notes.append(f"Planned batteries: {', '.join(assumed)}.")
    if settings.buses is None and settings.allocation is None:
        notes.append(describe_sites(case, ports))
    plan: Plan = settings.model_copy(update={"kw": kw, "kwh": kwh})
    return replace(
        case,
        scenario=case.scenario.model_copy(update={"plan": plan}),
        notes=tuple(dict.fromkeys((*case.notes, *notes))),
    )
