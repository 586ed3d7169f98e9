"""Replay a plan that was made on typical days over the whole run."""

from dataclasses import replace
from functools import partial

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.money.objective import Objective
from cosim.planning.planner import best_anywhere, best_at
from cosim.problem.progress import Progress
from cosim.problem.results import best_of
from cosim.runs.batteries import Size
from cosim.runs.economics import ObjectiveResult
from cosim.runs.search import TypicalDaysResult
from cosim.scenario.case import Case
from cosim.scenario.schema.controllers import Optimal
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.replay import dispatcher_for, replay, replay_installed
from cosim.studies.setup.study import Study, score_against

_RESIZING_ROUNDS = 5
"""It starts from sizes that are nearly right."""


def whole_case(study: Study, winner: Recording) -> Case:
    """The whole run with a plan's batteries.

    From typical days, they keep their controller or get the best schedule over the whole run.
    """
    whole = study.whole
    installed = study.whole.scenario.battery
    if not study.clustering:
        return winner.case
    planned = winner.case.scenario.battery[len(installed) :]
    if not whole.scenario.plan.controller:
        default = Optimal(reactive=study.asset.reactive)
        # One optimizer agent serves all, so installed batteries that use it decide its settings.
        planned = [
            battery.model_copy(update={"controller": [whole.scenario.optimal or default]}) for battery in planned
        ]
    return whole.with_batteries([*installed, *planned])


def replay_whole(study: Study, winner: Recording, progress: Progress) -> tuple[Recording, Recording]:
    """The whole run with the planned batteries, and without them. `winner` is the replay on typical days."""
    case = whole_case(study, winner)
    installed = study.whole.scenario.battery
    empty = baseline = replay_installed(study.whole, study.workers, progress)
    if len(case.scenario.battery) == len(installed):
        return baseline, baseline
    case = case.with_curtailment(None)
    if (installed or case.may_curtail) and case.scenario.optimal:
        empty = replay(case.with_batteries([]), "Simulating without batteries", progress)
    dispatcher = dispatcher_for(case, empty, study.workers)
    run = partial(replay, stage="Replaying the plan on every day", progress=progress, dispatcher=dispatcher)
    return with_best_curtailment(run(case), study.workers, run), baseline


def clustering_error(study: Study, winner: Recording, whole: ObjectiveResult) -> TypicalDaysResult:
    """The objective on the typical days against `whole`, which is that of the whole run."""
    assert study.clustering is not None
    objective = Objective(study.case)
    timeline = study.case.timeline
    value = float(objective.value(winner.outcome)[0])
    baseline = float(objective.value(study.baseline.outcome)[0])

    def error(typical: float, true: float) -> float | None:
        return (typical - true) / abs(true) if true else None

    return TypicalDaysResult(
        dates=[timeline.times[period.start].date().isoformat() for period in timeline.periods],
        days=np.bincount(study.clustering.labels).tolist(),
        objective=value,
        baseline=baseline,
        objective_relative_error=error(value, whole.value),
        baseline_relative_error=error(baseline, whole.baseline),
        saving_relative_error=error(baseline - value, whole.baseline - whole.value),
        net_load_rms_error_kw=study.clustering.net_load_error_kw,
    )


def add_cost_of_clustering(
    days: TypicalDaysResult, study: Study, winner: Recording, baseline: Recording, progress: Progress
) -> None:
    """Fill in what sizing over every step would have saved beyond `winner`, which is the replay over the whole run.

    The batteries keep their sites and durations. If none was built, the default planner looks for one.

    Args:
        days: The record to fill in.
        study: On typical days.
        winner: The whole run with the plan.
        baseline: The whole run without it.
        progress: Called with each stage and its share done.
    """
    progress("Sizing over the whole run, to compare", 0.0)
    problem = study.over_every_step(baseline)
    planned = study.planned_in(winner)
    if planned.batteries:
        problem = replace(problem, ports=planned.ports)
        assets = [
            replace(study.asset, hours=(battery.kwh / battery.kw,) if study.asset.hours else ())
            for battery in planned.batteries
        ]
        resized = [best_at(problem, assets, planned, _RESIZING_ROUNDS)]
    else:
        resized = best_anywhere(problem, study.asset, progress, 1).finalists[:1]
    replayed = problem.as_given(planned, score_against(problem, winner, baseline))
    best = best_of(replayed, *resized, problem.judge(problem.idle()))
    days.whole_run_objective = best.score.cost
    days.lost_saving = replayed.score.cost - best.score.cost
    days.whole_run_keeps_limits = not best.score.violation
    days.whole_run_batteries = [
        Size(bus=battery.port.bus, kw=battery.kw, kwh=battery.kwh) for battery in best.batteries if battery.kw
    ]
