"""Missing values: how they are marked, and how they may be bridged."""

import numpy as np

from cosim_adapters.arrays import Bools, Floats

_MARKERS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)


def marked_missing(values: Floats) -> Bools:
    """Where a logger's code for no reading stands, far below all real values."""
    marked = np.isin(values, _MARKERS)
    return marked & (values < 3 * np.nanmin(values[~marked], initial=0.0)) if marked.any() else marked


def filled(values: Floats, how: str, per_day: int) -> Floats:
    """Evenly spaced values with their NaN bridged. One that has nothing to be bridged from stays."""
    missing, index = np.isnan(values), np.arange(len(values))
    if how == "zero" or missing.all():
        return np.where(missing & (how == "zero"), 0.0, values)
    if how == "linear":
        return np.interp(index, index[~missing], values[~missing], left=np.nan, right=np.nan)
    stride = per_day if how == "day_before" else 1
    table = np.pad(values, (0, -len(values) % stride), constant_values=np.nan).reshape(-1, stride)
    latest = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(len(table))[:, None]), axis=0)
    return np.take_along_axis(table, latest, axis=0).ravel()[: len(values)]


def longest_run(flags: Bools) -> int:
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]])))
    return int(np.diff(edges)[::2].max(initial=0))
