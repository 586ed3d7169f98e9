"""The default planner's answers that a Pareto front starts from."""

from cosim.assessment.aims import Aims
from cosim.planning.planner import best_anywhere, best_at
from cosim.scenario.batteries import Plan
from cosim.search.problem import Problem, Progress, silent
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans

# An aim is priced at these multiples of what makes it as large as the cheapest plan's saving.
_EMPHASES = (3.0, 30.0, 300.0, 3000.0)
_MOST_NODES_TO_RESITE = 500


def seeds(problem: Problem, spec: BatterySpec, settings: Plan, aims: Aims, progress: Progress) -> list[Plans]:
    """No battery, the cheapest plan, and plans that put more and more weight on each aim."""
    progress("Seeding the front", 0.0)
    cheapest = best_anywhere(problem, spec.at_least(0.01), silent, settings.batteries).finalists[:1]
    plans, nothing = [problem.idle(), *(finalist.plan for finalist in cheapest)], problem.outcome(problem.idle())
    before = float(problem.objective.value(nothing)[0])
    scale = max(abs(before - cheapest[0].score.cost) if cheapest else 0.0, 1e-3 * abs(before), 1e-9)
    proxies = [proxy for name in aims.names if (proxy := aims.proxy(name))]
    for done, (proxy, emphasis) in enumerate((proxy, emphasis) for proxy in proxies for emphasis in _EMPHASES):
        progress("Seeding the front", done / (len(proxies) * len(_EMPHASES)))
        alone = problem.with_costs({"": proxy})
        sizes = [abs(float(alone.objective.value(alone.outcome(plan))[0])) for plan in plans[:2]]
        weighted = proxy.model_copy(update={"weight": proxy.weight * emphasis * scale / max(*sizes, 1e-9)})
        tilted = problem.with_costs(problem.case.scenario.costs | {"": weighted})
        if problem.case.network.grid.size <= _MOST_NODES_TO_RESITE and settings.batteries <= 3:
            plans += [
                finalist.plan for finalist in best_anywhere(tilted, spec, silent, settings.batteries).finalists[:1]
            ]
        elif cheapest and (found := best_at(tilted, [spec] * len(plans[1].cells), plans[1])):
            plans.append(found.plan.built())
    return plans
