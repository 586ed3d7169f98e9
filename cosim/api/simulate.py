"""`cosim simulate`."""

import os
from collections.abc import Mapping
from typing import Any

from cosim.agents.interrupts import interrupting_on_sigterm
from cosim.assessment.reliability.model import reliability_of
from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.runs.data import mark_as_failed
from cosim.runs.folder import DiskFullError
from cosim.scenario.files.source import Target, planned
from cosim.scenario.loading import load_case
from cosim.studies.simulate.simulation import simulate_case
from cosim.studies.simulate.streaming import Stream
from cosim_adapters.errors import InputError


def simulate(
    target: Target,
    *,
    out: str | os.PathLike[str] | None = None,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Co-simulate a scenario's batteries and controllers, beside the same feeder without batteries.

    If the run fails or is interrupted, the steps that were done are in `out`, and in the exception's `partial`.

    Args:
        target: A scenario file, a dict like one, a feeder file, a built-in name, or the run folder of a plan.
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        changes: Amendments to the scenario's tables, as in `{"plan": {"kw": [0, 500]}}`.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run: how the batteries and the feeder fared, with their time series.
    """
    with claim_folder(out, force) as folder, interrupting_on_sigterm():
        case = load_case(planned(target), changes)
        reliability_of(case)  # it may refuse the feeder, and should before any long run
        stream = Stream(folder, case)
        try:
            run = simulate_case(case, stream, progress or silent)
        except BaseException as error:
            if stream.has_steps or not isinstance(error, InputError):
                error.partial = publish(stream.cut_short(error), None)  # type: ignore[attr-defined]
            raise
        try:
            return publish(run, folder, case)
        except DiskFullError as error:
            if stream.folder:
                mark_as_failed(stream.folder, str(error))
            error.partial = publish(run, None)  # type: ignore[attr-defined]
            raise
