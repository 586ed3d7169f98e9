"""Missing values: how they are marked, and how they may be bridged."""

import numpy as np

from cosim_adapters.arrays import Bools, Floats

_MARKERS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_FAR_BELOW = 3
"""A marker is this many times as negative as any other value. If not, it may be a real export."""


def marked_missing(values: Floats) -> Bools:
    """Where a logger's code for no reading stands, far below all real values."""
    marked = np.isin(values, _MARKERS)
    if not marked.any():
        return marked
    lowest = np.nanmin(values[~marked], initial=0.0)
    return marked & (values < _FAR_BELOW * lowest)


def filled(values: Floats, how: str, per_day: int) -> Floats:
    """Evenly spaced values with their NaN bridged. One that has nothing to be bridged from stays.

    Args:
        values: In the order of time.
        how: It is "zero", "linear", "previous" or "day_before".
        per_day: How many values make a day.
    """
    missing = np.isnan(values)
    if how == "zero":
        return np.where(missing, 0.0, values)
    if missing.all():
        return values.copy()
    if how == "linear":
        index = np.arange(len(values))
        return np.interp(index, index[~missing], values[~missing], left=np.nan, right=np.nan)
    stride = per_day if how == "day_before" else 1
    table = np.pad(values, (0, -len(values) % stride), constant_values=np.nan).reshape(-1, stride)
    latest = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(len(table))[:, None]), axis=0)
    return np.take_along_axis(table, latest, axis=0).ravel()[: len(values)]


def longest_run(flags: Bools) -> int:
    """The most flags that are set in a row."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]])))
    return int(np.diff(edges)[::2].max(initial=0))
