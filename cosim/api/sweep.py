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
    """Plan once for each combination of values, as in `vary={"costs.capital.per_kwh": [150, 250, 350]}`.

    `tables["sweep"]` has a row for each. A point that fails gives its reason there, and the others go on.
    The other arguments are those of `plan`.
    """
    check_count("workers", workers)
    with claim_folder(out, force or resume) as folder:
        variations = Sweep(read_source(target, changes), parse_variations(vary))
        with checkpointed(variations.digest, folder, resume, workers, scheduler) as pool:
            return publish(variations.plan(pool, progress or silent), folder, variations.case)
