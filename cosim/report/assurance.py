"""How a result was found and checked, in sentences."""

from collections.abc import Iterator, Sequence

from cosim.report.words import over_the_run, site, state_of_limits
from cosim.runs.feeder import Verification
from cosim.runs.money import number
from cosim.runs.results import StudyResult
from cosim.runs.search import Search, TypicalDaysResult


def assurance(result: StudyResult) -> Iterator[str]:
    """The sentences on limits, checks and the search."""
    if any(element.steps for element in result.violated_elements):
        yield f"Of the elements' limits, {state_of_limits(result)}."
    elif result.feasible:
        yield "All limits hold."
    yield from _engines_used(result)
    yield from _years_planned(result.economics.planned_years or [], result.shown_year)
    yield from _checks(result.verification)
    if result.typical_days:
        yield from _typical_days(result, result.typical_days)
    yield from _search(result)


def _engines_used(result: StudyResult) -> Iterator[str]:
    yield "The plan's figures are from OpenDSS, in a mosaik co-simulation with live controls."
    if result.wires and any(plan.engine != "opendss" for plan in result.wires.alternatives):
        yield "The kinds of plan that were not chosen, in the table that compares them, are from the batch engine."
    from_the_search = {
        "runners-up": bool(result.search.runners_up),
        "break-even price": result.economics.break_even_per_kwh is not None,
        "hosting capacity": bool(result.hosting_capacity),
    }
    if names := [name for name, is_shown in from_the_search.items() if is_shown]:
        yield f"These rest on the search's engine: {', '.join(names)}."
    without_foresight = result.economics.without_foresight
    if without_foresight and without_foresight.engine != "opendss":
        yield "The figures without foresight are from the batch engine, since OpenDSS would take long."


def _years_planned(years: Sequence[int], shown_year: int) -> Iterator[str]:
    if len(years) < 2:
        return
    if len(years) == years[-1] + 1:
        planned = f"All {len(years)} years were planned and replayed step by step."
    else:
        planned = (
            f"Years {', '.join(map(str, years))} were planned and replayed step by step. "
            f"The others lie on straight lines between them{'' if shown_year else ', which the screening bore out'}."
        )
    yield f"{planned} The feeder's figures are those of year {shown_year}."


def _checks(check: Verification) -> Iterator[str]:
    if check.native and check.native.agrees:
        yield (
            f"The feeder's own time steps equal OpenDSS's {check.native.mode} mode to "
            f"{check.native.max_voltage_error_pu:.0e} pu, over a sample of {check.native.steps}."
        )
    if check.max_voltage_error_pu is not None and not check.doubts:
        yield (
            f"The batch engine agrees to {check.max_voltage_error_pu:.0e} pu, "
            f"and to {check.objective_relative_error:.0e} of the cost."
        )
    yield from check.doubts


def _search(result: StudyResult) -> Iterator[str]:
    search = result.search
    if search.approximations:
        yield f"In the planner, {'; '.join(search.approximations)}. Plans were judged by their true cost."
    if result.command != "simulate" and search.sites > 1 and not result.shown_year:
        yield (
            f"The search ({search.algorithm}) took {search.seconds:.1f} s and {search.power_flows:,} power "
            f"flows, and {_what_was_tried(search)}."
        )
    yield from search.method


def _typical_days(result: StudyResult, days: TypicalDaysResult) -> Iterator[str]:
    yield (
        f"The plan was made on {len(days.days)} typical days and replayed on all {sum(days.days)}. The typical days "
        f"miss its cost by {days.objective_relative_error or 0:+.1%} and its saving by "
        f"{days.saving_relative_error or 0:+.1%}, and the net load by {number(days.net_load_rms_error_kw)} kW RMS."
    )
    if days.lost_saving is not None:
        plan = " and ".join(map(site, days.whole_run_batteries)) or "no battery"
        lost = over_the_run(result, abs(days.lost_saving))
        if days.lost_saving < 0:
            yield f"Sized over every step, {plan} keeps the limits better, for {lost} more."
        else:
            yield f"The typical days cost {lost}: sized over every step, the plan is {plan}."


def _what_was_tried(search: Search) -> str:
    tried = search.sites_tried
    sites = search.sites
    sets = search.site_sets_tried
    if search.algorithm != "lp" and not search.all_sites_tried:
        return f"came across {tried} of the {sites} sites, without trying each in full"
    text = f"tried all {sites} sites" if tried == sites else f"tried {tried} of the {sites} sites"
    return f"{text}, in {sets:,} sets of one or more" if sets and sets > tried else text
