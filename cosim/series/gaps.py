"""Missing values: how they are marked, and how they may be bridged."""

from typing import NamedTuple

import numpy as np

from cosim.series.resampling import SLACK_H
from cosim.series.rhythm import SECOND_H
from cosim_adapters.arrays import Bools, Floats, Ints

_MARKERS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_FAR_BELOW = 3
"""A marker is this many times as negative as any other value. If not, it may be a real export."""


class Intervals(NamedTuple):
    """A column in the order of time."""

    hours: Floats
    """At the start of each, on the file's scale."""
    lengths_h: Floats
    values: Floats
    """NaN where missing."""
    rows: Ints
    """The row of the table that a message about each should name."""

    @property
    def gaps_after_h(self) -> Floats:
        """From each one's end to the next one's start. It is nearly always 0."""
        gaps_h = np.append(self.hours[1:] - self.hours[:-1] - self.lengths_h[:-1], 0.0)
        return np.where(gaps_h > 2 * SECOND_H, gaps_h, 0.0)


def marked_missing(values: Floats) -> Bools:
    """Where a logger's code for no reading stands, far below all real values."""
    if not (values <= _MARKERS[0]).any():
        return np.zeros(len(values), bool)
    marked = np.isin(values, _MARKERS)
    lowest = np.nanmin(values[~marked], initial=0.0)
    return marked & (values < _FAR_BELOW * lowest)


def with_missing_rows(intervals: Intervals) -> Intervals:
    """With rows of NaN in each gap, about as long as the row before it."""
    gaps_h = intervals.gaps_after_h
    added = np.where(gaps_h > 0, np.maximum(np.rint(gaps_h / intervals.lengths_h), 1), 0).astype(np.int64)
    if not added.any():
        return intervals
    source = np.repeat(np.arange(len(added)), added + 1)
    place = np.arange(len(source)) - np.searchsorted(source, source)
    is_added = place > 0
    added_length_h = (gaps_h / np.maximum(added, 1))[source]
    own_length_h = intervals.lengths_h[source]
    return Intervals(
        hours=intervals.hours[source] + np.where(is_added, own_length_h + (place - 1) * added_length_h, 0.0),
        lengths_h=np.where(is_added, added_length_h, own_length_h),
        values=np.where(is_added, np.nan, intervals.values[source]),
        rows=intervals.rows[source],
    )


def filled(intervals: Intervals, how: str) -> Intervals:
    """With their NaN bridged, by "zero", "linear", "previous" or "day_before". One with nothing to go by stays."""
    hours = intervals.hours
    values = intervals.values.copy()
    missing = np.isnan(values)
    if how == "zero":
        values[missing] = 0.0
    elif how == "linear" and not missing.all():
        values = np.interp(hours, hours[~missing], values[~missing], left=np.nan, right=np.nan)
    elif how == "previous":
        values = values[np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))]
    elif how == "day_before":
        day_before = np.searchsorted(hours, hours - 24 + SLACK_H) - 1
        for row in np.flatnonzero(missing & (day_before >= 0)).tolist():
            values[row] = values[day_before[row]]
    return intervals._replace(values=values)


def longest_run_h(flags: Bools, lengths_h: Floats) -> float:
    """The longest time for which the flags are set in a row."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]])))
    elapsed_h = np.concatenate([[0.0], np.cumsum(lengths_h)])
    return round(float(np.diff(elapsed_h[edges])[::2].max(initial=0)), 9)
