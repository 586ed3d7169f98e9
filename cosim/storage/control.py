"""What a battery controller sees, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple


class SetPoint(NamedTuple):
    """Power to feed in: positive `p_kw` discharges, and positive `q_kvar` raises the voltage."""

    p_kw: float = 0.0
    q_kvar: float = 0.0


@dataclass(frozen=True)
class Observation:
    p_kw: float
    """The battery's power while the measurements were taken."""
    import_kw: float
    scheduled: SetPoint
    """What the optimizer agent asks for in this step."""


class Controller:
    feedback = True
    """Whether the answer depends on measurements, so that it must settle with the feeder within a step."""

    def control(self, observation: Observation) -> SetPoint:
        raise NotImplementedError
