"""`cosim benchmark`."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from cosim.api.finals import Finals
from cosim.api.plan import Attempt, attempt, check_count, report_plan
from cosim.api.study import Study
from cosim.assessment.statistics import describe_runs
from cosim.report.folder import check_folder
from cosim.report.run import Run, records
from cosim.report.summary import convergence
from cosim.scenario.loading import load_case
from cosim.scenario.source import Target, merge
from cosim.search.problem import Progress, Score, silent
from cosim.search.strategy import check_algorithm
from cosim_adapters.errors import InputError


def benchmark(
    target: Target,
    *,
    algorithms: Sequence[str] | str,
    runs: int = 10,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    batteries: int | None = None,
    workers: int | None = None,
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
    names = list(dict.fromkeys(name.strip() for name in names if name.strip()))
    if not names:
        raise InputError("algorithms: name at least one, as in pso,gwo.")
    check_count("runs", runs)
    check_count("workers", workers)
    folder, progress = check_folder(out, force), progress or silent
    case = load_case(target, merge(changes or {}, {"seed": seed, "plan": {"batteries": batteries}}))
    for name in names:
        check_algorithm(case.scenario.plan.model_copy(update={"algorithm": name}))
    study = Study(case, workers, progress)

    def tell(index: int, stage: str, done: float) -> None:
        progress(
            f"{names[index // runs]}, run {index % runs + 1} of {runs}", (index + min(done, 1)) / (len(names) * runs)
        )

    rows, histories = [], []
    best: tuple[Score, Attempt] | None = None
    for index in range(len(names) * runs):
        name, own_seed = names[index // runs], case.scenario.seed + index % runs
        tried = attempt(study, name, own_seed, partial(tell, index))
        score = Finals(study, silent).score(tried.winner)
        rows.append(_row(study, tried, score))
        histories.append(convergence(tried.found.history).assign(algorithm=name, seed=own_seed))
        best = (score, tried) if best is None or score.rank < best[0].rank else best
    assert best is not None

    run = report_plan(study, best[1], progress, whole_run=False)
    table = pd.DataFrame(rows)
    statistics, rank_test = describe_runs(table)
    history = pd.concat([part for part in histories if len(part)] or histories[:1], ignore_index=True)
    run.tables = {"runs": table, "statistics": statistics, "convergence": history}
    run.result["command"] = "benchmark"
    run.result["benchmark"] = {
        "runs": runs,
        "evaluations": case.scenario.plan.population * case.scenario.plan.iterations,
        "best_seed": best[1].seed,
        "statistics": {row.pop("algorithm"): row for row in records(statistics)},
        "rank_test": rank_test,
    }
    if folder:
        run._write(folder)
    return run


def _row(study: Study, tried: Attempt, score: Score) -> dict[str, Any]:
    batteries = tried.winner.case.scenario.battery[len(study.case.scenario.battery) :]
    return {
        "algorithm": tried.search["algorithm"],
        "seed": tried.seed,
        "objective": score.cost,
        "feasible": score.violation == 0,
        "violation": score.violation,
        "evaluations": tried.search["evaluations"],
        "seconds": tried.search["seconds"],
        "buses": " ".join(battery.bus for battery in batteries),
        "kw": sum(battery.kw for battery in batteries),
        "kwh": sum(battery.kwh for battery in batteries),
    }
