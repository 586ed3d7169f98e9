"""Refuse a search that would take hours or gigabytes, before any of it has run."""

from dataclasses import replace
from math import isqrt

import numpy as np

from cosim.planning.effort import MOST_WORK
from cosim.scenario.case import Case
from cosim.scenario.resolve.sites import candidate_ports
from cosim.scenario.schema.scenario import TypicalDays
from cosim_adapters.errors import InputError

MAX_PLANNED_STEPS = 400_000
"""For the default planner: eleven years of quarter hours."""
MAX_SCREENED_STEPS = 3000
"""For a search that evaluates thousands of plans."""
MAX_POPULATION_VALUES = 20_000_000
"""Candidates × batteries × steps, which take about a gigabyte."""
_SCREENED_DAYS = 8


def within_reach(case: Case, many_plans: bool) -> Case:
    """The case, put on typical days if the run is long and the search tries `many_plans`. InputError if too large."""
    settings = case.scenario.plan
    many_plans |= settings.has_rule or (settings.algorithm != "lp" and settings.allocation is None)
    if many_plans and len(case.timeline) > MAX_SCREENED_STEPS and not case.scenario.typical_days:
        case = _on_typical_days(case)
    steps = _searched_steps(case)
    most_steps = MAX_SCREENED_STEPS if many_plans else MAX_PLANNED_STEPS
    if steps > most_steps:
        raise InputError(
            f"{case.label}: this search takes at most {most_steps:,} steps, and the run has {steps:,}. "
            "Take longer steps, or a few [typical_days]."
        )
    if settings.algorithm == "lp" or settings.allocation:
        _check_work(case, steps)
    slots = len(candidate_ports(case)) if settings.siting == "every_bus" else settings.batteries
    if many_plans and settings.population * slots * steps > MAX_POPULATION_VALUES:
        raise InputError(
            f"{case.label}: population × batteries × steps is over the limit of {MAX_POPULATION_VALUES:,}. "
            "Lower plan.population."
        )
    return case


def _on_typical_days(case: Case) -> Case:
    """Unchanged, if its steps do not make up whole days."""
    timeline = case.timeline
    days = min(len(timeline), MAX_SCREENED_STEPS) // timeline.steps_per_day
    count = min(days - 1, _SCREENED_DAYS)  # the peak day comes on top
    if count < 1 or not np.isclose(timeline.steps_per_day * timeline.step_hours, 24):
        return case
    note = (
        f"This search tries thousands of plans, so it screens them on {count} typical days and the peak day. "
        "The default planner optimises over every step."
    )
    scenario = case.scenario.model_copy(update={"typical_days": TypicalDays(count=count)})
    return replace(case, scenario=scenario, notes=(*case.notes, note))


def _searched_steps(case: Case) -> int:
    scenario = case.scenario
    typical = scenario.typical_days
    if typical is None:
        return len(case.timeline)
    if scenario.plan.backup or scenario.changes_over_years:
        subject = "plan.backup" if scenario.plan.backup else "a plan over years that differ"
        raise InputError(
            f"{case.label}: {subject} needs every step, and this search would use typical days. "
            "Take the default planner, without [typical_days] or a controller."
        )
    days = typical.count + 1 if typical.keep_peak else typical.count
    return days * case.timeline.steps_per_day


def _check_work(case: Case, steps: int) -> None:
    settings = case.scenario.plan
    batteries = len(settings.allocation or ()) or min(settings.batteries, len(candidate_ports(case)))
    has_vars = settings.reactive or settings.kva
    most = isqrt(MOST_WORK // steps) // (2 if has_vars else 1)
    if batteries > most:
        key = "allocation" if settings.allocation else "batteries"
        raise InputError(
            f"{case.label}: plan.{key}: over {steps:,} steps, the default planner takes at most {most} batteries"
            f"{' with reactive power' if has_vars else ''}, and this is {batteries}. Its limit is "
            f"{MOST_WORK:,} for steps × batteries². Take fewer batteries, longer steps, or a few [typical_days]."
        )
