"""Every figure of a run by its name, and those that set algorithms, controllers, engines or papers side by side."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from cosim.report.charts import GREY, Figure, bars, colour, figure, over_time, plain, points, text, thinned
from cosim.report.feeder_figures import feeder_figures, series_figures
from cosim.report.money_figures import money_figures, sweep_figures
from cosim.report.tables import METRICS, cost_unit
from cosim.runs.data import RunData
from cosim.runs.results import CompareResult, ReproduceResult, StudyResult, SweepResult

Figures = Iterator[tuple[str, Figure]]


def figures_of(run: RunData) -> dict[str, Figure]:
    """All figures of a run, by name."""
    result = run.summary
    if isinstance(result, StudyResult):
        return dict([*_front(run), *_algorithms(run), *_controllers(run), *money_figures(run), *feeder_figures(run)])
    if isinstance(result, CompareResult):
        return dict(_engines(result, run.timeseries))
    if isinstance(result, SweepResult):
        return dict(sweep_figures(result))
    if isinstance(result, ReproduceResult):
        return dict(_papers(run))
    return dict(series_figures(run)) if len(run.timeseries) else {}


def _algorithms(run: RunData) -> Figures:
    axis = f"Cost ({cost_unit(run.study)})"
    if "runs" in run.tables:
        boxes = [
            {"type": "box", "name": text(name), "y": plain(rows["objective"]), "boxpoints": "all", "pointpos": 0}
            | {"marker": {"color": colour(index)}, "showlegend": False}
            for index, (name, rows) in enumerate(run.tables["runs"].groupby("algorithm", sort=False))
        ]
        yield "box_plot", figure("The result of each seed, in OpenDSS", "Algorithm", axis, boxes)
    table, traces = run.tables.get("convergence", pd.DataFrame()), []
    if not len(table):
        return
    if "algorithm" not in table:
        table = table.assign(algorithm=run.study.search.algorithm, seed=run.study.seed)
    names = list(dict.fromkeys(run.tables.get("runs", table)["algorithm"]))
    feasible = table["feasible"].any()
    for name, rows in (table[table["feasible"]] if feasible else table).groupby("algorithm", sort=False):
        seeds = rows.pivot_table(index="evaluations", columns="seed", values="objective").ffill().dropna()
        median, line = thinned(seeds.median(axis=1)), {"color": colour(names.index(name)), "shape": "hv"}
        shown = {"x": plain(median.index), "y": plain(median)}
        traces.append({"type": "scatter", "mode": "lines", "name": text(name), "line": line, **shown})
    title = (
        f"The best {'feasible ' * bool(feasible)}plan so far{', as the median of the seeds' * ('runs' in run.tables)}"
    )
    yield "convergence", figure(title, "Evaluations", axis, traces)


def _front(run: RunData) -> Figures:
    if run.study.front is None:
        return
    table = run.tables["front"]
    labels = pd.Series(
        [f"point {row.point}: {row.kw:,.0f} kW at {row.buses or 'no bus'}" for row in table.itertuples()]
    )

    def axis(name: str) -> str:
        money = f"{name} ({cost_unit(run.study)})" if name.startswith("cost") else name
        return METRICS[name][0] if name in METRICS else money

    for index, (x, y) in enumerate(combinations(run.study.front.objectives, 2)):
        knee, ring = table["knee"], {"symbol": "diamond-open", "size": 18, "color": colour(1), "line": {"width": 3}}
        traces = [
            points(table[x], table[y], "plans", labels, color=colour(0), size=8),
            points(table[x][knee], table[y][knee], "knee", labels[knee], **ring),
        ]
        yield f"front_{index + 1}" if index else "front", figure("The Pareto front", axis(x), axis(y), traces)


def _controllers(run: RunData) -> Figures:
    if "controllers" not in run.tables:
        return
    table, series = run.tables["controllers"].iloc[1:], run.tables["controller_series"]
    axis, saving = f"Saving ({cost_unit(run.study)})", bars(table["controller"], table["saving"], "", colour(0))
    yield "controllers", figure("What each controller saves, before the batteries' price", "", axis, [saving])
    traces = [
        over_time(series[f"{name}: import_kw"], name, colour(index - 1) if index else GREY)
        for index, name in enumerate(run.tables["controllers"]["controller"])
    ]
    yield "controller_import", figure("Import under each controller", "Time", "Power (kW)", traces)


def _engines(result: CompareResult, series: pd.DataFrame) -> Figures:
    rows = [row for row in result.engines if row.voltage_max_pu is not None]
    if rows:
        gaps = [max(row.voltage_max_pu or 0.0, 1e-16) for row in rows]
        worst = bars([row.engine for row in rows], [], "", colour(0)) | {"y": gaps, "width": 0.4}
        limit = result.tolerances.voltage_pu
        made = figure("The largest difference from OpenDSS", "", "Voltage (pu)", [worst], [limit])
        span = [np.log10(min(*gaps, limit)) - 1.5, np.log10(max(*gaps, limit)) + 1]
        made["layout"]["yaxis"] |= {"type": "log", "exponentformat": "power", "range": span, "dtick": 1}
        yield "engines", made
    for column, title, axis in (
        ("import_kw", "Import from the grid", "Power (kW)"),
        ("loss_kw", "Losses", "Power (kW)"),
        ("v_min_pu", "Lowest voltage", "Voltage (pu)"),
    ):
        columns = {row.engine: f"{row.engine}.{column}" for row in result.engines} | {"opendss": column}
        dashes = ("solid", "dash", "dot", "dashdot", "longdash")
        traces = [
            over_time(series[name], engine, colour(index), dashes[index % len(dashes)])
            for index, (engine, name) in enumerate(columns.items())
            if name in series
        ]
        if traces and len(series) > 1:
            yield column.rpartition("_")[0], figure(title, "Time", axis, traces)


def _papers(run: RunData) -> Figures:
    for study, plans in run.tables["plans"].groupby("study", sort=False):
        trace = bars(plans["case"], plans["difference_pct"], "", colour(0)) | {"width": 0.5}
        yield study, figure("Our plan against the paper's: below zero is better", "", "Cost (% change)", [trace])
