"""From two recordings, with and without the batteries in question, to a `Run`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.costs import capital_recovery_factor
from cosim.assessment.layout import layout_of
from cosim.assessment.limits import Limits
from cosim.assessment.metrics import cycles_per_year, metrics, ratios
from cosim.assessment.objective import Objective
from cosim.report.feeder_tables import feeder_tables
from cosim.report.run import FORMAT, Run, versions
from cosim.report.words import has_cells
from cosim.scenario.batteries import Battery
from cosim.scenario.calendar import shares
from cosim.scenario.case import Case
from cosim.scenario.costs import Capital, Custom, Peak, Replacement, ScheduledReplacement
from cosim.scenario.events import steps_of
from cosim.scenario.schema import Scenario
from cosim.scenario.writing import to_toml
from cosim.search.problem import Score
from cosim.storage.ageing import age
from cosim_adapters.arrays import Floats

_LIMITS = {"voltage_limits_pu", "loading_limit_pct", "import_limits_kw", "import_limits_kvar"}
_USUAL_UNBALANCE_PCT = 2.0
_INPUTS_SHOWN = 12


def _first(values: dict[str, Floats]) -> dict[str, float]:
    return {name: float(value[0]) for name, value in values.items()}


def summarise(command: str, recording: Recording, baseline: Recording, **more: Any) -> Run:
    """`more` adds keys to the result, `verification` among them."""
    case, after, before = recording.case, recording.outcome, baseline.outcome
    objective = Objective(case)
    terms, old_terms = _first(objective.terms(after)), _first(objective.terms(before))
    value, old_value = sum(terms.values()), sum(old_terms.values())
    investment = float(objective.investment(after)[0] - objective.investment(before)[0])
    ownership = float(objective.ownership(after)[0] - objective.ownership(before)[0])
    saving = (old_value - value + ownership) / objective.years
    violations = Limits.of(case).broken(case, after.flow, before.flow)
    violations = [record | {"where": recording.survey.worst_place(record["figure"])} for record in violations]
    figures, old_figures = describe_figures(recording), describe_figures(baseline)
    known = len(baseline.case.scenario.battery)
    batteries = [_describe(recording, k, battery) for k, battery in enumerate(case.scenario.battery)]
    result: dict[str, Any] = {
        "format": FORMAT,
        "command": command,
        "status": "complete",
        "target": case.label,
        "title": case.scenario.title,
        "seed": case.scenario.seed,
        "versions": versions(),
        "steps": len(case.timeline),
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
            **_present_value(case.scenario, (old_value - value) / objective.years if investment > 0 else None),
        },
        "limits": case.scenario.feeder.model_dump(mode="json", include=_LIMITS, exclude_none=True),
        "coordinates": layout_of(case.network).mapped,
        "repeat": f"cosim {command} scenario.toml",
        "metrics": figures,
        "baseline": old_figures,
        "ratios": ratios(figures, old_figures),
        "series": list(case.inputs),
        "assumptions": list(case.notes),
        "warnings": [*more["verification"]["doubts"], *recording.warnings()],
    }
    result["warnings"] += _idle_settings(case)
    result["warnings"] += _side_effects(case.scenario, result)
    if case.scenario.outage:
        if (times := case.timeline.annual_hours[0] / case.timeline.step_hours) > 1.5:
            result["warnings"].append(
                f"The annual costs count each outage {times:.0f} times, and put no price on energy that is not served. "
                "Judge costs on a run without outages, and price outages with [reliability]."
            )
        result["outages"] = [
            {"line": event.line, "start": event.start.isoformat(), "hours": event.hours}
            | _outage_energies(recording, steps_of(event, case.timeline))
            for event in case.scenario.outage
        ]
    tables = feeder_tables(recording, baseline)
    if shown := {row["name"]: case.series[row["name"]] for row in case.inputs if row["name"] in case.series}:
        inputs = dict(list(shown.items())[:_INPUTS_SHOWN])
        tables["inputs"] = pd.DataFrame(inputs, index=case.timeline.times.rename("time")).add_prefix("series.")
    return Run(result | more, recording.table(), tables, _texts={"scenario.toml": to_toml(case.scenario)})


def _idle_settings(case: Case) -> Iterator[str]:
    if (hosting := case.scenario.hosting_capacity) and not hosting.buses and not case.scenario.battery:
        yield "There is no battery at whose bus to find the hosting capacity. Name some in hosting_capacity.buses."
    for name, cost in case.scenario.costs.items():
        if cost.kind == "switching" and cost.weight and not case.network.controls:
            yield f"The feeder has no regulator or switched capacitor that acts, so costs.{name} charges nothing."
        if isinstance(cost, Peak) and cost.weight and not shares([cost], case.timeline.run).any():
            yield f"No step of this run lies in the months, weekdays and hours of costs.{name}, so it charges nothing."


def _side_effects(scenario: Scenario, result: dict[str, Any]) -> Iterator[str]:
    """Harm that neither the objective nor the limits take into account."""
    before, after = (result[key]["unbalance_max_pct"] for key in ("baseline", "metrics"))
    if round(after, 2) > max(round(before, 2), _USUAL_UNBALANCE_PCT):
        yield (
            f"The batteries raise the worst voltage unbalance from {before:.2f} % to {after:.2f} %. "
            f"EN 50160 allows {_USUAL_UNBALANCE_PCT:g} %, but no limit of this run covers it."
        )
    years = result["economics"]["years"]
    renewals = (Replacement, ScheduledReplacement, Custom)  # a user's own term may be one
    replaced = any(isinstance(cost, renewals) and cost.weight for cost in scenario.costs.values())
    for battery in result["batteries"] if years and not replaced and result["steps"] > 1 else ():
        if has_cells(battery) and (life := battery["ageing"]["lifetime_years"]) < years:
            yield (
                f"Battery {battery['name']} wears out in {life:.1f} years, but its costs are spread over {years} "
                "with no new cells. Add [costs.replacement], or shorten the capital's years."
            )


def _present_value(scenario: Scenario, annual_gain: float | None) -> dict[str, Any]:
    """The gain is net of the annualised investment, so its present value over the capital's life is the NPV."""
    capital = next((cost for cost in scenario.costs.values() if isinstance(cost, Capital) and cost.weight), None)
    if capital is None or annual_gain is None:
        return dict.fromkeys(("npv", "years", "discount_rate"))
    npv = annual_gain / capital_recovery_factor(capital.discount_rate, capital.years)
    return {"npv": npv, "years": capital.years, "discount_rate": capital.discount_rate}


