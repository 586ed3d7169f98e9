"""`cosim plan`."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from cosim.agents.recording import Recording
from cosim.api.resuming import checkpointed
from cosim.report.folder import check_folder
from cosim.report.run import Run
from cosim.report.summary import convergence, summarise
from cosim.scenario.loading import load_case
from cosim.scenario.source import Target, merge
from cosim.scenario.writing import to_toml
from cosim.search.problem import Found, Progress, silent
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.finals import Finals
from cosim.studies.hosting import hosting_capacity
from cosim.studies.optimality import optimality
from cosim.studies.replay import replay
from cosim.studies.strategy import check_algorithm, run_search
from cosim.studies.study import Study
from cosim.studies.verdict import verdict
from cosim.studies.verification import verify
from cosim.studies.whole_run import clustering_error, cost_of_clustering, replay_whole
from cosim.studies.with_controller import ControlledSearch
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
    scheduler: str | None = None,
    resume: bool = False,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Site, size and dispatch batteries. Every figure in the result is from a replay in the co-simulation.

    `target` is a scenario file, a feeder file or a built-in name; `algorithm`, `seed`, `batteries` and
    `engine` replace its settings, and `changes` amend any of its tables, as in {"plan": {"kw": [0, 500]}}.
    `workers` is a number of local processes, and `scheduler` the address of a dask cluster; neither changes
    the result. With `out`, the run is stored in that folder, which must be empty unless `force` is set, and
    `resume` goes on from its checkpoint. `progress` is called with a stage and its share done.
    """
    check_count("workers", workers)
    folder, progress = check_folder(out, force or resume), progress or silent
    options = {"seed": seed, "plan": {"algorithm": algorithm, "batteries": batteries, "engine": engine}}
    case = load_case(target, merge(changes or {}, options))
    check_algorithm(case.scenario.plan)
    with (
        checkpointed(case, folder, resume, workers, scheduler) as pool,
        closing(Study(case, workers, progress, pool, overlap=True)) as study,
    ):
        run = report_plan(study, attempt(study, case.scenario.plan.algorithm, case.scenario.seed, progress), progress)
        if folder:
            run._write(folder)
    return run


def check_count(name: str, value: int | None) -> None:
    if value is not None and (type(value) is not int or value < 1):
        raise InputError(f"{name} = {value}: give a whole number, 1 or more.")


@dataclass(frozen=True)
class Attempt:
    """One search, and the replay of its winner."""

    seed: int
    found: Found
    winner: Recording
    search: dict[str, Any]


def attempt(study: Study, algorithm: str, seed: int, progress: Progress, found: Found | None = None) -> Attempt:
    """With `found`, the search has been done already."""
    problem, settings = study.problem, study.case.scenario.plan.model_copy(update={"algorithm": algorithm})
    started, evaluations, power_flows = perf_counter(), problem.evaluations, problem.engine.power_flows
    controlled = ControlledSearch(study, settings, seed, progress) if settings.controller else None
    found = controlled.run() if controlled else found or run_search(problem, study.unit, settings, seed, progress)
    each_site_sized = not controlled and (algorithm == "lp" or settings.siting == "sweep")
    search = {
        "algorithm": algorithm,
        "engine": problem.engine.name,
        "evaluations": found.history[-1][0] if found.history else problem.evaluations - evaluations,
        "power_flows": problem.engine.power_flows - power_flows,
        "seconds": perf_counter() - started,
        "sites": len(problem.ports),
        "sites_tried": found.sites_tried,
        "all_sites_tried": found.sites_tried == len(problem.ports) and each_site_sized,
        "site_sets_tried": found.site_sets_tried,
        "approximations": problem.objective.approximations() if algorithm == "lp" and not controlled else [],
    }
    finals = Finals(study, progress)
    winner = controlled.winner if controlled else finals.choose(found)
    if (controlled or algorithm != "lp") and len(winner.ports) > len(study.case.scenario.battery):
        winner = with_best_curtailment(winner, study.workers, lambda case: replay(case, "Curtailing anew", progress))
    search |= optimality(study, found, winner)
    return Attempt(seed, found, winner, search | {"runners_up": finals.runners_up(found, winner)})


def report_plan(study: Study, best: Attempt, progress: Progress, whole_run: bool = True, explain: bool = True) -> Run:
    """Without `whole_run`, the figures are those of the typical days."""
    winner, baseline = best.winner, study.baseline
    if study.clustering and whole_run:
        winner, baseline = replay_whole(study, best.winner, progress)
    run = summarise("plan", winner, baseline, search=best.search, verification=verify(winner, study.workers))
    if winner is not best.winner:
        run.result["typical_days"] = clustering_error(study, best.winner, run["objective"])
        if not study.case.scenario.plan.controller and study.case.scenario.plan.allocation is None:
            run.result["typical_days"] |= cost_of_clustering(study, winner, baseline, progress)
    run.result |= hosting_capacity(winner, baseline, study.workers, progress) if whole_run else {}
    run.result["warnings"] += study.warnings
    run.result["verdict"] = verdict(study, run.result, best.found) if explain else []
    run._texts = {"scenario.toml": to_toml(study.whole.scenario)}
    if whole_run or not study.clustering:
        run._texts["plan.toml"] = to_toml(winner.case.scenario)
    if best.found.history:
        run.tables["convergence"] = convergence(best.found.history)
    return run
