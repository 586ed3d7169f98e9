"""Figures of a business case, and of a sweep."""

from datetime import date
from typing import NamedTuple

import pandas as pd

from cosim.report.charts import GREY, Figure, Figures, bars, colour, figure, over_time, plain, text, time_figure
from cosim.report.tables import cost_unit
from cosim.report.words import term_label
from cosim.runs.batteries import SizingDay
from cosim.runs.data import RunData
from cosim.runs.money import currency_of
from cosim.runs.results import StudyResult, SweepPoint, SweepResult


class _Curve(NamedTuple):
    """One quantity of a sweep, and how it is drawn."""

    field: str
    """Of a `SweepPoint`."""
    label: str = ""
    dash: str = "solid"
    names_sites: bool = False


def money_figures(run: RunData) -> Figures:
    """Each figure of the money that the run has data for, with its name."""
    result = run.study
    if result.objective.terms:
        yield "costs", _costs(result)
    if "cash_flow" in run.tables:
        yield "cash_flow", _cash_flow(result, run.tables["cash_flow"])
    if result.sizing_day:
        yield "sizing_day", _sizing_day(result, result.sizing_day, run.tables["sizing_day"])


def _bar_labels(labels: list[str]) -> list[str]:
    """Under a bar there is room for a first clause only. Labels that share it stay whole, or they would share a bar."""
    clauses = [label.partition(",")[0] for label in labels]
    return [clause if clauses.count(clause) == 1 else label for label, clause in zip(labels, clauses, strict=True)]


def _costs(result: StudyResult) -> Figure:
    objective = result.objective
    labels = _bar_labels([term_label(result, name) for name in objective.terms])
    if not result.builds:
        trace = bars(labels, list(objective.terms.values()), shade=GREY)
        return figure("Costs", [trace], y_title=f"Cost ({cost_unit(result)})")
    changes = [cost - objective.baseline_terms[name] for name, cost in objective.terms.items()]
    shades = [colour(1) if change > 0 else colour(0) for change in changes]
    trace = bars([*labels, "Total"], [*changes, sum(changes)])
    trace["marker"]["color"] = [*shades, "black"]
    return figure(
        f"What the {'plan adds' if result.reinforcements or result.builds_pv else 'batteries add'} to each cost",
        [trace],
        y_title=f"Change ({cost_unit(result)})",
    )


def _cash_flow(result: StudyResult, table: pd.DataFrame) -> Figure:
    net = bars(table["year"], table["net"], "net cash flow")
    total = {
        "type": "scatter",
        "name": "discounted sum",
        "x": net["x"],
        "y": plain(table["discounted"].cumsum()),
        "line": {"color": colour(1)},
    }
    y_title = f"Money ({currency_of(result.objective.unit)})"
    return figure(
        "Cash flow",
        [net, total],
        x_title="Years from the start" if result.shown_year else "Years after the investment",
        y_title=y_title,
    )


def _sizing_day(result: StudyResult, sizing_day: SizingDay, table: pd.DataFrame) -> Figure:
    traces = [
        over_time(table["baseline.import_kw"], "import before", GREY),
        over_time(table["import_kw"], "import after", colour(0)),
        over_time(table["p_kw"], "batteries (discharging is positive)", colour(1)),
    ]
    if table["q_kvar"].any():
        traces.append(over_time(table["q_kvar"], "batteries (kvar)", colour(2)))

    day = date.fromisoformat(sizing_day.date)
    which = "of the fullest use" if result.command == "simulate" else "that sets the size"
    title = f"The day {which}: {day.day} {day:%B}"
    if sizing_day.year is not None:
        title += f", in year {sizing_day.year}"
    if result.shown_year:
        title = f"The day of the fullest use in year {result.shown_year}: {day.day} {day:%B}"
    upgrade = result.economics.upgrade
    limits_kw = [upgrade.limit] if upgrade and upgrade.unit == "kW" else []
    return time_figure(title, traces, "Power (kW)", limits=limits_kw)


def sweep_figures(result: SweepResult) -> Figures:
    """Each has the first key along its axis, and a line for each combination of the others. Sites label the sizes."""
    x_key, *other_keys = result.keys
    groups: dict[str, list[SweepPoint]] = {}
    for point in result.points:
        if not point.error:
            name = ", ".join(f"{key} = {point.values[key]}" for key in other_keys)
            groups.setdefault(name, []).append(point)
    if not groups:
        return
    numeric = all(type(point.values[x_key]) in (int, float) for point in result.points)  # which leaves out bool

    def line(index: int, group: str, curve: _Curve) -> Figure:
        points = sorted(groups[group], key=lambda point: point.values[x_key] if numeric else point.point)
        x = [point.values[x_key] for point in points]
        trace: Figure = {
            "type": "scatter",
            "mode": "lines+markers",
            "name": text(", ".join(part for part in (group, curve.label) if part)),
            "x": x if numeric else [text(value) for value in x],
            "y": plain([getattr(point, curve.field) for point in points]),
            "line": {"color": colour(index), "dash": curve.dash},
        }
        if curve.names_sites:
            trace |= {
                "mode": "lines+markers+text",
                "text": [text(f"bus {point.buses}") if point.buses else "none" for point in points],
                "textposition": "top center" if index % 2 == 0 else "bottom center",
                "cliponaxis": False,
            }
        return trace

    values = [_Curve("npv", "with foresight"), _Curve("npv_without_foresight", "without", dash="dot")]
    for name, title, y_title, curves in (
        ("sweep_npv", "Net present value", f"Value ({currency_of(result.currency)})", values),
        ("sweep_kwh", "Capacity and site", "Capacity (kWh)", [_Curve("kwh", names_sites=True)]),
        ("sweep_kw", "Rating", "Rating (kW)", [_Curve("kw")]),
    ):
        traces = [line(index, group, curve) for index, group in enumerate(groups) for curve in curves]
        made = figure(title, traces, x_title=x_key, y_title=y_title)
        made["layout"]["xaxis"]["type"] = "linear" if numeric else "category"
        yield name, made
