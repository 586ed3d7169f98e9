"""The load shapes that a feeder's own files define."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError


@dataclass(frozen=True, eq=False)
class Shape:
    """A repeating curve: value i holds from `edges_h[i]` to `edges_h[i + 1]`, counted from 1 January."""

    edges_h: Floats
    p: Floats
    q: Floats | None
    actual: bool
    """Whether the values are kW and kvar, not multipliers."""


def read_shape(dss: Any, name: str) -> Shape:
    shape = dss.LoadShape
    shape.Name(name)
    p, q = np.array(shape.PMult(), dtype=float), np.array(shape.QMult(), dtype=float)
    if shape.Npts() == 0 or not np.isfinite(p).all():
        raise InputError(f"loadshape.{name} has no usable values. Check its mult property or its file.")
    has_q = len(q) == len(p) and (len(p) > 1 or q[0] != 0)
    if shape.HrInterval() > 0:
        return Shape(shape.HrInterval() * np.arange(len(p) + 1), p, q if has_q else None, shape.UseActual())
    # OpenDSS draws straight lines between points at given hours: follow them minute by minute.
    hours = np.array(shape.TimeArray(), dtype=float)
    edges = np.linspace(0, hours[-1], max(round(hours[-1] * 60), 1) + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    q_line = np.interp(middles, hours, q) if has_q else None
    return Shape(edges, np.interp(middles, hours, p), q_line, shape.UseActual())
