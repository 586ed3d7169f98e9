"""A plan that builds everything at the start: an ordinary one on the reinforced feeder, set against doing nothing."""

from dataclasses import replace

from cosim.agents.recording import Recording
from cosim.assessment.limits.findings import Findings
from cosim.assessment.limits.rules import upgrade_limit
from cosim.assessment.money.cash_flow import upgrade_year
from cosim.assessment.outcome import StagedOutcome
from cosim.planning.wires.offer import Wires
from cosim.runs.data import RunData
from cosim.runs.wires import Alternative
from cosim.scenario.case import Case
from cosim.scenario.years import Project
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.plan.pipeline import plan_batteries
from cosim.studies.plan.restating import harm_done, nothing_like, restate_feeder, restate_limits, restate_money
from cosim.studies.wires.alternatives import as_alternative
from cosim.studies.wires.options import as_built, describe_built
from cosim.studies.wires.setting import Setting


def plan_at_once(setting: Setting, wires: Wires) -> tuple[RunData, Alternative]:
    """The batteries beside some options, by the search that the scenario asks for."""
    planned = plan_batteries(
        _reinforced(setting, wires), setting.workers, setting.pool, setting.progress, bounded=False
    )
    run = planned.run
    if not wires:
        return run, as_alternative(run.study, planned.business)

    built_in = dict.fromkeys(sorted(wires), 0)
    after = planned.business.recording
    nothing = nothing_like(after.case, setting.baseline, setting.workers, setting.progress)
    business = _against(setting, planned.business, nothing)
    business = replace(business, wires=as_built(setting.networks.offer, built_in))
    findings = Findings(after.case, after.judged, nothing.judged.seen_from(after.case), planned.set_aside)
    run.study.reinforcements = describe_built(setting.networks, built_in)
    restate_limits(run.study, findings.violations(), findings.elements())
    run.study.verdict = [*harm_done(run.study), *run.study.verdict]
    restate_feeder(run, planned.first_year, setting.baseline)
    restate_money(run, business)
    return run, as_alternative(run.study, business)


def _reinforced(setting: Setting, wires: Wires) -> Case:
    """With the settings that the user gave."""
    case = setting.networks[wires].case
    given = setting.case.scenario
    settings = {"plan": given.plan.model_copy(update={"staged": None}), "typical_days": given.typical_days}
    return replace(case, scenario=case.scenario.model_copy(update=settings), notes=setting.case.notes)


def _against(setting: Setting, business: BusinessCase, nothing: Recording) -> BusinessCase:
    """With another baseline, in which any upgrade may be due in another year."""
    upgrade = business.upgrade
    if upgrade is None:
        return replace(business, baseline=nothing)
    every_year = StagedOutcome(setting.case, {year: setting.nothing_in(year).outcome for year in setting.years})
    due = upgrade_year(every_year, Project.of(setting.case.scenario).years)
    assert business.accounts.upgrade is not None
    limit = upgrade_limit(setting.case)
    assert limit is not None
    worst = max(float(year.flow.get(limit.figure).max()) for _, year in every_year.by_year())
    upgrade = upgrade._replace(due=due, worst=worst, built=business.accounts.upgrade.built, deferrals=())
    return replace(business, baseline=nothing, upgrade=upgrade)
