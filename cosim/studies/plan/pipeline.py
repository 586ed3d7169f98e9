"""A whole plan, over any number of years: set up, search, replay, and explain."""

import logging
from collections.abc import Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple

import pandas as pd

from cosim.agents.recording import Recording
from cosim.problem.evaluator import Tally
from cosim.problem.progress import Progress
from cosim.problem.results import Found
from cosim.problem.score import Score
from cosim.problem.workers import Workers
from cosim.runs.data import RunData
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim.scenario.schema.batteries import Plan
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.explain.break_even import break_even_per_kwh
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.explain.foresight import without_foresight
from cosim.studies.explain.hand_over import add_operation
from cosim.studies.explain.hosting import hosting_capacity
from cosim.studies.explain.margins import add_margins
from cosim.studies.explain.offers import add_calls
from cosim.studies.explain.opendss_files import add_opendss_files
from cosim.studies.explain.optimality import prove
from cosim.studies.explain.site_table import site_table, worth_of_sites
from cosim.studies.explain.summary import summarise
from cosim.studies.explain.uncertainty import add_draws
from cosim.studies.explain.verdict import verdict
from cosim.studies.plan.finalists import FinalistReplays
from cosim.studies.plan.in_service import check_service, other_years, size_for_service
from cosim.studies.plan.out_of_reach import out_of_reach
from cosim.studies.plan.searching import check_algorithm, run_search
from cosim.studies.plan.typical_days import add_cost_of_clustering, clustering_error, replay_whole
from cosim.studies.plan.with_controller import ControlledSearch
from cosim.studies.plan.years import Outlook, look_ahead
from cosim.studies.replay import replay
from cosim.studies.service.draws import DrawResult
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Bools

_log = logging.getLogger(__name__)
_MOST_SETTINGS_ASIDE = 2
"""Each is followed by a whole search."""


@dataclass(frozen=True)
class Attempt:
    """One search, and the replay of its winner."""

    seed: int
    found: Found
    winner: Recording
    search: Search
    draws: list[DrawResult] | None = None
    """On which its sizes were checked, if they are for a confidence."""


class Planned(NamedTuple):
    """A plan's result, with the replays that it is from."""

    run: RunData
    business: BusinessCase
    first_year: Recording
    set_aside: Bools | None


def plan_batteries(case: Case, workers: int | None, pool: Workers, progress: Progress, bounded: bool = True) -> Planned:
    """Plan on the feeder as a case has it.

    Args:
        case: The scenario's run, which is year 0 of the project.
        workers: Threads for the power flow.
        pool: The processes and the checkpoint for the search.
        progress: Told of each stage.
        bounded: False if the feeder is one of several, so that what is proven on it says nothing of the scenario.
    """
    check_algorithm(case.scenario.plan)
    check_service(case)
    with closing(Study(case, workers, progress, pool, overlap=not case.scenario.changes_over_years)) as first_year:
        check_service(first_year.whole)  # a search of many plans may have put it on typical days
        outlook = look_ahead(first_year, pool, progress)
        best = _attempt_within_reach(outlook.study, progress)
        if case.scenario.sizes_for_service:
            resized = size_for_service(outlook, best.winner, best.search, progress)
            best = replace(best, winner=resized.winner, draws=resized.checked)
            if outlook.upgrade:
                outlook = replace(outlook, upgrade=outlook.upgrade._replace(built=resized.upgrade_built))
        if not bounded:
            best.search.lower_bound = best.search.gap = None
            best.search.limits_out_of_reach = False
        return _report(outlook, best, progress, whole_run=True, explain=True)


def _attempt_within_reach(study: Study, progress: Progress) -> Attempt:
    """Search, set aside the violations that turn out to be beyond any battery, and search again."""
    algorithm = study.settings.algorithm
    seed = study.case.scenario.seed
    best = attempt(study, algorithm, seed, progress)
    for _ in range(_MOST_SETTINGS_ASIDE):
        missed = out_of_reach(study, best.winner)
        if not missed.any():
            break
        study.set_aside(missed)
        best = attempt(study, algorithm, seed, progress)
    return best


def attempt(study: Study, algorithm: str, seed: int, progress: Progress, found: Found | None = None) -> Attempt:
    """Search with an algorithm, and replay the finalists. A search that has been done already is given as `found`."""
    settings = study.settings.model_copy(update={"algorithm": algorithm})
    tally = study.problem.evaluator.tally
    tally_before = copy(tally)
    started = perf_counter()
    _log.info("Searching %d sites with %s, seed %d", len(study.problem.ports), algorithm, seed)
    controlled = ControlledSearch(study, settings, seed, progress) if settings.has_rule else None
    if controlled:
        found = controlled.run()
    elif found is None:
        found = run_search(study.problem, study.asset, settings, seed, progress)
    search = _describe_search(study, settings, found, tally.since(tally_before), perf_counter() - started)

    replays = FinalistReplays(study, progress)
    winner = controlled.winner if controlled else replays.choose(found)
    has_weighed_curtailment = algorithm == "lp" and not controlled
    if not has_weighed_curtailment and study.planned_in(winner).batteries:
        winner = with_best_curtailment(winner, study.workers, lambda case: replay(case, "Curtailing anew", progress))
    prove(search, study, found, winner)
    search.runners_up = replays.runners_up(found, winner)
    return Attempt(seed, found, winner, search)


