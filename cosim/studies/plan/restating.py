"""Set a plan against doing nothing, where its result so far is against a feeder with new wires or PV."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.words import limit_warnings, reading
from cosim.assessment.metrics import ratios
from cosim.problem.progress import Progress
from cosim.runs.data import RunData
from cosim.runs.economics import Economics
from cosim.runs.feeder import ViolatedElement, Violation
from cosim.runs.results import StudyResult
from cosim.runs.service import Percentiles
from cosim.scenario.case import Case
from cosim.scenario.years import Project, over_years
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.explain.feeder_tables import feeder_tables
from cosim.studies.explain.summary import describe_figures
from cosim.studies.replay import replay_installed


def restate_limits(result: StudyResult, violations: list[Violation], elements: Sequence[ViolatedElement]) -> None:
    """With findings against the feeder as it is."""
    outdated = set(limit_warnings(result.violated_elements))
    has_backup = result.backup is None or result.backup.holds
    result.violations = violations
    result.violated_elements = list(elements)
    result.feasible = not violations and has_backup
    result.meets_limits = not any(element.fails for element in elements) and has_backup
    result.warnings = [
        *(each for each in result.warnings if each not in outdated),
        *limit_warnings(result.violated_elements),
    ]


def harm_done(result: StudyResult) -> list[str]:
    """For the verdict, where a plan with reinforcements takes anything further beyond a limit than doing nothing."""
    worse = [element for element in result.violated_elements if element.binds and element.worsened]
    if not worse or not result.reinforcements:
        return []
    first = worse[0]
    others = f", and {len(worse) - 1:,} more get worse too" if len(worse) > 1 else ""
    change = f"from {reading(first.figure, first.baseline)} to {reading(first.figure, first.worst)}"
    return [f"For what it cures elsewhere, this plan takes {first.element} {change}{others}."]


def restate_feeder(run: RunData, plan: Recording, nothing: Recording) -> None:
    """With the same year on the feeder as it is, for all that is "before"."""
    result = run.study
    result.baseline = describe_figures(nothing)
    result.ratios = ratios(result.metrics, result.baseline)
    run.tables |= feeder_tables(plan, nothing)


def restate_money(run: RunData, business: BusinessCase) -> None:
    """With the wires or the PV in it. They add the same to every figure that is for other batteries or other years."""
    result = run.study
    objective = business.accounts.objective()
    for runner_up in result.search.runners_up:
        runner_up.objective += objective.value - result.objective.value
    economics = business.economics()
    if not result.batteries:  # else it would leave out the wires that they spare
        economics.break_even_per_kwh = result.economics.break_even_per_kwh
    _carry_over_risks(result, economics)
    result.objective = objective
    result.economics = economics
    run.tables |= business.tables()
    if sizing_day := business.sizing_day():
        result.sizing_day, run.tables["sizing_day"] = sizing_day


def _carry_over_risks(result: StudyResult, whole: Economics) -> None:
    batteries = result.economics
    npv = (whole.npv or 0.0) - (batteries.npv or 0.0)
    if unforeseen := batteries.without_foresight:
        unforeseen.npv = _plus(unforeseen.npv, npv)
        unforeseen.annual_saving += whole.annual_saving - batteries.annual_saving
        if unforeseen.share_of_ideal is not None:
            unforeseen.share_of_ideal = (
                unforeseen.annual_saving / whole.annual_saving if whole.annual_saving > 0 else None
            )
        unforeseen.irr = whole.irr if unforeseen.is_sized_for_it else None
        best = unforeseen.best_size
        for size in [*unforeseen.sizes, *([best] if best else [])]:
            size.npv = _plus(size.npv, npv)
            size.investment = _plus(size.investment, whole.investment - batteries.investment)
        whole.without_foresight = unforeseen
    if drawn := result.uncertainty:
        if drawn.npv:
            drawn.npv = Percentiles(**{name: value + npv for name, value in drawn.npv})
        if drawn.worst:
            drawn.worst.npv = _plus(drawn.worst.npv, npv)


def _plus(value: float | None, more: float) -> float | None:
    return None if value is None else value + more


def for_the_default_planner(case: Case) -> Case:
    """For choosing the wires or the PV, whatever search the batteries are to have."""
    plan = case.scenario.plan
    settings = plan.model_copy(update={"algorithm": "lp", "controller": None, "tune": {}, "first_step_kw": None})
    return replace(case, scenario=case.scenario.model_copy(update={"plan": settings, "typical_days": None}))


def nothing_like(planned: Case, first_year: Recording, workers: int | None, progress: Progress) -> Recording:
    """The feeder as it is, from its `first_year`, over the same years as a case."""
    timeline = planned.timeline
    if not timeline.has_years:
        return first_year
    years = [period.year or 0 for period in timeline.periods]
    unfaded = np.ones(Project.of(planned.scenario).years)
    case = over_years(first_year.case.with_curtailment(None), years, unfaded, upgrade_year=0)
    return replay_installed(case, workers, progress)
