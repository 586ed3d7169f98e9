"""`cosim plan`."""

import os
from time import perf_counter

from cosim.api.finals import Finals
from cosim.api.replay import verify
from cosim.api.study import Study
from cosim.api.verdict import verdict
from cosim.report.folder import check_folder
from cosim.report.run import Run
from cosim.report.summary import summarise
from cosim.scenario.case import load_case
from cosim.scenario.source import Target
from cosim.scenario.writing import to_toml
from cosim.search.problem import Progress, silent
from cosim.search.strategy import check_algorithm, run_search
from cosim_adapters.errors import InputError


def plan(
    target: Target,
    *,
    out: str | os.PathLike[str] | None = None,
    algorithm: str | None = None,
    seed: int | None = None,
    batteries: int | None = None,
    engine: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Site, size and dispatch batteries. Every figure in the result is from a replay in the co-simulation.

    `target` is a scenario file, a feeder file or a built-in name; `algorithm`, `seed`, `batteries` and
    `engine` replace its settings. `workers` is the number of threads, and does not change the result.
    With `out`, the run is stored in that folder, which must be empty unless `force` is set. `progress` is
    called with a stage and its share done.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers = {workers}: give 1 or more.")
    folder, progress = check_folder(out, force), progress or silent
    case = load_case(target, {"seed": seed, "plan": {"algorithm": algorithm, "batteries": batteries, "engine": engine}})
    check_algorithm(case)
    study = Study(case, workers, progress)
    started = perf_counter()
    found = run_search(study.problem, study.unit, case.scenario.seed, progress)
    finals = Finals(study, progress)
    winner = finals.choose(found)
    search = {
        "algorithm": case.scenario.plan.algorithm,
        "engine": study.problem.engine.name,
        "evaluations": study.problem.evaluations,
        "power_flows": study.problem.engine.power_flows,
        "seconds": perf_counter() - started,
        "sites": len(study.problem.ports),
        "sites_tried": found.sites_tried,
        "runners_up": finals.runners_up(found, winner),
    }
    run = summarise("plan", winner, study.baseline, search=search, verification=verify(winner, workers))
    run.result["warnings"] += study.warnings
    run.result["verdict"] = verdict(study, run.result, found)
    run._texts = {"scenario.toml": to_toml(study.case.scenario), "plan.toml": to_toml(winner.case.scenario)}
    if folder:
        run._write(folder)
    return run
