"""`cosim benchmark`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.scenario.files.source import Target, merge
from cosim.scenario.loading import load_case
from cosim.studies.research.benchmarking import benchmark_case, load_algorithms, named_algorithms
from cosim.studies.resuming import checkpointed, fingerprint
from cosim_adapters.errors import check_count


def benchmark(
    target: Target,
    *,
    algorithms: Sequence[Any] | Mapping[str, Any] | str,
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
    `algorithms` are names or objects, and a dict gives each its label. The other arguments are those of `plan`.
    """
    named = named_algorithms(algorithms)
    check_count("runs", runs)
    check_count("workers", workers)
    with claim_folder(out, force or resume) as folder:
        case = load_case(target, merge(changes or {}, {"seed": seed, "plan": {"batteries": batteries}}))
        case = load_algorithms(case, named)
        with checkpointed(fingerprint(case, named, runs), folder, resume, workers, scheduler) as pool:
            return publish(benchmark_case(case, named, runs, workers, pool, progress or silent), folder, case)
