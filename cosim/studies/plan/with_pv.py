"""A plan with `[[plan.pv]]`: size the plants together with the batteries, and then plan beside those plants."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.findings import Findings
from cosim.assessment.money.charges import needed_pv_kw
from cosim.problem.progress import Progress
from cosim.problem.results import best_of
from cosim.problem.workers import Workers
from cosim.runs.data import RunData
from cosim.runs.plants import PvResult
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim.scenario.planned_pv import for_sizing, with_plants
from cosim.scenario.resolve.sites import candidate_ports
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.years import Project, in_year
from cosim.studies.plan.pipeline import plan_batteries
from cosim.studies.plan.restating import (
    for_the_default_planner,
    nothing_like,
    restate_feeder,
    restate_limits,
    restate_money,
)
from cosim.studies.plan.searching import run_search
from cosim.studies.plan.years import look_ahead
from cosim.studies.replay import replay_installed
from cosim.studies.setup.open_settings import with_size_bounds
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError

_NOT_BUILT = 1e-4
"""Of the largest size: less is what the solver leaves of 0."""
_AT_THE_BOUND = 0.999
_MOST_PEAKS = 50
"""Sizes came out right under bounds of up to twice as many."""


def check_pv(case: Case) -> None:
    """Refuse what planned PV cannot be weighed against."""
    scenario = case.scenario
    if scenario.open_pv and scenario.optimal:
        raise InputError(
            f'{case.label}: [[plan.pv]] cannot be sized beside a battery whose controller is "optimal", since its '
            "schedule would change with the PV. Give that battery in plan.allocation, or give it another controller."
        )
    obstacles = {
        "reinforcements or stages": scenario.weighs_wires,
        "[costs.upgrade]": scenario.upgrade,
        "[simulators]": scenario.simulators,
        "a metaheuristic": scenario.plan.algorithm != "lp",
        "plan.controller": scenario.plan.controller,
    }
    if scenario.open_pv and (obstacle := next((name for name, is_set in obstacles.items() if is_set), None)):
        raise InputError(
            f"{case.label}: [[plan.pv]] cannot be sized beside {obstacle}. Leave one out, or give the plant as [[pv]] "
            "and sweep its kw."
        )


def plan_with_pv(case: Case, workers: int | None, pool: Workers, progress: Progress) -> RunData:
    """The result is set against the feeder without the plants. For the arguments, see `plan_batteries`."""
    check_pv(case)
    as_it_is = replay_installed(case, workers, progress)
    peak_kw = float(np.abs(as_it_is.outcome.flow.import_kw).max())
    case = _within_reason(case, peak_kw)
    sizes_kw, bounds = _sizes(case, peak_kw, workers, pool, progress)
    scenario = case.scenario.model_copy(update={"plan": case.scenario.plan.model_copy(update=bounds)})
    case = replace(case, scenario=scenario)
    built = with_plants(case, sizes_kw.tolist())
    if sizes_kw.any():
        built = replace(built, excess_before_pv=_worst_excess(as_it_is, workers, progress))
    planned = plan_batteries(built, workers, pool, progress, bounded=False)
    run = planned.run
    result = run.study
    result.pv = list(_described(scenario, sizes_kw, planned.first_year))
    if sizes_kw.any():
        after = planned.business.recording
        nothing = nothing_like(after.case, as_it_is, workers, progress)
        findings = Findings(after.case, after.judged, nothing.judged.seen_from(after.case), planned.set_aside)
        restate_limits(result, findings.violations(), findings.elements())
        restate_feeder(run, planned.first_year, as_it_is)
        of_batteries = result.economics.npv
        restate_money(run, replace(planned.business, baseline=nothing))
        if result.batteries and of_batteries is not None and result.economics.npv is not None:
            result.economics.npv_of_pv_alone = result.economics.npv - of_batteries
    result.search.no_bound_reason = "the PV was sized first, together with the batteries, and then held"
    result.verdict = [*_on_the_sizes(scenario, sizes_kw), *result.verdict]
    run.texts["scenario.toml"] = to_toml(scenario)
    return run


def _sizes(
    case: Case, peak_kw: float, workers: int | None, pool: Workers, progress: Progress
) -> tuple[Floats, dict[str, object]]:
    """By plant, its kW. Also the batteries' bounds, which are assumed before any PV has changed the feeder's peak."""
    bounded = with_size_bounds(case, candidate_ports(case), peak_kw)
    bounds = bounded.scenario.plan.model_dump(include={"kw", "kwh"})
    with closing(Study(for_sizing(for_the_default_planner(bounded)), workers, progress, pool)) as first_year:
        study = look_ahead(first_year, pool, progress).study
        problem = study.problem
        found = run_search(problem, study.asset, study.settings, case.scenario.seed, progress).finalists[:1]
        best = best_of(*found, *([] if found and study.settings.allocation else [problem.nothing_built]))
        sizes_kw = needed_pv_kw(problem.outcome(best.design))[0]
    least_kw, most_kw = np.array([plant.kw for plant in case.scenario.open_pv.values()]).T
    return np.where(sizes_kw < _NOT_BUILT * most_kw, least_kw, np.minimum(sizes_kw, most_kw)), bounds


def _worst_excess(as_it_is: Recording, workers: int | None, progress: Progress) -> Floats:
    """By check, that of its element in the project's first year or its last."""
    case = as_it_is.case
    runs = [as_it_is]
    if case.scenario.loads.growth_per_year:
        runs.append(replay_installed(in_year(case, Project.of(case.scenario).years - 1), workers, progress))
    strains = [run.judged.strain for run in runs]
    return np.vstack([strain.checks.worst_of_element(strain.worst) for strain in strains]).max(axis=0)


