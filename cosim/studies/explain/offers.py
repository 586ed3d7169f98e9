"""What a run earns by grid services, and whether the feeder can carry them."""

from collections.abc import Iterator

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.outcome import Outcome
from cosim.flow.batch import BatchEngine
from cosim.planning.planner import best_at
from cosim.runs.offers import ServiceResult
from cosim.runs.results import StudyResult
from cosim.scenario.case import Case
from cosim.scenario.schema.controllers import Schedule
from cosim.storage.offers import CALLS, when_called
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Engine


def check_offers(case: Case) -> None:
    """Refuse a plan that cannot weigh its services."""
    scenario = case.scenario
    plan = scenario.plan
    obstacles = {
        "a metaheuristic": plan.algorithm != "lp",
        "plan.controller": plan.controller,
        "reactive power": plan.reactive or plan.kva,
        'dispatch = "snapshot"': plan.dispatch == "snapshot",
        "[uncertainty]": scenario.uncertainty,
        "[typical_days]": scenario.typical_days,
        "reinforcements or stages": scenario.weighs_wires,
        "controls that only OpenDSS can solve": case.network.controls
        and (case.network.unsupported or plan.engine != "batch"),
    }
    if scenario.service and (obstacle := next((name for name, is_set in obstacles.items() if is_set), None)):
        raise InputError(f"{case.label}: [[service]] cannot be planned with {obstacle}. Leave one out.")


def _offered_kw(outcome: Outcome) -> Floats:
    """[service, step], by all batteries."""
    offers_kw = outcome.plans.offers_kw
    shape = len(outcome.case.scenario.service), len(outcome.case.timeline)
    return np.zeros(shape) if offers_kw is None else offers_kw[0].sum(axis=0)


def describe_services(recording: Recording) -> list[ServiceResult]:
    """Of a run of one year."""
    case = recording.case
    offered_kw = _offered_kw(recording.outcome)
    return [
        ServiceResult(
            name=service.name,
            mean_kw=float(kw[prices > 0].mean()) if (prices > 0).any() else 0.0,
            income=float(kw * prices @ case.timeline.annual_hours),
        )
        for service, kw, prices in zip(case.scenario.service, offered_kw, case.service_prices, strict=True)
    ]


def unkept_offers(recording: Recording) -> Iterator[str]:
    """A warning for each battery that could not have delivered all that its schedule offers.

    Also one for each service that is never paid for.
    """
    case = recording.case
    for service, prices in zip(case.scenario.service, case.service_prices, strict=True):
        if not (prices > 0).any():
            yield f'The service "{service.name}" has a price in no step of this run, so it earns nothing.'
    for battery, ran in zip(case.scenario.battery, recording.outcome.design.batteries, strict=True):
        schedule = battery.controller[0]
        if not isinstance(schedule, Schedule) or ran.offers_kw is None:
            continue
        if steps := int((case.offers_kw(schedule) > ran.offers_kw).any(axis=0).sum()):
            yield (
                f"In {steps:,} steps, battery {battery.name} lacks the power, the charge or the room for its offers, "
                "and so earns nothing by them."
            )


def _confirm(result: StudyResult, study: Study, winner: Recording) -> None:
    limits = study.limits
    case = winner.case
    tolerated = study.score(winner).violation + NEGLIGIBLE
    engine: Engine
    if case.network.controls:
        engine = BatchEngine(case.network, case.demand, winner.history, workers=1)
        result.assumptions.append("Calls on the offers are solved in the batch engine, at the taps that OpenDSS had.")
    else:
        engine = OpenDSSEngine(case.model, case.demand)
    for name, direction in zip(("up", "down"), CALLS, strict=True):
        called = when_called(winner.outcome.plans, case.scenario.service, direction)
        if limits.judge(engine.solve(called.injections, limits.detail, limits.gauging))[0].item() > tolerated:
            doubt = f"The feeder breaks a limit when all offers for {name} are called."
            result.verification.doubts.append(doubt)
            result.warnings.append(doubt)
            result.feasible = result.meets_limits = False


def add_calls(result: StudyResult, study: Study, winner: Recording) -> None:
    """Solve the `winner` in OpenDSS with its offers called, and find what the limits cost them."""
    case = winner.case
    design = study.at_its_sites(study.planned_in(winner))
    if winner.outcome.plans.offers_kw is not None:
        _confirm(result, study, winner)
    incomes = [service.income for service in result.services]
    if design.batteries:
        problem = study.problem.without_limits()
        free = best_at(problem, [study.asset.at_size_of(battery) for battery in design.batteries], design)
        if not free.has_design:
            return
        year = case.timeline.periods[0].steps
        earned = _offered_kw(problem.outcome(free.design)) * case.service_prices
        incomes = (earned[:, year] @ case.timeline.single_year.annual_hours).tolist()
    for service, income in zip(result.services, incomes, strict=True):
        service.income_without_limits = income
