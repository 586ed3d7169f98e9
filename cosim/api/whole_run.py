"""Replay a plan that was made on typical days over the whole run."""

from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.api.replay import dispatcher_for, replay, replay_installed
from cosim.api.study import Study
from cosim.assessment.objective import Objective
from cosim.scenario.controllers import Optimal
from cosim.search.problem import Progress


def replay_whole(study: Study, winner: Recording, progress: Progress) -> tuple[Recording, Recording]:
    """The run with the planned batteries, under their controller or scheduled a day ahead, and without them."""
    whole, installed = study.whole, study.whole.scenario.battery
    baseline = replay_installed(whole, study.workers, progress)
    controller = Optimal(
        reactive=study.unit.reactive, paid_peak_kw=max(float(winner.outcome.flow.import_kw.max()), 0.0)
    )
    planned = winner.case.scenario.battery[len(installed) :]
    if not whole.scenario.plan.controller:
        # One optimizer agent serves all, so installed batteries that use it share its settings.
        chain = [whole.scenario.optimal or controller]
        planned = [battery.model_copy(update={"controller": chain}) for battery in planned]
    if not planned:
        return baseline, baseline
    case = whole.with_batteries([*installed, *planned])
    empty = (
        replay(whole.with_batteries([]), "Simulating without batteries", progress)
        if installed and case.scenario.optimal
        else baseline
    )
    dispatcher = dispatcher_for(case, empty, study.workers)
    return replay(case, "Replaying the plan on every day", progress, dispatcher), baseline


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
