"""Firefly algorithm."""

from typing import Any

import numpy as np

from cosim.search.algorithms.swarm import Swarm, better, order
from cosim_adapters.arrays import Floats


class Firefly(Swarm):
    """Yang 2009, on variables scaled to the unit box: each firefly moves towards every brighter one in turn.

    Attraction falls as exp(−`gamma` × distance²). Two random points in n variables are √(n / 6) apart, so a fixed
    `gamma` leaves none in many variables. The default is 6 / n.

    Args:
        pop_size: The number of members.
        alpha: The width of the random step, as a share of each variable's range.
        shrink: The factor on `alpha` after each generation.
        beta: The attraction at no distance.
        gamma: How fast attraction falls with the squared distance.
        **kwargs: Those of `Swarm`.
    """

    def __init__(
        self,
        pop_size: int = 50,
        alpha: float = 0.2,
        shrink: float = 0.97,
        beta: float = 1.0,
        gamma: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(pop_size, **kwargs)
        self.alpha = alpha
        self.shrink = shrink
        self.beta = beta
        self.gamma = gamma

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """Draw each firefly to the brighter ones, with a random step."""
        span = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        old = (self.x - self.lower) / span
        new = old.copy()
        ranking = order(self.scores)
        gamma = 6 / len(span) if self.gamma is None else self.gamma
        for bright in ranking[::-1]:
            drawn = better(self.scores[bright], self.scores)
            gap = old[bright] - new[drawn]
            pull = self.beta * np.exp(-gamma * (gap**2).sum(axis=1, keepdims=True))
            new[drawn] += pull * gap + self.alpha * (rng.random(gap.shape) - 0.5)
        alone = ~better(self.scores[ranking[0]], self.scores)  # the brightest walk at random
        new[alone] += self.alpha * (rng.random(new[alone].shape) - 0.5)
        self.alpha *= self.shrink
        return self.lower + new * span
