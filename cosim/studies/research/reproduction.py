"""Published figures beside ours. What each paper printed, and how we recompute it, is in scenarios/published/."""

import json
import tomllib
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cosim.assessment.money.objective import Objective
from cosim.problem.progress import Progress, silent
from cosim.problem.workers import Workers
from cosim.runs.data import RunData
from cosim.runs.frames import records
from cosim.runs.results import Paper, ReproduceResult
from cosim.scenario import builtins
from cosim.scenario.files.source import merge
from cosim.scenario.loading import load_case
from cosim.studies.plan.pipeline import attempt, report_plan
from cosim.studies.plan.years import Outlook
from cosim.studies.research.benchmarking import benchmark_case, named_algorithms
from cosim.studies.setup.study import Study
from cosim.studies.simulate.simulation import simulate_case
from cosim.studies.simulate.streaming import Stream
from cosim_adapters.errors import InputError, suggest

_FIGURE_COLUMNS = [
    "study",
    "figure",
    "published",
    "ours",
    "difference_pct",
    "tolerance_pct",
    "status",
    "reason",
    "dependent",
]
_CONTEST_COLUMNS = ["study", "case", "unit", "theirs", "ours", "difference_pct", "status", "their_plan", "our_plan"]


def reproduce_papers(study: str | None, full: bool, progress: Progress) -> RunData:
    """All that `cosim reproduce` does, short of storing it."""
    known = builtins.publications()
    names = [
        name
        for name in known
        if study in (None, name) or (study in builtins.scenarios() and study.startswith(name + "-"))
    ]
    if not names:
        raise InputError(f"there is no study '{study}'. {suggest(str(study), known)}")
    papers = {name: tomllib.loads(known[name].read_text("utf-8")) for name in names}
    jobs = [
        (name, kind, entry)
        for name, paper in papers.items()
        for kind in ("check", "contest", "duel")
        for entry in paper.get(kind, ())
        if entry.get("when", "always") in ("always", "full" if full else "quick")
    ]
    runner, figures, contests, duels = _Runner(), [], [], []
    for done, (name, kind, entry) in enumerate(jobs):
        progress(f"{name}: {entry['name']}", done / len(jobs))
        if kind == "check":
            figures += [[name, *row] for row in _check(entry, runner.result(entry["run"]))]
        elif kind == "duel":
            duels.append({"study": name, "name": entry["name"], **runner.result(entry["run"])["benchmark"]})
        else:
            contests.append([name, *_contest(entry, runner.result(entry["theirs"]), runner.result(entry["ours"]))])
    tables = {
        "figures": pd.DataFrame(figures, columns=_FIGURE_COLUMNS),
        "plans": pd.DataFrame(contests, columns=_CONTEST_COLUMNS),
    }
    result = {
        "command": "reproduce",
        "target": study or "",
        "full": full,
        "repeat": " ".join(filter(None, ["cosim reproduce", study, "--full" * full])),
        "studies": {
            name: {key: value for key, value in paper.items() if key in Paper.model_fields}
            for name, paper in papers.items()
        },
        "benchmarks": duels,
        **{name: records(table) for name, table in tables.items()},
    }
    return RunData(ReproduceResult.model_validate(result), tables=tables)


class _Runner:
    """Runs what an entry describes, once: a `target` with `changes`, by `simulate`, `plan` or `benchmark`."""

    def __init__(self) -> None:
        self._results: dict[str, dict[str, Any]] = {}

    def result(self, job: dict[str, Any]) -> dict[str, Any]:
        key = json.dumps(job, sort_keys=True)
        if key not in self._results:
            self._results[key] = self._run(job)
        return self._results[key]

    def _run(self, job: dict[str, Any]) -> dict[str, Any]:
        case = load_case(job["target"], merge(job.get("changes", {}), {"plan": job.get("plan", {})}))
        if "algorithms" in job:
            algorithms = named_algorithms(job["algorithms"])
            return benchmark_case(case, algorithms, job["runs"], None, Workers(), silent).summary.model_dump()
        if job.get("simulate"):
            return simulate_case(case, Stream(None, case), silent).summary.model_dump()
        study = Study(case, None, silent)
        if "given" in job:
            return {"objective": _price(study, job["given"])}
        scenario = study.case.scenario
        best = attempt(study, scenario.plan.algorithm, scenario.seed, silent)
        return report_plan(Outlook.of_one_year(study), best, silent, whole_run=False).summary.model_dump()


def _price(study: Study, given: dict[str, Any]) -> float:
    """The objective on figures that a paper printed: `flow` figures, a battery's `kwh`, and whole `terms`."""
    outcome = study.problem.outcome(study.problem.idle([study.asset], [0]))
    outcome.plans.kwh[0, 0] = given["kwh"]
    flow: dict[str, Any] = {name: np.full(outcome.flow.import_kw.shape, value) for name, value in given["flow"].items()}
    terms = Objective(study.case).terms(replace(outcome, flow=replace(outcome.flow, **flow)))
    return sum(given["terms"].get(name, float(value[0])) for name, value in terms.items())


def _check(entry: dict[str, Any], result: dict[str, Any]) -> list[list[Any]]:
    rows, dependent = [], entry.get("dependent", "")
    for label, path, published, *tolerance in entry["figures"]:
        ours: Any = reduce(lambda part, key: part[int(key) if isinstance(part, list) else key], path.split("."), result)
        limit = tolerance[0] if tolerance else entry.get("tolerance_pct", entry.get("reason"))
        if path == "batteries":
            ours, difference = _buses(result), None
        else:
            difference = 100 * (ours - published) / abs(published)
        if ours == published or (difference is not None and not isinstance(limit, str) and abs(difference) <= limit):
            verdict = [None if isinstance(limit, str) or difference is None else limit, "reproduced", ""]
        elif isinstance(limit, str):
            verdict = [None, "not reproducible", limit]
        else:
            verdict = [limit, "FAILED", "It is outside its tolerance."]
        rows.append(
            [
                f"{entry['name']}: {label}",
                published,
                ours,
                difference,
                *verdict,
                dependent if isinstance(dependent, str) else dependent.get(label, ""),
            ]
        )
    return rows


def _buses(result: dict[str, Any]) -> str:
    return " ".join(sorted((battery["bus"] for battery in result["batteries"]), key=lambda bus: (len(bus), bus)))


def _contest(entry: dict[str, Any], theirs: dict[str, Any], ours: dict[str, Any]) -> list[Any]:
    def plan(result: dict[str, Any]) -> str:
        kw, count = sum(battery["kw"] for battery in result["batteries"]), len(result["batteries"])
        where = f"{_buses(result)}" if count <= 3 else f"{count} buses"
        return f"{kw:,.0f} kW at {where}" + ("" if result["feasible"] else " (breaks a limit)")

    old, new = theirs["objective"]["value"], ours["objective"]["value"]
    better = (not ours["feasible"], new - 1e-6 * abs(new)) <= (not theirs["feasible"], old)
    status = "ours is no worse" if better else "theirs is better"
    return [
        entry["name"],
        ours["objective"]["unit"],
        old,
        new,
        100 * (new - old) / abs(old),
        status,
        plan(theirs),
        plan(ours),
    ]
