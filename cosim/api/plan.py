"""`cosim plan`."""

import os
from collections.abc import Mapping
from typing import Any

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.scenario.files.source import Target, merge
from cosim.scenario.loading import load_case
from cosim.studies.plan.pipeline import plan_case
from cosim.studies.resuming import checkpointed, fingerprint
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
    """Site, size and dispatch batteries. Every figure in the result is from a replay in the co-simulation.

    `target` is a scenario file, a dict like one, a feeder file or a built-in name; `algorithm`, `seed`,
    `batteries` and `engine` replace its settings, and `changes` amend its tables, as in {"plan": {"kw": [0, 500]}}.
    `workers` is a number of local processes, and `scheduler` the address of a dask cluster; neither changes
    the result. With `out`, the run is stored in that folder, which must be empty unless `force` is set, and
    `resume` goes on from its checkpoint. `progress` is called with a stage and its share done.
    """
    check_count("workers", workers)
    options = {"seed": seed, "plan": {"algorithm": algorithm, "batteries": batteries, "engine": engine}}
    with claim_folder(out, force or resume) as folder:
        case = load_case(target, merge(changes or {}, options))
        with checkpointed(fingerprint(case), folder, resume, workers, scheduler) as pool:
            return publish(plan_case(case, workers, pool, progress or silent), folder, case)
