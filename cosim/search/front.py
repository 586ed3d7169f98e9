"""Pareto fronts by NSGA-II or NSGA-III, started from given plans."""

from collections.abc import Sequence
from math import comb

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem as Box
from pymoo.util.ref_dirs import get_reference_directions

from cosim.assessment.aims import Aims
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress
from cosim.scenario.schema.batteries import Plan
from cosim.search.encoding import Encoding
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

ALGORITHMS = ("nsga2", "nsga3")
_MOVED_SHARE = 0.3
"""Of the batteries in the first generation, those that stand at a random site, so that other sites are seen too."""
_DIVERGED = 1e30
"""Every objective of a plan whose power flow has diverged. It is finite, so that distances can be worked out."""


def evolve(
    problem: Problem,
    asset: BatteryAsset,
    settings: Plan,
    aims: Aims,
    starts: Sequence[Design],
    seed: int,
    progress: Progress,
) -> list[Design]:
    """The best plans of the last generation.

    Args:
        problem: The feeder, its limits and its candidate sites.
        asset: What is open about each battery.
        settings: The algorithm, its population and its number of generations.
        aims: The objectives.
        starts: Good plans, from which the first generation is bred.
        seed: For everything random.
        progress: Told of each generation.
    """
    dispatch = "snapshot" if asset.snapshot else "steps"
    encoding = Encoding(problem, asset, settings.model_copy(update={"dispatch": dispatch}), shared_days=False)
    size = settings.population
    count = len(aims.names)
    sampling = _first_generation(encoding, starts, size=size, rng=np.random.default_rng(seed))
    if settings.algorithm == "nsga2":
        algorithm = NSGA2(size, sampling=sampling)
    else:
        # As many directions as the population can fill.
        partitions = max(n for n in range(1, size + 1) if n == 1 or comb(n + count - 1, count - 1) <= size)
        directions = get_reference_directions("das-dennis", count, n_partitions=partitions)
        algorithm = NSGA3(directions, max(size, len(directions)), sampling=sampling)
    box = Box(n_var=len(encoding.lower), n_obj=count, n_ieq_constr=1, xl=encoding.lower, xu=encoding.upper)
    algorithm.setup(box, termination=("n_gen", settings.iterations), seed=seed)
    while algorithm.has_next():
        progress("Evolving the front", algorithm.termination.perc)
        population = algorithm.ask()
        if population is None:
            break
        values, violation = _evaluate(problem, aims, encoding.decode(population.get("X")))
        population.set("F", values, "G", violation[:, None])
        algorithm.tell(infills=population)
    plans = encoding.decode(algorithm.opt.get("X"))
    return [Design.of(plans, index).built() for index in range(len(plans))]


def _first_generation(encoding: Encoding, starts: Sequence[Design], size: int, rng: np.random.Generator) -> Floats:
    """[member, gene]: the starts, and blends of two of them, since a random schedule is far from any good one."""
    known = np.array([encoding.encode(plan) for plan in starts])
    first, second = known[rng.integers(len(known), size=(2, size))]
    genes = first + rng.random((size, 1)) * (second - first)
    sites = encoding.parts["site"]
    first_sites = first[:, sites]
    is_moved = rng.random(first_sites.shape) < _MOVED_SHARE
    genes[:, sites] = np.where(is_moved, rng.random(first_sites.shape), first_sites)
    return np.vstack([known, genes])[: max(size, len(known))]


def _evaluate(problem: Problem, aims: Aims, plans: Plans) -> tuple[Floats, Floats]:
    """The objectives [plan, objective], each to be minimised, and how far each plan breaks the limits."""
    values = []
    violations = []
    for outcome in problem.outcomes(plans, aims.detail):
        converged = outcome.flow.converged.all(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            values.append(np.where(converged, aims.signs * aims.values(outcome), _DIVERGED))
            violations.append(problem.limits.judge(outcome.flow)[0])
    return np.vstack(values), np.concatenate(violations)
