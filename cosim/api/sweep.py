"""`cosim sweep`."""

import os
from collections.abc import Mapping
from typing import Any

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.scenario.files.source import Target, read_source
from cosim.scenario.files.variation import Variations, parse_variations
from cosim.studies.resuming import checkpointed
from cosim.studies.sweep.points import Sweep
from cosim_adapters.errors import check_count


def sweep(
    target: Target,
    vary: Variations,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Plan once for each combination of values.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.
        vary: Scenario keys and their values, each in the unit of its key, as in `{"costs.capital.per_kwh": [150, 250,
            350]}`. Texts such as `"plan.batteries=1,2"` serve too.
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        workers: A number of local processes. The default is one, with a thread per core. It does not change the
            result.
        scheduler: The address of a dask cluster to run on. It does not change the result.
        resume: Whether to go on from the checkpoint in `out`.
        changes: Amendments to the scenario's tables, as in `{"plan": {"kw": [0, 500]}}`.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run, whose `tables["sweep"]` has a row for each combination. A point that fails gives its reason there,
            and the others go on.
    """
    check_count("workers", workers)
    with claim_folder(out, force or resume) as folder:
        variations = Sweep(read_source(target, changes), parse_variations(vary))
        with checkpointed(variations.digest, folder, resume, workers, scheduler) as pool:
            return publish(variations.plan(pool, progress or silent), folder, variations.case)
