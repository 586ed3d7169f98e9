"""Replay a plan that was made on typical days over the whole run."""

from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.api.replay import dispatcher_for, replay, replay_installed
from cosim.api.study import Study
from cosim.assessment.objective import Objective
from cosim.scenario.case import Case
from cosim.scenario.controllers import Optimal
from cosim.search.problem import Progress


def whole_case(study: Study, winner: Recording) -> Case:
    """The whole run with a plan's batteries.

    From typical days, they keep their controller or are scheduled a day ahead.
    """
    whole, installed = study.whole, study.whole.scenario.battery
    if not study.clustering:
        return winner.case
    planned = winner.case.scenario.battery[len(installed) :]
    if not whole.scenario.plan.controller:
        own = Optimal(reactive=study.unit.reactive, paid_peak_kw=max(float(winner.outcome.flow.import_kw.max()), 0.0))
        # One optimizer agent serves all, so installed batteries that use it decide its settings.
        planned = [battery.model_copy(update={"controller": [whole.scenario.optimal or own]}) for battery in planned]
    return whole.with_batteries([*installed, *planned])


def replay_whole(study: Study, winner: Recording, progress: Progress) -> tuple[Recording, Recording]:
    """The whole run with the planned batteries, and without them."""
    case, installed = whole_case(study, winner), study.whole.scenario.battery
    empty = baseline = replay_installed(study.whole, study.workers, progress)
    if len(case.scenario.battery) == len(installed):
        return baseline, baseline
    if installed and case.scenario.optimal:
        empty = replay(case.with_batteries([]), "Simulating without batteries", progress)
    return replay(
        case, "Replaying the plan on every day", progress, dispatcher_for(case, empty, study.workers)
    ), baseline


def clustering_error(study: Study, winner: Recording, whole: dict[str, Any]) -> dict[str, Any]:
    """The objective on the typical days against `whole`, which is that of the whole run."""
    assert study.clustering is not None
    objective, timeline = Objective(study.case), study.case.timeline
    value, baseline = (float(objective.value(run.outcome)[0]) for run in (winner, study.baseline))

    def error(typical: float, true: float) -> float | None:
        return (typical - true) / abs(true) if true else None

    return {
        "dates": [timeline.times[period.start].date().isoformat() for period in timeline.periods],
        "days": np.bincount(study.clustering.labels).tolist(),
        "objective": value,
        "baseline": baseline,
        "objective_relative_error": error(value, whole["value"]),
        "baseline_relative_error": error(baseline, whole["baseline"]),
        "saving_relative_error": error(baseline - value, whole["baseline"] - whole["value"]),
        "net_load_rms_error_kw": study.clustering.net_load_error_kw,
    }