def _describe(recording: Recording, k: int, battery: Battery) -> dict[str, Any]:
    timeline = recording.case.timeline
    cycles = float(cycles_per_year(recording.outcome)[0, k])
    lives = [cost.cycle_life for cost in recording.case.scenario.costs.values() if isinstance(cost, Replacement)]
    return {
        "name": battery.name,
        "bus": recording.outcome.plans.ports[k].bus,
        "phases": [int(recording.case.network.grid.node_number[pair[0]]) for pair in recording.ports[k].pairs],
        "kw": battery.kw,
        "kwh": battery.kwh,
        "kva": battery.kva or battery.kw,
        "soc_initial": battery.soc_initial,
        "soc_final": float(recording.batteries["soc"][k, -1]),
        "controller": [
            link.model_dump(by_alias=True, mode="json", exclude_none=True, exclude={"p_kw", "q_kvar"})
            for link in battery.controller
        ],
        "clipped_steps": int(recording.batteries["clipped"][k].sum()),
        "unsettled_steps": int(recording.batteries["unsettled"][k].sum()),
        "ageing": age(
            np.append(battery.soc_initial or 0.0, recording.batteries["soc"][k]),
            len(timeline) * timeline.step_hours,
            battery.ageing,
        ),
        "cycles_per_year": cycles,
        "cycle_life_years": lives[0] / cycles if lives and cycles > 1e-9 else None,
    }


def describe_figures(recording: Recording) -> dict[str, float]:
    figures = _first(metrics(recording.outcome))
    if recording.case.scenario.outage:
        figures |= _outage_energies(recording, range(len(recording.case.timeline)))
    return figures


def _outage_energies(recording: Recording, steps: range) -> dict[str, float]:
    cut_off, carried = (recording.case.timeline.step_hours * float(kw.sum()) for kw in recording.outage_kw(steps))
    return {"unserved_kwh": max(cut_off - carried, 0.0), "carried_kwh": carried}


def convergence(history: Sequence[tuple[int, Score]]) -> pd.DataFrame:
    """The screening's best so far, against the evaluations spent."""
    rows = [(count, score.cost, score.violation == 0) for count, score in history]
    return pd.DataFrame(rows, columns=["evaluations", "objective", "feasible"])
