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
    """Compare algorithms over seeds, each on `population` × `iterations` evaluations.

    Every run's plan is replayed in the co-simulation, on the typical days if the scenario has them.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.
        algorithms: Names or objects. A dict gives each its label, and a text separates names by commas.
        runs: How often each algorithm runs, with seeds `seed`, `seed` + 1, and so on.
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        seed: That of each algorithm's first run. It replaces the scenario's.
        batteries: The most batteries to build. It replaces `plan.batteries`.
        workers: A number of local processes. The default is one, with a thread per core. It does not change the
            result.
        scheduler: The address of a dask cluster to run on. It does not change the result.
        resume: Whether to go on from the checkpoint in `out`.
        changes: Amendments to the scenario's tables, as in `{"plan": {"kw": [0, 500]}}`.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run, which describes the best plan of all. Its `tables` hold "runs", "statistics" and "convergence".
    """
    named = named_algorithms(algorithms)
    check_count("runs", runs)
    check_count("workers", workers)
    with claim_folder(out, force or resume) as folder:
        case = load_case(target, merge(changes or {}, {"seed": seed, "plan": {"batteries": batteries}}))
        case = load_algorithms(case, named)
        with checkpointed(fingerprint(case, named, runs), folder, resume, workers, scheduler) as pool:
            return publish(benchmark_case(case, named, runs, workers, pool, progress or silent), folder, case)
