"""Try every set of options, where they are few and one year stands for all. Only this proves a choice."""

from dataclasses import replace
from itertools import islice
from math import comb, inf
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.limits.rules import Limits, allowed_excess, to_be_met
from cosim.planning.effort import Effort, work_of
from cosim.planning.planner import best_anywhere, best_at
from cosim.planning.wires.networks import STEPS_OF_OVERHEAD, Networks, Variant
from cosim.planning.wires.offer import Wires
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.progress import silent
from cosim.problem.results import best_of
from cosim.scenario.years import Project


class Tried(NamedTuple):
    """What came of trying every set."""

    best: Wires
    sets: int
    why_not_proven: str | None


class _Planned(NamedTuple):
    """With the options' price."""

    cost: float
    """Of the best plan that keeps the limits. Infinite if none was found."""
    bound: float
    """On the cost of any that does."""


def try_every_set(networks: Networks, asset: BatteryAsset | None) -> Tried | None:
    """With batteries like `asset`, or with none. None if that would take too long, or if no set keeps the limits."""
    sets = _affordable_sets(networks, asset)
    planned = {}
    for number, wires in enumerate(sets):
        variant = networks.get(wires)
        networks.progress("Trying every set of reinforcements", number / len(sets))
        if variant and variant.run(0).outcome.is_solved:
            planned[wires] = _plan(networks, variant, asset)
    best = min(planned, key=lambda wires: planned[wires].cost, default=None)
    if best is None or planned[best].cost == inf:
        return None
    base = networks.base
    doubt = Effort.of(base).doubt * abs(base.idle_score.cost - planned[best].cost)
    is_proven = all(plan.bound >= planned[best].cost - doubt for wires, plan in planned.items() if wires != best)
    return Tried(best, len(sets), None if is_proven else "beside some sets, what batteries can save has no close bound")


def _affordable_sets(networks: Networks, asset: BatteryAsset | None) -> list[Wires]:
    """All, or else none."""
    base = networks.base
    effort = Effort.of(base)
    scenario = base.case.scenario
    if scenario.changes_over_years or (asset and (scenario.plan.allocation or scenario.sizes_for_service)):
        return []
    most = effort.network_work / networks.work(base.steps)
    if asset:
        counts = range(1, min(scenario.plan.batteries, len(base.ports)) + 1)
        most = min(
            most, effort.every_set_work / sum(comb(len(base.ports), n) * work_of(base, asset, n) for n in counts)
        )
    elif base.case.may_curtail:
        most = min(most, effort.every_set_work / (base.steps + STEPS_OF_OVERHEAD))
    sets = list(islice(networks.offer.sets(), int(most) + 1))
    return sets if len(sets) <= most else []


def _plan(networks: Networks, variant: Variant, asset: BatteryAsset | None) -> _Planned:
    problem = variant.in_year(0)
    scenario = problem.case.scenario
    project = Project.of(scenario)
    price = scenario.objective.years * sum(map(project.rent, networks.offer.of(variant.wires)))
    strain, flow, _ = variant.run(0).judged
    if _does_harm(networks, variant):
        return _Planned(inf, inf)
    problem = replace(problem, limits=Limits.setting_aside(problem.case, strain, flow, None))
    results = [problem.nothing_built]
    bound = None
    if asset:
        found = best_anywhere(problem, asset, silent, scenario.plan.batteries, prove=True)
        results += found.finalists[:1]
        bound = -inf if found.lower_bound is None else found.lower_bound
    if problem.other_assets:
        results.append(best_at(problem, [], problem.idle()))
        bound = min(inf if bound is None else bound, results[-1].bound)
    score = best_of(*results).score
    cost = inf if score.violation else score.cost
    return _Planned(price + cost, price + (cost if bound is None else bound))


def _does_harm(networks: Networks, variant: Variant) -> bool:
    """Whether the options alone make an element worse that is only to get no worse."""
    after = variant.run(0).judged.strain
    checks = after.checks
    before = networks.as_it_is.run(0).judged.strain.seen_from(variant.in_year(0).case)
    allowed = allowed_excess(checks.worst_of_element(before.worst))
    is_held = checks.binds & ~to_be_met(checks, variant.case.scenario.plan.limits)
    return bool(np.any(is_held & (after.worst - allowed > TOLERANCE)))