def _describe_search(study: Study, settings: Plan, found: Found, work: Tally, seconds: float) -> Search:
    problem = study.problem
    is_default_planner = settings.algorithm == "lp" and not settings.has_rule
    sizes_each_site = is_default_planner or (settings.siting == "sweep" and not settings.has_rule)
    evaluations = found.history[-1][0] if found.history else work.evaluations
    _log.info("The search took %.1f s, %d evaluations and %d power flows", seconds, evaluations, work.power_flows)
    return Search(
        algorithm=settings.algorithm,
        engine=problem.evaluator.engine.name,
        evaluations=evaluations,
        power_flows=work.power_flows,
        seconds=seconds,
        sites=len(problem.ports),
        sites_tried=found.sites_tried,
        all_sites_tried=sizes_each_site and found.sites_tried == len(problem.ports) and not found.warnings,
        site_sets_tried=found.site_sets_tried,
        method=list(found.method),
        approximations=list(problem.objective.approximations) if is_default_planner else [],
    )


def report_plan(
    outlook: Outlook, best: Attempt, progress: Progress, *, whole_run: bool = True, explain: bool = True
) -> RunData:
    """The result of a plan. Its money and limits are of all its years, and the feeder's figures are of year 0.

    Args:
        outlook: The study that was searched, and that of its year 0.
        best: The search, with its winner.
        progress: Told of each stage.
        whole_run: Without it, the figures are those of any typical days, and the risks are left out.
        explain: Whether the result gets a verdict.
    """
    return _report(outlook, best, progress, whole_run=whole_run, explain=explain).run


def _report(outlook: Outlook, best: Attempt, progress: Progress, *, whole_run: bool, explain: bool) -> Planned:
    study = outlook.study
    replays_typical_days = bool(study.clustering and whole_run)
    if replays_typical_days:
        business = BusinessCase(*replay_whole(study, best.winner, progress))
    else:
        business = BusinessCase(best.winner, study.baseline, outlook.upgrade, settles_charge=study.settings.is_measured)
    winner, baseline = _first_year(outlook, business)
    run = summarise("plan", winner, baseline, best.search, business, study.limits.set_aside, study.workers)
    result = run.study
    for runner_up in result.search.runners_up:
        runner_up.objective = result.objective.value + (runner_up.extra_cost or 0.0)
    if replays_typical_days:
        result.typical_days = clustering_error(study, best.winner, result.objective)
        if not study.settings.has_rule and study.settings.allocation is None:
            add_cost_of_clustering(result.typical_days, study, winner, baseline, progress)
    if study.case.scenario.service:
        progress("Calling the offers in OpenDSS", 0.0)
        add_calls(result, study, business.recording)
    if whole_run:
        result.hosting_capacity = hosting_capacity(winner, baseline, study.workers, progress)
        years = other_years(outlook, baseline, progress)
        unforeseen = without_foresight(study, business, result.economics, years)
        add_operation(run, study, winner, unforeseen)
        design = study.at_its_sites(study.planned_in(business.recording))
        if study.case.scenario.uncertainty:
            add_draws(run, study, years, design, best.draws)
        else:
            add_margins(result, study, years, design, unforeseen)
        _add_prices(run, study, best.found, progress)
    result.warnings += [*study.warnings, *best.found.warnings]
    if explain:
        result.verdict = verdict(study, result, best.found, best.winner)
    if best.found.history:
        run.tables["convergence"] = convergence(best.found.history)
    run.texts["scenario.toml"] = to_toml(outlook.first_year.whole.scenario)
    if whole_run or not study.clustering:
        run.texts["plan.toml"] = to_toml(winner.case.scenario)
        add_opendss_files(run, winner)
    return Planned(run, business, winner, study.limits.set_aside)


def _first_year(outlook: Outlook, business: BusinessCase) -> tuple[Recording, Recording]:
    """Year 0 as a run of its own, with the plan and without it."""
    first_year = outlook.first_year
    if first_year is outlook.study:
        return business.recording, business.baseline
    design = outlook.study.planned_in(business.recording)
    if not design.batteries:
        return first_year.baseline.without_change(first_year.case), first_year.baseline
    case = business.recording.case
    design = replace(design, curtailed_kw=case.curtailed_kw).at(case.timeline.periods[0].steps)
    chain = case.scenario.battery[-1].controller if first_year.settings.has_rule else None
    return first_year.replay(design, "Replaying year 0", chain), first_year.baseline


def _add_prices(run: RunData, study: Study, found: Found, progress: Progress) -> None:
    """What storage is worth at other sites, and at another price of cells."""
    result = run.study
    progress("Pricing each site", 0.0)
    worth = worth_of_sites(study, result, found)
    result.economics.break_even_per_kwh = break_even_per_kwh(study, result, worth)
    if study.settings.allocation is None:
        run.tables["sites"] = site_table(study, result, worth)
    if worth and not worth.is_sampled:
        result.search.method.append("Each site's worth is from the feeder's linear response.")
    if worth and result.search.approximations:
        result.search.method.append("Each site's worth leaves out outages and cost terms of your own.")


def convergence(history: Sequence[tuple[int, Score]]) -> pd.DataFrame:
    """The screening's best so far, against the evaluations spent."""
    rows = [(count, score.cost, score.violation == 0) for count, score in history]
    return pd.DataFrame(rows, columns=["evaluations", "objective", "feasible"])
