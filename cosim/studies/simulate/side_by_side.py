"""Several controllers on the same case, between no battery and the perfect-foresight optimum."""

from functools import partial

import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.limits.findings import Findings
from cosim.assessment.money.objective import Objective
from cosim.problem.progress import Progress
from cosim.runs.frames import Row
from cosim.scenario.schema.controllers import AnyController, Optimal
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.explain.summary import describe_figures
from cosim.studies.replay import dispatcher_for, replay


def compare_controllers(
    as_given: Recording, baseline: Recording, reference: Recording, progress: Progress
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each of `[controllers]` drives every battery in turn. Returns tables and warnings."""
    case = as_given.case
    rows, series = [], {}
    warnings: list[str] = []

    def add(name: str, recording: Recording) -> None:
        rows.append(_row(name, recording, baseline))
        table = recording.table()
        kept = [column for column in table if column == "import_kw" or column.endswith((".p_kw", ".soc"))]
        series.update({f"{name}: {column}": table[column] for column in kept})

    def run(name: str, chain: list[AnyController]) -> bool:
        """Returns whether reactive power was used."""
        driven = case.with_batteries([b.model_copy(update={"controller": chain}) for b in case.scenario.battery])
        dispatcher = dispatcher_for(driven := driven.with_curtailment(None), reference, None)
        simulate = partial(replay, stage=f"Simulating {name}", progress=progress, dispatcher=dispatcher)
        recording = with_best_curtailment(simulate(driven), None, simulate)
        warnings.extend(f"With {name}: {warning}" for warning in recording.warnings())
        add(name, recording)
        return bool(recording.batteries["q_kvar"].any())

    add("no battery", baseline)
    if any("controller" in battery.model_fields_set for battery in case.scenario.battery):
        add("as given", as_given)
    reactive = [run(name, chain) for name, chain in case.scenario.controllers.items()]
    run("perfect foresight", [Optimal(reactive=any(reactive) or bool(as_given.batteries["q_kvar"].any()))])
    table = pd.DataFrame(rows)
    possible = table["saving"].iloc[-1]
    if ahead_of_it := table["controller"][table["saving"] > possible + 1e-3 * abs(possible)].tolist():
        warnings.append(
            f"Perfect foresight saves less than {', '.join(ahead_of_it)}. Unlike a rule, it must end with the charge "
            "that it began with, and keep the limits wherever in their bands the regulators rest."
        )
    table.insert(3, "share_of_best_saving", table["saving"] / possible if possible > 0 else None)
    return {"controllers": table, "controller_series": pd.DataFrame(series)}, warnings


def _row(name: str, recording: Recording, baseline: Recording) -> Row:
    """The saving is in running costs and wear. What the batteries cost to buy is the same for every controller."""
    objective, outcome = Objective(recording.case), recording.outcome
    terms = {f"cost.{term}": float(value[0]) for term, value in objective.terms(outcome).items()}
    design = outcome.design
    bought = objective.purchase(outcome).item()
    value = sum(terms.values())
    return {
        "controller": name,
        "objective": value,
        "saving": float(objective.value(baseline.outcome)[0]) - value + bought,
        "feasible": not Findings(recording.case, recording.judged, baseline.judged).violations(),
        "stored_change_kwh": float((recording.batteries["soc"][:, -1] * design.kwh - design.start_kwh[:, 0]).sum()),
        **describe_figures(recording),
        **terms,
    }
