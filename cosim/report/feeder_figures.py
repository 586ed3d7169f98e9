"""Figures of a feeder and its batteries, before and after."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.report.charts import GREY, Figure, Figures, bars, colour, figure, over_time, plain, points, time_figure
from cosim.runs.batteries import BatteryResult, NamedSize
from cosim.runs.data import RunData
from cosim.runs.results import StudyResult, UnfinishedResult

_LINES_SHOWN = 20
_BATTERIES_SHOWN = 10
_SMALL_MARKERS_FROM_BUSES = 200
"""With so many buses, large markers hide each other."""
_TALL_MAP_ABOVE_BUSES = 100
"""A schematic of more buses needs the height of a real map."""
_BALANCED_WITHIN_PU = 1e-5
"""Phases that are this close would be drawn on top of each other."""
_FARTHEST_LIMIT_SHOWN = 2
"""As a multiple of the largest import. A limit beyond it would flatten the curve."""
_REINFORCED = "#CC79A7"
"""A colour that the scale of voltages does not have."""
_PHASES = "abc"
_PHASE_SYMBOLS = ("circle", "square", "triangle-up")


class _State(NamedTuple):
    """The feeder without the batteries, or with them."""

    name: str
    shade: str
    is_baseline: bool = False

    def column(self, name: str) -> str:
        return f"baseline.{name}" if self.is_baseline else name


def feeder_figures(run: RunData) -> Figures:
    """Each figure of the feeder that the run has data for, with its name."""
    yield "map", _map(run)
    yield "voltage_profile", _voltage_profile(run, highest=False)
    if len(run.timeseries) > 1:
        yield "voltage_profile_highest", _voltage_profile(run, highest=True)
        yield "voltage", _voltage_over_time(run)
        yield from series_figures(run)
        yield from _input_figures(run)
    yield from _line_figures(run)
    yield from _reliability(run.study)


def series_figures(run: RunData) -> Figures:
    """The figures that a run has even if it was cut short, each with its name."""
    yield "import", _import(run)
    yield from _battery_figures(run)
    if "unserved_kw" in run.timeseries:
        trace = over_time(run.timeseries["unserved_kw"], "", colour(1))
        yield "unserved", time_figure("Load that is not served in outages", [trace], "Power (kW)")


def _states(run: RunData) -> list[_State]:
    if not run.study.builds:
        return [_State("", colour(0))]
    return [_State("before", GREY, is_baseline=True), _State("after", colour(0))]


def _phases(run: RunData) -> dict[str, str]:
    """Each phase's label. On a balanced feeder, one stands for all."""
    table = run.tables["phases"]
    present = [phase for phase in _PHASES if f"v_min_{phase}_pu" in table]

    def equals_a(phase: str) -> bool:
        return np.allclose(table.filter(like="_a_"), table.filter(like=f"_{phase}_"), rtol=0, atol=_BALANCED_WITHIN_PU)

    if len(present) == len(_PHASES) and equals_a("b") and equals_a("c"):
        return {"a": "all phases"}
    return {phase: f"phase {phase}" for phase in present}


def _limits(run: RunData, name: str) -> list[float]:
    return [float(value) for value in np.atleast_1d(run.study.limits.get(name, []))]


def _map(run: RunData) -> Figure:
    buses = run.tables["buses"].set_index("bus")
    schematic = not run.study.coordinates
    battery_buses = [battery.bus for battery in (*run.study.batteries, *run.study.installed)]
    traces = [_wires(buses, schematic), *_reinforced(run.study, buses, schematic), _lowest_voltages(run, buses)]
    traces += _marked_buses(run, buses, battery_buses)

    title = "Lowest voltage at each bus"
    if run.study.reinforcements:
        title += ", with the plan"
    elif battery_buses:
        title += ", with the batteries"
    y_axis: Figure = {"visible": False}
    if schematic:
        title += " (schematic)"
    else:
        y_axis["scaleanchor"] = "x"
    made = figure(title, traces)
    made["layout"] |= {
        "xaxis": {"visible": False},
        "yaxis": y_axis,
        "legend": {"orientation": "h", "y": 0},
        "margin": {"l": 70, "r": 20, "t": 45, "b": 10},
        "height": 320 if schematic and len(buses) <= _TALL_MAP_ABOVE_BUSES else 560,
    }
    return made


def _wires(buses: pd.DataFrame, schematic: bool) -> Figure:
    """One trace for all lines, with a gap after each. In a schematic they bend at a right angle."""
    parents = buses.loc[buses["parent"]]
    bend_x = parents["x"] if schematic else buses["x"]
    gap = np.full(len(buses), np.nan)
    return {
        "type": "scatter",
        "mode": "lines",
        "x": plain(np.column_stack([parents["x"], bend_x, buses["x"], gap]).ravel()),
        "y": plain(np.column_stack([parents["y"], buses["y"], buses["y"], gap]).ravel()),
        "line": {"color": "#AAAAAA", "width": 1},
        "hoverinfo": "skip",
        "showlegend": False,
    }


