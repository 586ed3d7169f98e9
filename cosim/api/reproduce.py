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
    """Published figures beside ours, and each paper's plans against our best under the same model.

    `study` is a paper's name or one of its scenarios; the default is all. `full` adds the searches at the
    papers' own budgets. The result's `tables` hold "figures" and "plans".
    """
    with claim_folder(out, force) as folder:
        return publish(reproduce_papers(study, full, progress or silent), folder)
