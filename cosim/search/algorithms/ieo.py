"""Improved equilibrium optimiser."""

from typing import Any

import numpy as np

from cosim.search.algorithms.eo import EO
from cosim_adapters.arrays import Floats


class IEO(EO):
    """Zhang and Wang 2022, eq. 37: better members of the pool are picked more often.

    The paper gives no `odds_range`. The leaders' mean is never evaluated, so it has their mean fitness.

    Args:
        pop_size: The number of members.
        odds_range: The weights of the worst and the best member of the pool, before all are scaled to sum to 1.
        **kwargs: Those of `Swarm`.
    """

    def __init__(self, pop_size: int = 50, odds_range: tuple[float, float] = (0.1, 0.9), **kwargs: Any) -> None:
        super().__init__(pop_size, **kwargs)
        self.odds_range = odds_range

    def odds(self) -> Floats:
        """The odds of picking each member of the pool, which rise with its fitness."""
        violation, cost = self.leader_scores.T
        fitness = cost if (violation == violation[0]).all() else violation
        if not np.isfinite(fitness).all() or np.ptp(fitness) == 0:
            return super().odds()
        fitness = np.append(fitness, fitness.mean())
        least, most = self.odds_range
        odds = least + (most - least) * (fitness.max() - fitness) / np.ptp(fitness)
        return odds / odds.sum()
