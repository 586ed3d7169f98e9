"""The parts that figures are made of. A figure is Plotly's JSON as plain data, which is quick to build."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd

Figure = dict[str, Any]
Figures = Iterator[tuple[str, Figure]]
"""Each with its name."""

# Okabe and Ito's palette, which colour-blind readers can tell apart, and Tol's for more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255", "#999933", "#332288")
GREY = "#8A8A8A"
_MOST_POINTS = 2000
"""In one line over time. A screen shows no more, and they would only make the page larger."""
_THIN_LINE_FROM_POINTS = 500
"""With so many points, a thick line runs together."""
_DECIMALS = 6
"""Of the numbers in a figure: enough for a voltage in pu."""


def text(value: object) -> str:
    """The value as text with its tags escaped, since Plotly reads tags in any text that it shows."""
    return escape(str(value), quote=False)


def colour(index: int) -> str:
    """The palette's colour for a trace. It starts again after the last."""
    return COLOURS[index % len(COLOURS)]


def plain(values: Any) -> list[Any]:
    """Numbers as JSON can hold them: rounded, and None where they are not finite."""
    rounded = np.round(np.asarray(values, dtype=float), _DECIMALS)
    return [value if np.isfinite(value) else None for value in rounded.tolist()]


def thinned(series: pd.Series) -> pd.Series:
    """The lowest and the highest point of each stretch, so that no peak is lost."""
    if len(series) <= _MOST_POINTS:
        return series
    values = pd.Series(series.to_numpy(dtype=float)).dropna()
    stretch_count = _MOST_POINTS // 2
    stretches = values.groupby(values.index * stretch_count // len(series))
    extremes = np.union1d(stretches.idxmin(), stretches.idxmax()).astype(int)
    return series.iloc[extremes]


def over_time(series: pd.Series, name: str, shade: str, dash: str = "solid") -> Figure:
    """A trace in which each value holds from its time to the next, on the local clock.

    Args:
        series: The values, indexed by the start of each step.
        name: In the legend. Traces of one name are shown and hidden together.
        shade: The line's colour.
        dash: One of Plotly's line styles.
    """
    series = series.sort_index()
    shown = thinned(series)
    if len(series) > 1:
        # Without a point at its end, the last step would not be drawn.
        step = series.index[-1] - series.index[-2]
        last = series.iloc[-1:]
        shown = pd.concat([shown, last.set_axis(last.index + step)])
    width = 2 if len(shown) < _THIN_LINE_FROM_POINTS else 1
    return {
        "type": "scatter",
        "name": text(name),
        "legendgroup": text(name),
        "mode": "lines" if len(shown) > 1 else "markers",
        "x": [time.isoformat() for time in shown.index.tz_localize(None)],
        "y": plain(shown),
        "marker": {"color": shade, "size": 10},
        "line": {"color": shade, "dash": dash, "width": width, "shape": "hv"},
    }


def points(x: Any, y: Any, name: str, labels: Any, **marker: Any) -> Figure:
    """A trace of markers. `labels` appear under the pointer, and `marker` holds Plotly's settings for their look."""
    return {
        "type": "scatter",
        "mode": "markers",
        "name": text(name),
        "marker": marker,
        "x": plain(x),
        "y": plain(y),
        "hovertext": [text(label) for label in labels],
    }


def bars(labels: Any, values: Any, name: str = "", shade: str = COLOURS[0]) -> Figure:
    """A trace with a bar for each label. `name` is for the legend, and `shade` is the colour."""
    return {
        "type": "bar",
        "name": text(name),
        "marker": {"color": shade},
        "x": [text(label) for label in labels],
        "y": plain(values),
    }


def figure(title: str, traces: list[Figure], *, x_title: str = "", y_title: str = "", limits: Any = ()) -> Figure:
    """A Plotly figure of one or more traces, as plain data. `limits` are values of y, drawn as level lines."""
    x_axis = _axis(x_title)
    if traces[0]["type"] in ("bar", "box"):
        x_axis["type"] = "category"  # or Plotly would space names such as "7" and "650" as numbers
    layout = {
        "title": {"text": text(title), "x": 0, "xref": "paper", "font": {"size": 15}},
        "xaxis": x_axis,
        "yaxis": _axis(y_title),
        "shapes": [_limit_line(y) for y in limits],
        "font": {"family": "system-ui, sans-serif", "color": "#222222"},
        "plot_bgcolor": "white",
        "margin": {"l": 70, "r": 20, "t": 45, "b": 50},
        "height": 350,
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "showlegend": len(traces) > 1,
    }
    return {"data": traces, "layout": layout}


def time_figure(title: str, traces: list[Figure], y_title: str, limits: Any = ()) -> Figure:
    """A `figure` of traces that `over_time` has made."""
    return figure(title, traces, x_title="Time", y_title=y_title, limits=limits)


def _axis(title: str) -> Figure:
    return {
        "title": {"text": text(title), "standoff": 10},
        "separatethousands": True,
        "gridcolor": "#E8E8E8",
        "zerolinecolor": "#BBBBBB",
        "automargin": True,
        "exponentformat": "none",
    }


def _limit_line(y: float) -> Figure:
    return {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "line": {"dash": "dash", "width": 1, "color": "black"},
        "y0": y,
        "y1": y,
        "label": {"textposition": "start", "yanchor": "bottom", "font": {"size": 11}, "text": f"limit {y:g}"},
    }
