"""Run several algorithms over several seeds, and compare them."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cosim.assessment.statistics import describe_runs
from cosim.problem.progress import Progress, silent
from cosim.problem.results import Found
from cosim.problem.score import Score
from cosim.problem.workers import Kept, Workers
from cosim.runs.data import RunData
from cosim.runs.frames import records
from cosim.runs.search import AlgorithmStatistics, Benchmark, Search
from cosim.scenario.case import Case
from cosim.scenario.plugins.loading import anchor
from cosim.scenario.plugins.references import NOT_STORED, Code, unstored
from cosim.studies.plan.pipeline import attempt, convergence, report_plan
from cosim.studies.plan.searching import check_algorithm
from cosim.studies.plan.years import Outlook
from cosim.studies.setup.study import Study
from cosim_adapters.errors import InputError
from cosim_adapters.files import hashing_reads


class _Job(NamedTuple):
    label: str
    algorithm: str
    seed: int


class _Row(NamedTuple):
    """Of `runs.csv`."""

    algorithm: str
    seed: int
    objective: float
    feasible: bool
    violation: float
    evaluations: int
    seconds: float
    buses: str
    kw: float
    kwh: float


class _Result(NamedTuple):
    """What the checkpoint keeps of a run."""

    row: _Row
    search: Search
    found: Found


def named_algorithms(algorithms: Any) -> dict[str, str]:
    """Each algorithm's name or reference, under a label that no other has."""
    labels = list(map(str, algorithms)) if isinstance(algorithms, Mapping) else None
    given = algorithms.split(",") if isinstance(algorithms, str) else algorithms.values() if labels else algorithms
    given = [item for item in given if not isinstance(item, str) or item.strip()]
    names = [anchor(item.strip(), Path.cwd()) if isinstance(item, str) else Code.of(item) for item in given]
    if not names:
        raise InputError("algorithms: name at least one, as in pso,gwo.")
    if labels:
        return dict(zip(labels, names, strict=True))
    distinct = {(name, id(getattr(name, "target", None))): name for name in names}.values()
    named: dict[str, str] = {}
    for name in distinct:
        is_ambiguous = sum(_label(other, 1) == _label(name, 1) for other in distinct) > 1
        label = _label(name, 1 + is_ambiguous)
        named[next(text for n in count(1) if (text := f"{label} ({n})" if n > 1 else label) not in named)] = name
    return named


def _label(algorithm: str, depth: int) -> str:
    """An algorithm's name, with the last `depth` parts of its file's path."""
    where, colon, name = algorithm.rpartition(":")
    return name if where == NOT_STORED else "/".join(Path(where).parts[-depth:]) + colon + name


def load_algorithms(case: Case, algorithms: Mapping[str, str]) -> Case:
    """Check the algorithms. Returns the case with their files among its inputs."""
    with hashing_reads() as hashes:
        for name in algorithms.values():
            check_algorithm(case.scenario.plan.model_copy(update={"algorithm": name}))
    return replace(case, input_hashes={**case.input_hashes, **hashes})


def benchmark_case(
    case: Case, algorithms: Mapping[str, str], runs: int, workers: int | None, pool: Workers, progress: Progress
) -> RunData:
    """All that `cosim benchmark` does with a case, short of storing it."""
    study = Study(case, workers, progress, pool, many_plans=list(algorithms.values()) != ["lp"])
    items = [
        _Job(label, name, case.scenario.seed + index) for label, name in algorithms.items() for index in range(runs)
    ]
    results: list[_Result] = []
    for result in pool.map(_one_run, study, items, Kept("runs", _Result)):
        results.append(result)
        progress(f"Run {len(results)} of {len(items)}: {result.row.algorithm}", len(results) / len(items))
    run = _report(study, items, results, progress)
    run.study.repeat = shlex.join(
        ["cosim", "benchmark", "scenario.toml", "--algorithms", ",".join(algorithms.values()), "--runs", str(runs)]
    )
    run.study.not_stored = [f"algorithms ({label})" for label, name in algorithms.items() if unstored(name)]
    return run


def _report(study: Study, items: list[_Job], results: list[_Result], progress: Progress) -> RunData:
    rows = [result.row for result in results]
    best = min(range(len(rows)), key=lambda index: Score(rows[index].violation, rows[index].objective).rank)
    replayed = attempt(study, items[best].algorithm, items[best].seed, progress, results[best].found)
    run = report_plan(
        Outlook.of_one_year(study), replace(replayed, search=results[best].search), progress, whole_run=False
    )
    table = pd.DataFrame(rows)
    settings = study.settings
    statistics, rank_test = describe_runs(table)
    histories = [convergence(found.history).assign(algorithm=row.algorithm, seed=row.seed) for row, _, found in results]
    history = pd.concat([part for part in histories if len(part)] or histories[:1], ignore_index=True)
    run.tables |= {"runs": table, "statistics": statistics, "convergence": history}
    run.study.command = "benchmark"
    runs = len(rows) // len(statistics)
    run.study.benchmark = Benchmark(
        runs=runs,
        evaluations=settings.population * settings.iterations,
        best_seed=items[best].seed,
        statistics={row.pop("algorithm"): AlgorithmStatistics(**row) for row in records(statistics)},
        rank_test=rank_test,
    )
    return run


def _one_run(study: Study, job: _Job) -> _Result:
    tried = attempt(study, job.algorithm, job.seed, silent)
    score = study.score(tried.winner)
    design = study.planned_in(tried.winner)
    row = _Row(
        algorithm=job.label,
        seed=job.seed,
        objective=score.cost,
        feasible=score.violation == 0,
        violation=score.violation,
        evaluations=tried.search.evaluations,
        seconds=tried.search.seconds,
        buses=" ".join(design.buses),
        kw=float(design.kw.sum()),
        kwh=float(design.kwh.sum()),
    )
    return _Result(row, tried.search, tried.found)
