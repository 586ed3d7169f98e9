"""How long each row of a table lasts."""

from typing import NamedTuple

import numpy as np

from cosim_adapters.arrays import Floats

MS_PER_HOUR = 3.6e6
SECOND_H = 1 / 3600
"""A logger's stamps may be off by this much."""
_LEAST_RUN = 12
"""So many equal spacings in a row are a rhythm of their own, and no run of gaps."""
_LONGEST_DELAY = 1.5
"""In beats. After a longer spacing, a row is missing."""
_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600])
"""The intervals at which loggers are set."""


class Rhythm(NamedTuple):
    """The rows' intervals, in the order of time."""

    starts_h: Floats
    lengths_h: Floats
    beats_h: tuple[float, ...]
    """The intervals that the file keeps to in some part, the shortest first."""
    off_beat: int
    """How many rows are shorter or longer than their part's."""


def commonest_interval(hours: Floats) -> float:
    """The commonest spacing in hours, to the millisecond. It is 0 for a single time.

    Where stamps scatter so that no spacing is common, it is the round interval that is nearest to their median.
    """
    spacings_ms = np.round(np.diff(np.unique(hours[np.isfinite(hours)])) * MS_PER_HOUR)
    if not len(spacings_ms):
        return 0.0
    lengths_ms, counts = np.unique(spacings_ms, return_counts=True)
    if len(lengths_ms) > 4 and 2 * counts.max() < len(spacings_ms):
        misfit = np.abs(np.log(np.maximum(np.median(spacings_ms), 1) / 1000 / _ROUND_SECONDS))
        return float(_ROUND_SECONDS[misfit.argmin()]) / 3600
    return float(lengths_ms[counts.argmax()]) / MS_PER_HOUR


def find_rhythm(hours: Floats, ending: bool) -> Rhythm:
    """A reading holds until the next one, unless rows are missing between them.

    Args:
        hours: Two or more different starts, in rising order, as they are under the commonest interval.
        ending: Whether the file's stamps end their intervals, so that a reading holds since the one before.
    """
    interval_h = commonest_interval(hours)
    if not ending:
        return _from_starts(hours, interval_h)
    ends_h = hours + interval_h
    backwards = _from_starts(-ends_h[::-1], interval_h)
    lengths_h = backwards.lengths_h[::-1]
    return backwards._replace(starts_h=hours + (interval_h - lengths_h), lengths_h=lengths_h)


def _from_starts(hours: Floats, interval_h: float) -> Rhythm:
    spacings_h = np.round(np.diff(hours) * MS_PER_HOUR) / MS_PER_HOUR
    beats_h = _local_beats(spacings_h, interval_h)
    is_off_beat = (np.abs(spacings_h - beats_h) > SECOND_H) & (spacings_h < _LONGEST_DELAY * beats_h)
    lengths_h = np.append(np.where(is_off_beat, spacings_h, beats_h), beats_h[-1])
    return Rhythm(hours, lengths_h, tuple(np.unique(beats_h).tolist()), int(is_off_beat.sum()))


def _local_beats(spacings_h: Floats, interval_h: float) -> Floats:
    """For each spacing, that of the latest long run of equal ones."""
    firsts = np.flatnonzero(np.diff(spacings_h, prepend=np.nan) != 0)
    is_long = np.diff(firsts, append=len(spacings_h)) >= _LEAST_RUN
    firsts = firsts[is_long]
    if not len(firsts):
        return np.full(len(spacings_h), interval_h)
    latest = np.maximum(np.searchsorted(firsts, np.arange(len(spacings_h)), side="right") - 1, 0)
    return spacings_h[firsts[latest]]
