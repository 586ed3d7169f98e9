"""`cosim plan`."""

import os
from collections.abc import Mapping
from typing import Any

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.scenario.files.source import Target, merge
from cosim.scenario.loading import load_case
from cosim.studies.resuming import checkpointed, fingerprint
from cosim.studies.wires.pipeline import plan_case
from cosim_adapters.errors import check_count


def plan(
    target: Target,
    *,
    out: str | os.PathLike[str] | None = None,
    algorithm: Any = None,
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
    """Site, size and dispatch batteries.

    The figures of the chosen plan are from a replay in the co-simulation.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        algorithm: A name such as "lp" or "pso", a reference such as "file.py:Class", or an object. It replaces
            `plan.algorithm`.
        seed: For everything random. It replaces the scenario's.
        batteries: The most batteries to build. It replaces `plan.batteries`.
        engine: The power flow under the search, "batch" or "opendss". It replaces `plan.engine`.
        workers: A number of local processes. The default is one, with a thread per core. It does not change the
            result.
        scheduler: The address of a dask cluster to run on. It does not change the result.
        resume: Whether to go on from the checkpoint in `out`.
        changes: Amendments to the scenario's tables, as in `{"plan": {"kw": [0, 500]}}`.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run: the batteries, their costs and the limits, with their time series.
    """
    check_count("workers", workers)
    options = {"seed": seed, "plan": {"algorithm": algorithm, "batteries": batteries, "engine": engine}}
    with claim_folder(out, force or resume) as folder:
        case = load_case(target, merge(changes or {}, options))
        with checkpointed(fingerprint(case), folder, resume, workers, scheduler) as pool:
            return publish(plan_case(case, workers, pool, progress or silent), folder, case)
