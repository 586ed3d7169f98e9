"""An algorithm of your own. Run it with: cosim benchmark wong2019 --algorithms examples/jaya.py:Jaya,pso --runs 5"""

import numpy as np

from cosim import Swarm


class Jaya(Swarm):
    """Rao 2016: from its best place, each member moves towards the best of all and away from the worst."""

    def move(self, progress: float, rng: np.random.Generator) -> np.ndarray:
        violation, cost = self.memory_scores.T
        worst = self.memory[np.lexsort((cost, violation))[-1]]
        towards, away = rng.random((2, *self.memory.shape))
        return self.memory + towards * (self.leaders[0] - self.memory) - away * (worst - self.memory)
