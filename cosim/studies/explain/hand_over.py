"""A plan as its operator takes it over: a scenario with the controller without foresight, and its set-points."""

import pandas as pd

from cosim.agents.recording import Recording
from cosim.runs.data import RunData
from cosim.scenario.files.writing import to_toml
from cosim.scenario.schema.controllers import Optimal
from cosim.scenario.schema.scenario import Scenario
from cosim.storage.design import Design
from cosim.studies.explain.foresight import Unforeseen
from cosim.studies.service.running import commissioned
from cosim.studies.setup.study import Study, on_schedule


def add_operation(run: RunData, study: Study, winner: Recording, unforeseen: Unforeseen | None) -> None:
    """Give a run its plan under the controller. `winner` is the replay of year 0, with the plan's own schedules."""
    if not run.study.batteries or len(winner.case.timeline) == 1:
        return
    if unforeseen:
        design = unforeseen.served.design
        run.study.economics.without_foresight = unforeseen.result
        run.tables["operation"] = _set_points(unforeseen, winner)
    else:
        design = commissioned(study.planned_in(winner), study.problem)
    if winner.case.scenario.service:  # that scenario's controller would make no offers
        return
    run.texts["operation.toml"] = to_toml(_in_service(study, winner, design))
    if unforeseen and unforeseen.best_size:
        run.texts["best_size.toml"] = to_toml(_in_service(study, winner, unforeseen.best_size))


def _set_points(unforeseen: Unforeseen, winner: Recording) -> pd.DataFrame:
    """In year 0."""
    timeline = winner.case.timeline
    year = slice(len(timeline))
    design = unforeseen.served.design.at(year)
    columns = {"import_kw": unforeseen.served.outcome.flow.import_kw[0, year]}
    if design.curtailed_kw is not None:
        columns["curtailed_kw"] = design.curtailed_kw.sum(axis=0)
    for named, battery in zip(winner.case.scenario.battery[-len(design.batteries) :], design.batteries, strict=True):
        columns[f"{named.name}.p_kw"] = battery.p_kw
        columns[f"{named.name}.q_kvar"] = battery.q_kvar
        columns[f"{named.name}.soc"] = battery.end_kwh / battery.kwh
    return pd.DataFrame(columns, index=timeline.times.rename("time"))


def _in_service(study: Study, winner: Recording, design: Design) -> Scenario:
    """The `winner`'s scenario, with the PV and a design's batteries under the controller."""
    scenario = winner.case.with_curtailment(None).scenario
    installed = []
    for battery, sited in zip(
        scenario.battery[: len(study.case.scenario.battery)], winner.outcome.design.batteries, strict=False
    ):
        # One optimizer agent serves all, and that is now the controller without foresight.
        installed.append(on_schedule(battery, sited) if battery.controller[0].kind == "optimal" else battery)
    measured = Optimal(forecast="measured", reactive=study.asset.reactive)
    batteries = study.beside(installed, design, chain=[measured])
    return scenario.model_copy(update={"battery": batteries, "uncertainty": None, "typical_days": None})
