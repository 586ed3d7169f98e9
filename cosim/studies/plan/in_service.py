"""Size a plan for its life in service: for the controller without foresight, or for a confidence over drawn years."""

from dataclasses import replace
from typing import NamedTuple

from cosim.agents.recording import Recording
from cosim.planning.planner import best_at
from cosim.problem.progress import Progress
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.scenario.drawn_years import ProjectYears, check_uncertainty
from cosim.storage.design import Design
from cosim.studies.plan.years import Outlook
from cosim.studies.service.confidence import size_for_confidence
from cosim.studies.service.draws import Conditions, DrawResult, OtherYears
from cosim.studies.service.margin import held_at_sizes
from cosim.studies.service.running import Service, Terms
from cosim.studies.service.sizes import SizeTrials
from cosim_adapters.errors import ComputationError, InputError


class Resized(NamedTuple):
    """A plan in the sizes that its service needs."""

    winner: Recording
    checked: list[DrawResult] | None
    """Its draws, if it was sized for a confidence."""
    upgrade_built: int | None = None
    """Under the controller, if it was sized for that."""


def check_service(case: Case) -> None:
    """Refuse what cannot be sized or drawn as the scenario asks."""
    scenario = case.scenario
    check_uncertainty(case)
    if scenario.uncertainty and scenario.plan.has_rule:
        raise InputError(
            f"{case.label}: [uncertainty] runs the controller without foresight, and not that of plan.controller. "
            'Leave one out, or give controller = { kind = "optimal", forecast = "measured" }.'
        )
    if scenario.sizes_for_service and scenario.typical_days:
        raise InputError(
            f"{case.label}: the controller without foresight learns from one day after another, so batteries cannot be "
            "sized for it on [typical_days]. Remove that table, and take the default planner."
        )
    if scenario.plan.is_measured and len(case.timeline) == 1:
        raise InputError(f"{case.label}: plan.controller has nothing to decide in one step. Add steps in [time].")


def other_years(outlook: Outlook, baseline: Recording, progress: Progress) -> OtherYears:
    """Those that a plan's own can be varied into. `baseline` is that of its year 0, over every step."""
    study = outlook.study
    terms = Terms(study.asset.reactive, outlook.upgrade.due if outlook.upgrade else None)
    conditions = Conditions(terms, ProjectYears.of(study.case), study.limits.set_aside)
    return OtherYears(outlook.first_year.over_every_step(baseline), conditions, progress)


def size_for_service(outlook: Outlook, ideal: Recording, search: Search, progress: Progress) -> Resized:
    """From the replay of the plan with foresight. What was done is noted in its `search`."""
    study = outlook.study
    settings = study.settings
    uncertainty = study.case.scenario.uncertainty
    years = other_years(outlook, outlook.first_year.baseline, progress)
    design = planned = study.at_its_sites(study.planned_in(ideal))
    may_resize = settings.allocation is None
    service = years.as_planned(study.problem, years.conditions.terms) if settings.is_measured else None
    if service and may_resize and design.batteries:
        design = _for_the_controller(service, SizeTrials(service, study.asset, design, progress), search)
    checked = None
    if uncertainty and uncertainty.confidence and may_resize:
        design, checked = size_for_confidence(years, study.asset, design, uncertainty.confidence)
    if design is planned and not service:
        return Resized(ideal, checked)

    search.lower_bound = search.gap = None
    search.limits_out_of_reach &= not design.batteries
    search.no_bound_reason = "the sizes are those for a controller without foresight"
    search.runners_up = []
    if not design.batteries:
        return Resized(study.baseline.without_change(study.case), checked)
    scheduled = service.run(design).design if service else _with_foresight(outlook, design)
    winner = study.replay(scheduled, "Verifying the plan in OpenDSS")
    upgrade = service.upgrade_years(scheduled, winner.outcome) if service else None
    return Resized(winner, checked, upgrade.built if upgrade else None)


def _for_the_controller(service: Service, trials: SizeTrials, search: Search) -> Design:
    best = trials.search()
    search.method.append(
        f"The sites are the best with perfect foresight. {len(trials.tried)} sizes were run there without foresight."
    )
    nothing = 0.0 if best.economics and best.economics.npv is not None else -service.problem.idle_score.cost
    pays = best.keeps_limits and best.worth > nothing
    return best.design if pays or service.limits_need_batteries else service.problem.idle()


def _with_foresight(outlook: Outlook, sizes: Design) -> Design:
    problem = outlook.study.problem
    assets = held_at_sizes(outlook.study.asset, sizes)
    result = best_at(problem, assets, problem.idle(assets, problem.sites_of(sizes)))
    if not result.has_design:
        raise ComputationError(
            f"{problem.case.label}: no schedule keeps the batteries that uncertainty.confidence needs within their own "
            "limits. Check that the feeder can carry their charging power."
        )
    pairs = zip(result.batteries, sizes.batteries, strict=True)
    return result.design.with_batteries(
        replace(scheduled, kw=battery.kw, kwh=battery.kwh) for scheduled, battery in pairs
    )