def _reinforced(result: StudyResult, buses: pd.DataFrame, schematic: bool) -> list[Figure]:
    """A broad stroke over each element that is new or changed. One that has no length gets a mark."""
    strokes: list[tuple[float, float, str]] = []
    marks = []
    for option in result.reinforcements:
        label = f"{option.name}, in year {option.year}" if result.shown_year else option.name
        for ends in ([bus for bus in ends if bus in buses.index] for ends in option.buses):
            if len(ends) > 1 and buses.loc[ends[0], "parent"] == ends[1]:
                ends.reverse()
            places = buses.loc[ends[:2], ["x", "y"]].to_numpy()
            if len(np.unique(places, axis=0)) == 1:
                marks.append((*places[0], label))
            elif len(places):
                (x, y), (far_x, far_y) = places
                bend_x = x if schematic else far_x
                strokes += [(x, y, label), (bend_x, far_y, label), (far_x, far_y, label), (np.nan, np.nan, "")]
    traces = []
    if strokes:
        x, y, labels = zip(*strokes, strict=True)
        stroke = {"mode": "lines", "line": {"color": _REINFORCED, "width": 7}, "hoverinfo": "text"}
        traces.append(points(x, y, name="reinforced", labels=labels) | stroke)
    if marks:
        x, y, labels = zip(*marks, strict=True)
        marker = {"symbol": "hexagram-open", "size": 22, "color": _REINFORCED, "line": {"width": 2}}
        traces.append(points(x, y, name="new or changed here", labels=labels, **marker) | {"hoverinfo": "text"})
    return traces


def _lowest_voltages(run: RunData, buses: pd.DataFrame) -> Figure:
    lowest_pu = run.tables["nodes"].groupby("bus")["v_min_pu"].min().reindex(buses.index)
    lowest_pu = lowest_pu.sort_values(ascending=False)  # so that the worst are drawn on top
    placed = buses.loc[lowest_pu.index]
    dots = points(
        placed["x"],
        placed["y"],
        name="",
        labels=[f"{bus}: {value:.4f} pu" for bus, value in lowest_pu.items()],
        size=11 if len(buses) < _SMALL_MARKERS_FROM_BUSES else 4,
        color=plain(lowest_pu),
        colorscale="Viridis",
        colorbar={"title": {"text": "pu"}, "thickness": 14},
    )
    return dots | {"showlegend": False, "hoverinfo": "text"}


def _marked_buses(run: RunData, buses: pd.DataFrame, battery_buses: list[str]) -> list[Figure]:
    """Rings around the sources, the runners-up and the batteries. The batteries' buses are named."""

    def rings(name: str, marked: Iterable[str], symbol: str, shade: str = "black", width: int = 1) -> Figure:
        shown = [bus for bus in dict.fromkeys(marked) if bus in buses.index]
        placed = buses.loc[shown]
        marker = {"symbol": symbol, "size": 20, "color": shade, "line": {"width": width}}
        return points(placed["x"], placed["y"], name=name, labels=shown, **marker) | {"hoverinfo": "text"}

    source_buses = buses.index[buses.index == buses["parent"]]
    other_sites = [bus for plan in run.study.search.runners_up for bus in plan.buses if bus not in battery_buses]
    sources = rings("source", source_buses, "square-open")
    runners_up = rings("runner-up site", other_sites, "circle-open")
    batteries = rings("battery", battery_buses, "diamond-open", shade=colour(1), width=3)
    batteries |= {
        "mode": "markers+text",
        "text": batteries["hovertext"],
        "textposition": "top center",
        "cliponaxis": False,
    }
    return [trace for trace in (sources, runners_up, batteries) if trace["x"]]


def _voltage_profile(run: RunData, highest: bool) -> Figure:
    buses = run.tables["buses"].set_index("bus")
    nodes = run.tables["nodes"]
    if "km" in buses:
        distances = buses["km"]
        x_title = "Distance from the source (km)"
    else:
        distances = buses["lines_away"]
        x_title = "Lines from the source"
    column = "v_max_pu" if highest else "v_min_pu"

    traces = []
    for state in _states(run):
        for phase, label in _phases(run).items():
            index = _PHASES.index(phase)
            symbol = _PHASE_SYMBOLS[index]
            on_phase = nodes[nodes["phase"] == phase]
            trace = points(
                distances.reindex(on_phase["bus"]),
                on_phase[state.column(column)],
                name=f"{label} {state.name}",
                labels=on_phase["bus"],
                color=colour(index),
                symbol=f"{symbol}-open" if state.is_baseline else symbol,
                opacity=0.45 if state.is_baseline else 0.9,
                size=7 if len(buses) < _SMALL_MARKERS_FROM_BUSES else 3,
            )
            traces.append(trace)

    lower_pu, upper_pu = _limits(run, "voltage_limits_pu")
    title = f"{'Highest' if highest else 'Lowest'} voltage of each node over the run"
    return figure(title, traces, x_title=x_title, y_title="Voltage (pu)", limits=[upper_pu if highest else lower_pu])


