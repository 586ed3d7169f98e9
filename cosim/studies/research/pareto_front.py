"""The trade-off between objectives, with every point replayed."""

import shlex
from time import perf_counter

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.aims import Aims, describe_front, non_dominated
from cosim.assessment.limits.checks import checks_of
from cosim.assessment.limits.rules import Limits
from cosim.problem.progress import Progress, silent
from cosim.problem.results import Found
from cosim.runs.data import RunData
from cosim.runs.frames import Row, records
from cosim.runs.search import Front, Search
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim.scenario.schema.scenario import Scenario
from cosim.search.front import evolve
from cosim.storage.design import Design
from cosim.studies.plan.pipeline import Attempt, report_plan
from cosim.studies.plan.typical_days import whole_case
from cosim.studies.plan.years import Outlook
from cosim.studies.research.front_seeds import seeds
from cosim.studies.setup.study import Study
from cosim_adapters.errors import FlowError, InputError


def find_front(case: Case, names: list[str], algorithm: str, progress: Progress) -> RunData:
    """All that `cosim pareto` does with a case, short of storing it.

    Args:
        case: It must leave the schedules to the search.
        names: Of two or more objectives. See `Aims`.
        algorithm: The one that evolves the front from the planner's seeds.
        progress: Called with each stage and its share done.

    Returns:
        The report of the knee, with the table "front" and a scenario for each point.
    """
    if case.scenario.plan.controller or case.scenario.plan.allocation is not None:
        raise InputError(
            f"{case.label}: a front is searched with ideal schedules. Remove plan.controller and plan.allocation."
        )
    study = Study(case, None, progress, many_plans=True)
    problem = study.problem
    settings = study.settings.model_copy(update={"algorithm": algorithm})
    aims = Aims(names, study.baseline.outcome)
    if len(aims.names) < 2:
        raise InputError("A front needs two or more objectives, such as cost,loss_kwh.")
    started = perf_counter()
    seeded = seeds(problem, study.asset, settings, aims, progress)
    designs = [*seeded, *evolve(problem, study.asset, settings, aims, seeded, case.scenario.seed, progress)]
    search = Search(
        algorithm=algorithm,
        engine=problem.evaluator.engine.name,
        evaluations=problem.evaluator.tally.evaluations,
        power_flows=problem.evaluator.tally.power_flows,
        seconds=perf_counter() - started,
        sites=len(problem.ports),
        sites_tried=len({port for design in designs for port in design.ports}),
    )

    table, scenarios = _replay_all(study, aims, designs, seeded=len(seeded), progress=progress)
    # Only the plans that come closest to keeping the limits compete.
    table = table[table["grade"] == table["grade"].min()].drop(columns="grade")
    table = table.iloc[non_dominated(aims.signs * table[aims.names].to_numpy())]
    hypervolume, knee = describe_front(aims.signs * table[aims.names].to_numpy())
    winner = study.replay(designs[table.index[knee]], "Replaying the knee")
    best = Attempt(case.scenario.seed, Found(), winner, search)
    run = report_plan(Outlook.of_one_year(study), best, progress, explain=False)

    run.texts |= {f"points/{point}.toml": to_toml(scenarios[number]) for point, number in enumerate(table.index, 1)}
    table = table.assign(knee=np.arange(len(table)) == knee).reset_index(drop=True)
    table.insert(0, "point", table.index + 1)
    run.tables["front"] = table
    run.study.command = "pareto"
    flags = ["--objectives", ",".join(aims.names), "--algorithm", algorithm]
    run.study.repeat = shlex.join(["cosim", "pareto", "scenario.toml", *flags])
    run.study.front = Front(objectives=aims.names, hypervolume=hypervolume, knee=knee + 1, points=records(table))
    return run


def _replay_all(
    study: Study, aims: Aims, designs: list[Design], seeded: int, progress: Progress
) -> tuple[pd.DataFrame, dict[int, Scenario]]:
    """A row and a scenario for each design, by its number. Those whose replay fails go into a warning."""
    rows = {}
    scenarios = {}
    failures = []
    for number, design in enumerate(designs):
        progress("Verifying the front in OpenDSS", number / len(designs))
        try:
            recording = study.replay(design, "", progress=silent)
        except FlowError as error:
            failures.append(error)
            continue
        rows[number] = _row(study, aims, recording, from_planner=number < seeded)
        scenarios[number] = whole_case(study, recording).scenario
    if failures and not rows:
        raise FlowError(f"No plan of the front could be replayed in OpenDSS. The first failure: {failures[0]}")
    if failures:
        study.warnings.append(
            f"{len(failures)} of {len(designs)} plans are left off the front, since their replays failed. "
            f"The first: {failures[0]}"
        )
    return pd.DataFrame(rows.values(), index=list(rows)), scenarios


def _row(study: Study, aims: Aims, recording: Recording, from_planner: bool) -> Row:
    design = study.planned_in(recording)
    stated = Limits.stated(study.case, checks_of(study.case))
    return {
        **dict(zip(aims.names, aims.values(recording.outcome)[0], strict=True)),
        "grade": study.score(recording).grade,
        "from_planner": from_planner,
        "buses": " ".join(design.buses),
        "kw": float(design.kw.sum()),
        "kwh": float(design.kwh.sum()),
        "keeps_limits": not stated.violation_of_run(recording.judged.strain, recording.outcome.flow),
    }
