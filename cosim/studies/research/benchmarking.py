"""Run several algorithms over several seeds, and compare them."""

import shlex
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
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
    """Each algorithm's name or reference, under a label that no other has.

    Args:
        algorithms: Names with commas between them, a sequence of names and objects, or those by labels of their own.
    """
    if isinstance(algorithms, Mapping):
        return dict(zip(map(str, algorithms), _references(algorithms.values()), strict=True))
    names = _references(algorithms.split(",") if isinstance(algorithms, str) else algorithms)
    # Two objects of one class have the same reference, and yet are two algorithms.
    distinct = {(name, id(getattr(name, "target", None))): name for name in names}.values()
    short_labels = Counter(_label(name, depth=1) for name in distinct)
    named: dict[str, str] = {}
    for name in distinct:
        label = _label(name, depth=1)
        if short_labels[label] > 1:
            label = _label(name, depth=2)
        named[_numbered(label, taken=named)] = name
    return named


def _references(algorithms: Iterable[Any]) -> list[str]:
    references: list[str] = []
    for algorithm in algorithms:
        if not isinstance(algorithm, str):
            references.append(Code.of(algorithm))
        elif algorithm.strip():
            references.append(anchor(algorithm.strip(), Path.cwd()))
    if not references:
        raise InputError("algorithms: name at least one, as in pso,gwo.")
    return references


def _numbered(label: str, taken: Container[str]) -> str:
    """The label itself, or else the first of "label (2)", "label (3)" and so on that is free."""
    numbered = label
    number = 1
    while numbered in taken:
        number += 1
        numbered = f"{label} ({number})"
    return numbered


def _label(algorithm: str, depth: int) -> str:
    """An algorithm's name, with the last `depth` parts of its file's path."""
    where, colon, name = algorithm.rpartition(":")
    if where == NOT_STORED:
        return name
    return "/".join(Path(where).parts[-depth:]) + colon + name


def load_algorithms(case: Case, algorithms: Mapping[str, str]) -> Case:
    """Check the algorithms. Returns the case with their files among its inputs."""
    with hashing_reads() as hashes:
        for name in algorithms.values():
            check_algorithm(case.scenario.plan.model_copy(update={"algorithm": name}))
    return replace(case, input_hashes={**case.input_hashes, **hashes})


def benchmark_case(
    case: Case, algorithms: Mapping[str, str], runs: int, workers: int | None, pool: Workers, progress: Progress
) -> RunData:
    """All that `cosim benchmark` does with a case, short of storing it.

    Args:
        case: Its seed is that of each algorithm's first run.
        algorithms: From `named_algorithms`.
        runs: Of each algorithm, with consecutive seeds.
        workers: The batch engine's threads, or None for the default.
        pool: It does the runs, and keeps their checkpoint.
        progress: Called after each run.

    Returns:
        The report of the best plan, with the tables "runs", "statistics" and "convergence".
    """
    if case.scenario.sizes_for_service:
        raise InputError(
            f"{case.label}: the algorithms are compared on plans with foresight or under a rule. "
            'Remove uncertainty.confidence, and a plan.controller with forecast = "measured".'
        )
    study = Study(case, workers, progress, pool, many_plans=list(algorithms.values()) != ["lp"])
    jobs = [
        _Job(label, name, case.scenario.seed + index) for label, name in algorithms.items() for index in range(runs)
    ]
    results: list[_Result] = []
    for result in pool.map(_one_run, study, jobs, Kept("runs", _Result)):
        results.append(result)
        progress(f"Run {len(results)} of {len(jobs)}: {result.row.algorithm}", len(results) / len(jobs))
    run = _report(study, jobs, results, progress)
    run.study.repeat = shlex.join(
        ["cosim", "benchmark", "scenario.toml", "--algorithms", ",".join(algorithms.values()), "--runs", str(runs)]
    )
    run.study.not_stored = [f"algorithms ({label})" for label, name in algorithms.items() if unstored(name)]
    return run


def _report(study: Study, jobs: list[_Job], results: list[_Result], progress: Progress) -> RunData:
    rows = [result.row for result in results]
    best = min(range(len(rows)), key=lambda index: Score(rows[index].violation, rows[index].objective).rank)
    replayed = attempt(study, jobs[best].algorithm, jobs[best].seed, progress, results[best].found)
    replayed = replace(replayed, search=results[best].search)
    run = report_plan(Outlook.of_one_year(study), replayed, progress, whole_run=False)

    table = pd.DataFrame(rows)
    statistics, rank_test = describe_runs(table)
    run.tables |= {"runs": table, "statistics": statistics, "convergence": _convergence_of_all(results)}
    run.study.command = "benchmark"
    settings = study.settings
    run.study.benchmark = Benchmark(
        runs=len(rows) // len(statistics),
        evaluations=settings.population * settings.iterations,
        best_seed=jobs[best].seed,
        statistics={row.pop("algorithm"): AlgorithmStatistics(**row) for row in records(statistics)},
        rank_test=rank_test,
    )
    return run


def _convergence_of_all(results: list[_Result]) -> pd.DataFrame:
    tables = [convergence(found.history).assign(algorithm=row.algorithm, seed=row.seed) for row, _, found in results]
    # If no run has a history, one empty table still gives the columns.
    filled = [table for table in tables if len(table)] or tables[:1]
    return pd.concat(filled, ignore_index=True)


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
