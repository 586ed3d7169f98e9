"""Curtail PV for a run whose batteries have their schedules already, or that has none."""

from collections.abc import Callable

from cosim.agents.recording import Recording
from cosim.assessment.limits.reach import curtailable
from cosim.assessment.limits.rules import Limits
from cosim.planning.planner import best_at
from cosim.problem.evaluator import Evaluator
from cosim.problem.problem import Problem
from cosim.problem.screening import screening_engine
from cosim.scenario.case import Case


def with_best_curtailment(recording: Recording, workers: int | None, run: Callable[[Case], Recording]) -> Recording:
    """The case run again with the cheapest curtailment that keeps its limits.

    Without a price for any, or under a controller that curtails by itself, it is the run as it is.
    """
    case = recording.case
    is_measured = case.scenario.optimal and case.scenario.optimal.forecast == "measured"
    if not case.may_curtail or case.scenario.fleet or is_measured:
        return recording
    engine, _ = screening_engine(case, recording.history, workers)
    limits = Limits.for_plan(case, recording.judged.strain, recording.outcome.flow, curtailable(case))
    evaluator = Evaluator(engine, recording.outcome.plans)
    problem = Problem(case=case, limits=limits, ports=(), evaluator=evaluator, curtails=True)
    best = best_at(problem, [], problem.idle())
    if not best.score.beats(problem.idle_score):
        return recording
    return run(case.with_curtailment(best.design.curtailed_kw))
