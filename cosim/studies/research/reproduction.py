"""Published figures beside ours. What each paper printed, and how we recompute it, is in scenarios/published/."""

import json
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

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

_TIE = 1e-6
"""Of our objective: a published plan that is better by less is no better."""
_BUSES_NAMED = 3


class _Figure(NamedTuple):
    """A row of the table "figures"."""

    study: str
    figure: str
    published: float | str
    ours: float | str
    difference_pct: float | None
    tolerance_pct: float | None
    status: str
    reason: str
    dependent: str


class _Contest(NamedTuple):
    """A row of the table "plans"."""

    study: str
    case: str
    unit: str
    theirs: float
    ours: float
    difference_pct: float
    status: str
    their_plan: str
    our_plan: str


def reproduce_papers(study: str | None, full: bool, progress: Progress) -> RunData:
    """All that `cosim reproduce` does, short of storing it.

    Args:
        study: The name of a paper or of one of its scenarios, or None for all papers.
        full: Whether to run the long searches in place of the quick ones.
        progress: Called before each entry of a paper.

    Returns:
        The run, with the tables "figures" and "plans".
    """
    papers = _read_papers(study)
    jobs = [
        (name, kind, entry)
        for name, paper in papers.items()
        for kind in ("check", "contest", "duel")
        for entry in paper.get(kind, ())
        if entry.get("when", "always") in ("always", "full" if full else "quick")
    ]
    runner = _Runner()
    figures: list[_Figure] = []
    contests = []
    duels = []
    for done, (name, kind, entry) in enumerate(jobs):
        progress(f"{name}: {entry['name']}", done / len(jobs))
        if kind == "check":
            figures += _check(name, entry, runner.result(entry["run"]))
        elif kind == "duel":
            duels.append({"study": name, "name": entry["name"], **runner.result(entry["run"])["benchmark"]})
        else:
            theirs = runner.result(entry["theirs"])
            ours = runner.result(entry["ours"])
            contests.append(_contest(name, entry, theirs=theirs, ours=ours))
    tables = {
        "figures": pd.DataFrame(figures, columns=list(_Figure._fields)),
        "plans": pd.DataFrame(contests, columns=list(_Contest._fields)),
    }

    command = ["cosim", "reproduce"]
    if study:
        command.append(study)
    if full:
        command.append("--full")
    result = {
        "command": "reproduce",
        "target": study or "",
        "full": full,
        "repeat": " ".join(command),
        "studies": {
            name: {key: value for key, value in paper.items() if key in Paper.model_fields}
            for name, paper in papers.items()
        },
        "benchmarks": duels,
        **{name: records(table) for name, table in tables.items()},
    }
    return RunData(ReproduceResult.model_validate(result), tables=tables)


def _read_papers(study: str | None) -> dict[str, dict[str, Any]]:
    """By name. A paper's scenarios are named after it, as "pompern2023-33" is."""
    known = builtins.publications()
    if study is None:
        names = list(known)
    else:
        is_scenario = study in builtins.scenarios()
        names = [name for name in known if study == name or (is_scenario and study.startswith(f"{name}-"))]
    if not names:
        raise InputError(f"there is no study '{study}'. {suggest(str(study), known)}")
    return {name: tomllib.loads(known[name].read_text("utf-8")) for name in names}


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
            run = benchmark_case(case, algorithms, runs=job["runs"], workers=None, pool=Workers(), progress=silent)
            return run.summary.model_dump()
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


def _check(paper: str, entry: dict[str, Any], result: dict[str, Any]) -> Iterator[_Figure]:
    """A row for each of the entry's figures: [label, path in the result, published value, optional allowance]."""
    dependent = entry.get("dependent", "")
    for label, path, published, *own_allowance in entry["figures"]:
        if path == "batteries":
            ours: Any = _buses(result)
            difference_pct = None
        else:
            ours = _look_up(result, path)
            difference_pct = 100 * (ours - published) / abs(published)
        allowance = own_allowance[0] if own_allowance else entry.get("tolerance_pct", entry.get("reason"))
        tolerance_pct, status, reason = _verdict(ours == published, difference_pct, allowance)
        yield _Figure(
            study=paper,
            figure=f"{entry['name']}: {label}",
            published=published,
            ours=ours,
            difference_pct=difference_pct,
            tolerance_pct=tolerance_pct,
            status=status,
            reason=reason,
            dependent=dependent if isinstance(dependent, str) else dependent.get(label, ""),
        )


def _look_up(result: dict[str, Any], path: str) -> Any:
    """The value at a path such as "batteries.0.kw"."""
    part: Any = result
    for key in path.split("."):
        part = part[int(key)] if isinstance(part, list) else part[key]
    return part


def _verdict(is_equal: bool, difference_pct: float | None, allowance: Any) -> tuple[float | None, str, str]:
    """The tolerance that applied, the status, and its reason.

    The `allowance` is a tolerance in percent, or else a text on why the figure cannot be reproduced.
    """
    if isinstance(allowance, str):
        if is_equal:
            return None, "reproduced", ""
        return None, "not reproducible", allowance
    if difference_pct is None:
        if is_equal:
            return None, "reproduced", ""
    elif is_equal or abs(difference_pct) <= allowance:
        return allowance, "reproduced", ""
    return allowance, "FAILED", "It is outside its tolerance."


def _buses(result: dict[str, Any]) -> str:
    """In the order of their numbers."""
    buses = [battery["bus"] for battery in result["batteries"]]
    return " ".join(sorted(buses, key=lambda bus: (len(bus), bus)))


def _describe_plan(result: dict[str, Any]) -> str:
    batteries = result["batteries"]
    kw = sum(battery["kw"] for battery in batteries)
    where = _buses(result) if len(batteries) <= _BUSES_NAMED else f"{len(batteries)} buses"
    remark = "" if result["feasible"] else " (breaks a limit)"
    return f"{kw:,.0f} kW at {where}{remark}"


def _contest(paper: str, entry: dict[str, Any], theirs: dict[str, Any], ours: dict[str, Any]) -> _Contest:
    """A plan that keeps the limits beats one that does not. Else the cheaper one wins."""
    their_cost = theirs["objective"]["value"]
    our_cost = ours["objective"]["value"]
    if ours["feasible"] != theirs["feasible"]:
        is_no_worse = ours["feasible"]
    else:
        is_no_worse = our_cost - _TIE * abs(our_cost) <= their_cost
    return _Contest(
        study=paper,
        case=entry["name"],
        unit=ours["objective"]["unit"],
        theirs=their_cost,
        ours=our_cost,
        difference_pct=100 * (our_cost - their_cost) / abs(their_cost),
        status="ours is no worse" if is_no_worse else "theirs is better",
        their_plan=_describe_plan(theirs),
        our_plan=_describe_plan(ours),
    )
