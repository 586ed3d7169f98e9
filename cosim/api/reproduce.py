"""`cosim reproduce`."""

import os

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.studies.research.reproduction import reproduce_papers


def reproduce(
    study: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    full: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Set published figures beside ours, and each paper's plans against our best under the same model.

    Args:
        study: A paper's name or one of its scenarios. The default is all.
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        full: Whether to add the searches at the papers' own budgets.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run, whose `tables` hold "figures" and "plans".
    """
    with claim_folder(out, force) as folder:
        return publish(reproduce_papers(study, full, progress or silent), folder)
