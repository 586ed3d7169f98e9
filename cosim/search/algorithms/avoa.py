"""African vultures optimisation algorithm."""

from math import cos, gamma, pi, sin
from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats

_BETA = 1.5
"""The exponent of the Lévy flight."""
_MANTEGNA = (gamma(1 + _BETA) * sin(pi * _BETA / 2) / (gamma((1 + _BETA) / 2) * _BETA * 2 ** ((_BETA - 1) / 2))) ** (
    1 / _BETA
)
"""The σ of Mantegna's way to draw such a flight."""


class AVOA(Swarm):
    """Abdollahzadeh et al. 2021, as in Pompern et al. 2023, eqs. 25 to 41.

    Misprints there: eq. 31 ends in "+ lb"; the phases branch on |F|; eq. 41 has 0.01 and Mantegna's σ.

    Args:
        pop_size: The number of members.
        p: The odds of the first of the two moves in each phase: exploring, competing and besieging.
        l1: The odds of following the best vulture, and not the second.
        w: The exponent in the disturbance of hunger.
        **kwargs: Those of `Swarm`.
    """

    def __init__(
        self,
        pop_size: int = 50,
        p: tuple[float, float, float] = (0.6, 0.4, 0.6),
        l1: float = 0.8,
        w: float = 2.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(pop_size, **kwargs)
        self.p = p
        self.l1 = l1
        self.w = w

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Explore, compete or besiege, by each vulture's hunger."""
        x = self.x
        first, second = self.leaders[:2]
        pick, r1, z, h, branch, reach, r2, r4, r5, r6 = rng.random((10, len(x), 1))
        leader = np.where(pick < self.l1, first, second)
        swing = (4 * h - 2) * (sin(pi / 2 * progress) ** self.w + cos(pi / 2 * progress) - 1)
        f = (2 * r1 + 1) * (2 * z - 1) * (1 - progress) + swing
        distance = np.abs(2 * reach * leader - x)

        roam = leader - f + r2 * ((self.upper - self.lower) * rng.random(x.shape) + self.lower)
        explore = np.where(branch < self.p[0], leader - distance * f, roam)
        rotate = leader - leader * x / (2 * pi) * (r5 * np.cos(x) + r6 * np.sin(x))
        compete = np.where(branch < self.p[1], distance * (f + r4) - (leader - x), rotate)
        u, v = rng.standard_normal((2, *x.shape))
        with np.errstate(divide="ignore", invalid="ignore"):
            gather = sum(best - best * x / (best - x**2) * f for best in (first, second)) / 2
            levy = 0.01 * u * _MANTEGNA / np.abs(v) ** (1 / _BETA)
        besiege = np.where(branch < self.p[2], gather, leader - np.abs(leader - x) * f * levy)
        exploit = np.where(np.abs(f) >= 0.5, compete, besiege)
        return np.where(np.abs(f) >= 1, explore, exploit)
