"""What a plan is worth under the controller that cannot see the future, and what other sizes would be."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.agents.recording import Recording
from cosim.control.without_foresight import repeats_daily
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress
from cosim.runs.batteries import InverterSize
from cosim.runs.economics import Economics, SizeTried, WithoutForesight
from cosim.scenario.case import Case
from cosim.storage.design import Design
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.replay import replay
from cosim.studies.service.draws import OtherYears
from cosim.studies.service.running import Served, Service, Terms
from cosim.studies.service.sizes import SizeTrials
from cosim.studies.setup.study import Study, on_schedule, score_against
from cosim_adapters.errors import FlowError

_MOST_NODE_STEPS = 2_000_000
"""Beyond these, OpenDSS does not replay the controller's schedule."""


class Unforeseen(NamedTuple):
    """A plan under the controller."""

    result: WithoutForesight
    served: Served
    best_size: Design | None = None
    """That of the result's `best_size`."""


def without_foresight(study: Study, business: BusinessCase, ideal: Economics, years: OtherYears) -> Unforeseen | None:
    """Of a plan whose `business` case is `ideal`. None where foresight plays no part, or the scenario asks for none."""
    settings = study.settings
    progress = years.progress
    winner = business.recording
    design = study.planned_in(winner)
    is_wanted = settings.without_foresight or settings.is_measured
    if not is_wanted or settings.has_rule or not design.batteries or len(winner.case.timeline.single_year) == 1:
        return None
    problem = replace(study.over_every_step(business.baseline), ports=design.ports)
    promised = _violation(problem, winner, business.baseline)
    if settings.is_measured:  # the winner is the controller's own run
        served = Served(design, winner.outcome, study.score(winner), keeps_limits=not promised, economics=ideal)
        result = _describe(served, ideal, "opendss", problem.case)
        result.share_of_ideal = None
        result.is_sized_for_it = True
        return Unforeseen(result, served)

    service = years.as_planned(problem, Terms(study.asset.reactive, business.upgrade_due, tolerated=promised))
    trials = SizeTrials(service, study.asset, design, progress)
    served = trials.own
    engine = problem.evaluator.engine.name
    if len(winner.case.timeline) * winner.case.network.grid.size <= _MOST_NODE_STEPS:
        try:
            served = _in_opendss(service, served, business, progress)
        except FlowError as error:
            study.warnings.append(f"Without foresight, the plan has no figures, since its replay failed: {error}")
            return None
        engine = "opendss"
    if served.economics is None:
        study.warnings.append(
            "Without foresight, the plan leaves some power flow without a solution, so it has no figures."
        )
        return None
    result = _describe(served, ideal, engine, problem.case)
    if not (winner.case.scenario.sizes_for_service or winner.case.scenario.service):  # offers are for one size
        trials.try_a_few()
        result.sizes = [
            _size_tried(served if each is trials.own else each, each is trials.own) for each in trials.tried
        ]
        if trials.best is not trials.own:
            result.best_size = _size_tried(trials.best, is_the_plans=False)
            return Unforeseen(result, served, trials.best.design)
    return Unforeseen(result, served)


def _violation(problem: Problem, run: Recording, baseline: Recording) -> float:
    return score_against(problem, run, baseline, upgrade_limit=False).violation


def _in_opendss(service: Service, served: Served, business: BusinessCase, progress: Progress) -> Served:
    case = _on_schedules(business.recording, served.design)
    run = replay(case, "Verifying the controller in OpenDSS", progress)
    violation = _violation(service.problem, run, business.baseline)
    return service.judge(served.design, run.outcome, violation, business.baseline.outcome)


def _on_schedules(winner: Recording, design: Design) -> Case:
    """The winner's case, with its last batteries on the schedules of a design."""
    batteries = list(winner.case.scenario.battery)
    for number, sited in enumerate(design.batteries, len(batteries) - len(design.batteries)):
        soc = float(np.clip(sited.start_kwh[0] / sited.kwh, sited.cells.soc_min, sited.cells.soc_max))
        scheduled = on_schedule(batteries[number], sited, winner.case.scenario.service)
        batteries[number] = scheduled.model_copy(update={"soc_initial": soc})
    for number, battery in enumerate(batteries):
        if battery.controller[0].kind == "optimal":
            batteries[number] = on_schedule(battery, winner.outcome.design.batteries[number])
    return winner.case.with_curtailment(design.curtailed_kw).with_batteries(batteries)


def _describe(served: Served, ideal: Economics, engine: str, case: Case) -> WithoutForesight:
    economics = served.economics
    assert economics is not None
    return WithoutForesight(
        npv=economics.npv,
        annual_saving=economics.annual_saving,
        share_of_ideal=economics.annual_saving / ideal.annual_saving if ideal.annual_saving > 0 else None,
        irr=economics.irr,
        deferral_years=economics.deferral_years,
        keeps_limits=served.keeps_limits,
        engine=engine,
        has_surprises=not repeats_daily(case.timeline),
    )


def _size_tried(served: Served, is_the_plans: bool) -> SizeTried:
    economics = served.economics
    return SizeTried(
        batteries=[
            InverterSize(bus=battery.port.bus, kw=battery.kw, kwh=battery.kwh, kva=battery.kva)
            for battery in served.design.batteries
        ],
        is_the_plans=is_the_plans,
        investment=economics.investment if economics else None,
        npv=economics.npv if economics else None,
        deferral_years=economics.deferral_years if economics else None,
        keeps_limits=served.keeps_limits,
    )
