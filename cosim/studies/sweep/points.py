"""Plan once for each combination of some keys' values."""

import json
import shlex
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import product
from math import prod
from typing import Any

import pandas as pd

from cosim.problem.progress import Progress
from cosim.problem.workers import Workers
from cosim.runs.data import RunData
from cosim.runs.journal import digest
from cosim.runs.results import SweepPoint, SweepResult
from cosim.scenario.case import Case
from cosim.scenario.files.source import Source
from cosim.scenario.files.variation import with_values
from cosim.scenario.files.writing import as_toml_value
from cosim.scenario.loading import load_case
from cosim.studies.sweep.running import plan_each
from cosim_adapters.errors import InputError

MAX_POINTS = 1000
_MOST_WARNINGS = 10
"""In the sweep's own result. Each point keeps all of its own."""


class Sweep:
    """The points of a sweep. `case` is that of the first that can be read."""

    def __init__(self, source: Source, choices: Mapping[str, Sequence[Any]]) -> None:
        """A point is the scenario `source` with one of the `choices` for each dotted key."""
        count = prod(len(values) for values in choices.values())
        if count > MAX_POINTS:
            raise InputError(f"vary: {count:,} combinations are over the limit of {MAX_POINTS:,}. Give fewer values.")
        combinations = [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]
        self._choices = choices
        self._sources = [with_values(source, values) for values in combinations]
        self._points = [
            SweepPoint(point=number, values=json.loads(json.dumps(values, default=_name_of)))
            for number, values in enumerate(combinations, 1)
        ]
        self.case = _first_valid(self._sources)
        self.digest = digest([point.values for point in self._points])

    def plan(self, pool: Workers, progress: Progress) -> RunData:
        """Plan every point on the `pool`. Returns the run, with the table "sweep" and a scenario for each point."""
        points = list(self._points)
        scenario = self.case.scenario
        stage = f"Planning {len(self._points)} points"
        texts: dict[str, str] = {}
        with closing(plan_each(self._points, self._sources, pool)) as planned:  # type: ignore[type-var]
            progress(stage, 0.0)
            for done, (point, text) in enumerate(planned, 1):
                points[point.point - 1] = point
                if text:
                    texts[f"points/{point.point}.toml"] = text
                progress(stage, done / len(points))
        flags = [f"--vary={key}={','.join(map(as_toml_value, values))}" for key, values in self._choices.items()]
        result = SweepResult(
            command="sweep",
            target=self.case.label,
            title=scenario.title,
            seed=scenario.seed,
            repeat=shlex.join(["cosim", "sweep", min(texts, default="scenario.toml"), *flags]),
            warnings=list(dict.fromkeys(warning for point in points for warning in point.warnings))[:_MOST_WARNINGS],
            keys=list(self._choices),
            currency=scenario.objective.unit or scenario.currency,
            points=points,
        )
        return RunData(result, tables={"sweep": _table(points)}, texts=texts)


def _name_of(value: Any) -> str:
    """A text for a value that JSON cannot hold. An object's address would differ from run to run."""
    if hasattr(value, "__name__"):
        return str(value.__name__)
    # Only the text can tell, since the address may be that of any object within this one.
    has_address = " at 0x" in str(value)
    return type(value).__name__ if has_address else str(value)


def _first_valid(sources: list[Source]) -> Case:
    """The case of the first point that can be read. If none can, the first one's problems are raised."""
    problems = []
    for source in sources:
        try:
            return load_case(source)
        except InputError as error:
            problems.append(error)
    raise problems[0]


def _table(points: list[SweepPoint]) -> pd.DataFrame:
    rows = []
    for point in points:
        row: dict[str, Any] = {"point": point.point}
        for key, value in point.values.items():
            row[key] = value if isinstance(value, int | float | str) else json.dumps(value)
        row |= point.model_dump(exclude={"point", "values", "warnings", "error"})
        row["error"] = point.error or ""
        rows.append(row)
    return pd.DataFrame(rows)
