"""A whole plan: search, replay, and the result with its business case."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from time import perf_counter

import pandas as pd

from cosim.agents.recording import Recording
from cosim.runs.data import RunData
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.scenario.writing import to_toml
from cosim.search.problem import Found, Progress, Score
from cosim.search.workers import Workers
from cosim.studies.break_even import break_even_per_kwh
from cosim.studies.business_case import BusinessCase
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.finalists import FinalistReplays
from cosim.studies.foresight import without_foresight
from cosim.studies.hosting import hosting_capacity
from cosim.studies.optimality import prove
from cosim.studies.out_of_reach import out_of_reach
from cosim.studies.replay import replay
from cosim.studies.site_table import site_table, worth_of_sites
from cosim.studies.strategy import check_algorithm, run_search
from cosim.studies.study import Study
from cosim.studies.summary import summarise
from cosim.studies.verdict import verdict
from cosim.studies.verification import verify
from cosim.studies.whole_run import add_cost_of_clustering, clustering_error, replay_whole
from cosim.studies.with_controller import ControlledSearch
from cosim.studies.years import look_ahead

_log = logging.getLogger(__name__)
_MOST_SETTINGS_ASIDE = 2


@dataclass(frozen=True)
class Attempt:
    """One search, and the replay of its winner."""

    seed: int
    found: Found
    winner: Recording
    search: Search


def plan_case(case: Case, workers: int | None, pool: Workers, progress: Progress) -> RunData:
    """All that `cosim plan` does with a case, short of storing it."""
    scenario = case.scenario
    check_algorithm(scenario.plan)
    with closing(Study(case, workers, progress, pool, overlap=not scenario.changes_over_years)) as study:
        if scenario.changes_over_years:
            return _plan_over_years(study, pool, progress)
        return report_plan(study, _attempt_within_reach(study, progress), progress)


def _plan_over_years(first: Study, pool: Workers, progress: Progress) -> RunData:
    """The plan is made on several years together. The feeder's figures are those of year 0, which `first` is of."""
    outlook, scenario = look_ahead(first, progress), first.case.scenario
    study = Study(outlook.case, first.workers, progress, pool)
    best = _attempt_within_reach(study, progress)
    winner, installed = first.baseline.without_change(first.case), len(scenario.battery)
    if new := best.winner.case.scenario.battery[installed:]:
        plans = best.winner.outcome.plans.only(range(installed, installed + len(new))).at(
            study.case.timeline.periods[0]
        )
        plans = replace(plans, curtailed_kw=best.winner.case.curtailed_kw[None, :, : first.problem.steps])
        chain = new[0].controller if scenario.plan.controller else None
        winner = first.replay(plans, "Replaying year 0", chain)
    business = BusinessCase(best.winner, study.baseline, outlook.upgrade_due, outlook.worst, outlook.deferrals)
    run = summarise(
        "plan", winner, first.baseline, best.search, verify(winner, study.workers), business, study.limits.set_aside
    )
    run.study.hosting_capacity = hosting_capacity(winner, first.baseline, study.workers, progress)
    _conclude(run, study, best, business, progress)
    run.texts = {"scenario.toml": to_toml(first.whole.scenario), "plan.toml": to_toml(winner.case.scenario)}
    return run


def _attempt_within_reach(study: Study, progress: Progress) -> Attempt:
    """Search, set aside the violations that turn out to be beyond any battery, and search again."""
    scenario = study.case.scenario
    best = attempt(study, scenario.plan.algorithm, scenario.seed, progress)
    for _ in range(_MOST_SETTINGS_ASIDE):
        missed = out_of_reach(study, best.winner)
        if not missed.any():
            break
        study.set_aside(missed)
        best = attempt(study, scenario.plan.algorithm, scenario.seed, progress)
    return best


