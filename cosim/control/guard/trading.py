"""Active power in place of vars, where an inverter has no room for both."""

import numpy as np

from cosim.control.guard.probing import Probed, Prober
from cosim.storage.design import SitedBattery

_SHARES = np.array([0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 1.0])
"""Of the rated kW. They lie closer where the circle leaves the vars falling fast."""


def widened(prober: Prober, probed: Probed, battery: SitedBattery, active: int, reactive: int) -> Probed:
    """A battery's range, with the points on its kVA circle that keep the limits as well with fewer vars.

    The powers that keep them form a convex set, so all between such a point and the range do too.

    Args:
        prober: With the vars that are set aside.
        probed: The active power beside those.
        battery: For its ratings.
        active: The axis of its active power.
        reactive: That of its vars.
    """
    kw = min(battery.kw, battery.kva)
    steps = np.flatnonzero(battery.spare(prober.powers[:, reactive]) < kw * _SHARES[-2])
    if not len(steps):
        return probed
    present = prober.powers[steps]
    present[:, active] = np.clip(0.0, probed.least, probed.most)[steps]
    allowed = prober.violation(steps, present)
    least = probed.least.copy()
    most = probed.most.copy()
    for p_kw in kw * np.concatenate([_SHARES, -_SHARES]):
        room_kvar = battery.spare(p_kw)
        tried = present.copy()
        tried[:, active] = p_kw
        tried[:, reactive] = np.clip(present[:, reactive], -room_kvar, room_kvar)
        kept = steps[(prober.violation(steps, tried) <= allowed).all(axis=0)]
        least[kept] = np.minimum(least[kept], p_kw)
        most[kept] = np.maximum(most[kept], p_kw)
    cost, metered_kw = prober.curves(active, kw)
    return probed._replace(least=least, most=most, cost=cost, metered_kw=metered_kw)
