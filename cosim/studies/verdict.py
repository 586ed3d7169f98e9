"""Say in words why a plan has no battery, breaks a limit, or stops at a bound."""

from dataclasses import replace

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import FIGURES, LOADING, NEGLIGIBLE
from cosim.assessment.limits.rules import Limits, allowed_excess, binding
from cosim.assessment.limits.words import describe_breach, name_some, reading
from cosim.planning.effort import affordable_runs
from cosim.planning.planner import best_at
from cosim.planning.sizing import refine
from cosim.runs.feeder import Violation
from cosim.runs.money import amount
from cosim.runs.results import StudyResult
from cosim.search.problem import Found
from cosim.search.spec import BatterySpec
from cosim.studies.study import Study
from cosim_adapters.arrays import Floats, Ints

_PROBE_STEPS = 20_000
"""Sites × steps at which a battery that does not pay is priced."""
_WIDER = 100
_CLOSE_PU = 0.002
_AT_BOUND = 2e-5
"""An excess: ten times the margin that the planner keeps."""


def verdict(study: Study, result: StudyResult, found: Found, winner: Recording) -> list[str]:
    """The sentences that explain a plan's result."""
    sentences = []
    settings, batteries, violations = study.case.scenario.plan, result.batteries, result.violations
    if settings.allocation is not None:
        given = ["These batteries were given in plan.allocation, and not searched for."] * bool(batteries)
        if batteries and (settings.site or settings.product):
            given.append(
                "They are taken as given: plan.site and plan.product only price them, and do not restrict them."
            )
        return [*given, *_only_no_worse(result)]
    if result.backup and not result.backup.holds:
        sentences.append(
            f"No batteries within the bounds keep the backup, which takes {result.backup.need_kw:,.0f} kW and "
            f"{result.backup.need_kwh:,.0f} kWh as delivered. Raise plan.kw, plan.kwh or plan.batteries."
        )
    failing = {(element.figure, element.side) for element in result.violated_elements if element.fails}
    failed = [record for record in violations if (record.figure, record.side) in failing]
    if result.typical_days and result.objective.saving < 0:
        sentences.append("Over the whole run this plan costs more than no battery.")
    if failed and result.typical_days and found.finalists and not found.finalists[0].score.violation:
        sentences.append(
            "The plan keeps the limits on the typical days, but not on every day. "
            "Plan over every step: with the default planner, and without [typical_days]."
        )
    elif failed:
        sentences += _why_limits_fail(study, result, found, failed)
    sentences += _only_no_worse(result)
    if batteries and not failed:
        sentences += _held_back(study, winner)
    if study.case.may_curtail and (result.search.algorithm != "lp" or settings.controller):
        sentences.append(
            "This search took the PV's curtailment as it is without batteries, and so did not count what they save of "
            "it. The default planner does, without plan.controller."
        )
    if settings.tune and batteries:
        links = [link | link.get("parameters", {}) for link in batteries[0].model_dump()["controller"]]
        values = {key: next(link[key] for link in links if key in link) for key in settings.tune}
        sentences.append(
            f"The controller is tuned to {', '.join(f'{key} = {value:.6g}' for key, value in values.items())}."
        )
    if not batteries and settings.controller:
        sentences.append(f"No battery pays under this controller, in any of {len(found.history)} co-simulations.")
    elif not batteries and not failed and not result.backup:
        sentences.append(_why_no_battery(study, found))
    elif 0 < len(batteries) < settings.batteries:
        sentences.append(
            f"{len(batteries)} of {settings.batteries} batteries are built: the search found no further one that pays."
        )
    if batteries and not failed and study.case.network.controls.regulators and _at_voltage_limit(study, winner):
        sentences.append(
            "The plan reaches a voltage limit, and counts on where the taps rest in this run. "
            "For a reserve, narrow feeder.voltage_limits_pu by half a regulator's band."
        )
    for key in ("kw", "kwh", "kva"):
        low, high = getattr(settings, key) or (0.0, 0.0)
        if not failed and low < high and any(getattr(battery, key) > 0.9999 * high for battery in batteries):
            sentences.append(f"The plan reaches the upper bound of plan.{key}, {high:,.6g}. More may do better.")
    return sentences


