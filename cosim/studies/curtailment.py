"""Curtail PV for a run whose batteries have their schedules already, or that has none."""

from collections.abc import Callable

from cosim.agents.recording import Recording
from cosim.assessment.limits.reach import curtailable
from cosim.assessment.limits.rules import Limits
from cosim.planning.planner import best_at
from cosim.scenario.case import Case
from cosim.search.problem import Problem
from cosim.search.screening import screening_engine


def with_best_curtailment(recording: Recording, workers: int | None, run: Callable[[Case], Recording]) -> Recording:
    """The case run again with the cheapest curtailment that keeps its limits.

    Without a price for any, or under a fleet's controller, it is the run as it is.
    """
    case = recording.case
    if not case.may_curtail or case.scenario.fleet:
        return recording
    engine, _ = screening_engine(case, recording.history, workers)
    limits = Limits.for_plan(case, recording.judged.strain, recording.outcome.flow, curtailable(case))
    problem = Problem(case, engine, limits, (), recording.outcome.plans, curtails=True)
    found = best_at(problem, [], problem.idle())
    if found is None or found.plan.curtailed_kw is None or not found.score.beats(problem.idle_score):
        return recording
    return run(case.with_curtailment(found.plan.curtailed_kw[0]))
