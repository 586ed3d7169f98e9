"""How designs are ranked."""

from enum import Enum
from math import inf
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.runs.journal import Series

_SAME_VIOLATION = 0.002
"""Two summed excesses within this share of each other are as good as equal."""
_ROUNDING = 1e-7
"""The share of a cost that may be the power flow's rounding."""


class Taps(Enum):
    """How the regulators moved when a score was taken. Scores under different taps cannot be compared."""

    LIVE = "live"
    """As they really do. That is also so on a feeder that has none."""
    SMOOTH = "smooth"
    """Without steps, which a convex model can follow."""


class Score(NamedTuple):
    """How far a design breaks the limits, and what it costs."""

    violation: float
    cost: float

    @property
    def grade(self) -> float:
        """The violation in steps: of twice `NEGLIGIBLE` while it is small, and then of a fixed share."""
        level = np.log1p(_SAME_VIOLATION * self.violation / (2 * NEGLIGIBLE)) / _SAME_VIOLATION
        return float(np.ceil(level))

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible first; among designs that break the limits about equally, the cheapest."""
        return self.grade, self.cost

    def beats(self, other: "Score", by: float = 0.0) -> bool:
        """Whether it ranks ahead by more than the power flow's rounding, and by more than this cost."""
        to_beat = other.cost - by
        return self.rank < (other.grade, to_beat - _ROUNDING * abs(to_beat))


NO_SCORE = Score(inf, inf)
"""Of what could not be sized. It ranks last."""


class Evaluated(NamedTuple):
    """Many candidates' scores."""

    violation: Series
    cost: Series
    constraints: Series
    """[candidate, constraint], each 0 where it holds."""

    def score(self, candidate: int) -> Score:
        return Score(float(self.violation[candidate]), float(self.cost[candidate]))