def _only_no_worse(result: StudyResult) -> list[str]:
    """What stays beyond its limit, although the plan does what was asked of it."""
    remaining = [element for element in result.violated_elements if element.steps and not element.worsened]
    sentences = []
    if set_aside := [element for element in remaining if element.rule == "set aside"]:
        sentences.append(
            "Set aside and held no worse, since no battery within the bounds was found to cure them from a candidate "
            f"site: {name_some(set_aside)}. A battery needs a site behind them (see plan.buses, plan.levels_kv and "
            "plan.site), and hours in which it can recharge there."
        )
    if any(element.rule == "no worse" and element.figure != "loading_max_pct" for element in remaining):
        sentences.append(
            "The feeder breaks its limits without any new battery, and the plan only avoids making any element's worst "
            "value worse. "
            'To ask for the limits to be met, set limits = "meet" in [plan].'
        )
    return sentences


def _pressed(study: Study, winner: Recording, within: float) -> tuple[Ints, Floats]:
    """The checks that the plan pushes to within this excess of their firm bounds, closest first, and all bounds."""
    after, before = winner.judged.strain, study.baseline.judged.strain
    allowed = allowed_excess(after.checks.worst_of_element(before.worst))
    room = np.where(after.worst > before.worst + min(within, NEGLIGIBLE / 2), allowed - after.worst, np.inf).min(axis=0)
    pressed = np.flatnonzero(binding(study.case, after.checks) & (room < within))
    return pressed[np.argsort(room[pressed], kind="stable")], allowed.max(axis=0)


def _held_back(study: Study, winner: Recording) -> list[str]:
    """The element that keeps the batteries from doing more."""
    pressed, allowed = _pressed(study, winner, _AT_BOUND)
    if not len(pressed):
        return []
    strain, check = winner.judged.strain, int(pressed[0])
    name, value = strain.checks.name(check), reading(FIGURES[strain.checks.figure[check]], strain.value(check))
    if allowed[check]:
        return [f"The plan is held back by {name} at {value}, which may get no worse. To let it, use feeder.exempt."]
    return [f"The plan takes {name} to its limit, at {value}."]


def _at_voltage_limit(study: Study, winner: Recording) -> bool:
    """Whether the plan comes close to one, where the feeder alone does not."""
    after, before = winner.judged.strain, study.baseline.judged.strain
    now, earlier = after.worst.max(axis=0), before.worst.max(axis=0)
    is_voltage = after.checks.binds & (after.checks.figure != LOADING)
    return bool((is_voltage & (np.abs(now) < _CLOSE_PU) & (np.abs(now - earlier) > _CLOSE_PU)).any())


def _worst_failure(result: StudyResult, record: Violation) -> str:
    """The worst element of a kind that is not as it was asked to be. Others may be worse, and set aside."""
    element = next(
        e for e in result.violated_elements if e.fails and (e.figure, e.side) == (record.figure, record.side)
    )
    changes = element.model_dump(include={"limit", "worst", "time", "year"}) | {"where": element.element}
    return describe_breach(record.model_copy(update=changes))


def _why_limits_fail(study: Study, result: StudyResult, found: Found, failed: list[Violation]) -> list[str]:
    count, spec = study.case.scenario.plan.batteries, study.spec
    opening = "No plan meets" if result.search.limits_out_of_reach else "The search found no plan that meets"
    sentences = [
        f"{opening} the limits with at most {count} {'battery' if count == 1 else 'batteries'} of "
        f"{spec.kw[1]:,.6g} kW and {spec.kwh[1]:,.6g} kWh. This one comes closest. "
        + " ".join(_worst_failure(result, record) for record in failed)
    ]
    if result.search.algorithm != "lp":
        return [*sentences, "A metaheuristic can miss a plan that meets them: try the default planner too."]
    if study.case.scenario.plan.controller:
        return sentences
    if found.finalists and not found.finalists[0].score.violation:
        return [*sentences, "The screening kept them, but OpenDSS did not, even after they were tightened."]
    return [*sentences, _what_would_meet_them(study, found, any(record.figure.startswith("v_") for record in failed))]


