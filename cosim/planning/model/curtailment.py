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
        self._share = Affine.of(1.0)
        """Of a plant's largest size, which is built: w(t) ≥ (1 − share) × what is available."""
        if asset.size and asset.size.least < 1:
            least = asset.size.least
            self._share = programme.variables(len(steps), (least, 1.0), 1.0, guess=(1 + least) / 2)
            programme.at_most(least, self._share)
            programme.at_most(self._share, 1.0)
            shining = np.flatnonzero(available_kw > _NIGHT * available_kw.max())
            programme.at_most(available_kw[shining] * (1 - self._share), self._kw[shining])

    def power(self, kind: PowerKind) -> Affine:
        return self._kw

    def add_costs(self, programme: Programme) -> float:
        """That of its size. The price of curtailment is on what the power flow shows, and so is the feeder's."""
        price = self._asset.size.price if self._asset.size else 0.0
        programme.pay(price, self._share)
        return abs(price)

    def extents(self) -> list[Affine]:
        return [self._kw * (1 / self._rating_kw / len(self._kw))]

    def read(self, solution: Solution, design: Design) -> Design:
        total_kw = np.minimum(solution(self._kw), self._asset.available_kw)
        total_kw[total_kw < _ROUNDING * self._rating_kw] = 0
        return self._asset.with_schedule(design, total_kw)
