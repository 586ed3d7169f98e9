"""Run any pymoo algorithm on a problem, a whole population to a batch."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem as Box
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from cosim.problem.problem import Problem
from cosim.problem.results import Found, SizingResult, best_by_sites
from cosim.problem.score import Score
from cosim.scenario.plugins.loading import blame
from cosim.search.algorithms.swarm import penalised
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError, CosimError

_FINALISTS = 6
"""The winner and its runners-up."""


class Encoding(Protocol):
    """Bounds on the genes, and their meaning as plans."""

    lower: Floats
    upper: Floats

    def decode(self, genes: Floats) -> Plans: ...


class _BatchEvaluator(Evaluator):  # type: ignore[misc]
    """Holds the engine, so that the pymoo problem, which gets copied and pickled, is only a box."""

    def __init__(self, problem: Problem, encoding: Encoding, budget: int, penalty: float | None) -> None:
        super().__init__()
        self._problem = problem
        self._encoding = encoding
        self._budget = budget
        self._penalty = penalty
        self.best: list[SizingResult] = []
        """At different sites. Kept here, since pymoo gives no result when nothing is feasible."""
        self.history: list[tuple[int, Score]] = []
        self.visited: set[int] = set()

    def __deepcopy__(self, memo: Any) -> "_BatchEvaluator":
        return self

    def _eval(self, box: Any, population: Any, values: Any, **kwargs: Any) -> None:
        genes = np.array([member.X for member in population], dtype=float)
        plans = self._encoding.decode(np.clip(genes, box.xl, box.xu))
        violation, cost, violations = self._problem.evaluate(plans)
        self.visited.update(np.unique(plans.sites[plans.kw > 0]).tolist())
        seen = cost
        broken = violations
        if self._penalty is not None:
            seen = penalised(cost, violations, self._penalty)
            broken = 0 * violations
        for member, f, g in zip(population, seen[:, None], broken, strict=True):
            member.F = f
            member.G = g
            member.evaluated.update(values)
        # A last generation may overrun the budget. What lies beyond it does not count.
        count = min(len(cost), max(self._budget - self.n_eval, 0))
        if count:
            first = int(np.lexsort((cost[:count], violation[:count]))[0])
            self._keep(plans, first, Score(float(violation[first]), float(cost[first])))
            self.history.append((self.n_eval + count, self.best[0].score))

    def _keep(self, plans: Plans, candidate: int, score: Score) -> None:
        if len(self.best) < _FINALISTS or score.rank < self.best[-1].score.rank:
            result = self._problem.as_given(Design.of(plans, candidate).built(), score)
            self.best = best_by_sites([*self.best, result])[:_FINALISTS]


def search(
    problem: Problem, encoding: Encoding, algorithm: Any, budget: int, seed: int, progress: Callable[[float], None]
) -> Found:
    """Run an algorithm, and return its best plans at different sites.

    Args:
        problem: It scores the plans.
        encoding: It turns the algorithm's genes into plans.
        algorithm: A new pymoo algorithm for one objective.
        budget: How many plans it may have scored.
        seed: For everything random.
        progress: Called after each generation, with the share of the budget that is spent.
    """
    constraints = len(problem.limits.figures) + 1
    box = Box(n_var=len(encoding.lower), n_obj=1, n_ieq_constr=constraints, xl=encoding.lower, xu=encoding.upper)
    evaluator = _BatchEvaluator(problem, encoding, budget=budget, penalty=problem.case.scenario.plan.penalty)
    try:
        algorithm.setup(box, termination=MaximumFunctionCallTermination(budget), seed=seed, evaluator=evaluator)
        while algorithm.has_next():
            algorithm.next()
            progress(evaluator.n_eval / budget)
    except CosimError:
        raise
    except (Exception, SystemExit) as error:
        raise ComputationError(
            f"The algorithm {type(algorithm).__name__} failed after {evaluator.n_eval} evaluations: {blame(error)}"
        ) from error
    return Found(finalists=evaluator.best, sites_tried=len(evaluator.visited), history=evaluator.history)
