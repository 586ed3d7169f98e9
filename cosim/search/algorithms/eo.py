"""Equilibrium optimiser."""

from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats


class EO(Swarm):
    """Faramarzi et al. 2020, as in Zhang and Wang 2022, eqs. 29 to 36. Each particle moves on from its best place.

    Eq. 36 is misprinted there. It is C = Ceq + (C − Ceq)F + G(1 − F)/λ, with G = GCP (Ceq − λC) F.

    Args:
        pop_size: The number of members.
        a1: The weight of exploration.
        a2: The weight of exploitation.
        **kwargs: Those of `Swarm`.
    """

    def __init__(self, pop_size: int = 50, a1: float = 2.0, a2: float = 1.0, **kwargs: Any) -> None:
        super().__init__(pop_size, **kwargs)
        self.a1 = a1
        self.a2 = a2

    def odds(self) -> Floats:
        """The odds of picking each of the four leaders, and their mean."""
        return np.full(5, 0.2)

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Move each particle towards a member of the equilibrium pool."""
        c = self.memory
        pool = np.vstack([self.leaders, self.leaders.mean(axis=0)])
        target = pool[np.searchsorted(np.cumsum(self.odds())[:-1], rng.random(len(c)), side="right")]
        turnover, r = 1 - rng.random((2, *c.shape))  # never 0
        r1, r2 = rng.random((2, len(c), 1))
        time = (1 - progress) ** (self.a2 * progress)
        f = self.a1 * np.sign(r - 0.5) * (np.exp(-turnover * time) - 1)
        generation = np.where(r2 >= 0.5, 0.5 * r1, 0.0) * (target - turnover * c) * f
        return target + (c - target) * f + generation * (1 - f) / turnover
