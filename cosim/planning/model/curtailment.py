"""The curtailment of a group of PV plants in the programme."""

import numpy as np

from cosim.planning.qp.expressions import Affine, where
from cosim.planning.qp.programme import Programme, Solution
from cosim.problem.assets.asset import PowerKind
from cosim.problem.assets.curtailment import CurtailablePv
from cosim.storage.design import Design

_NIGHT = 1e-6
"""Of the highest output. With less there is nothing to choose, and the solver would have no interior."""
_ROUNDING = 1e-7
"""Likewise: what the solver leaves of 0."""


class CurtailmentVariables:
    """0 ≤ w(t) ≤ what is available. See `AssetVariables`."""

    def __init__(self, programme: Programme, asset: CurtailablePv) -> None:
        self._asset = asset
        self._rating_kw = asset.open_powers()[0].most_rating
        available_kw = asset.available_kw
        steps = np.arange(len(available_kw))
        curtailed_kw = programme.variables(steps, (0.0, available_kw), available_kw.max() or 1.0, available_kw / 4)
        self._kw = where(available_kw > _NIGHT * available_kw.max(), curtailed_kw, Affine.of(0.0))
        programme.at_most(0, self._kw)
        programme.at_most(self._kw, available_kw)

    def power(self, kind: PowerKind) -> Affine:
        return self._kw

    def add_costs(self, programme: Programme) -> float:
        """Its price is on what the power flow shows, and so comes with the feeder's costs."""
        return 0.0

    def extents(self) -> list[Affine]:
        return [self._kw * (1 / self._rating_kw / len(self._kw))]

    def read(self, solution: Solution, design: Design) -> Design:
        total_kw = np.minimum(solution(self._kw), self._asset.available_kw)
        total_kw[total_kw < _ROUNDING * self._rating_kw] = 0
        return self._asset.with_schedule(design, total_kw)
