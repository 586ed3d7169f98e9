"""What a plan is worth under a controller that cannot see the future."""

from dataclasses import replace

from cosim.agents.recording import Recording
from cosim.assessment.cash_flow import appraise, cash_flow, upgrade_year
from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.limits.rules import Limits
from cosim.assessment.outcome import Outcome
from cosim.planning.planner import best_at
from cosim.planning.without_foresight import repeats_daily, schedule_as_measured
from cosim.runs.economics import Economics, WithoutForesight
from cosim.scenario.controllers import Schedule
from cosim.scenario.years import Project
from cosim.search.problem import Problem, Progress
from cosim.search.screening import screening_engine
from cosim.storage.plans import Plans
from cosim.studies.replay import replay
from cosim.studies.study import Study
from cosim_adapters.errors import FlowError

_MOST_NODE_STEPS = 2_000_000
"""Beyond these, OpenDSS does not replay the controller's schedule."""
_STAGE = "Running the plan without foresight"


def without_foresight(
    study: Study, winner: Recording, baseline: Recording, ideal: Economics, upgrade_due: int | None, progress: Progress
) -> WithoutForesight | None:
    """What a plan is worth under a controller that cannot see the future.

    Of the replay of a plan over all its steps. None where foresight plays no part, or the scenario asks for none.
    """
    case, settings, installed = winner.case, study.case.scenario.plan, len(baseline.case.scenario.battery)
    plan = replace(winner.outcome.plans.only(range(installed, len(case.scenario.battery))), background=None)
    if (
        not settings.without_foresight
        or settings.controller
        or len(baseline.case.timeline.one_year or case.timeline) == 1
    ):
        return None
    if not (plan.kwh > 1e-4 * plan.kva).any():
        return None
    progress(_STAGE, 0.0)
    problem = study.problem if not study.clustering else _whole_run(study, baseline)
    problem = replace(problem, ports=plan.ports)
    plan = schedule_as_measured(problem, plan, every_year=True)
    if case.may_curtail:  # curtailment answers to the present step alone
        fixed = replace(problem, installed=plan.beside(problem.installed), curtails=True, reference=None)
        found = best_at(fixed, [], fixed.idle())
        plan = replace(plan, curtailed_kw=found.plan.curtailed_kw if found else None)
    engine, small = problem.engine.name, len(case.timeline) * case.network.grid.size <= _MOST_NODE_STEPS
    try:
        outcome = (
            _replayed(winner, plan, problem.limits, progress) if small and len(case.timeline.periods) == 1 else None
        )
    except FlowError:
        outcome = None
    if outcome is None:
        flow, plans = problem.outcome(plan).flow, problem.installed.beside(plan)
        outcome = Outcome(case, plans, flow)
    else:
        engine = "opendss"
    if not outcome.flow.converged.all():
        study.warnings.append(
            "Without foresight, the plan leaves some power flow without a solution, so it has no figures."
        )
        return None
    economics = appraise(cash_flow(outcome, baseline.outcome, upgrade_due), Project.of(case.scenario))
    kept = replace(
        problem, limits=problem.limits.changed(limit for limit in problem.limits if not limit.defers_upgrade)
    )
    promised = kept.score_run(winner.outcome, kept.limits.violation_of_run(winner.judged.strain, winner.outcome.flow))
    return WithoutForesight(
        npv=economics.npv,
        annual_saving=economics.annual_saving,
        share_of_ideal=economics.annual_saving / ideal.annual_saving if ideal.annual_saving > 0 else None,
        irr=economics.irr,
        deferral_years=None if upgrade_due is None else upgrade_year(outcome, upgrade_due) - upgrade_due,
        keeps_limits=kept.score(outcome).violation <= promised.violation + NEGLIGIBLE,
        engine=engine,
        has_surprises=not repeats_daily(problem),
    )


def _whole_run(study: Study, baseline: Recording) -> Problem:
    case = replace(baseline.case, scenario=study.whole.scenario)
    engine, _ = screening_engine(case, baseline.history, study.workers)
    limits = Limits.for_plan(case, baseline.judged.strain, baseline.outcome.flow, study.means)
    return Problem(case, engine, limits, (), baseline.outcome.plans)


def _replayed(winner: Recording, plan: Plans, limits: Limits, progress: Progress) -> Outcome:
    """The winner's case, with its last batteries on the schedules of `plan`."""
    batteries = list(winner.case.scenario.battery)
    for k, index in enumerate(range(len(batteries) - len(plan.cells), len(batteries))):
        schedule = Schedule(p_kw=plan.p_kw[0, k].tolist(), q_kvar=plan.q_kvar[0, k].tolist())
        start = plan.start_kwh[0, k, 0] / plan.kwh[0, k]
        batteries[index] = batteries[index].model_copy(update={"controller": [schedule], "soc_initial": start})
    for index, battery in enumerate(batteries):
        if battery.controller[0].kind == "optimal":
            held = Schedule(
                p_kw=winner.batteries["p_kw"][index].tolist(), q_kvar=winner.batteries["q_kvar"][index].tolist()
            )
            batteries[index] = battery.model_copy(update={"controller": [held]})
    case = winner.case.with_curtailment(None if plan.curtailed_kw is None else plan.curtailed_kw[0])
    return replay(case.with_batteries(batteries), _STAGE, progress, gauging=limits.gauging).outcome
