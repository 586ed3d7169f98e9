"""`cosim pareto`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.scenario.files.source import Target, merge
from cosim.scenario.loading import load_case
from cosim.search.front import ALGORITHMS
from cosim.studies.research.pareto_front import find_front
from cosim_adapters.errors import InputError, suggest


def pareto(
    target: Target,
    *,
    objectives: Sequence[str] | str = ("cost", "loss_kwh"),
    algorithm: str | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    batteries: int | None = None,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Find the trade-off between two or more objectives.

    Every point is replayed in the co-simulation, and stored as a scenario in points/.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.
        objectives: Each is "cost", "investment", a metric, or "costs.NAME" for a term. A text separates them by
            commas.
        algorithm: It is "nsga2" (the default for two objectives) or "nsga3" (the default for more).
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        seed: For everything random. It replaces the scenario's.
        batteries: The most batteries to build. It replaces `plan.batteries`.
        changes: Amendments to the scenario's tables, as in `{"plan": {"kw": [0, 500]}}`.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run, which describes the knee of the front. Its `tables["front"]` holds all points.
    """
    listed = objectives.split(",") if isinstance(objectives, str) else objectives
    names = [name.strip() for name in listed]
    if not algorithm:
        algorithm = "nsga3" if len(names) > 2 else "nsga2"
    algorithm = algorithm.lower().replace("-iii", "3").replace("-ii", "2")
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm '{algorithm}' for a front. {suggest(algorithm, ALGORITHMS)}")
    with claim_folder(out, force) as folder:
        case = load_case(target, merge(changes or {}, {"seed": seed, "plan": {"batteries": batteries}}))
        return publish(find_front(case, names, algorithm, progress or silent), folder, case)
