"""The trade-off between objectives, with every point replayed."""

import shlex
from time import perf_counter

import numpy as np
import pandas as pd

from cosim.assessment.aims import Aims, describe_front, non_dominated
from cosim.assessment.limits.checks import checks_of
from cosim.assessment.limits.rules import Limits
from cosim.runs.data import RunData
from cosim.runs.frames import records
from cosim.runs.search import Front, Search
from cosim.scenario.case import Case
from cosim.scenario.writing import to_toml
from cosim.search.front import evolve
from cosim.search.problem import Found, Progress, silent
from cosim.studies.planning_run import Attempt, report_plan
from cosim.studies.seeds import seeds
from cosim.studies.study import Study
from cosim.studies.whole_run import whole_case
from cosim_adapters.errors import FlowError, InputError


def find_front(case: Case, names: list[str], algorithm: str, progress: Progress) -> RunData:
    """All that `cosim pareto` does with a case, short of storing it."""
    if case.scenario.plan.controller or case.scenario.plan.allocation is not None:
        raise InputError(
            f"{case.label}: a front is searched with ideal schedules. Remove plan.controller and plan.allocation."
        )
    study = Study(case, None, progress, many_plans=True)
    problem, settings = study.problem, study.case.scenario.plan.model_copy(update={"algorithm": algorithm})
    aims, started = Aims(names, study.baseline.outcome), perf_counter()
    if len(aims.names) < 2:
        raise InputError("A front needs two or more objectives, such as cost,loss_kwh.")
    plans = seeds(problem, study.spec, settings, aims, progress)
    seeded = len(plans)
    plans += evolve(problem, study.spec, settings, aims, plans, case.scenario.seed, progress)
    search = Search(
        algorithm=algorithm,
        engine=problem.engine.name,
        evaluations=problem.evaluations,
        power_flows=problem.engine.power_flows,
        seconds=perf_counter() - started,
        sites=len(problem.ports),
        sites_tried=len({site for plan in plans for site in plan.sites[0].tolist()}),
    )

    rows, scenarios, stated = [], [], Limits.stated(study.case, checks_of(study.case))
    for index, plan in enumerate(plans):
        progress("Verifying the front in OpenDSS", index / len(plans))
        try:
            recording = study.replay(plan, "", progress=silent)
        except FlowError:
            continue
        new = recording.case.scenario.battery[len(case.scenario.battery) :]
        rows.append(
            {
                "plan": index,
                **dict(zip(aims.names, aims.values(recording.outcome)[0], strict=True)),
                "violation": study.score(recording).rank[0],
                "keeps_limits": not stated.violation_of_run(recording.judged.strain, recording.outcome.flow),
                "from_planner": index < seeded,
                "buses": " ".join(battery.bus for battery in new),
                "kw": sum(battery.kw for battery in new),
                "kwh": sum(battery.kwh for battery in new),
            }
        )
        scenarios.append(whole_case(study, recording).scenario)
    table = pd.DataFrame(rows)
    table = table[table["violation"] == table["violation"].min()]
    table = table.iloc[non_dominated(aims.signs * table[aims.names].to_numpy())]
    hypervolume, knee = describe_front(aims.signs * table[aims.names].to_numpy())

    winner = study.replay(plans[table["plan"].iloc[knee]], "Replaying the knee")
    run = report_plan(study, Attempt(case.scenario.seed, Found([], 0), winner, search), progress, explain=False)
    run.texts |= {f"points/{number}.toml": to_toml(scenarios[row]) for number, row in enumerate(table.index, 1)}
    table = table.assign(keeps_limits=table.pop("keeps_limits"), knee=np.arange(len(table)) == knee)
    table = table.drop(columns=["plan", "violation"]).reset_index(drop=True)
    table.insert(0, "point", table.index + 1)
    run.tables["front"] = table
    run.study.command = "pareto"
    flags = ["--objectives", ",".join(aims.names), "--algorithm", algorithm]
    run.study.repeat = shlex.join(["cosim", "pareto", "scenario.toml", *flags])
    run.study.front = Front(objectives=aims.names, hypervolume=hypervolume, knee=knee + 1, points=records(table))
    return run
