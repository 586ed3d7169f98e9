"""Which margins a plan is asked for: one for the load, or the PV, behind the limits that it cures."""

import pandas as pd

from cosim.planning.effort import LONG_RUN
from cosim.runs.feeder import ViolatedElement
from cosim.runs.results import StudyResult
from cosim.scenario.case import Case
from cosim.storage.design import Design
from cosim.studies.explain.foresight import Unforeseen
from cosim.studies.service.draws import OtherYears
from cosim.studies.service.margin import margin_of
from cosim.studies.service.running import is_slow_to_run
from cosim.studies.setup.study import Study


def add_margins(
    result: StudyResult, study: Study, years: OtherYears, design: Design, unforeseen: Unforeseen | None
) -> None:
    """Give a result the margins of its design, and of any better size without foresight, if a limit has sized it."""
    cured = [element for element in result.violated_elements if element.rule == "meet" and element.status == "cured"]
    if not cured or not result.meets_limits or not result.batteries or study.settings.has_rule:
        return
    problem = study.problem
    with_foresight = not (unforeseen and unforeseen.result.keeps_limits)
    is_slow_to_schedule = problem.steps > LONG_RUN or problem.evaluator.live_engine is not None
    is_slow = is_slow_to_run(problem)
    coarse = is_slow or (with_foresight and is_slow_to_schedule)
    best_size = unforeseen.result.best_size if unforeseen else None
    result.margins = []
    for of_pv in sorted({_is_from_generation(element, years.problem.case) for element in cured}):
        result.margins.append(
            margin_of(years, study.asset, design, of_pv=of_pv, with_foresight=with_foresight, coarse=coarse)
        )
        if unforeseen and unforeseen.best_size and best_size and best_size.keeps_limits:
            margin = margin_of(
                years, study.asset, unforeseen.best_size, of_pv=of_pv, with_foresight=False, coarse=is_slow
            )
            result.margins.append(margin.model_copy(update={"of_best_size": True}))


def _is_from_generation(element: ViolatedElement, case: Case) -> bool:
    """Whether PV breaks an element's limit, and not the load. `case` is that of year 0."""
    if not case.row_kw["pv_kw"].any():
        return False
    if element.figure != "loading_max_pct":
        return (element.figure, element.side) in (("v_max_pu", "upper"), ("import_kw", "lower"))
    step = case.timeline.times.get_indexer([pd.Timestamp(element.time)]).item()
    pv_kw = case.total_kw("pv_kw")
    return bool(pv_kw[step] > pv_kw.max() / 2 and pv_kw[step] > case.total_kw("load_kw")[step] / 2)
