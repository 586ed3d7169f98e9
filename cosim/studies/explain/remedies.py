"""Plan again, to say what would meet the limits, or how far a battery is from paying."""

from dataclasses import replace

import numpy as np

from cosim.planning.effort import affordable_runs
from cosim.planning.planner import best_at
from cosim.planning.sizing.refinement import refine
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.results import Found, ranked
from cosim.runs.money import amount
from cosim.storage.design import SitedBattery
from cosim.studies.setup.study import Study

_WIDER_KW, _WIDER_KWH, _FEEDER_PEAKS = 4, 100, 2
"""A bound that is out of the way is so many times the scenario's, and no less than so many of the feeder's peaks."""
_PROBE_SHARE = 0.05
"""Of the largest battery: one that is priced although it does not pay."""
_PROBE_STEPS, _MOST_PROBES = 20_000, 8
"""Sites × steps, and sites, at which that is done."""
_RUNS_PER_PROBE, _PROBE_ROUNDS = 8, 2


def what_would_meet_limits(study: Study, found: Found, voltage: bool) -> str:
    """A sentence, from planning at the closest design's sites with each bound out of the way.

    `voltage` says whether a voltage is among the limits that are missed.
    """
    problem = study.problem
    closest = next((finalist.design for finalist in found.finalists if finalist.batteries), None)
    sites = problem.sites_of(closest) if closest else [len(problem.ports) - 1]
    for advice, wider in _remedies(study, voltage).items():
        assets = [wider.of_products(study.asset.products)] * len(sites)
        result = refine(problem.smoothed(), assets, problem.idle(assets, sites))
        if result.score.violation:
            continue
        plan = " and ".join(_size(battery, bool(wider.kva)) for battery in result.batteries if battery.kw)
        if wider is study.asset:
            return f"{advice}, {plan} would meet them (by the screening)."
        sentence = f"{advice}: {plan} would meet them (by the screening)."
        if study.case.network.controls.regulators:
            sentence += " That is with smooth taps. Live ones need a margin on top, so allow up to twice as much."
        return sentence
    buses = dict.fromkeys(problem.ports[site].bus for site in sites)
    more_batteries = "Raise plan.batteries, allow" if len(sites) >= study.settings.batteries else "Allow"
    return (
        f"No larger battery at bus {' and '.join(buses)} meets them either: it must recharge what it "
        f"gives, and it reaches only its own part of the feeder. "
        f"{more_batteries} other plan.buses, or widen the limits."
    )


def _remedies(study: Study, voltage: bool) -> dict[str, BatteryAsset]:
    """Each advice with the battery that it allows, the mildest first."""
    asset = study.asset
    feeder_kw = float(np.abs(study.problem.without_batteries.flow.import_kw).max())
    kw = (asset.kw[0], max(_WIDER_KW * asset.kw[1], _FEEDER_PEAKS * feeder_kw))
    kwh = (asset.kwh[0], _WIDER_KWH * max(asset.kwh[1], feeder_kw))
    kva = (asset.inverter_kva[0], max(_WIDER_KW * asset.most_kva, _FEEDER_PEAKS * feeder_kw))
    larger = replace(asset, kw=kw, kwh=kwh)
    remedies = {}
    if study.case.network.controls:
        remedies["Widen the limits, or narrow the regulators' bands. If taps moved without steps"] = asset
    if asset.kva:
        remedies["Raise the upper bound of plan.kva"] = replace(asset, kva=kva)
    if asset.caps:
        remedies["Raise max_kw or max_kwh in plan.site"] = replace(asset, caps=())
    remedies["Raise the upper bound of plan.kwh"] = replace(asset, kwh=kwh)
    remedies["Raise the upper bound of plan.kw"] = replace(asset, kw=kw)
    remedies["Raise the upper bounds of plan.kw and plan.kwh"] = larger
    if asset.caps:
        remedies["Raise plan.kw and plan.kwh, and the caps in plan.site"] = replace(larger, caps=())
    if asset.kva:
        remedies["Raise the upper bounds of plan.kva, plan.kw and plan.kwh"] = replace(larger, kva=kva)
    if asset.hours:
        remedies["Remove plan.hours, and raise plan.kw and plan.kwh"] = replace(larger, hours=())
    if voltage and not asset.reactive and not asset.units:
        with_vars = replace(asset, reactive=True, kva=(0.0, kw[1]))
        remedies[f"Allow reactive power, with kva = [0, {kw[1]:.0f}] in [plan]"] = with_vars
    return remedies


def _size(battery: SitedBattery, with_inverter: bool) -> str:
    inverter = f" / {battery.kva:,.0f} kVA" if with_inverter else ""
    return f"{battery.kw:,.0f} kW / {battery.kwh:,.0f} kWh{inverter} at bus {battery.port.bus}"


def why_no_battery(study: Study, found: Found) -> str:
    """A sentence, from pricing a small battery at some sites."""
    if not study.asset.can_be_built:
        return "No battery is built, since plan.kw or plan.kwh allows none."
    problem = replace(study.problem.without_limits(), reserve=None)
    assets = [study.asset.at_least(_PROBE_SHARE)]
    starts = [problem.idle(assets, [site]) for site in _sites_to_probe(problem, found)]
    probes = ranked(best_at(problem, assets, start, _PROBE_ROUNDS) for start in starts)
    if not probes:
        return "No battery is built: none within plan.kw and plan.kwh can make up for its own self-discharge."
    objective = problem.objective
    before = problem.outcome(problem.idle())
    after = problem.outcome(probes[0].design)
    cost = (objective.ownership(after) - objective.ownership(before)).item()
    saving = cost - (objective.value(after) - objective.value(before)).item()
    (battery,) = probes[0].batteries
    example = (
        f"one of {battery.kw:,.4g} kW and {battery.kwh:,.5g} kWh at bus {battery.port.bus} would cost "
        f"{amount(cost, objective.unit)} and save {amount(saving, objective.unit)}"
    )
    if saving > cost:
        return f"No battery is built: {example}, but the search found none that pays and also keeps the limits."
    return f"No battery pays: {example} (by the screening)."


def _sites_to_probe(problem: Problem, found: Found) -> list[int]:
    """The search's two best, and some that are spread over the feeder from its end."""
    best = [site for finalist in found.finalists for site in problem.sites_of(finalist.design)][:2]
    count = int(np.clip(_PROBE_STEPS // problem.steps, 1, _MOST_PROBES))
    spread = range(len(problem.ports) - 1, -1, -len(problem.ports) // count)
    return list(dict.fromkeys([*best, *spread]))[: max(affordable_runs(problem) // _RUNS_PER_PROBE, 1)]
