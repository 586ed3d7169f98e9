"""Say in words why a plan has no battery, breaks a limit, or stops at a bound."""

from collections.abc import Iterator

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import FIGURES, HIGH, LOADING, LOW, NEGLIGIBLE
from cosim.assessment.limits.rules import allowed_excess, binding
from cosim.assessment.limits.words import describe_breach, name_some, reading
from cosim.problem.results import Found
from cosim.runs.feeder import Violation
from cosim.runs.results import StudyResult
from cosim.scenario.schema.batteries import Plan
from cosim.studies.explain.remedies import what_would_meet_limits, why_no_battery
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Floats, Ints

_CLOSE_PU = 0.002
"""A voltage this near to its limit may cross it when a tap rests elsewhere."""
_AT_BOUND = 2e-5
"""An excess: ten times the margin that the planner keeps."""
_AT_SIZE_BOUND = 0.9999


def verdict(study: Study, result: StudyResult, found: Found, winner: Recording) -> list[str]:
    """The sentences that explain a plan's result, from what its search `found` and the replay of its `winner`."""
    settings = study.settings
    if settings.allocation is not None:
        return [*_given(settings, result), *only_no_worse(result)]
    failing = {(element.figure, element.side) for element in result.violated_elements if element.fails}
    failed = [record for record in result.violations if (record.figure, record.side) in failing]
    is_built_and_holds = bool(result.batteries) and not failed
    sentences = [*_shortfalls(study, result, found, failed), *only_no_worse(result)]
    if is_built_and_holds:
        sentences += _held_back(study, winner)
    sentences += _about_the_search(study, result, found, failed)
    if is_built_and_holds and study.case.network.controls.regulators and _at_voltage_limit(study, winner):
        sentences.append(
            "The plan reaches a voltage limit, and counts on where the taps rest in this run. "
            "For a reserve, narrow feeder.voltage_limits_pu by half a regulator's band."
        )
    if is_built_and_holds:
        sentences += _at_size_bounds(settings, result)
    return sentences


def _given(settings: Plan, result: StudyResult) -> Iterator[str]:
    if not result.batteries:
        return
    yield "These batteries were given in plan.allocation, and not searched for."
    if settings.site or settings.product:
        yield "They are taken as given: plan.site and plan.product only price them, and do not restrict them."


def _shortfalls(study: Study, result: StudyResult, found: Found, failed: list[Violation]) -> Iterator[str]:
    if result.backup and not result.backup.holds:
        yield (
            f"No batteries within the bounds keep the backup, which takes {result.backup.need_kw:,.0f} kW and "
            f"{result.backup.need_kwh:,.0f} kWh as delivered. Raise plan.kw, plan.kwh or plan.batteries."
        )
    if result.typical_days and result.objective.saving < 0:
        yield "Over the whole run this plan costs more than no battery."
    if failed and result.typical_days and found.keeps_limits:
        yield (
            "The plan keeps the limits on the typical days, but not on every day. "
            "Plan over every step: with the default planner, and without [typical_days]."
        )
    elif failed:
        yield from _why_limits_fail(study, result, found, failed)


def _about_the_search(study: Study, result: StudyResult, found: Found, failed: list[Violation]) -> Iterator[str]:
    settings = study.settings
    built = len(result.batteries)
    if study.case.may_curtail and (result.search.algorithm != "lp" or settings.has_rule):
        yield (
            "This search took the PV's curtailment as it is without batteries, and so did not count what they save of "
            "it. The default planner does, without plan.controller."
        )
    if settings.tune and built:
        links = [link | link.get("parameters", {}) for link in result.batteries[0].controller]
        values = {key: next(link[key] for link in links if key in link) for key in settings.tune}
        yield f"The controller is tuned to {', '.join(f'{key} = {value:.6g}' for key, value in values.items())}."
    if (
        not built
        and settings.is_measured
        and any(each.batteries for each in found.finalists[:1])
        and found.finalists[0].score.beats(study.problem.idle_score)
    ):
        yield "A battery pays with perfect foresight, but no size that was tried at its sites pays without."
    elif not built and settings.has_rule:
        yield f"No battery pays under this controller, in any of {len(found.history)} co-simulations."
    elif not built and not failed and not result.backup:
        yield why_no_battery(study, found)
    elif 0 < built < settings.batteries:
        yield f"{built} of {settings.batteries} batteries are built: the search found no further one that pays."


def _at_size_bounds(settings: Plan, result: StudyResult) -> Iterator[str]:
    for key in ("kw", "kwh", "kva"):
        low, high = getattr(settings, key) or (0.0, 0.0)
        if low < high and any(getattr(battery, key) > _AT_SIZE_BOUND * high for battery in result.batteries):
            yield f"The plan reaches the upper bound of plan.{key}, {high:,.6g}. More may do better."


def only_no_worse(result: StudyResult) -> list[str]:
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
    count, asset = study.case.scenario.plan.batteries, study.asset
    if not asset.can_be_built:
        breaches = " ".join(_worst_failure(result, record) for record in failed)
        return [f"{breaches} Batteries might help, but plan.kw or plan.kwh allows none."]
    opening = "No plan meets" if result.search.limits_out_of_reach else "The search found no plan that meets"
    sentences = [
        f"{opening} the limits with at most {count} {'battery' if count == 1 else 'batteries'} of "
        f"{asset.kw[1]:,.6g} kW and {asset.kwh[1]:,.6g} kWh. This one comes closest. "
        + " ".join(_worst_failure(result, record) for record in failed)
    ]
    if result.search.algorithm != "lp":
        return [*sentences, "A metaheuristic can miss a plan that meets them: try the default planner too."]
    if study.case.scenario.plan.controller:
        return sentences
    if found.keeps_limits:
        return [*sentences, "The screening kept them, but OpenDSS did not, even after they were tightened."]
    voltage = any(record.figure in (FIGURES[LOW], FIGURES[HIGH]) for record in failed)
    return [*sentences, what_would_meet_limits(study, found, voltage)]