def _what_would_meet_them(study: Study, found: Found, voltage: bool) -> str:
    """Plan again at the closest plan's sites, with each bound out of the way."""
    problem, spec = study.problem, study.spec
    sites = next((plan.sites[0].tolist() for _, plan in found.finalists if plan.cells), [len(problem.ports) - 1])
    feeder_kw = float(np.abs(problem.without_batteries.flow.import_kw).max())
    kw = (spec.kw[0], max(4 * spec.kw[1], 2 * feeder_kw))
    kwh = (spec.kwh[0], _WIDER * max(spec.kwh[1], feeder_kw))
    remedies: dict[str, BatterySpec] = {
        "Raise the upper bound of plan.kwh": replace(spec, kwh=kwh),
        "Raise the upper bound of plan.kw": replace(spec, kw=kw),
        "Raise the upper bounds of plan.kw and plan.kwh": replace(spec, kw=kw, kwh=kwh),
    }
    if spec.caps:
        remedies = {"Raise max_kw or max_kwh in plan.site": replace(spec, caps=())} | remedies
        remedies["Raise plan.kw and plan.kwh, and the caps in plan.site"] = replace(spec, kw=kw, kwh=kwh, caps=())
    if spec.kva:
        kva = (spec.kva[0], max(4 * spec.kva[1], 2 * feeder_kw))
        remedies = {"Raise the upper bound of plan.kva": replace(spec, kva=kva)} | remedies
        remedies["Raise the upper bounds of plan.kva, plan.kw and plan.kwh"] = replace(spec, kw=kw, kwh=kwh, kva=kva)
    if spec.hours:
        remedies["Remove plan.hours, and raise plan.kw and plan.kwh"] = replace(spec, kw=kw, kwh=kwh, hours=())
    if voltage and not spec.reactive and not spec.units:
        remedies[f"Allow reactive power, with kva = [0, {kw[1]:.0f}] in [plan]"] = replace(
            spec, reactive=True, kva=(0.0, kw[1])
        )
    if study.case.network.controls:
        remedies = {"Widen the limits, or narrow the regulators' bands. If taps moved without steps": spec} | remedies
    buses = [problem.ports[site].bus for site in sites]
    for advice, wider in remedies.items():
        specs = [wider.of_products(tuple(units.product for units in spec.units))] * len(sites)
        with problem.smoothed() as smooth:
            best = refine(smooth, specs, problem.idle(specs, sites)).best
        if best and not best.score.violation:
            sizes = zip(best.plan.kw[0], best.plan.kwh[0], best.plan.kva[0], buses, strict=True)
            plan = " and ".join(
                f"{kw:,.0f} kW / {kwh:,.0f} kWh{f' / {kva:,.0f} kVA' * bool(wider.kva)} at bus {bus}"
                for kw, kwh, kva, bus in sizes
                if kw
            )
            sentence = f"{advice}{',' if wider is spec else ':'} {plan} would meet them (by the screening)."
            if study.case.network.controls.regulators and wider is not spec:
                sentence += " That is with smooth taps. Live ones need a margin on top, so allow up to twice as much."
            return sentence
    more_batteries = "Raise plan.batteries, allow" if len(sites) >= study.case.scenario.plan.batteries else "Allow"
    return (
        f"No larger battery at bus {' and '.join(dict.fromkeys(buses))} meets them either: it must recharge what it "
        f"gives, and it reaches only its own part of the feeder. "
        f"{more_batteries} other plan.buses, or widen the limits."
    )


def _why_no_battery(study: Study, found: Found) -> str:
    """Price a small battery at some sites, to show how far it is from paying."""
    problem, specs = (
        replace(study.problem, limits=Limits.none(study.case), curtails=False, reserve=None),
        [study.spec.at_least(0.05)],
    )
    if not study.spec.kw[1] or not study.spec.kwh[1]:
        return "No battery is built, since plan.kw or plan.kwh allows none."
    sites = [int(site) for finalist in found.finalists for site in finalist.plan.sites[0]][:2]
    count = int(np.clip(_PROBE_STEPS // problem.steps, 1, 8))
    sites += range(len(problem.ports) - 1, -1, -len(problem.ports) // count)
    sites = list(dict.fromkeys(sites))[: max(affordable_runs(problem) // 8, 1)]
    probes = [best_at(problem, specs, problem.idle(specs, [site]), 2) for site in sites]
    best = min(filter(None, probes), key=lambda probe: probe.score.rank, default=None)
    if best is None:
        return "No battery is built: none within plan.kw and plan.kwh can make up for its own self-discharge."
    objective, before, after = problem.objective, problem.outcome(problem.idle()), problem.outcome(best.plan)
    cost = float(objective.ownership(after)[0] - objective.ownership(before)[0])
    saving = cost - float(objective.value(after)[0] - objective.value(before)[0])
    example = (
        f"one of {best.plan.kw[0, 0]:,.4g} kW and {best.plan.kwh[0, 0]:,.5g} kWh at bus "
        f"{problem.ports[best.plan.sites[0, 0]].bus} would cost {amount(cost, objective.unit)} and save "
        f"{amount(saving, objective.unit)}"
    )
    if saving > cost:
        return f"No battery is built: {example}, but the search found none that pays and also keeps the limits."
    return f"No battery pays: {example} (by the screening)."
