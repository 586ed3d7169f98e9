"""Grey wolf optimiser."""

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats


class GWO(Swarm):
    """Mirjalili, Mirjalili and Lewis 2014: each wolf goes to the mean of three points around the three leaders."""

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Move each wolf around the three leaders."""
        a = 2 * (1 - progress)
        r1, r2 = rng.random((2, 3, *self.x.shape))
        leaders = self.leaders[:3, None]
        return (leaders - a * (2 * r1 - 1) * np.abs(2 * r2 * leaders - self.x)).mean(axis=0)
