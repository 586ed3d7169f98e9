"""A battery's power phase by phase, within the limits of each leg of its inverter."""

from math import hypot, sqrt
from typing import NamedTuple

from cosim.storage.battery import BatteryModel


class Power(NamedTuple):
    """Totals, and how far each phase is from an equal share of them. Empty tuples mean not at all."""

    p_kw: float = 0.0
    q_kvar: float = 0.0
    p_apart: tuple[float, ...] = ()
    q_apart: tuple[float, ...] = ()

    @classmethod
    def of_phases(cls, p_kw: tuple[float, ...], q_kvar: tuple[float, ...]) -> "Power":
        p, q, count = sum(p_kw), sum(q_kvar), len(p_kw)
        return cls(
            p, q, tuple(on_phase - p / count for on_phase in p_kw), tuple(on_phase - q / count for on_phase in q_kvar)
        )

    def by_phase(self, count: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The kW and the kvar on each of `count` phases."""
        even = (0.0,) * count
        p_kw = tuple(self.p_kw / count + apart for apart in self.p_apart or even)
        return p_kw, tuple(self.q_kvar / count + apart for apart in self.q_apart or even)


def limit(model: BatteryModel, asked: Power) -> Power:
    """Each leg has its share of the ratings. The cells see only the sum."""
    count = len(asked.p_apart)
    if not count:
        return Power(*model.limit(asked.p_kw, asked.q_kvar))
    legs = [model.rated(p * count, q * count) for p, q in zip(*asked.by_phase(count), strict=True)]
    rated = Power.of_phases(tuple(p / count for p, _ in legs), tuple(q / count for _, q in legs))
    p_kw, q_kvar = model.limit(rated.p_kw, rated.q_kvar)
    # Where the cells change the sum, the legs draw together as far as their ratings then need.
    scale = 1.0
    for p, q in zip(rated.p_apart, rated.q_apart, strict=True):
        p, q = p * count, q * count
        if abs(p_kw + p) > model.kw and p:
            scale = min(scale, (model.kw - p_kw * p / abs(p)) / abs(p))
        if hypot(p_kw + p, q_kvar + q) > model.kva and (square := p * p + q * q):
            along = p_kw * p + q_kvar * q
            scale = min(
                scale, (sqrt(max(along**2 + square * (model.kva**2 - p_kw**2 - q_kvar**2), 0)) - along) / square
            )
    return Power(p_kw, q_kvar, *(tuple(max(scale, 0.0) * deviation for deviation in apart) for apart in rated[2:]))
