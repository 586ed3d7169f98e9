"""A plan in service, in sentences and a table: in other sizes, in drawn years, and with more load or PV."""

from collections.abc import Iterator

from cosim.report.tables import NONE, Table
from cosim.runs.money import currency_of, money, number
from cosim.runs.results import StudyResult
from cosim.runs.service import Margin, UncertaintyResult


def service_risks(result: StudyResult) -> Iterator[str]:
    """What other years would do to the plan."""
    for margin in result.margins or ():
        yield _margin(margin, _name_of_size(result, margin.of_best_size))
    if result.uncertainty:
        yield from _drawn_years(result.uncertainty, result.objective.unit, _name_of_size(result, is_best_size=False))


def _name_of_size(result: StudyResult, is_best_size: bool) -> str:
    unforeseen = result.economics.without_foresight
    if unforeseen is None or unforeseen.best_size is None:
        return "the plan"
    batteries = unforeseen.best_size.batteries if is_best_size else result.batteries
    kw = sum(battery.kw for battery in batteries)
    kwh = sum(battery.kwh for battery in batteries)
    return f"the size of {number(kw)} kW / {number(kwh)} kWh"


def _margin(margin: Margin, size: str) -> str:
    subject = "PV" if margin.of == "pv" else "load"
    opening = "Even with perfect foresight" if margin.with_foresight else "Without foresight"
    if margin.breaks_pct is None:
        return f"{opening}, {size} keeps the limits with {margin.holds_pct:g} % more {subject}."
    holds = f" It keeps them with {margin.holds_pct:g} % more." if margin.holds_pct else " It has no margin."
    breaks = f"{opening}, {size} breaks a limit with {margin.breaks_pct:g} % more {subject}."
    return f"{breaks}{holds} To size for more, see [uncertainty]."


def _drawn_years(drawn: UncertaintyResult, unit: str, size: str) -> Iterator[str]:
    low, high = drawn.share_interval
    source = "your year" if drawn.real_years == 1 else f"your {drawn.real_years} years"
    yield (
        f"In {drawn.draws:,} years drawn from {source}, {size} keeps the limits throughout in "
        f"{drawn.share_within_limits:.0%} without foresight. With so many draws, the true share is likely to lie "
        f"between {low:.0%} and {high:.0%}."
    )
    if drawn.npv:
        yield (
            f"The net present value is {money(drawn.npv.p50, unit)} in the median draw. It is below "
            f"{money(drawn.npv.p10, unit)} in one of ten, and above {money(drawn.npv.p90, unit)} in one of ten."
        )
    if drawn.unsolved_draws:
        yield f"In {drawn.unsolved_draws:,} draws a power flow has no solution. They count as breaking the limits."
    if drawn.worst:
        verdict = "agrees with" if drawn.worst.agrees else "DIFFERS from"
        outcome = " ".join(drawn.worst.breaches) or "The limits hold in it."
        yield f"OpenDSS replayed the worst draw, and {verdict} the {drawn.engine} engine. {outcome}"


def sizes_table(result: StudyResult) -> Table:
    """The sizes that were run without foresight."""
    unforeseen = result.economics.without_foresight
    if unforeseen is None or len(unforeseen.sizes) < 2:
        return NONE
    currency = currency_of(result.objective.unit)
    rows = []
    for size in unforeseen.sizes:
        note = "The plan's" if size.is_the_plans else "Best" if size == unforeseen.best_size else "Tried"
        totals = [number(sum(getattr(battery, key) for battery in size.batteries)) for key in ("kva", "kwh")]
        rows.append([note, *totals, number(size.investment), number(size.npv), "yes" if size.keeps_limits else "no"])
    headers = ["Size, without foresight", "kVA", "kWh", f"Investment ({currency})", f"Net present value ({currency})"]
    return Table([*headers, "Keeps limits"], rows)
