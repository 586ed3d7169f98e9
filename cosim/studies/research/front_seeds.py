"""The default planner's answers that a Pareto front starts from."""

from cosim.assessment.aims import Aims
from cosim.planning.planner import best_anywhere, best_at
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress, silent
from cosim.scenario.costs.base import Cost
from cosim.scenario.schema.batteries import Plan
from cosim.storage.design import Design

_EMPHASES = (3.0, 30.0, 300.0, 3000.0)
"""An aim is priced at these multiples of what makes it as large as the cheapest plan's saving."""
_LEAST_SAVING = 1e-3
"""Of the cost without batteries, where the cheapest plan saves less."""
_PROBE_SHARE = 0.01
"""Of the largest battery: one that works, and so has a best site, even if none pays."""
_MOST_NODES_TO_RESITE = 500
_MOST_BATTERIES_TO_RESITE = 3
"""Beyond either, every seed keeps the cheapest plan's sites."""
_TINY = 1e-9
"""In the objective's unit. It keeps weights and divisors above 0."""


def seeds(problem: Problem, asset: BatteryAsset, settings: Plan, aims: Aims, progress: Progress) -> list[Design]:
    """No battery, the cheapest design, and designs that put more and more weight on each aim.

    Args:
        problem: With the scenario's own costs.
        asset: What may be built.
        settings: They give the number of batteries.
        aims: One that the planner has no cost term for gets no designs of its own.
        progress: Called before each design.
    """
    progress("Seeding the front", 0.0)
    cheapest = best_anywhere(problem, asset.at_least(_PROBE_SHARE), silent, settings.batteries).finalists[:1]
    designs = [problem.idle(), *(finalist.design for finalist in cheapest)]
    idle_cost = problem.objective.value(problem.outcome(problem.idle())).item()
    saving = abs(idle_cost - cheapest[0].score.cost) if cheapest else 0.0
    saving = max(saving, _LEAST_SAVING * abs(idle_cost), _TINY)
    resites = (
        problem.case.network.grid.size <= _MOST_NODES_TO_RESITE and settings.batteries <= _MOST_BATTERIES_TO_RESITE
    )
    proxies = [aims.proxy(name) for name in aims.names]
    tilts = [(proxy, emphasis) for proxy in proxies if proxy for emphasis in _EMPHASES]
    for done, (proxy, emphasis) in enumerate(tilts):
        progress("Seeding the front", done / len(tilts))
        tilted = _tilted(problem, proxy, worth=emphasis * saving, examples=designs[:2])
        if resites:
            results = best_anywhere(tilted, asset, silent, settings.batteries).finalists[:1]
        else:
            results = [best_at(tilted, [asset] * len(each.batteries), each.design) for each in cheapest]
        designs += [result.design.built() for result in results if result.has_design]
    return designs


def _tilted(problem: Problem, proxy: Cost, worth: float, examples: list[Design]) -> Problem:
    """With one more term, which comes to `worth` in the example where it is largest."""
    alone = problem.with_costs({"": proxy})
    largest = max(abs(alone.objective.value(alone.outcome(design)).item()) for design in examples)
    weighted = proxy.model_copy(update={"weight": proxy.weight * worth / max(largest, _TINY)})
    return problem.with_costs(problem.case.scenario.costs | {"": weighted})
