"""`cosim benchmark`."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.assessment.statistics import describe_runs
from cosim.report.run import Run, publish
from cosim.runs.data import RunData
from cosim.runs.folder import check_folder
from cosim.runs.frames import records
from cosim.runs.search import AlgorithmStatistics, Benchmark, Search
from cosim.scenario.loading import load_case
from cosim.scenario.plugins import anchor
from cosim.scenario.source import Target, merge
from cosim.search.problem import Found, Progress, Score, silent
from cosim.studies.planning_run import Attempt, attempt, convergence, report_plan
from cosim.studies.resuming import checkpointed, fingerprint
from cosim.studies.strategy import check_algorithm
from cosim.studies.study import Study
from cosim_adapters.errors import InputError, check_count


def benchmark(
    target: Target,
    *,
    algorithms: Sequence[str] | str,
    runs: int = 10,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    batteries: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Run each algorithm with seeds `seed`, `seed` + 1, ..., each on `population` × `iterations` evaluations.

    Every run's plan is replayed in the co-simulation, on the typical days if the scenario has them. The
    result describes the best plan of all, and its `tables` hold "runs", "statistics" and "convergence".
    The other arguments are those of `plan`.
    """
    names = algorithms.split(",") if isinstance(algorithms, str) else algorithms
    names = list(dict.fromkeys(anchor(name.strip(), Path.cwd()) for name in names if name.strip()))
    if not names:
        raise InputError("algorithms: name at least one, as in pso,gwo.")
    check_count("runs", runs)
    check_count("workers", workers)
    folder, progress = check_folder(out, force or resume), progress or silent
    case = load_case(target, merge(changes or {}, {"seed": seed, "plan": {"batteries": batteries}}))
    for name in names:
        check_algorithm(case.scenario.plan.model_copy(update={"algorithm": name}))
    with checkpointed(fingerprint(case, names, runs), folder, resume, workers, scheduler) as pool:
        study = Study(case, workers, progress, pool, many_plans=names != ["lp"])
        items, results = [(name, case.scenario.seed + index) for name in names for index in range(runs)], []
        for result in pool.map(_one_run, study, items, "runs"):
            results.append(result)
            progress(f"Run {len(results)} of {len(items)}: {result[0]['algorithm']}", len(results) / len(items))
        return publish(_report(study, items, results, progress), folder)


def _report(study: Study, items: list[tuple[str, int]], results: list[Any], progress: Progress) -> RunData:
    rows, searches, stored = zip(*results, strict=True)
    found = [Found.of(study.problem, study.unit, data) for data in stored]
    best = min(range(len(rows)), key=lambda index: Score(rows[index]["violation"], rows[index]["objective"]).rank)
    run = report_plan(
        study,
        replace(attempt(study, *items[best], progress, found[best]), search=Search(**searches[best])),
        progress,
        whole_run=False,
    )
    table, settings = pd.DataFrame(rows), study.case.scenario.plan
    statistics, rank_test = describe_runs(table)
    histories = [
        convergence(own.history).assign(algorithm=row["algorithm"], seed=row["seed"])
        for own, row in zip(found, rows, strict=True)
    ]
    history = pd.concat([part for part in histories if len(part)] or histories[:1], ignore_index=True)
    run.tables |= {"runs": table, "statistics": statistics, "convergence": history}
    run.study.command = "benchmark"
    runs = len(rows) // len(statistics)
    flags = ["--algorithms", ",".join(dict(items)), "--runs", str(runs)]
    run.study.repeat = shlex.join(["cosim", "benchmark", "scenario.toml", *flags])
    run.study.benchmark = Benchmark(
        runs=runs,
        evaluations=settings.population * settings.iterations,
        best_seed=items[best][1],
        statistics={row.pop("algorithm"): AlgorithmStatistics(**row) for row in records(statistics)},
        rank_test=rank_test,
    )
    return run


def _short(algorithm: str) -> str:
    where, colon, name = algorithm.rpartition(":")
    return Path(where).name + colon + name


def _one_run(study: Study, item: tuple[str, int]) -> list[Any]:
    tried = attempt(study, *item, silent)
    return [_row(study, tried, study.score(tried.winner)), tried.search.model_dump(), tried.found.data()]


def _row(study: Study, tried: Attempt, score: Score) -> dict[str, Any]:
    batteries = tried.winner.case.scenario.battery[len(study.case.scenario.battery) :]
    return {
        "algorithm": _short(str(tried.search.algorithm)),
        "seed": tried.seed,
        "objective": score.cost,
        "feasible": score.violation == 0,
        "violation": score.violation,
        "evaluations": tried.search.evaluations,
        "seconds": tried.search.seconds,
        "buses": " ".join(battery.bus for battery in batteries),
        "kw": sum(battery.kw for battery in batteries),
        "kwh": sum(battery.kwh for battery in batteries),
    }
