"""Run any pymoo algorithm on a problem, a whole population to a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem as Box
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from cosim.search.encoding import FourierEncoding
from cosim.search.problem import Finalist, Found, Problem, Score, ranked

_FINALISTS = 5


class _BatchEvaluator(Evaluator):  # type: ignore[misc]
    """Holds the engine, so that the pymoo problem, which gets copied and pickled, is only a box."""

    def __init__(self, problem: Problem, encoding: FourierEncoding) -> None:
        super().__init__()
        self._problem, self._encoding = problem, encoding
        self.best: dict[tuple[int, ...], Finalist] = {}
        """By sites. Kept here, since pymoo gives no result when nothing is feasible."""
        self.history: list[float] = []

    def _eval(self, box: Any, population: Any, values: Any, **kwargs: Any) -> None:
        plans = self._encoding.decode(np.array([member.X for member in population], dtype=float))
        violation, cost = self._problem.evaluate(plans)
        for member, f, g in zip(population, cost[:, None], violation[:, None], strict=True):
            member.F, member.G = f, g
            member.evaluated.update(values)
        best = int(np.lexsort((cost, violation))[0])
        found = Finalist(Score(float(violation[best]), float(cost[best])), plans.take([best]).built())
        sites = tuple(sorted(found.plan.sites[0].tolist()))
        self.best[sites] = ranked([self.best.get(sites, found), found])[0]
        self.history.append(ranked(list(self.best.values()))[0].score.cost)


def search(
    problem: Problem,
    encoding: FourierEncoding,
    algorithm: Any,
    evaluations: int,
    seed: int,
    progress: Callable[[float], None],
) -> Found:
    box = Box(n_var=len(encoding.lower), n_obj=1, n_ieq_constr=1, xl=encoding.lower, xu=encoding.upper)
    evaluator = _BatchEvaluator(problem, encoding)
    algorithm.setup(box, termination=MaximumFunctionCallTermination(evaluations), seed=seed, evaluator=evaluator)
    while algorithm.has_next():
        algorithm.next()
        progress(evaluator.n_eval / evaluations)
    return Found(ranked(list(evaluator.best.values()))[:_FINALISTS], len(problem.ports), evaluator.history)
