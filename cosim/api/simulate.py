"""`cosim simulate`."""

import os
from collections.abc import Mapping
from time import perf_counter
from typing import Any

from cosim.api.replay import dispatcher_for, replay, verify
from cosim.assessment.reliability import reliability_of
from cosim.report.folder import check_folder
from cosim.report.run import Run
from cosim.report.summary import summarise
from cosim.scenario.case import load_case
from cosim.scenario.source import Target
from cosim.search.problem import Progress, silent


def simulate(
    target: Target,
    *,
    out: str | os.PathLike[str] | None = None,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Co-simulate a scenario's batteries and controllers, beside the same feeder without batteries.

    The arguments are those of `plan`.
    """
    folder, progress, started = check_folder(out, force), progress or silent, perf_counter()
    case = load_case(target, changes)
    reliability_of(case)  # it may refuse the feeder, and should before any long run
    recording = baseline = replay(case.with_batteries([]), "Simulating without batteries", progress)
    dispatcher, notes = dispatcher_for(case, baseline, None)
    if case.scenario.battery:
        recording = replay(case, "Simulating", progress, dispatcher)
    search = {
        "algorithm": "lp" if dispatcher else None,
        "evaluations": dispatcher.evaluations if dispatcher else 0,
        "power_flows": dispatcher.power_flows if dispatcher else 0,
        "seconds": perf_counter() - started,
    }
    run = summarise("simulate", recording, baseline, search=search, verification=verify(recording, None))
    run.result["warnings"] += notes
    if folder:
        run._write(folder)
    return run
