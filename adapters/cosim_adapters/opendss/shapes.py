"""The load shapes that a feeder's own files define, read as OpenDSS reads them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.opendss.bulk import Batch

_SAME_HOUR = 1e-5
_EDGE = 1
"""The interpolation under which a point holds until the next one."""


def _on_the_clock(hours: Floats) -> Floats:
    """The times as OpenDSS keeps them: in whole hours, and seconds to the millisecond."""
    whole, seconds = np.divmod(np.round(3600 * np.asarray(hours), 3), 3600)
    return whole + seconds / 3600


@lru_cache(maxsize=4)  # thousands of shapes, in a few layouts, are read at the same times
def _points(times: bytes, interval_h: float, count: int, holds: bool) -> Ints:
    """Which of `count` evenly spaced points stands for each time. `times` are the bytes of an array of hours."""
    intervals = _on_the_clock(np.frombuffer(times)) / interval_h
    point = np.floor(intervals) if holds else np.rint(intervals)
    return (point.astype(np.int64) - 1) % count


@dataclass(frozen=True, eq=False)
class Shape:
    """A repeating curve, with time counted from 1 January."""

    hours: Floats
    """Of its points."""
    interval_h: float
    """0 if the points have hours of their own."""
    p: Floats
    q: Floats | None
    actual: bool
    """Whether the values are kW and kvar, not multipliers."""
    holds: bool
    """Whether a point holds until the next one."""

    def at(self, values: Floats, hours: Floats) -> Floats:
        """`p` or `q` at some times: the nearest of evenly spaced points, or a straight line between others."""
        if self.interval_h:
            times = np.asarray(hours, np.float64).tobytes()
            return values[_points(times, self.interval_h, len(values), self.holds)]
        hours = _on_the_clock(hours)
        hours = np.where(hours > self.hours[-1], hours % (self.hours[-1] or 1.0), hours)
        if self.holds:
            return values[np.maximum(np.searchsorted(self.hours, hours + _SAME_HOUR) - 1, 0)]
        return np.interp(hours, self.hours, values)

    def reactive_at(self, hours: Floats) -> Floats | None:
        """The reactive multipliers at some times.

        None where the reactive power follows `p`. Between uneven points that hold, OpenDSS leaves it at 0.
        """
        if self.q is not None:
            return self.at(self.q, hours)
        if self.interval_h or not self.holds or self.actual or len(self.p) == 1:
            return None
        wrapped = np.where(hours > self.hours[-1], hours % self.hours[-1], hours)
        nearest = self.hours[np.minimum(np.searchsorted(self.hours, wrapped - _SAME_HOUR), len(self.p) - 1)]
        return self.at(self.p, hours) * (np.abs(nearest - wrapped) < _SAME_HOUR)


def read_shapes(dss: Any, names: Collection[str]) -> dict[str, Shape]:
    """Read these load shapes of the compiled circuit."""
    batch = Batch.named(dss, "loadshape", names)
    active = batch.arrays("pmult")
    reactive = batch.arrays("qmult")
    own_hours = batch.arrays("hour")
    intervals_h = batch.numbers("interval")
    actual = batch.integers("useactual")
    interpolations = batch.integers("interpolation")
    even_hours = cache(_even_hours)  # thousands of shapes may share them
    shapes = {}
    for index, name in enumerate(batch.names):
        p = active[index]
        q = reactive[index]
        interval_h = intervals_h[index]
        if not len(p) or not np.isfinite(p).all():
            raise InputError(f"loadshape.{name} has no usable values. Check its mult property or its file.")
        hours = even_hours(interval_h, len(p)) if interval_h > 0 else own_hours[index]
        if len(hours) != len(p):
            raise InputError(f"loadshape.{name} has no interval, and no hour for each point. Give one or the other.")
        has_q = len(q) == len(p) and (len(p) > 1 or q[0] != 0)
        shapes[name] = Shape(
            hours=hours,
            interval_h=max(interval_h, 0.0),
            p=p,
            q=q if has_q else None,
            actual=bool(actual[index]),
            holds=interpolations[index] == _EDGE,
        )
    return dict(sorted(shapes.items()))


def _even_hours(interval_h: float, points: int) -> Floats:
    return interval_h * np.arange(1.0, points + 1)
