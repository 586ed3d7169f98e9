"""Particle swarm optimisation."""

from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats


class PSO(Swarm):
    """Kennedy and Eberhart 1995, as in Pompern et al. 2023, eqs. 22 to 24.

    The defaults are ours: with less inertia than the papers', the swarm contracts within the budget.
    The papers' settings are in their scenarios.

    Args:
        pop_size: The number of members.
        inertia: At the start and at the end. It falls in a straight line between them.
        c1: The pull towards a particle's own best place.
        c2: The pull towards the swarm's best place.
        max_speed: The limit on the velocity, as a share of each variable's range.
        **kwargs: Those of `Swarm`.
    """

    def __init__(
        self,
        pop_size: int = 50,
        inertia: tuple[float, float] = (0.7, 0.4),
        c1: float = 2.0,
        c2: float = 1.6,
        max_speed: float = 0.2,
        **kwargs: Any,
    ) -> None:
        super().__init__(pop_size, **kwargs)
        self.inertia = inertia
        self.c1 = c1
        self.c2 = c2
        self.max_speed = max_speed

    def begin(self) -> None:
        self.velocity = np.zeros_like(self.x)

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Pull each particle towards its own best place and the swarm's."""
        inertia = self.inertia[0] + (self.inertia[1] - self.inertia[0]) * progress
        r1, r2 = rng.random((2, *self.x.shape))
        pull = self.c1 * r1 * (self.memory - self.x) + self.c2 * r2 * (self.leaders[0] - self.x)
        fastest = self.max_speed * (self.upper - self.lower)
        self.velocity = np.clip(inertia * self.velocity + pull, -fastest, fastest)
        return self.x + self.velocity
