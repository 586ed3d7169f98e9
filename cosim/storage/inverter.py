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
        """The power that has these kW and kvar on its phases."""
        count = len(p_kw)
        total_kw = sum(p_kw)
        total_kvar = sum(q_kvar)
        return cls(
            p_kw=total_kw,
            q_kvar=total_kvar,
            p_apart=tuple(on_phase - total_kw / count for on_phase in p_kw),
            q_apart=tuple(on_phase - total_kvar / count for on_phase in q_kvar),
        )

    def by_phase(self, count: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The kW and the kvar on each of `count` phases."""
        even = (0.0,) * count
        p_kw = tuple(self.p_kw / count + apart for apart in self.p_apart or even)
        q_kvar = tuple(self.q_kvar / count + apart for apart in self.q_apart or even)
        return p_kw, q_kvar


def limit(model: BatteryModel, asked: Power) -> Power:
    """What the battery can give of the power asked. Each leg has its share of the ratings. The cells see the sum."""
    count = len(asked.p_apart)
    if not count:
        return Power(*model.limit(asked.p_kw, asked.q_kvar))
    # A leg's power times the number of legs can be set against the whole battery's ratings.
    legs = [model.rated(p * count, q * count) for p, q in zip(*asked.by_phase(count), strict=True)]
    rated = Power.of_phases(tuple(p / count for p, _ in legs), tuple(q / count for _, q in legs))
    p_kw, q_kvar = model.limit(rated.p_kw, rated.q_kvar)
    # Where the cells change the sum, the legs draw together as far as their ratings then need.
    share = 1.0
    for p_apart, q_apart in zip(rated.p_apart, rated.q_apart, strict=True):
        share = min(share, _share_within_ratings(model, (p_kw, q_kvar), (p_apart * count, q_apart * count)))
    share = max(share, 0.0)
    return Power(
        p_kw=p_kw,
        q_kvar=q_kvar,
        p_apart=tuple(share * apart for apart in rated.p_apart),
        q_apart=tuple(share * apart for apart in rated.q_apart),
    )


def _share_within_ratings(model: BatteryModel, total: tuple[float, float], deviation: tuple[float, float]) -> float:
    """The largest share s, up to 1, of a deviation (Δp, Δq) from the total (p, q) that keeps both ratings:

    |p + s·Δp| ≤ kw    and    (p + s·Δp)² + (q + s·Δq)² ≤ kva²
    """
    p, q = total
    delta_p, delta_q = deviation
    share = 1.0
    if delta_p and abs(p + delta_p) > model.kw:
        room_kw = model.kw - p * delta_p / abs(delta_p)
        share = min(share, room_kw / abs(delta_p))
    square = delta_p * delta_p + delta_q * delta_q
    if square and hypot(p + delta_p, q + delta_q) > model.kva:
        dot_product = p * delta_p + q * delta_q
        discriminant = dot_product**2 + square * (model.kva**2 - p**2 - q**2)
        share = min(share, (sqrt(max(discriminant, 0)) - dot_product) / square)
    return share