def attempt(study: Study, algorithm: str, seed: int, progress: Progress, found: Found | None = None) -> Attempt:
    """Search, and replay the finalists. A search that has been done already is given as `found`."""
    problem, settings = study.problem, study.case.scenario.plan.model_copy(update={"algorithm": algorithm})
    started, evaluations, power_flows = perf_counter(), problem.evaluations, problem.engine.power_flows
    _log.info("Searching %d sites with %s, seed %d", len(problem.ports), algorithm, seed)
    controlled = ControlledSearch(study, settings, seed, progress) if settings.controller else None
    found = controlled.run() if controlled else found or run_search(problem, study.spec, settings, seed, progress)
    each_site_sized = not controlled and (algorithm == "lp" or settings.siting == "sweep")
    search = Search(
        algorithm=algorithm,
        engine=problem.engine.name,
        evaluations=found.history[-1][0] if found.history else problem.evaluations - evaluations,
        power_flows=problem.engine.power_flows - power_flows,
        seconds=perf_counter() - started,
        sites=len(problem.ports),
        sites_tried=found.sites_tried,
        all_sites_tried=found.sites_tried == len(problem.ports) and each_site_sized,
        site_sets_tried=found.site_sets_tried,
        method=list(found.method),
        approximations=problem.objective.approximations() if algorithm == "lp" and not controlled else [],
    )
    _log.info(
        "The search took %.1f s, %d evaluations and %d power flows",
        search.seconds,
        search.evaluations,
        search.power_flows,
    )
    replays = FinalistReplays(study, progress)
    winner = controlled.winner if controlled else replays.choose(found)
    if (controlled or algorithm != "lp") and len(winner.ports) > len(study.case.scenario.battery):
        winner = with_best_curtailment(winner, study.workers, lambda case: replay(case, "Curtailing anew", progress))
    prove(search, study, found, winner)
    search.runners_up = replays.runners_up(found, winner)
    return Attempt(seed, found, winner, search)


def report_plan(
    study: Study, best: Attempt, progress: Progress, whole_run: bool = True, explain: bool = True
) -> RunData:
    """The result of a plan for one year. Without `whole_run`, the figures are those of the typical days."""
    winner, baseline, settings = best.winner, study.baseline, study.case.scenario.plan
    if study.clustering and whole_run:
        winner, baseline = replay_whole(study, best.winner, progress)
    business = BusinessCase(winner, baseline)
    run = summarise(
        "plan", winner, baseline, best.search, verify(winner, study.workers), business, study.limits.set_aside
    )
    if winner is not best.winner:
        run.study.typical_days = days = clustering_error(study, best.winner, run.study.objective)
        if not settings.controller and settings.allocation is None:
            add_cost_of_clustering(days, study, winner, baseline, progress)
    if whole_run:
        run.study.hosting_capacity = hosting_capacity(winner, baseline, study.workers, progress)
    _conclude(run, study, best, business if whole_run else None, progress, explain)
    run.texts = {"scenario.toml": to_toml(study.whole.scenario)}
    if whole_run or not study.clustering:
        run.texts["plan.toml"] = to_toml(winner.case.scenario)
    return run


def _conclude(
    run: RunData, study: Study, best: Attempt, business: BusinessCase | None, progress: Progress, explain: bool = True
) -> None:
    """Add the verdict, and with a `business` case its risks."""
    result, economics = run.study, run.study.economics
    for runner_up in result.search.runners_up:
        runner_up.objective = result.objective.value + (runner_up.extra_cost or 0.0)
    if business:
        economics.without_foresight = without_foresight(
            study, business.recording, business.baseline, economics, business.upgrade_due, progress
        )
        progress("Pricing each site", 0.0)
        worth = worth_of_sites(study, result, best.found)
        economics.break_even_per_kwh = break_even_per_kwh(study, result, worth)
        if study.case.scenario.plan.allocation is None:
            run.tables["sites"] = site_table(study, result, worth)
        if worth and not worth.is_sampled:
            result.search.method.append("Each site's worth is from the feeder's linear response.")
        if worth and result.search.approximations:
            result.search.method.append("Each site's worth leaves out outages and cost terms of your own.")
    result.warnings += [*study.warnings, *best.found.warnings]
    result.verdict = verdict(study, result, best.found, best.winner) if explain else []
    if best.found.history:
        run.tables["convergence"] = convergence(best.found.history)


def convergence(history: Sequence[tuple[int, Score]]) -> pd.DataFrame:
    """The screening's best so far, against the evaluations spent."""
    rows = [(count, score.cost, score.violation == 0) for count, score in history]
    return pd.DataFrame(rows, columns=["evaluations", "objective", "feasible"])
