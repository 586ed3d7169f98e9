"""Our PSO, GWO, WOA and EO beside mealpy's, on a shifted sphere in 30 variables, with 50 × 200 evaluations.

mealpy pins an older NumPy than it needs, so install it with: pip install --no-deps mealpy opfunu
"""

from time import perf_counter
from typing import Any

import mealpy
import numpy as np
from common import print_table
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

import cosim

SIZE, POPULATION, ITERATIONS, SEEDS = 30, 50, 200, range(1, 8)
SHIFT = np.random.default_rng(0).uniform(-50, 50, SIZE)


def sphere(x: Any) -> Any:
    return ((x - SHIFT) ** 2).sum(axis=-1)


class Sphere(Problem):
    def _evaluate(self, x: Any, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"] = sphere(x)


def ours(name: str, seed: int) -> float:
    problem, algorithm = Sphere(n_var=SIZE, xl=-100.0, xu=100.0), getattr(cosim, name)(pop_size=POPULATION)
    return minimize(problem, algorithm, ("n_eval", POPULATION * ITERATIONS), seed=seed).F[0]


def theirs(name: str, seed: int) -> float:
    problem = {"obj_func": sphere, "bounds": mealpy.FloatVar([-100] * SIZE, [100] * SIZE), "log_to": None}
    algorithm = getattr(getattr(mealpy, name), f"Original{name}")(epoch=ITERATIONS - 1, pop_size=POPULATION)
    return algorithm.solve(problem, termination={"max_fe": POPULATION * ITERATIONS}, seed=seed).target.fitness


def main() -> None:
    rows = []
    for name in ("PSO", "GWO", "WOA", "EO"):
        medians, seconds = [], []
        for solve in (ours, theirs):
            started = perf_counter()
            medians.append(f"{np.median([solve(name, seed) for seed in SEEDS]):.3g}")
            seconds.append(perf_counter() - started)
        rows.append([name, *medians, f"{seconds[1] / seconds[0]:.1f}"])
    print_table(["Algorithm", "Our median", "mealpy's median", "mealpy's time, to ours"], rows)


if __name__ == "__main__":
    main()