def _within_reason(case: Case, peak_kw: float) -> Case:
    """A plant is sized as a share of its largest, so rounding would hide a real one under a bound that is absurd."""
    most_kw = round(_MOST_PEAKS * max(peak_kw, case.network.load_kw, 1.0))
    plan = case.scenario.plan
    plants = [
        each.model_copy(update={"kw": (each.kw[0], min(each.kw[1], max(most_kw, each.kw[0])))}) for each in plan.pv
    ]
    if plants == plan.pv:
        return case
    scenario = case.scenario.model_copy(update={"plan": plan.model_copy(update={"pv": plants})})
    note = f"Planned PV: at most {most_kw:,} kW each, which is {_MOST_PEAKS} times the feeder's peak."
    return replace(case, scenario=scenario, notes=(*case.notes, note))


def _described(scenario: Scenario, sizes_kw: Floats, first_year: Recording) -> Iterator[PvResult]:
    case = first_year.case
    hours = case.timeline.annual_hours
    for (name, plant), kw in zip(scenario.open_pv.items(), sizes_kw.tolist(), strict=True):
        available_kwh = curtailed_kwh = 0.0
        if kw:
            inverter = case.scenario.inverter_names.index(name)
            available_kwh = float(case.available_pv_kw[inverter] @ hours)
            curtailed_kwh = float(first_year.outcome.flow.get("curtailed_kw")[0, :, inverter] @ hours)
        yield PvResult(
            name=name,
            bus=str(plant.bus),
            kw=kw,
            investment=plant.per_kw * kw,
            kwh_per_year=available_kwh - curtailed_kwh,
            curtailed_kwh_per_year=curtailed_kwh,
        )


def _on_the_sizes(scenario: Scenario, sizes_kw: Floats) -> Iterator[str]:
    for plant, kw in zip(scenario.open_pv.values(), sizes_kw.tolist(), strict=True):
        if not kw:
            yield f"No PV at bus {plant.bus} pays within the limits."
        elif kw > _AT_THE_BOUND * plant.kw[1] > _AT_THE_BOUND * plant.kw[0]:
            yield f"The PV at bus {plant.bus} is at its bound of {plant.kw[1]:,g} kW. A larger plant may pay more."
