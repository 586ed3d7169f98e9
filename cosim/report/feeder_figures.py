"""Figures of a feeder and its batteries, before and after."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.report.charts import GREY, Figure, bars, colour, figure, over_time, plain, points
from cosim.runs.batteries import BatteryResult, NamedSize
from cosim.runs.data import RunData
from cosim.runs.results import UnfinishedResult

_LINES_SHOWN = 20
_BATTERIES_SHOWN = 10


def _states(run: RunData) -> list[tuple[str, str, str]]:
    """The prefix of the columns, the name and the colour."""
    return [("baseline.", "before", GREY), ("", "after", colour(0))] if run.study.batteries else [("", "", colour(0))]


def _phases(run: RunData) -> dict[str, str]:
    """Each phase's label. On a balanced feeder, one stands for all."""
    table = run.tables["phases"]
    present = [phase for phase in "abc" if f"v_min_{phase}_pu" in table]
    same = len(present) == 3 and all(
        np.allclose(table.filter(like="_a_"), table.filter(like=f"_{phase}_"), rtol=0, atol=1e-5) for phase in "bc"
    )
    return {"a": "all phases"} if same else {phase: f"phase {phase}" for phase in present}


def _limit(run: RunData, name: str) -> list[float]:
    return [float(value) for value in np.atleast_1d(run.study.limits.get(name, []))]


def _map(run: RunData) -> Figure:
    buses = run.tables["buses"].set_index("bus")
    lowest = run.tables["nodes"].groupby("bus")["v_min_pu"].min().reindex(buses.index).sort_values(ascending=False)
    parents, gap, mapped = buses.loc[buses["parent"]], np.full(len(buses), np.nan), run.study.coordinates
    bend = parents["x"] if not mapped else buses["x"]
    wires = {
        "type": "scatter",
        "mode": "lines",
        "x": plain(np.column_stack([parents["x"], bend, buses["x"], gap]).ravel()),
        "y": plain(np.column_stack([parents["y"], buses["y"], buses["y"], gap]).ravel()),
        "line": {"color": "#AAAAAA", "width": 1},
        "hoverinfo": "skip",
        "showlegend": False,
    }
    placed, labels = buses.loc[lowest.index], [f"{bus}: {value:.4f} pu" for bus, value in lowest.items()]
    scale = {"color": plain(lowest), "colorscale": "Viridis", "colorbar": {"title": {"text": "pu"}, "thickness": 14}}
    dots = points(placed["x"], placed["y"], "", labels, size=11 if len(buses) < 200 else 4, **scale)
    traces = [wires, dots | {"showlegend": False, "hoverinfo": "text"}]
    batteries = [battery.bus for battery in (*run.study.batteries, *run.study.installed)]
    others = [bus for row in run.study.search.runners_up for bus in row.buses if bus not in batteries]
    for name, marked, symbol, shade in (
        ("source", buses.index[buses.index == buses["parent"]], "square-open", "black"),
        ("runner-up site", others, "circle-open", "black"),
        ("battery", batteries, "diamond-open", colour(1)),
    ):
        if marked := [bus for bus in dict.fromkeys(marked) if bus in buses.index]:
            style = {"symbol": symbol, "size": 20, "color": shade, "line": {"width": 3 if name == "battery" else 1}}
            marks = points(buses.loc[marked, "x"], buses.loc[marked, "y"], name, marked, **style) | {
                "hoverinfo": "text"
            }
            named = {
                "mode": "markers+text",
                "text": marks["hovertext"],
                "textposition": "top center",
                "cliponaxis": False,
            }
            traces.append(marks | named if name == "battery" else marks)
    title = f"Lowest voltage at each bus{', with the batteries' * bool(batteries)}{' (schematic)' * (not mapped)}"
    made = figure(title, "", "", traces)
    made["layout"] |= {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False} | ({"scaleanchor": "x"} if mapped else {}),
        "legend": {"orientation": "h", "y": 0},
        "margin": {"l": 70, "r": 20, "t": 45, "b": 10},
        "height": 560 if mapped or len(buses) > 100 else 320,
    }
    return made


def _voltage_profile(run: RunData, end: str, word: str) -> Figure:
    buses, traces = run.tables["buses"].set_index("bus"), []
    unit, axis = ("km", "Distance from the source (km)") if "km" in buses else ("lines_away", "Lines from the source")
    for prefix, state, _ in _states(run):
        for phase, name in _phases(run).items():
            index, nodes = "abc".index(phase), run.tables["nodes"][run.tables["nodes"]["phase"] == phase]
            style = {
                "color": colour(index),
                "symbol": ("circle", "square", "triangle-up")[index] + "-open" * bool(prefix),
                "opacity": 0.45 if prefix else 0.9,
                "size": 7 if len(buses) < 200 else 3,
            }
            distance, values = buses[unit].reindex(nodes["bus"]), nodes[f"{prefix}v_{end}_pu"]
            traces.append(points(distance, values, f"{name} {state}", nodes["bus"], **style))
    limit = _limit(run, "voltage_limits_pu")[end == "max"]
    return figure(f"{word} voltage of each node over the run", axis, "Voltage (pu)", traces, [limit])


