"""OpenDSS's load models, as tables for the kernel.

A branch with nominal power P + jQ draws the current (P·fp(v) − jQ·fq(v))·V, in per unit of its own
rating. The admittance factor f has four regions, from high voltage to low:

    above the band    over
    in the band       z + i/v + c/v² + e·v^(exponent − 2)
    below the band    sag + sag_current/v     (the current falls in a straight line)
    below `low`       1
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Load

# Over this range of v², a polynomial stands in for the in-band factor, which spares pow, sqrt and division.
FIT_RANGE = (0.8**2, 1.2**2)
FIT_TERMS = 14

_IMPEDANCE = (1.0, 0.0, 0.0)
_CURRENT = (0.0, 1.0, 0.0)
_POWER = (0.0, 0.0, 1.0)

_SCALARS = ("z", "i", "c", "e", "exponent", "over", "sag", "sag_current")
CURVE = np.dtype([*((name, "f8") for name in _SCALARS), ("fit", "f8", FIT_TERMS)], align=True)
BRANCH = np.dtype(
    [
        *((name, "u4") for name in ("start", "end", "p_row", "q_row", "p_curve", "q_curve")),
        ("grounded", "?"),
        ("constant_power", "?"),
        *((name, "f8") for name in ("p", "q", "scale", "low", "floor", "ceiling")),
    ],
    align=True,
)
"""`scale` turns the square of a per-unit node voltage into v². `low`, `floor` and `ceiling` are squares too."""


@lru_cache(maxsize=4096)
def _fit(z: float, i: float, c: float, e: float, exponent: float) -> tuple[float, ...]:
    """The polynomial in v² − 1 that meets the in-band factor at Chebyshev's points, highest power first."""
    low, high = FIT_RANGE
    u = low + (high - low) * (np.polynomial.chebyshev.chebpts1(FIT_TERMS) + 1) / 2
    factor = z + i / np.sqrt(u) + c / u + e * u ** (exponent / 2 - 1)
    return tuple(np.linalg.solve(np.vander(u - 1), factor))


def _zip_shares(load: Load, reactive: bool) -> tuple[float, ...]:
    """Out of its band, a model behaves as this mix of constant impedance, current and power."""
    if load.model == 2 or (reactive and load.model in (6, 7)):
        return _IMPEDANCE
    if load.model == 5:
        return _CURRENT
    if load.model == 8:
        return tuple(load.zipv[3:6] if reactive else load.zipv[:3])
    return _POWER


def _curve(load: Load, reactive: bool) -> tuple[Any, ...]:
    """A row of `CURVE`, for the load's active or reactive power."""
    z, i, c = _zip_shares(load, reactive)
    if load.model == 4:
        in_band = (0.0, 0.0, 0.0, 1.0, load.exponents[1] if reactive else load.exponents[0])
    elif reactive and load.model == 3:
        in_band = (*_IMPEDANCE, 0.0, 0.0)
    elif reactive and load.model == 6:
        in_band = (*_POWER, 0.0, 0.0)
    else:
        in_band = (z, i, c, 0.0, 0.0)
    low = load.low_pu
    floor, ceiling = load.band_pu
    over = z + i / ceiling + c / ceiling**2 if ceiling > 0 else z + i + c
    if floor <= low:
        sag = sag_current = 0.0
    elif load.model in (6, 7):
        sag = z + c / floor**2
        sag_current = 0.0
    else:
        slope = (i * (1 - low) + c * (1 / floor - low)) / (floor - low)
        sag = z + slope
        sag_current = low * (i + c - slope)
    return (*in_band, over, sag, sag_current, _fit(*in_band))


def tabulate(loads: Sequence[Load], rows: Sequence[tuple[int, int]], base_volts: Floats) -> tuple[Any, Any]:
    """One branch per pair of nodes, and the curves that they share. `rows` name each load's multipliers."""
    curves: dict[tuple[Any, ...], int] = {}
    branches = []
    for load, (p_row, q_row) in zip(loads, rows, strict=True):
        p_curve = curves.setdefault(_curve(load, reactive=False), len(curves))
        q_curve = curves.setdefault(_curve(load, reactive=True), len(curves))
        floor = max(load.band_pu[0], load.low_pu)
        ceiling = load.band_pu[1]
        for pair in load.port.pairs:
            start, end = pair if pair[0] != GROUND else pair[::-1]
            scale = (base_volts[start] / load.port.volts) ** 2 if start != end else 0.0
            share = scale / len(load.port.pairs)
            indices = (max(start, 0), max(end, 0), p_row, q_row, p_curve, q_curve)
            grounded = end == GROUND
            constant_power = load.model == 1
            powers = (load.kw * share, load.kvar * share)
            edges = (load.low_pu**2, floor**2, ceiling**2)
            branches.append((*indices, grounded, constant_power, *powers, scale, *edges))
    return np.array(branches, dtype=BRANCH), np.array(list(curves), dtype=CURVE)
