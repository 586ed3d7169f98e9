"""`cosim simulate`."""

import os
from time import perf_counter

from cosim.api.replay import dispatcher_for, replay, verify
from cosim.report.folder import check_folder
from cosim.report.run import Run
from cosim.report.summary import summarise
from cosim.scenario.case import load_case
from cosim.scenario.source import Target
from cosim.search.problem import Progress, silent


def simulate(
    target: Target, *, out: str | os.PathLike[str] | None = None, force: bool = False, progress: Progress | None = None
) -> Run:
    """Co-simulate a scenario's batteries and controllers, beside the same feeder without batteries.

    `target` is a scenario file, a feeder file or a built-in name. With `out`, the run is stored in that
    folder, which must be empty unless `force` is set. `progress` is called with a stage and its share done.
    """
    folder, progress, started = check_folder(out, force), progress or silent, perf_counter()
    case = load_case(target)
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
