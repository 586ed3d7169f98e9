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
    """The trade-off between two or more objectives: "cost", "investment", metrics, or "costs.NAME" for a term.

    `algorithm` is "nsga2" (the default for two) or "nsga3". Every point is replayed in the co-simulation,
    and stored as a scenario in points/. The result describes the knee, and `tables["front"]` all points.
    The other arguments are those of `plan`.
    """
    names = [name.strip() for name in (objectives.split(",") if isinstance(objectives, str) else objectives)]
    algorithm = (algorithm or ALGORITHMS[len(names) > 2]).lower().replace("-iii", "3").replace("-ii", "2")
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm '{algorithm}' for a front. {suggest(algorithm, ALGORITHMS)}")
    with claim_folder(out, force) as folder:
        case = load_case(target, merge(changes or {}, {"seed": seed, "plan": {"batteries": batteries}}))
        return publish(find_front(case, names, algorithm, progress or silent), folder, case)
