"""A plan that builds in different years: each planned year is replayed in OpenDSS, in the network that stands then."""

from dataclasses import replace
from typing import NamedTuple

from cosim.agents.recording import Recording
from cosim.assessment.limits.findings import Findings
from cosim.assessment.limits.over_years import elements_over_years, violations_over_years
from cosim.assessment.money.accounts import Accounts
from cosim.assessment.outcome import Outcome, StagedOutcome
from cosim.control.without_foresight import repeats_daily
from cosim.planning.wires.stages import Staging
from cosim.runs.data import RunData
from cosim.runs.economics import WithoutForesight
from cosim.runs.search import Search
from cosim.runs.wires import Alternative
from cosim.scenario.files.writing import to_toml
from cosim.scenario.years import in_year
from cosim.storage.design import Design
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.explain.caveats import wear_caveats
from cosim.studies.explain.hand_over import add_operation
from cosim.studies.explain.hosting import hosting_capacity
from cosim.studies.explain.opendss_files import add_opendss_files
from cosim.studies.explain.summary import summarise
from cosim.studies.explain.verdict import only_no_worse
from cosim.studies.plan.restating import harm_done, restate_feeder, restate_limits, restate_money
from cosim.studies.replay import replay_installed
from cosim.studies.service.running import Service, Terms
from cosim.studies.setup.study import Study
from cosim.studies.wires.alternatives import as_alternative
from cosim.studies.wires.options import as_built, describe_built
from cosim.studies.wires.setting import Setting


class _Year(NamedTuple):
    """One planned year in OpenDSS."""

    plan: Recording
    nothing: Recording
    study: Study | None
    """Of the year's network, if batteries stand in it."""
    design: Design
    """The plan's batteries as they ran, in the order in which they are built."""

    @property
    def outcome(self) -> Outcome:
        """With the batteries in that order."""
        whole = self.plan.outcome
        installed = whole.design.batteries[: len(whole.design.batteries) - len(self.design.batteries)]
        return replace(whole, plans=whole.design.with_batteries([*installed, *self.design.batteries]).alone())


def report_stages(setting: Setting, staging: Staging, search: Search) -> tuple[RunData, Alternative]:
    """The money and the limits are of all the years. The feeder's figures are of the last, in which all stands."""
    years = {year: _replay(setting, staging, year) for year in staging.designs}
    last = years[setting.years[-1]]
    without_batteries = last.study.baseline if last.study else last.plan
    run = summarise("plan", last.plan, without_batteries, search, workers=setting.workers)
    result = run.study
    result.assumptions = list(setting.case.notes)
    result.reinforcements = describe_built(setting.networks, staging.built_in)
    year_at = {
        battery.port.pairs: year for battery, year in zip(last.design.batteries, staging.battery_years, strict=True)
    }
    for battery, port in zip(result.batteries, last.plan.ports[len(result.installed) :], strict=True):
        battery.year = year_at[port.pairs]

    findings = {
        year: Findings(each.plan.case, each.plan.judged, each.nothing.judged.seen_from(each.plan.case))
        for year, each in years.items()
    }
    stages = (
        StagedOutcome(setting.case, {year: each.outcome for year, each in years.items()}),
        StagedOutcome(setting.case, {year: each.nothing.outcome for year, each in years.items()}),
    )
    business = BusinessCase(
        last.plan, last.nothing, wires=as_built(setting.networks.offer, staging.built_in), stages=stages
    )
    outdated = set(wear_caveats(last.plan.case, result, BusinessCase(last.plan, without_batteries).cash_flow))
    restate_limits(result, violations_over_years(findings), elements_over_years(findings))
    restate_feeder(run, last.plan, last.nothing)
    restate_money(run, business)
    result.warnings = [
        *(warning for warning in result.warnings if warning not in outdated),
        *wear_caveats(setting.case, result, business.cash_flow),
        *(warning for each in years.values() for warning in each.plan.warnings()),
        *setting.study.warnings,
    ]
    result.verdict = [*harm_done(result), *only_no_worse(result)]
    result.hosting_capacity = hosting_capacity(last.plan, without_batteries, setting.workers, setting.progress)
    if last.study:
        add_operation(run, last.study, last.plan, unforeseen=None)
        if last.study.settings.without_foresight and len(last.plan.case.timeline) > 1:
            result.economics.without_foresight = _without_foresight(setting, years, business.accounts)
    run.texts["plan.toml"] = to_toml(last.plan.case.scenario)
    add_opendss_files(run, last.plan)
    return run, as_alternative(result, business)


def _replay(setting: Setting, staging: Staging, year: int) -> _Year:
    networks = setting.networks
    wires = staging.wires_in(year)
    design = staging.designs[year]

    def progress(stage: str, share: float) -> None:
        setting.progress(f"Year {year} in OpenDSS", share)

    nothing = setting.baseline
    if year:
        nothing = replay_installed(in_year(networks.as_it_is.case, year), setting.workers, progress)
    case = in_year(networks[wires].case, year)
    if not design.batteries:
        return _Year(replay_installed(case, setting.workers, progress) if wires else nothing, nothing, None, design)
    study = Study(case, setting.workers, progress, ports=design.ports)
    plan = study.replay(design, "")
    ran = {battery.port.pairs: battery for battery in study.at_its_sites(study.planned_in(plan)).batteries}
    return _Year(plan, nothing, study, design.with_batteries(ran[port.pairs] for port in design.ports))


def _without_foresight(setting: Setting, years: dict[int, _Year], ideal: Accounts) -> WithoutForesight | None:
    """Each year with batteries, under the controller. The search's engine gives what that changes."""
    outcomes = {}
    keeps_limits = True
    for number, (year, each) in enumerate(years.items()):
        outcomes[year] = each.outcome
        if each.study is None:
            continue
        setting.progress("Running without foresight", number / len(years))
        terms = Terms(each.study.asset.reactive, tolerated=each.study.score(each.plan).violation)
        served = Service(each.study.problem, terms).run(each.design)
        if not served.outcome.is_solved:
            return None
        outcomes[year] = served.outcome
        keeps_limits &= served.keeps_limits
    economics = replace(ideal, after=StagedOutcome(setting.case, outcomes), settles_charge=True).economics()
    ideal_saving = ideal.economics().annual_saving
    return WithoutForesight(
        npv=economics.npv,
        annual_saving=economics.annual_saving,
        share_of_ideal=economics.annual_saving / ideal_saving if ideal_saving > 0 else None,
        irr=economics.irr,
        deferral_years=None,
        keeps_limits=keeps_limits,
        engine=setting.study.problem.evaluator.engine.name,
        has_surprises=not repeats_daily(setting.case.timeline),
    )
