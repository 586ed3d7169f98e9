"""Enhanced grey wolf optimiser."""

from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm
from cosim_adapters.arrays import Floats


class EGWO(Swarm):
    """Zhang et al. 2023, eqs. 34 to 38. Their eq. 39 is `Swarm`'s rule at the bounds.

    The paper asks only that the leaders' weights fall and sum to 1, and that σ falls. Our choice is
    σ = `noise` × the variable's range × (1 − progress)⁴.

    Args:
        pop_size: The number of members.
        weights: Of the three leaders in the estimate of the prey. They are scaled to sum to 1.
        noise: σ at the start, as a share of each variable's range.
        **kwargs: Those of `Swarm`.
    """

    def __init__(
        self,
        pop_size: int = 50,
        weights: tuple[float, float, float] = (0.5, 0.3, 0.2),
        noise: float = 0.05,
        **kwargs: Any,
    ) -> None:
        super().__init__(pop_size, **kwargs)
        self.weights = np.array(weights) / sum(weights)
        self.noise = noise

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Close in on a prey that is estimated from the three leaders."""
        sigma = self.noise * (self.upper - self.lower) * (1 - progress) ** 4
        prey = self.weights @ self.leaders[:3] + sigma * rng.standard_normal(len(sigma))
        return prey - (4 * rng.random(self.x.shape) - 2) * np.abs(prey - self.x)
