"""`cosim sweep`."""

import json
import os
import shlex
from collections.abc import Mapping
from contextlib import closing
from itertools import product
from math import prod
from typing import Any

import pandas as pd

from cosim.report.run import Run, publish
from cosim.runs.data import RunData
from cosim.runs.folder import check_folder
from cosim.runs.journal import digest
from cosim.runs.results import SweepPoint, SweepResult
from cosim.scenario.loading import load_case
from cosim.scenario.source import Source, Target, read_source
from cosim.scenario.variation import Variations, parse_variations, with_values
from cosim.scenario.writing import as_toml_value
from cosim.search.problem import Progress, silent
from cosim.studies.resuming import checkpointed
from cosim.studies.sweeping import plan_each
from cosim_adapters.errors import InputError, check_count

MAX_POINTS = 1000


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
    folder, progress, choices = check_folder(out, force or resume), progress or silent, parse_variations(vary)
    if (count := prod(map(len, choices.values()))) > MAX_POINTS:
        raise InputError(f"vary: {count:,} combinations are over the limit of {MAX_POINTS:,}. Give fewer values.")
    source = read_source(target, changes)
    combinations = [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]
    sources = [with_values(source, values) for values in combinations]
    points = [
        SweepPoint(point=number, values=json.loads(json.dumps(values, default=str)))
        for number, values in enumerate(combinations, 1)
    ]
    scenario = load_case(_first_valid(sources)).scenario
    with checkpointed(digest([point.values for point in points]), folder, resume, workers, scheduler) as pool:
        texts: dict[str, str] = {}
        with closing(plan_each(points[:], sources, pool, pool.journal)) as planned:  # type: ignore[type-var]
            progress(f"Planning {count} points", 0.0)
            for done, (point, text) in enumerate(planned, 1):
                points[point.point - 1] = point
                texts |= {f"points/{point.point}.toml": text} if text else {}
                progress(f"Planning {count} points", done / count)
        flags = [f"--vary={key}={','.join(map(as_toml_value, values))}" for key, values in choices.items()]
        result = SweepResult(
            command="sweep",
            target=source.label,
            title=scenario.title,
            seed=scenario.seed,
            repeat=shlex.join(["cosim", "sweep", min(texts, default="scenario.toml"), *flags]),
            warnings=list(dict.fromkeys(warning for point in points for warning in point.warnings))[:10],
            keys=list(choices),
            currency=scenario.objective.unit or scenario.currency,
            points=points,
        )
        return publish(RunData(result, tables={"sweep": _table(points)}, texts=texts), folder)


def _first_valid(sources: list[Source]) -> Source:
    """Where no point can be read, as with a misspelt key, the first one's problems are raised."""
    problems = []
    for source in sources:
        try:
            load_case(source)
        except InputError as error:
            problems.append(error)
            if "unknown key" in str(error) and len(problems) > 2:
                break
        else:
            return source
    raise problems[0]


def _table(points: list[SweepPoint]) -> pd.DataFrame:
    return pd.DataFrame(
        {"point": point.point}
        | {
            key: value if isinstance(value, int | float | str) else json.dumps(value)
            for key, value in point.values.items()
        }
        | point.model_dump(exclude={"point", "values", "warnings", "error"})
        | {"error": point.error or ""}
        for point in points
    )
