"""Doing nothing, wires alone and batteries alone, each by the same figures as the plan."""

from collections.abc import Sequence

import numpy as np

from cosim.assessment.limits.findings import Findings
from cosim.assessment.limits.over_years import elements_over_years
from cosim.assessment.limits.words import describe_failure
from cosim.assessment.money.accounts import Accounts
from cosim.assessment.money.cash_flow import UpgradeYears, every_year, upgrade_year
from cosim.assessment.outcome import StagedOutcome
from cosim.planning.wires.offer import Wires
from cosim.planning.wires.stages import Staging
from cosim.problem.results import best_of
from cosim.runs.feeder import ViolatedElement
from cosim.runs.results import StudyResult
from cosim.runs.wires import Alternative, Kind, NamedYear, SizeInYear
from cosim.scenario.years import Project
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.plan.searching import run_search
from cosim.studies.wires.options import as_built
from cosim.studies.wires.setting import Setting

_SAME_COST = 0.002
"""Of the plan's present cost: an alternative must be cheaper by more than this, since it is from another engine."""


def with_options_alone(setting: Setting, wires: Wires) -> Staging:
    """Some options from the start, or none, in every year."""
    return Staging(
        dict.fromkeys(sorted(wires), 0),
        (),
        {year: setting.networks[wires].without_batteries(year) for year in setting.years},
    )


def batteries_alone(setting: Setting) -> Staging:
    """By the default planner, where one year stands for all."""
    study = setting.study
    found = run_search(study.problem, study.asset, study.settings, seed=0, progress=setting.progress)
    results = found.finalists[:1] if study.settings.allocation else [study.problem.nothing_built, *found.finalists[:1]]
    design = best_of(*results).design.built()
    if not design.batteries:
        design = setting.networks.as_it_is.without_batteries(0)
    return Staging({}, (0,) * len(design.batteries), {0: design})


def describe(setting: Setting, kind: Kind, staging: Staging) -> Alternative:
    """A plan by the search's engine."""
    networks = setting.networks
    after = staging.runs(networks)
    before = [setting.nothing_in(run.year) for run in after]
    findings = {
        run.year: Findings(run.outcome.case, run.judged, idle.judged.seen_from(run.outcome.case))
        for run, idle in zip(after, before, strict=True)
    }
    with_plan = StagedOutcome(setting.case, {run.year: run.outcome for run in after})
    without_plan = StagedOutcome(setting.case, {run.year: run.outcome for run in before})
    upgrade = None
    if setting.case.scenario.upgrade:
        years = Project.of(setting.case.scenario).years
        upgrade = UpgradeYears(due=upgrade_year(without_plan, years), built=upgrade_year(with_plan, years))
    accounts = Accounts(with_plan, without_plan, upgrade, wires=as_built(networks.offer, staging.built_in))
    last = staging.designs[after[-1].year]
    batteries = [
        SizeInYear(bus=battery.port.bus, kw=battery.kw, kwh=battery.kwh, year=year)
        for battery, year in zip(last.batteries, staging.battery_years, strict=True)
    ]
    elements = elements_over_years(findings, names_years=len(setting.years) > 1)
    return alternative(kind, accounts, batteries, elements, engine=networks.base.evaluator.engine.name)


def alternative(
    kind: Kind, accounts: Accounts, batteries: list[SizeInYear], elements: Sequence[ViolatedElement], engine: str
) -> Alternative:
    """From a plan's money, its batteries, and the elements that are beyond their limits with it or without."""
    objective = accounts.objective()
    losses_kwh = [year.flow.loss_kw[0] @ year.case.timeline.annual_hours for _, year in accounts.after.by_year()]
    failing = [element for element in elements if element.fails or (element.rule == "set aside" and element.steps)]
    return Alternative(
        kind=kind,
        reinforcements=[
            NamedYear(name=option.name, year=year)
            for option, year in sorted(accounts.wires, key=lambda each: each.year)
        ],
        batteries=batteries,
        investment=accounts.economics().investment,
        objective=objective.value,
        present_cost=0.0 - objective.saving / objective.years * accounts.project.annuity,
        loss_kwh_per_year=float(np.mean(every_year(accounts.after, losses_kwh))),
        meets_limits=not failing,
        failing=len(failing),
        worst_failure=describe_failure(failing[0]) if failing else None,
        engine=engine,
    )


def is_better(other: Alternative, plan: Alternative) -> bool:
    """Whether it meets the limits, where the plan does not or costs more."""
    is_cheaper = other.present_cost < plan.present_cost - _SAME_COST * abs(plan.present_cost) - 1.0
    return other.meets_limits and (is_cheaper or not plan.meets_limits)


def as_alternative(result: StudyResult, business: BusinessCase) -> Alternative:
    """A restated plan, for the table of alternatives."""
    batteries = [SizeInYear(**battery.model_dump(include=set(SizeInYear.model_fields))) for battery in result.batteries]
    return alternative("mix", business.accounts, batteries, result.violated_elements, engine="opendss")
