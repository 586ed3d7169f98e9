"""Every figure of a run by its name, and those that set algorithms, controllers, engines or papers side by side."""

from itertools import combinations

import numpy as np
import pandas as pd

from cosim.report.charts import (
    GREY,
    Figure,
    Figures,
    bars,
    colour,
    figure,
    over_time,
    plain,
    points,
    text,
    thinned,
    time_figure,
)
from cosim.report.feeder_figures import feeder_figures, series_figures
from cosim.report.money_figures import money_figures, sweep_figures
from cosim.report.tables import METRICS, cost_unit
from cosim.runs.data import RunData
from cosim.runs.results import CompareResult, ReproduceResult, StudyResult, SweepResult

_LEAST_DIFFERENCE_PU = 1e-16
"""Stands for no difference at all, which a logarithmic axis cannot show."""
_MILLION = 1e6
_DECADES_BELOW = 1.5
"""Room under the lowest value of a logarithmic axis, so that its bar can be seen."""
_DECADES_ABOVE = 1
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
"""Engines that agree lie on top of each other, so colours alone would hide all but one."""


def figures_of(run: RunData) -> dict[str, Figure]:
    """All figures of a run, by name."""
    result = run.summary
    if isinstance(result, StudyResult):
        makers = (_front, _seeds, _convergence, _controllers, money_figures, feeder_figures)
        return {name: made for make in makers for name, made in make(run)}
    if isinstance(result, CompareResult):
        return dict([*_engine_differences(result), *_engine_traces(run), *_engine_series(result, run.timeseries)])
    if isinstance(result, SweepResult):
        return dict(sweep_figures(result))
    if isinstance(result, ReproduceResult):
        return dict(_papers(run))
    return dict(series_figures(run)) if len(run.timeseries) else {}


def _seeds(run: RunData) -> Figures:
    if "runs" not in run.tables:
        return
    boxes = [
        {
            "type": "box",
            "name": text(algorithm),
            "y": plain(rows["objective"]),
            "boxpoints": "all",
            "pointpos": 0,
            "marker": {"color": colour(index)},
            "showlegend": False,
        }
        for index, (algorithm, rows) in enumerate(run.tables["runs"].groupby("algorithm", sort=False))
    ]
    y_title = f"Cost ({cost_unit(run.study)})"
    yield "box_plot", figure("The result of each seed, in OpenDSS", boxes, x_title="Algorithm", y_title=y_title)


def _convergence(run: RunData) -> Figures:
    table = run.tables.get("convergence", pd.DataFrame())
    if not len(table):
        return
    if "algorithm" not in table:  # a single search, and no benchmark
        table = table.assign(algorithm=run.study.search.algorithm, seed=run.study.seed)
    algorithms = list(dict.fromkeys(run.tables.get("runs", table)["algorithm"]))
    title = "The best plan so far"
    if table["feasible"].any():
        table = table[table["feasible"]]
        title = "The best feasible plan so far"
    if "runs" in run.tables:
        title += ", as the median of the seeds"

    traces = []
    for algorithm, rows in table.groupby("algorithm", sort=False):
        by_seed = rows.pivot_table(index="evaluations", columns="seed", values="objective").ffill().dropna()
        median = thinned(by_seed.median(axis=1))
        trace = {
            "type": "scatter",
            "mode": "lines",
            "name": text(algorithm),
            "line": {"color": colour(algorithms.index(algorithm)), "shape": "hv"},
            "x": plain(median.index),
            "y": plain(median),
        }
        traces.append(trace)
    yield "convergence", figure(title, traces, x_title="Evaluations", y_title=f"Cost ({cost_unit(run.study)})")


def _front(run: RunData) -> Figures:
    """A figure for each pair of objectives."""
    if run.study.front is None:
        return
    table = run.tables["front"]
    knee = table["knee"]
    labels = pd.Series(
        [f"point {row.point}: {row.kw:,.0f} kW at {row.buses or 'no bus'}" for row in table.itertuples()]
    )
    ring = {"symbol": "diamond-open", "size": 18, "color": colour(1), "line": {"width": 3}}

    def axis_title(objective: str) -> str:
        if objective in METRICS:
            return METRICS[objective].label
        if objective.startswith("cost"):
            return f"{objective} ({cost_unit(run.study)})"
        return objective

    for count, (x, y) in enumerate(combinations(run.study.front.objectives, 2), 1):
        traces = [
            points(table[x], table[y], name="plans", labels=labels, color=colour(0), size=8),
            points(table[x][knee], table[y][knee], name="knee", labels=labels[knee], **ring),
        ]
        name = "front" if count == 1 else f"front_{count}"
        yield name, figure("The Pareto front", traces, x_title=axis_title(x), y_title=axis_title(y))


