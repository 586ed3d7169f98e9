"""Say in words why a plan has no battery, breaks a limit, or stops at a bound."""

from dataclasses import replace
from typing import Any

from cosim.api.study import Study
from cosim.assessment.limits import Limits
from cosim.search.problem import Found
from cosim.search.refinement import refine

_PROBE_SITES = 8


def verdict(study: Study, result: dict[str, Any], found: Found) -> list[str]:
    sentences = []
    settings, batteries, violations = study.case.scenario.plan, result["batteries"], result["violations"]
    if settings.allocation is not None:
        return ["These batteries were given in plan.allocation, and not searched for."] * bool(batteries)
    pairs = zip(study.limits, Limits.of(study.case), strict=True)
    held = {(own.figure, own.side) for own, stated in pairs if own.bound != stated.bound}
    failed = any((v["figure"], v["side"]) not in held or v["worsened"] for v in violations)
    if "typical_days" in result and result["objective"]["value"] > result["objective"]["baseline"]:
        sentences.append("Over the whole run this plan costs more than no battery.")
    if failed and "typical_days" in result and found.finalists and not found.finalists[0].score.violation:
        sentences.append(
            "The plan keeps the limits on the typical days, but not on every day. Raise typical_days.count."
        )
    elif failed:
        sentences.append(
            f"No plan meets the limits with at most {settings.batteries} "
            f"{'battery' if settings.batteries == 1 else 'batteries'} of {study.unit.kw[1]:,.6g} kW and "
            f"{study.unit.kwh[1]:,.6g} kWh. This one comes closest. A battery must recharge what it gives, so it "
            "cannot lift a feeder that is beyond a limit all day. Allow more or larger batteries, or wider limits."
        )
    elif violations:
        sentences.append(
            "The feeder breaks its limits without any new battery, and the plan only avoids making the extremes worse. "
            'To ask for the limits to be met, set limits = "meet" in [plan].'
        )
    if failed and result["search"]["algorithm"] != "lp":
        sentences.append("A metaheuristic can miss a plan that meets them: try the default planner too.")
    if settings.tune and batteries:
        links = [link | link.get("parameters", {}) for link in batteries[0]["controller"]]
        values = {key: next(link[key] for link in links if key in link) for key in settings.tune}
        sentences.append(
            f"The controller is tuned to {', '.join(f'{key} = {value:.6g}' for key, value in values.items())}."
        )
    if not batteries and settings.controller:
        sentences.append(f"No battery pays under this controller, in any of {len(found.history)} co-simulations.")
    elif not batteries:
        sentences.append(_why_no_battery(study, found))
    elif len(batteries) < settings.batteries:
        sentences.append(
            f"{len(batteries)} of {settings.batteries} batteries are built: the search found no further one that pays."
        )
    for key, (low, high) in (("kw", study.unit.kw), ("kwh", study.unit.kwh)):
        if low < high and any(battery[key] > 0.9999 * high for battery in batteries):
            sentences.append(f"The plan reaches the upper bound of plan.{key}, {high:,.6g}. More may do better.")
    return sentences


def _why_no_battery(study: Study, found: Found) -> str:
    """Price a small battery at some sites, to show how far it is from paying."""
    problem, units = replace(study.problem, limits=Limits()), [study.unit.at_least(0.05)]
    if not study.unit.kw[1] or not study.unit.kwh[1]:
        return "No battery is built, since plan.kw or plan.kwh allows none."
    sites = [int(site) for finalist in found.finalists for site in finalist.plan.sites[0]][:2]
    sites += range(0, len(problem.ports), -(-len(problem.ports) // _PROBE_SITES))
    probes = [refine(problem, units, problem.idle(units, [site]), 2) for site in dict.fromkeys(sites)]
    best = min(filter(None, probes), key=lambda probe: probe.score.rank, default=None)
    if best is None:
        return "No battery is built: none within plan.kw and plan.kwh can make up for its own self-discharge."
    objective, before, after = problem.objective, problem.outcome(problem.idle()), problem.outcome(best.plan)
    cost = float(objective.ownership(after)[0] - objective.ownership(before)[0])
    saving = cost - float(objective.value(after)[0] - objective.value(before)[0])
    example = (
        f"one of {best.plan.kw[0, 0]:,.4g} kW and {best.plan.kwh[0, 0]:,.5g} kWh at bus "
        f"{problem.ports[best.plan.sites[0, 0]].bus} would cost {cost:,.0f} {objective.unit} and save "
        f"{saving:,.0f} {objective.unit}"
    )
    if saving > cost:
        return f"No battery is built: {example}, but the search found none that pays and also keeps the limits."
    return f"No battery pays: {example} (by the screening)."
