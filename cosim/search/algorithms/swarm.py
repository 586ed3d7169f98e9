"""What our metaheuristics share: a population in a box, its memory, and one rule for constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.termination.max_gen import MaximumGenerationTermination

from cosim_adapters.arrays import Bools, Floats, Ints

_LEADERS = 4
"""The most that any algorithm follows, which is EO's pool."""
_GENERATIONS = 250
"""Where the caller sets no other end."""
_EQUALITY_TOLERANCE = 1e-4
"""The same as pymoo's own."""


def penalised(cost: Floats, constraints: Floats, penalty: float) -> Floats:
    """Zhang and Wang 2022, eq. 39: the cost, plus `penalty` for each constraint that is broken."""
    return cost + penalty * (constraints > 0).sum(axis=1)


def order(scores: Floats) -> Ints:
    """Best first: by violation, then by cost. `scores` is [member, (violation, cost)]."""
    return np.lexsort((scores[:, 1], scores[:, 0]))


def better(a: Floats, b: Floats) -> Bools:
    """Whether the scores `a` come before `b` in `order`."""
    return (a[..., 0] < b[..., 0]) | ((a[..., 0] == b[..., 0]) & (a[..., 1] < b[..., 1]))


class Swarm(Algorithm):  # type: ignore[misc]
    """A pymoo algorithm for one objective. A subclass only says how the population moves.

    Feasible members rank first, and infeasible ones by their violation. With `penalty`, all rank by
    their cost plus that much for each broken constraint.
    """

    x: Floats
    """[member, variable]: where the members are."""
    scores: Floats
    """[member, (violation, cost)]."""
    memory: Floats
    """The best place that each member has been."""
    leaders: Floats
    """The four best places so far, best first."""
    leader_scores: Floats

    def __init__(self, pop_size: int = 50, penalty: float | None = None, **kwargs: Any) -> None:
        kwargs.setdefault("termination", MaximumGenerationTermination(_GENERATIONS))
        kwargs.setdefault("return_least_infeasible", True)
        super().__init__(**kwargs)
        if pop_size < _LEADERS:
            raise ValueError(f"pop_size must be at least {_LEADERS}")
        self.pop_size = pop_size
        self.penalty = penalty

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        """The next positions. `progress` runs from 0 to 1 over the run."""
        raise NotImplementedError

    def begin(self) -> None:
        """Called once the first population has its scores."""

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        if problem.n_obj != 1 or not problem.has_bounds():
            raise ValueError(f"{type(self).__name__} needs one objective, and bounds on every variable")
        self.lower, self.upper = (np.asarray(bound, dtype=float) for bound in problem.bounds())

    def _initialize_infill(self) -> Any:
        shape = (self.pop_size, len(self.lower))
        return _population(self.lower + self.random_state.random(shape) * (self.upper - self.lower))

    def _infill(self) -> Any:
        x = self.move(min(self.termination.perc, 1.0), self.random_state)
        # Zhang et al. 2023, eq. 39: one that would leave the box goes a random part of the way to its wall.
        # Clipping would pile members up on the walls, which for a site are the first and the last bus.
        x = np.where(np.isnan(x), self.x, x)
        wall = np.clip(x, self.lower, self.upper)
        return _population(np.where(wall == x, x, self.x + self.random_state.random(x.shape) * (wall - self.x)))

    def _initialize_advance(self, infills: Any = None, **kwargs: Any) -> None:
        self.x, self.scores = self._read(infills)
        self.memory = self.x.copy()
        self.memory_scores = self.scores.copy()
        self.leaders = self.x[:0]
        self.leader_scores = self.scores[:0]
        self._promote(infills)
        self.begin()

    def _advance(self, infills: Any = None, **kwargs: Any) -> None:
        self.pop = infills
        self.x, self.scores = self._read(infills)
        improved = better(self.scores, self.memory_scores)
        self.memory[improved] = self.x[improved]
        self.memory_scores[improved] = self.scores[improved]
        self._promote(infills)

    def _read(self, population: Any) -> tuple[Floats, Floats]:
        """Its places and its scores."""
        x = np.array([member.X for member in population], dtype=float)
        cost = np.array([member.F[0] for member in population], dtype=float)
        broken = np.zeros((len(x), 0))
        if self.problem.n_ieq_constr:
            broken = np.array([member.G for member in population])
        if self.problem.n_eq_constr:
            broken = np.hstack([broken, np.abs([member.H for member in population]) - _EQUALITY_TOLERANCE])
        scores = np.column_stack([np.maximum(broken, 0).sum(axis=1), cost])
        if self.penalty is not None:
            scores[:, 0] = 0.0
            scores[:, 1] = penalised(cost, broken, self.penalty)
        return x, np.where(np.isnan(scores), np.inf, scores)

    def _promote(self, population: Any) -> None:
        """Choose the leaders anew, among the old ones and the population."""
        known = len(self.leaders)
        scores = np.vstack([self.leader_scores, self.scores])
        best = order(scores)[:_LEADERS]
        self.leaders = np.vstack([self.leaders, self.x])[best]
        self.leader_scores = scores[best]
        if best[0] >= known:
            self.opt = population[[best[0] - known]]

    def _set_optimum(self) -> None:
        """`_promote` has done it."""


class MovedBy(Swarm):
    """A swarm whose `move` is a user's function, which takes the swarm as its first argument."""

    def __init__(self, function: Callable[[Swarm, float, np.random.Generator], Floats], pop_size: int) -> None:
        super().__init__(pop_size)
        self._function = function

    def move(self, progress: float, rng: np.random.Generator) -> Floats:
        return self._function(self, progress, rng)


def _population(x: Floats) -> Any:
    return Population.new(X=x)
