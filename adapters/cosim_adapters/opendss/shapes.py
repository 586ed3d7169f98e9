"""The load shapes that a feeder's own files define, read as OpenDSS reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError

_SAME_HOUR = 1e-5


def _on_the_clock(hours: Any) -> tuple[Any, Any]:
    """Whole hours and seconds, as OpenDSS keeps its time."""
    return np.divmod(np.round(3600 * np.asarray(hours), 3), 3600)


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
        whole, seconds = _on_the_clock(hours)
        hours = whole + seconds / 3600
        if self.interval_h:
            point = (np.floor if self.holds else np.rint)(hours / self.interval_h).astype(np.int64)
            return values[(point - 1) % len(values)]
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


def read_shape(dss: Any, name: str) -> Shape:
    """Read a load shape of the compiled circuit."""
    shape = dss.LoadShape
    shape.Name(name)
    p, q = np.array(shape.PMult(), dtype=float), np.array(shape.QMult(), dtype=float)
    if shape.Npts() == 0 or not np.isfinite(p).all():
        raise InputError(f"loadshape.{name} has no usable values. Check its mult property or its file.")
    has_q, interval = len(q) == len(p) and (len(p) > 1 or q[0] != 0), shape.HrInterval()
    hours = interval * np.arange(1.0, len(p) + 1) if interval > 0 else np.array(shape.TimeArray(), dtype=float)
    if len(hours) != len(p):
        raise InputError(f"loadshape.{name} has no interval, and no hour for each point. Give one or the other.")
    holds = dss.Properties.Value("interpolation").lower() == "edge"
    return Shape(hours, max(interval, 0.0), p, q if has_q else None, shape.UseActual(), holds)