def _controllers(run: RunData) -> Figures:
    if "controllers" not in run.tables:
        return
    table = run.tables["controllers"]
    controlled = table.iloc[1:]  # the first row is the feeder without batteries
    savings = bars(controlled["controller"], controlled["saving"])
    title = "What each controller saves, before the batteries' price"
    yield "controllers", figure(title, [savings], y_title=f"Saving ({cost_unit(run.study)})")

    series = run.tables["controller_series"]
    shades = [GREY, *map(colour, range(len(controlled)))]
    traces = [
        over_time(series[f"{name}: import_kw"], name, shade)
        for name, shade in zip(table["controller"], shades, strict=True)
    ]
    yield "controller_import", time_figure("Import under each controller", traces, "Power (kW)")


def _engine_differences(result: CompareResult) -> Figures:
    rows = [row for row in result.engines if row.voltage_max_pu is not None]
    if not rows:
        return
    differences_pu = [max(row.voltage_max_pu or 0.0, _LEAST_DIFFERENCE_PU) for row in rows]
    limit_pu = result.tolerances.voltage_pu
    trace = bars([row.engine for row in rows], [])
    trace |= {"y": differences_pu, "width": 0.4}  # `bars` would round them to 0
    made = figure("The largest difference from OpenDSS", [trace], y_title="Voltage (pu)", limits=[limit_pu])
    bottom = np.log10(min(*differences_pu, limit_pu)) - _DECADES_BELOW
    top = np.log10(max(*differences_pu, limit_pu)) + _DECADES_ABOVE
    made["layout"]["yaxis"] |= {"type": "log", "exponentformat": "power", "range": [bottom, top], "dtick": 1}
    yield "engines", made


def _engine_traces(run: RunData) -> Figures:
    """The differences in voltage, along the feeder and over time."""
    if "differences" not in run.tables:
        return
    table = run.tables["differences"]
    distance = "distance_km" if "distance_km" in table else "distance_lines"
    along = []
    in_time = []
    for index, (engine, rows) in enumerate(table.groupby("engine", sort=False), 1):
        micro_pu = _MILLION * rows["voltage_difference_pu"]
        along.append(points(rows[distance], micro_pu, str(engine), rows["bus"], color=colour(index), size=5))
        by_step = _MILLION * run.timeseries[f"{engine}.voltage_difference_pu"]
        in_time.append(over_time(by_step, str(engine), colour(index), dash=_DASHES[index % len(_DASHES)]))
    y_title = "Voltage (millionths of a pu)"
    x_title = "Distance from the source (km)" if distance == "distance_km" else "Lines from the source"
    yield "along", figure("The difference at each bus, in the worst step", along, x_title=x_title, y_title=y_title)
    if len(run.timeseries) > 1:
        yield "over_time", time_figure("The largest difference of each step", in_time, y_title)


def _engine_series(result: CompareResult, series: pd.DataFrame) -> Figures:
    if len(series) < 2:
        return
    for name, quantity, title, y_title in (
        ("import", "import_kw", "Import from the grid", "Power (kW)"),
        ("loss", "loss_kw", "Losses", "Power (kW)"),
        ("v_min", "v_min_pu", "Lowest voltage", "Voltage (pu)"),
    ):
        columns = {row.engine: f"{row.engine}.{quantity}" for row in result.engines}
        columns["opendss"] = quantity
        traces = [
            over_time(series[column], engine, colour(index), dash=_DASHES[index % len(_DASHES)])
            for index, (engine, column) in enumerate(columns.items())
            if column in series
        ]
        if traces:
            yield name, time_figure(title, traces, y_title)


def _papers(run: RunData) -> Figures:
    title = "Our plan against the paper's: below zero is better"
    for study, plans in run.tables["plans"].groupby("study", sort=False):
        trace = bars(plans["case"], plans["difference_pct"]) | {"width": 0.5}
        yield study, figure(title, [trace], y_title="Cost (% change)")
