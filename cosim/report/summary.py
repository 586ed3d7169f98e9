"""From two recordings, with and without the batteries in question, to a `Run`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.limits import Limits
from cosim.assessment.metrics import cycles_per_year, metrics, ratios
from cosim.assessment.objective import Objective
from cosim.report.run import FORMAT, Run, versions
from cosim.scenario.batteries import Battery
from cosim.scenario.costs import Replacement
from cosim.scenario.writing import to_toml
from cosim.search.problem import Score
from cosim_adapters.arrays import Floats

_COLUMNS = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu", "import_kvar")


def _first(values: dict[str, Floats]) -> dict[str, float]:
    return {name: float(value[0]) for name, value in values.items()}


def summarise(command: str, recording: Recording, baseline: Recording, **more: Any) -> Run:
    """`more` adds keys to the result."""
    case, after, before = recording.case, recording.outcome, baseline.outcome
    objective = Objective(case)
    terms, old_terms = _first(objective.terms(after)), _first(objective.terms(before))
    value, old_value = sum(terms.values()), sum(old_terms.values())
    investment = float(objective.investment(after)[0] - objective.investment(before)[0])
    ownership = float(objective.ownership(after)[0] - objective.ownership(before)[0])
    saving = (old_value - value + ownership) / objective.years
    violations = Limits.of(case).broken(case, after.flow, before.flow)
    figures, old_figures = _first(metrics(after)), _first(metrics(before))
    known = len(baseline.case.scenario.battery)
    batteries = [_describe(recording, k, battery) for k, battery in enumerate(case.scenario.battery)]
    result = {
        "format": FORMAT,
        "command": command,
        "target": case.label,
        "title": case.scenario.title,
        "seed": case.scenario.seed,
        "versions": versions(),
        "feasible": not violations,
        "violations": violations,
        "batteries": batteries[known:],
        "installed": batteries[:known],
        "objective": {
            "value": value,
            "baseline": old_value,
            "unit": objective.unit,
            "terms": terms,
            "baseline_terms": old_terms,
        },
        "economics": {
            "investment": investment,
            "annual_saving": saving,
            # Pompern et al. 2023, section V: before replacement, and not discounted.
            "payback_years": investment / saving if investment > 0 and saving > 0 else None,
        },
        "metrics": figures,
        "baseline": old_figures,
        "ratios": ratios(figures, old_figures),
        "assumptions": list(case.notes),
        "warnings": recording.warnings(),
    }
    return Run(result | more, timeseries(recording), _texts={"scenario.toml": to_toml(case.scenario)})


def _describe(recording: Recording, k: int, battery: Battery) -> dict[str, Any]:
    cycles = float(cycles_per_year(recording.outcome)[0, k])
    lives = [cost.cycle_life for cost in recording.case.scenario.costs.values() if isinstance(cost, Replacement)]
    return {
        "name": battery.name,
        "bus": recording.outcome.plans.ports[k].bus,
        "kw": battery.kw,
        "kwh": battery.kwh,
        "soc_initial": battery.soc_initial,
        "cycles_per_year": cycles,
        "cycle_life_years": lives[0] / cycles if lives and cycles > 1e-9 else None,
    }


def timeseries(recording: Recording) -> pd.DataFrame:
    columns = {name: getattr(recording.outcome.flow, name)[0] for name in _COLUMNS}
    for k, battery in enumerate(recording.case.scenario.battery):
        columns |= {f"{battery.name}.{name}": recording.batteries[name][k] for name in ("p_kw", "q_kvar", "soc")}
    return pd.DataFrame(columns, index=recording.case.timeline.times.rename("time"), dtype=np.float64)


def convergence(history: Sequence[tuple[int, Score]]) -> pd.DataFrame:
    """The screening's best so far, against the evaluations spent."""
    rows = [(count, score.cost, score.violation == 0) for count, score in history]
    return pd.DataFrame(rows, columns=["evaluations", "objective", "feasible"])
