"""The parts that figures are made of. A figure is Plotly's JSON as plain data, which is quick to build."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

Figure = dict[str, Any]

# Okabe and Ito's palette, which colour-blind readers can tell apart, and Tol's for more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255", "#999933", "#332288")
GREY = "#8A8A8A"
_MOST_POINTS = 2000


def text(value: object) -> str:
    """Plotly reads tags in any text that it shows."""
    return escape(str(value), quote=False)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(values: Any) -> list[Any]:
    return [value if np.isfinite(value) else None for value in np.round(np.asarray(values, dtype=float), 6).tolist()]


def thinned(series: pd.Series) -> pd.Series:
    """The lowest and the highest point of each stretch, so that no peak is lost."""
    if len(series) <= _MOST_POINTS:
        return series
    values = pd.Series(series.to_numpy(dtype=float)).dropna()
    stretches = values.groupby(values.index * (_MOST_POINTS // 2) // len(series))
    return series.iloc[np.union1d(stretches.idxmin(), stretches.idxmax()).astype(int)]


def over_time(series: pd.Series, name: str, shade: str, dash: str = "solid") -> Figure:
    """A value holds from its time to the next. Times are those of the local clock."""
    series = series.sort_index()
    shown, end = thinned(series), series.iloc[-1:]
    if len(series) > 1:
        shown = pd.concat([shown, end.set_axis(end.index + (series.index[-1] - series.index[-2]))])
    return {
        "type": "scatter",
        "name": text(name),
        "legendgroup": text(name),
        "mode": "lines" if len(shown) > 1 else "markers",
        "x": [time.isoformat() for time in shown.index.tz_localize(None)],
        "y": plain(shown),
        "marker": {"color": shade, "size": 10},
        "line": {"color": shade, "dash": dash, "width": 2 if len(shown) < 500 else 1, "shape": "hv"},
    }


def points(x: Any, y: Any, name: str, labels: Any, **marker: Any) -> Figure:
    shown = {"x": plain(x), "y": plain(y), "hovertext": list(map(text, labels))}
    return {"type": "scatter", "mode": "markers", "name": text(name), "marker": marker, **shown}


def bars(labels: Any, values: Any, name: str, shade: str) -> Figure:
    shown = {"x": list(map(text, labels)), "y": plain(values)}
    return {"type": "bar", "name": text(name), "marker": {"color": shade}, **shown}


def figure(title: str, x_title: str, y_title: str, traces: list[Figure], limits: Any = ()) -> Figure:
    """A Plotly figure as plain data. `limits` are drawn as level lines."""

    def axis(name: str) -> Figure:
        style = {"gridcolor": "#E8E8E8", "zerolinecolor": "#BBBBBB", "automargin": True, "exponentformat": "none"}
        return {"title": {"text": text(name), "standoff": 10}, "separatethousands": True, **style}

    level = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": {"dash": "dash", "width": 1, "color": "black"}}
    label = {"textposition": "start", "yanchor": "bottom", "font": {"size": 11}}
    layout = {
        "title": {"text": text(title), "x": 0, "xref": "paper", "font": {"size": 15}},
        "xaxis": axis(x_title) | ({"type": "category"} if traces[0]["type"] in ("bar", "box") else {}),
        "yaxis": axis(y_title),
        "shapes": [level | {"y0": y, "y1": y, "label": label | {"text": f"limit {y:g}"}} for y in limits],
        "font": {"family": "system-ui, sans-serif", "color": "#222222"},
        "plot_bgcolor": "white",
        "margin": {"l": 70, "r": 20, "t": 45, "b": 50},
        "height": 350,
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "showlegend": len(traces) > 1,
    }
    return {"data": traces, "layout": layout}
