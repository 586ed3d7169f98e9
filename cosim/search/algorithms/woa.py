"""Whale optimisation algorithm."""

from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats


class WOA(Swarm):
    """Mirjalili and Lewis 2016, as in Wong et al. 2019, eqs. 1 to 8.

    A and C are vectors, as the equations have them.

    Args:
        pop_size: The number of members.
        b: The shape of the logarithmic spiral.
        **kwargs: Those of `Swarm`.
    """

    def __init__(self, pop_size: int = 50, b: float = 1.0, **kwargs: Any) -> None:
        super().__init__(pop_size, **kwargs)
        self.b = b

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Encircle the prey, search around another whale, or spiral in."""
        x = self.x
        best = self.leaders[0]
        r1, r2 = rng.random((2, *x.shape))
        p, turn = rng.random((2, len(x), 1))
        a = 2 * (1 - progress) * (2 * r1 - 1)
        c = 2 * r2
        turn = 2 * turn - 1
        prey = np.where(np.abs(a) < 1, best, x[rng.integers(len(x), size=len(x))])
        spiral = np.abs(best - x) * np.exp(self.b * turn) * np.cos(2 * np.pi * turn) + best
        return np.where(p < 0.5, prey - a * np.abs(c * prey - x), spiral)