def _voltage_over_time(run: RunData) -> Figure:
    table, traces = run.tables["phases"], []
    for prefix, state, _ in _states(run):
        for phase, name in _phases(run).items():
            for end in ("min", "max"):
                series, dash = table[f"{prefix}v_{end}_{phase}_pu"], "dot" if prefix else "solid"
                trace = over_time(series, f"{name} {state}", colour("abc".index(phase)), dash)
                traces.append(trace | {"showlegend": end == "min", "opacity": 0.6 if prefix else 1})
    title = "Lowest and highest voltage on each phase"
    return figure(title, "Time", "Voltage (pu)", traces, _limit(run, "voltage_limits_pu"))


def _lines(run: RunData, column: str, title: str, axis: str, limits: Any = ()) -> Figure:
    table = run.tables["lines"]
    top = table.loc[table[[column, f"baseline.{column}"]].max(axis=1).nlargest(_LINES_SHOWN).index]
    traces = [bars(top["line"], top[prefix + column], state, shade) for prefix, state, shade in _states(run)]
    return figure(title, "Line", axis, traces, limits)


def series_figures(run: RunData) -> Iterator[tuple[str, Figure]]:
    """Those that a run has even if it was cut short."""
    series, whole = run.timeseries, "baseline" in run.tables
    traces = [over_time(series["import_kw"], "after", colour(0))]
    if whole and run.study.batteries:
        traces.insert(0, over_time(run.tables["baseline"]["import_kw"], "before", GREY))
    limits = (
        [kw for kw in _limit(run, "import_limits_kw") if abs(kw) <= 2 * series["import_kw"].abs().max()]
        if whole
        else []
    )
    yield "import", figure("Import from the grid", "Time", "Power (kW)", traces, limits)
    batteries: list[NamedSize] = (
        run.summary.batteries
        if isinstance(run.summary, UnfinishedResult)
        else [*run.study.batteries, *run.study.installed]
    )
    batteries = sorted(batteries, key=lambda battery: -battery.kw)
    has_cells = any(battery.has_cells if isinstance(battery, BatteryResult) else True for battery in batteries)
    names, some = [battery.name for battery in batteries[:_BATTERIES_SHOWN]], len(batteries) > _BATTERIES_SHOWN
    for key, column, title, axis, scale in (
        ("battery_power", "p_kw", "Battery power, positive when discharging", "Power (kW)", 1),
        ("battery_reactive_power", "q_kvar", "Reactive power fed in by batteries", "Reactive power (kvar)", 1),
        ("soc", "soc", "State of charge at the end of each step", "State of charge (%)", 100),
    ):
        if any(series[f"{name}.{column}"].any() for name in names) and (column != "soc" or has_cells):
            traces = [over_time(scale * series[f"{name}.{column}"], name, colour(k)) for k, name in enumerate(names)]
            yield key, figure(title + f" (the {_BATTERIES_SHOWN} largest)" * some, "Time", axis, traces)
    if "unserved_kw" in series:
        traces = [over_time(series["unserved_kw"], "", colour(1))]
        yield "unserved", figure("Load that is not served in outages", "Time", "Power (kW)", traces)


def _input_figures(run: RunData) -> Iterator[tuple[str, Figure]]:
    table = run.tables.get("inputs", {})
    for use, title, axis in (
        ("power", "Powers from files", "Power (kW)"),
        ("multiplier", "Multipliers from files", "Multiplier"),
        ("price", "Prices from files", "Price per kWh"),
    ):
        names = [row.name for row in run.study.series if row.use == use and f"series.{row.name}" in table]
        if traces := [over_time(table[f"series.{name}"], name, colour(k)) for k, name in enumerate(names)]:
            yield f"input_{use}", figure(title, "Time", axis, traces)


def feeder_figures(run: RunData) -> Iterator[tuple[str, Figure]]:
    """Each figure of the feeder that the run has data for, with its name."""
    yield "map", _map(run)
    yield "voltage_profile", _voltage_profile(run, "min", "Lowest")
    if len(run.timeseries) > 1:
        yield "voltage_profile_highest", _voltage_profile(run, "max", "Highest")
        yield "voltage", _voltage_over_time(run)
        yield from series_figures(run)
        yield from _input_figures(run)
    if len(run.tables["lines"]):
        yield "line_losses", _lines(run, "loss_kwh", "The lines with the highest losses", "Loss over the run (kWh)")
    if run.tables["lines"]["loading_max_pct"].notna().any():
        axis, limits = "Highest current (% of rating)", _limit(run, "loading_limit_pct")
        yield "line_loading", _lines(run, "loading_max_pct", "The most loaded lines", axis, limits)
    indices = {"saifi": "SAIFI", "saidi_h": "SAIDI", "eens_kwh": "Energy not supplied"}
    if run.study.batteries and all(run.study.baseline.get(key) for key in indices):
        shares = [100 * run.study.metrics[key] / run.study.baseline[key] for key in indices]
        traces = [bars(indices.values(), [100] * 3, "before", GREY), bars(indices.values(), shares, "after", colour(0))]
        yield "reliability", figure("Reliability", "", "Share of the value before (%)", traces)
