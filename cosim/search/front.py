"""Pareto fronts by NSGA-II or NSGA-III, started from the default planner's answers."""

from collections.abc import Sequence
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem as Box
from pymoo.util.ref_dirs import get_reference_directions

from cosim.assessment.aims import Aims
from cosim.assessment.objective import Objective
from cosim.scenario.batteries import Plan
from cosim.search.encoding import Encoding
from cosim.search.planner import Planner
from cosim.search.problem import Problem, Progress, Unit, silent
from cosim.search.refinement import refine
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats

ALGORITHMS = ("nsga2", "nsga3")
# An aim is priced at these multiples of what makes it as large as the cheapest plan's saving.
_EMPHASES = (3.0, 30.0, 300.0, 3000.0)
_MOST_NODES_TO_RESITE = 500


def seeds(problem: Problem, unit: Unit, settings: Plan, aims: Aims, progress: Progress) -> list[Plans]:
    """No battery, the cheapest plan, and plans that put more and more weight on each aim."""
    progress("Seeding the front", 0.0)
    cheapest = Planner(problem, unit.at_least(0.01), silent).run(settings.batteries).finalists[:1]
    plans, nothing = [problem.idle(), *(finalist.plan for finalist in cheapest)], problem.outcome(problem.idle())
    before = float(problem.objective.value(nothing)[0])
    scale = max(abs(before - cheapest[0].score.cost) if cheapest else 0.0, 1e-3 * abs(before), 1e-9)
    proxies = [proxy for name in aims.names if (proxy := aims.proxy(name))]
    for done, (proxy, emphasis) in enumerate((proxy, emphasis) for proxy in proxies for emphasis in _EMPHASES):
        progress("Seeding the front", done / (len(proxies) * len(_EMPHASES)))
        alone = replace(problem, case=_with_costs(problem, {"": proxy}))
        sizes = [abs(float(Objective(alone.case).value(alone.outcome(plan))[0])) for plan in plans[:2]]
        weighted = proxy.model_copy(update={"weight": proxy.weight * emphasis * scale / max(*sizes, 1e-9)})
        tilted = replace(problem, case=_with_costs(problem, problem.case.scenario.costs | {"": weighted}))
        if problem.case.network.grid.size <= _MOST_NODES_TO_RESITE and settings.batteries <= 3:
            plans += [finalist.plan for finalist in Planner(tilted, unit, silent).run(settings.batteries).finalists[:1]]
        elif cheapest and (found := refine(tilted, [unit] * len(plans[1].cells), plans[1])):
            plans.append(found.plan.built())
    return plans


def _with_costs(problem: Problem, costs: dict[str, Any]) -> Any:
    return replace(problem.case, scenario=problem.case.scenario.model_copy(update={"costs": costs}))


def evolve(
    problem: Problem, unit: Unit, settings: Plan, aims: Aims, starts: Sequence[Plans], seed: int, progress: Progress
) -> list[Plans]:
    """The best plans of the last generation."""
    dispatch = "snapshot" if unit.snapshot else "steps"
    encoding = Encoding(problem, unit, settings.model_copy(update={"dispatch": dispatch}), shared_days=False)
    rng, size, count = np.random.default_rng(seed), settings.population, len(aims.names)
    known = np.array([encoding.encode(plan) for plan in starts])
    # The rest lie between two seeds, at the first one's sites, since a random schedule is far from any good one.
    first, second = known[rng.integers(len(known), size=(2, size))]
    genes = first + rng.random((size, 1)) * (second - first)
    sites = encoding.parts["site"]
    genes[:, sites] = np.where(
        rng.random(genes[:, sites].shape) < 0.3, rng.random(genes[:, sites].shape), first[:, sites]
    )
    sampling = np.vstack([known, genes])[: max(size, len(known))]
    if settings.algorithm == "nsga2":
        algorithm = NSGA2(size, sampling=sampling)
    else:
        partitions = max(n for n in range(1, size + 1) if n == 1 or comb(n + count - 1, count - 1) <= size)
        directions = get_reference_directions("das-dennis", count, n_partitions=partitions)
        algorithm = NSGA3(directions, max(size, len(directions)), sampling=sampling)
    box = Box(n_var=len(encoding.lower), n_obj=count, n_ieq_constr=1, xl=encoding.lower, xu=encoding.upper)
    algorithm.setup(box, termination=("n_gen", settings.iterations), seed=seed)
    while algorithm.has_next():
        progress("Evolving the front", algorithm.termination.perc)
        if (population := algorithm.ask()) is None:
            break
        values, violation = _evaluate(problem, aims, encoding.decode(population.get("X")))
        population.set("F", values, "G", violation[:, None])
        algorithm.tell(infills=population)
    plans = encoding.decode(algorithm.opt.get("X"))
    return [plans.take([index]).built() for index in range(len(plans))]


def _evaluate(problem: Problem, aims: Aims, plans: Plans) -> tuple[Floats, Floats]:
    values, violations = [], []
    for outcome in problem.outcomes(plans, aims.detail):
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            values.append(
                np.where(outcome.flow.converged.all(axis=1, keepdims=True), aims.signs * aims.values(outcome), 1e30)
            )
            violations.append(problem.limits.violations(outcome.flow).sum(axis=1))
    return np.vstack(values), np.concatenate(violations)
