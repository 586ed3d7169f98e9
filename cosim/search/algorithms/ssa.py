"""Salp swarm algorithm."""

from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats


class SSA(Swarm):
    """Mirjalili et al. 2017, as in Pompern et al. 2023, eqs. 42 to 44, with the threshold on c3 at 0.5.

    Args:
        pop_size: The number of members.
        leading: The share of the chain that follows eq. 42. The paper does not say how many lead.
        **kwargs: Those of `Swarm`.
    """

    def __init__(self, pop_size: int = 50, leading: float = 0.5, **kwargs: Any) -> None:
        super().__init__(pop_size, **kwargs)
        self.leading = leading

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Send the leaders around the best place, and each follower after the salp before it."""
        x = self.x.copy()
        count = min(max(round(self.leading * len(self.x)), 1), len(self.x))
        c1 = 2 * np.exp(-((4 * progress) ** 2))
        c2, c3 = rng.random((2, count, x.shape[1]))
        x[:count] = self.leaders[0] + np.where(c3 >= 0.5, c1, -c1) * ((self.upper - self.lower) * c2 + self.lower)
        for follower in range(count, len(x)):
            x[follower] = (x[follower] + x[follower - 1]) / 2
        return x
