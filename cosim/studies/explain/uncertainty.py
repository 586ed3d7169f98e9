"""What a plan is worth in drawn years, and how often its limits hold."""

import numpy as np
import pandas as pd
import scipy  # loads its subpackages on first use

from cosim.assessment.limits.findings import Findings
from cosim.assessment.limits.words import describe_breach
from cosim.runs.data import RunData
from cosim.runs.service import Percentiles, UncertaintyResult, WorstDraw
from cosim.scenario.drawn_years import real_years
from cosim.storage.design import Design
from cosim.studies.replay import replay
from cosim.studies.service.confidence import share_held
from cosim.studies.service.draws import DrawResult, OtherYears
from cosim.studies.setup.study import Study, on_schedule, score_against
from cosim_adapters.errors import FlowError

_INTERVAL = 0.9
_SAME_SAVING = 0.02
"""The share within which the two engines must agree."""


def add_draws(run: RunData, study: Study, years: OtherYears, design: Design, checked: list[DrawResult] | None) -> None:
    """Give a run its design in drawn years. One that was sized for a confidence has been `checked` on some already."""
    results = checked or years.run(design, years.batch(1), "Running the plan in drawn years")
    run.study.uncertainty = _describe(study, years, design, results)
    run.tables["draws"] = _table(results)
    settings = years.problem.case.scenario.uncertainty
    if settings and not (settings.load_noise or settings.level_error or settings.growth_error):
        study.warnings.append(
            "The drawn years have only your own days, at most in another order, so they say little of other years. "
            "Give load_noise, level_error or growth_error in [uncertainty]."
        )


def _describe(study: Study, years: OtherYears, design: Design, results: list[DrawResult]) -> UncertaintyResult:
    """From a design's `results`. The worst of them is replayed in OpenDSS."""
    case = years.problem.case
    assert case.scenario.uncertainty is not None
    values = [result.npv for result in results if result.npv is not None]
    npv = None
    if values:
        p10, p50, p90 = np.percentile(values, [10, 50, 90])
        npv = Percentiles(p10=p10, p50=p50, p90=p90)
    held = sum(result.keeps_limits for result in results)
    interval = scipy.stats.binomtest(held, len(results)).proportion_ci(_INTERVAL)
    worst = max(results, key=lambda result: (result.violation, -(result.annual_saving or 0.0)))
    try:
        replayed = _replay(study, years, design, worst)
    except FlowError as error:
        study.warnings.append(f"The worst drawn year could not be replayed in OpenDSS: {error}")
        replayed = None
    return UncertaintyResult(
        draws=len(results),
        real_years=real_years(case.timeline),
        npv=npv,
        share_within_limits=share_held(results),
        share_interval=(interval.low, interval.high),
        share_without_batteries=sum(not result.needs_batteries for result in results) / len(results),
        unsolved_draws=sum(result.annual_saving is None for result in results),
        confidence=case.scenario.uncertainty.confidence,
        engine=years.problem.evaluator.engine.name,
        worst=replayed,
    )


def _table(results: list[DrawResult]) -> pd.DataFrame:
    """`draws.csv`."""
    rows = [
        {
            "draw": result.draw.number + 1,
            "npv": np.nan if result.npv is None else result.npv,
            "annual_saving": np.nan if result.annual_saving is None else result.annual_saving,
            "keeps_limits": result.keeps_limits,
        }
        for result in results
    ]
    return pd.DataFrame(rows)


def _replay(study: Study, years: OtherYears, design: Design, result: DrawResult) -> WorstDraw:
    service = years.service(result.draw)
    problem = service.problem
    served = service.run(design if design.batteries else problem.idle())
    pairs = zip(problem.case.scenario.battery, problem.installed.batteries, strict=True)
    installed = [on_schedule(battery, sited) for battery, sited in pairs]
    stage = "Replaying the worst drawn year in OpenDSS"
    without = problem.case.with_batteries(installed).with_curtailment(service.baseline.design.curtailed_kw)
    baseline = replay(without, stage, years.progress)
    run = baseline
    if design.batteries:
        case = problem.case.with_curtailment(served.design.curtailed_kw)
        run = replay(case.with_batteries(study.beside(installed, served.design)), stage, years.progress)
    violation = score_against(problem, run, baseline, upgrade_limit=False).violation
    checked = service.judge(served.design, run.outcome, violation, baseline.outcome)
    saving = checked.economics.annual_saving if checked.economics else np.nan
    same_saving = abs(saving - (result.annual_saving or 0.0)) <= _SAME_SAVING * abs(saving) + 1.0
    findings = Findings(run.case, run.judged, baseline.judged, problem.limits.set_aside)
    return WorstDraw(
        draw=result.draw.number + 1,
        keeps_limits=checked.keeps_limits,
        npv=checked.economics.npv if checked.economics else None,
        agrees=bool(checked.keeps_limits == result.keeps_limits and same_saving),
        breaches=[] if checked.keeps_limits else [describe_breach(violation) for violation in findings.violations()],
    )
