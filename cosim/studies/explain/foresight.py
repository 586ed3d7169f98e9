"""What a plan is worth under a controller that cannot see the future."""

from dataclasses import replace

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.cash_flow import appraise, cash_flow, upgrade_year
from cosim.assessment.outcome import Outcome
from cosim.control.without_foresight import repeats_daily, schedule_as_measured
from cosim.planning.planner import best_at
from cosim.problem.progress import Progress
from cosim.runs.economics import Economics, WithoutForesight
from cosim.scenario.years import Project
from cosim.storage.design import Design
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.replay import replay
from cosim.studies.setup.study import Study, on_schedule
from cosim_adapters.errors import FlowError

_MOST_NODE_STEPS = 2_000_000
"""Beyond these, OpenDSS does not replay the controller's schedule."""
_STAGE = "Running the plan without foresight"


def without_foresight(
    study: Study, business: BusinessCase, ideal: Economics, progress: Progress
) -> WithoutForesight | None:
    """Of a plan whose `business` case is `ideal`. None where foresight plays no part, or the scenario asks for none."""
    winner = business.recording
    case = winner.case
    design = study.planned_in(winner)
    if not study.settings.without_foresight or study.settings.controller or len(case.timeline.single_year) == 1:
        return None
    if not any(battery.has_cells for battery in design.batteries):
        return None
    progress(_STAGE, 0.0)
    problem = replace(study.over_every_step(business.baseline), ports=design.ports)
    design = schedule_as_measured(problem, design, every_year=True)
    if case.may_curtail:  # curtailment answers to the present step alone
        fixed = replace(
            problem, evaluator=problem.evaluator.with_installed(problem.with_installed(design)), curtails=True
        )
        design = replace(design, curtailed_kw=best_at(fixed, [], fixed.idle()).design.curtailed_kw)
    engine = problem.evaluator.engine.name
    if len(case.timeline) * case.network.grid.size <= _MOST_NODE_STEPS and len(case.timeline.periods) == 1:
        try:
            outcome = _replayed(winner, design, problem.limits, progress)
        except FlowError as error:
            study.warnings.append(f"Without foresight, the plan has no figures, since its replay failed: {error}")
            return None
        engine = "opendss"
    else:
        outcome = Outcome(case, problem.evaluator.installed.beside(design.alone()), problem.outcome(design).flow)
    if not outcome.is_solved:
        study.warnings.append(
            "Without foresight, the plan leaves some power flow without a solution, so it has no figures."
        )
        return None
    due = business.upgrade_due
    economics = appraise(cash_flow(outcome, business.baseline.outcome, due), Project.of(case.scenario))
    kept = replace(
        problem, limits=problem.limits.changed(limit for limit in problem.limits if not limit.defers_upgrade)
    )
    promised = kept.score_run(winner.outcome, kept.limits.violation_of_run(winner.judged.strain, winner.outcome.flow))
    return WithoutForesight(
        npv=economics.npv,
        annual_saving=economics.annual_saving,
        share_of_ideal=economics.annual_saving / ideal.annual_saving if ideal.annual_saving > 0 else None,
        irr=economics.irr,
        deferral_years=None if due is None else upgrade_year(outcome, due) - due,
        keeps_limits=kept.score(outcome).violation <= promised.violation + NEGLIGIBLE,
        engine=engine,
        has_surprises=not repeats_daily(problem),
    )


def _replayed(winner: Recording, design: Design, limits: Limits, progress: Progress) -> Outcome:
    """The winner's case, with its last batteries on the schedules of a design."""
    batteries = list(winner.case.scenario.battery)
    for number, sited in enumerate(design.batteries, len(batteries) - len(design.batteries)):
        soc = sited.start_kwh[0] / sited.kwh
        batteries[number] = on_schedule(batteries[number], sited).model_copy(update={"soc_initial": soc})
    for number, battery in enumerate(batteries):
        if battery.controller[0].kind == "optimal":
            batteries[number] = on_schedule(battery, winner.outcome.design.batteries[number])
    case = winner.case.with_curtailment(design.curtailed_kw)
    return replay(case.with_batteries(batteries), _STAGE, progress, gauging=limits.gauging).outcome