def _voltage_over_time(run: RunData) -> Figure:
    traces = []
    for state in _states(run):
        dash = "dot" if state.is_baseline else "solid"
        opacity = 0.6 if state.is_baseline else 1
        for phase, label in _phases(run).items():
            for end in ("min", "max"):
                series = run.tables["phases"][state.column(f"v_{end}_{phase}_pu")]
                trace = over_time(series, f"{label} {state.name}", colour(_PHASES.index(phase)), dash=dash)
                traces.append(trace | {"showlegend": end == "min", "opacity": opacity})
    title = "Lowest and highest voltage on each phase"
    return time_figure(title, traces, "Voltage (pu)", limits=_limits(run, "voltage_limits_pu"))


def _import(run: RunData) -> Figure:
    import_kw = run.timeseries["import_kw"]
    traces = [over_time(import_kw, "after", colour(0))]
    limits_kw = []
    if "baseline" in run.tables:  # a run that was cut short has neither a baseline nor limits
        if run.study.builds:
            traces.insert(0, over_time(run.tables["baseline"]["import_kw"], "before", GREY))
        farthest_kw = _FARTHEST_LIMIT_SHOWN * import_kw.abs().max()
        limits_kw = [kw for kw in _limits(run, "import_limits_kw") if abs(kw) <= farthest_kw]
    return time_figure("Import from the grid", traces, "Power (kW)", limits=limits_kw)


def _battery_figures(run: RunData) -> Figures:
    batteries: list[NamedSize]
    if isinstance(run.summary, UnfinishedResult):
        batteries = run.summary.batteries
    else:
        batteries = [*run.study.batteries, *run.study.installed]
    largest = sorted(batteries, key=lambda battery: -battery.kw)[:_BATTERIES_SHOWN]
    which = f" (the {_BATTERIES_SHOWN} largest)" if len(batteries) > _BATTERIES_SHOWN else ""

    quantities = [
        ("battery_power", "p_kw", "Battery power, positive when discharging", "Power (kW)", 1),
        ("battery_reactive_power", "q_kvar", "Reactive power fed in by batteries", "Reactive power (kvar)", 1),
    ]
    if any(not isinstance(battery, BatteryResult) or battery.has_cells for battery in batteries):
        quantities.append(("soc", "soc", "State of charge at the end of each step", "State of charge (%)", 100))
    for key, column, title, y_title, scale in quantities:
        shown = [(battery.name, scale * run.timeseries[f"{battery.name}.{column}"]) for battery in largest]
        if any(series.any() for _, series in shown):
            traces = [over_time(series, name, colour(index)) for index, (name, series) in enumerate(shown)]
            yield key, time_figure(title + which, traces, y_title)


def _input_figures(run: RunData) -> Figures:
    table = run.tables.get("inputs", {})
    for use, title, y_title in (
        ("power", "Powers from files", "Power (kW)"),
        ("multiplier", "Multipliers from files", "Multiplier"),
        ("price", "Prices from files", "Price per kWh"),
    ):
        names = [row.name for row in run.study.series if row.use == use and f"series.{row.name}" in table]
        if names:
            traces = [over_time(table[f"series.{name}"], name, colour(index)) for index, name in enumerate(names)]
            yield f"input_{use}", time_figure(title, traces, y_title)


def _line_figures(run: RunData) -> Figures:
    lines = run.tables["lines"]

    def worst(column: str, title: str, y_title: str, limits: Any = ()) -> Figure:
        before_or_after = lines[[column, f"baseline.{column}"]].max(axis=1)
        top = lines.loc[before_or_after.nlargest(_LINES_SHOWN).index]
        traces = [bars(top["line"], top[state.column(column)], state.name, shade=state.shade) for state in _states(run)]
        return figure(title, traces, x_title="Line", y_title=y_title, limits=limits)

    if len(lines):
        yield "line_losses", worst("loss_kwh", "The lines with the highest losses", "Loss over the run (kWh)")
    if lines["loading_max_pct"].notna().any():
        limits_pct = _limits(run, "loading_limit_pct")
        made = worst("loading_max_pct", "The most loaded lines", "Highest current (% of rating)", limits=limits_pct)
        yield "line_loading", made


def _reliability(result: StudyResult) -> Figures:
    indices = {"saifi": "SAIFI", "saidi_h": "SAIDI", "eens_kwh": "Energy not supplied"}
    if not result.builds or not all(result.baseline.get(key) for key in indices):
        return
    after_pct = [100 * result.metrics[key] / result.baseline[key] for key in indices]
    traces = [
        bars(indices.values(), [100] * len(indices), "before", shade=GREY),
        bars(indices.values(), after_pct, "after"),
    ]
    yield "reliability", figure("Reliability", traces, y_title="Share of the value before (%)")
