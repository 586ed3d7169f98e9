"""Figures of a business case, and of a sweep."""

from collections.abc import Iterator
from datetime import date

from cosim.report.charts import GREY, Figure, bars, colour, figure, over_time, plain, text
from cosim.report.tables import cost_unit
from cosim.report.words import term_label
from cosim.runs.data import RunData
from cosim.runs.money import currency_of
from cosim.runs.results import SweepPoint, SweepResult


def money_figures(run: RunData) -> Iterator[tuple[str, Figure]]:
    """Each figure of the money that the run has data for, with its name."""
    result, objective = run.study, run.study.objective
    labels = [term_label(result, name).partition(",")[0] for name in objective.terms]
    if labels and result.batteries:
        changes = [cost - objective.baseline_terms[name] for name, cost in objective.terms.items()]
        trace = bars([*labels, "Total"], [*changes, sum(changes)], "", "")
        trace["marker"]["color"] = [*(colour(change > 0) for change in changes), "black"]
        yield "costs", figure("What the batteries add to each cost", "", f"Change ({cost_unit(result)})", [trace])
    elif labels:
        yield (
            "costs",
            figure(
                "Costs", "", f"Cost ({cost_unit(result)})", [bars(labels, list(objective.terms.values()), "", GREY)]
            ),
        )
    if (table := run.tables.get("cash_flow")) is not None:
        net = bars(table["year"], table["net"], "net cash flow", colour(0))
        total = {"type": "scatter", "name": "discounted sum", "x": net["x"], "y": plain(table["discounted"].cumsum())}
        traces = [net, total | {"line": {"color": colour(1)}}]
        yield (
            "cash_flow",
            figure("Cash flow", "Years after the investment", f"Money ({currency_of(objective.unit)})", traces),
        )
    if result.sizing_day:
        table, day = run.tables["sizing_day"], date.fromisoformat(result.sizing_day.date)
        traces = [
            over_time(table["baseline.import_kw"], "import before", GREY),
            over_time(table["import_kw"], "import after", colour(0)),
            over_time(table["p_kw"], "batteries (discharging is positive)", colour(1)),
            *[over_time(table["q_kvar"], "batteries (kvar)", colour(2))] * bool(table["q_kvar"].any()),
        ]
        year = "" if result.sizing_day.year is None else f", in year {result.sizing_day.year}"
        what = "of the fullest use" if result.command == "simulate" else "that sets the size"
        upgrade = result.economics.upgrade
        limits = [upgrade.limit] if upgrade and upgrade.unit == "kW" else []
        yield "sizing_day", figure(f"The day {what}: {day.day} {day:%B}{year}", "Time", "Power (kW)", traces, limits)


def sweep_figures(result: SweepResult) -> Iterator[tuple[str, Figure]]:
    """Each has the first key along its axis, and a line for each combination of the others. Sites label the sizes."""
    first, *others = result.keys
    lines: dict[str, list[SweepPoint]] = {}
    for point in (point for point in result.points if not point.error):
        lines.setdefault(", ".join(f"{key} = {point.values[key]}" for key in others), []).append(point)
    numeric = all(type(point.values[first]) in (int, float) for point in result.points)

    def line(index: int, name: str, field: str, dash: str = "solid") -> Figure:
        points = sorted(lines[name], key=lambda point: point.values[first] if numeric else point.point)
        x = [point.values[first] if numeric else text(point.values[first]) for point in points]
        y = plain([getattr(point, field) for point in points])
        label = ", ".join(
            filter(None, [name, {"npv": "with foresight", "npv_without_foresight": "without"}.get(field)])
        )
        trace: Figure = {"type": "scatter", "mode": "lines+markers", "name": text(label), "x": x, "y": y}
        if field == "kwh":
            sites = [text(f"bus {point.buses}") if point.buses else "none" for point in points]
            side = ("top center", "bottom center")[index % 2]
            trace |= {"mode": "lines+markers+text", "text": sites, "textposition": side, "cliponaxis": False}
        return trace | {"line": {"color": colour(index), "dash": dash}}

    for name, title, axis, fields in (
        (
            "sweep_npv",
            "Net present value",
            f"Value ({currency_of(result.currency)})",
            {"npv": "solid", "npv_without_foresight": "dot"},
        ),
        ("sweep_kwh", "Capacity and site", "Capacity (kWh)", {"kwh": "solid"}),
        ("sweep_kw", "Rating", "Rating (kW)", {"kw": "solid"}),
    ):
        if traces := [line(index, group, *field) for index, group in enumerate(lines) for field in fields.items()]:
            made = figure(title, first, axis, traces)
            made["layout"]["xaxis"]["type"] = "linear" if numeric else "category"
            yield name, made
