"""A study's result in small tables, for the terminal and the report alike."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import pandas as pd

from cosim.assessment.limits.words import describe_limit, reading
from cosim.assessment.money.reinforcements import LEFT, PAID
from cosim.report.words import term_label, years
from cosim.runs.feeder import ViolatedElement
from cosim.runs.money import currency_of, money, number
from cosim.runs.results import StudyResult, SweepResult
from cosim.runs.search import RunnerUp
from cosim.scenario.costs.base import PV_CAPITAL, PV_INCENTIVE, PV_UPKEEP, TAX, BillColumn, Ownership
from cosim.series.summary import SeriesSummary


class Metric(NamedTuple):
    """How one of the feeder's figures is shown."""

    label: str
    decimals: int


METRICS = {
    "peak_meter_kw": Metric("Peak at the customer's meter (kW)", 1),
    "peak_import_kw": Metric("Peak import (kW)", 1),
    "loss_kwh": Metric("Losses (kWh)", 1),
    "v_min_pu": Metric("Lowest voltage (pu)", 4),
    "v_max_pu": Metric("Highest voltage (pu)", 4),
    "vdi_pct": Metric("Voltage deviation index (%)", 2),
    "loading_max_pct": Metric("Highest loading (%)", 1),
    "unbalance_max_pct": Metric("Worst voltage unbalance (%)", 2),
    "tap_operations": Metric("Tap operations", 0),
    "capacitor_operations": Metric("Capacitor operations", 0),
    "curtailed_kwh": Metric("PV curtailed (kWh)", 0),
    "unserved_kwh": Metric("Not served in outages (kWh)", 1),
    "carried_kwh": Metric("Carried by batteries in outages (kWh)", 1),
    "saifi": Metric("SAIFI (interruptions a year)", 4),
    "saidi_h": Metric("SAIDI (hours a year)", 3),
    "maifi": Metric("MAIFI (momentary interruptions a year)", 4),
    "eens_kwh": Metric("Energy not supplied (kWh a year)", 0),
}
_ELEMENTS_SHOWN = 4
"""Of each status and kind of limit. result.json has them all."""
_MOST_BUSES_IN_A_ROW = 5
"""A runner-up with more sites does not fit its cell."""
_WHOLE_COSTS_FROM = 1000
"""In the objective's unit. Smaller objectives, such as indices, differ only in their decimals."""
_ROUNDS_TO_ZERO = 0.5
"""An amount below this does not show in a column of whole numbers."""
_SAVING_PREFIX = "saving."
"""Of a cash flow's column that holds what is saved of one cost term. The term's name follows."""
_CASH_FLOW_LABELS: dict[str, str] = {
    Ownership.CAPITAL: "Investment",
    Ownership.INCENTIVE: "Incentive",
    Ownership.UPKEEP: "Upkeep",
    Ownership.NEW_CELLS: "New cells",
    Ownership.RESIDUAL_VALUE: "Residual value",
    PAID: "Wires",
    LEFT: "Wires' residual value",
    "saving.stored_energy": "Charge gained or used up",
    PV_CAPITAL: "PV",
    PV_INCENTIVE: "Incentive for PV",
    PV_UPKEEP: "Upkeep of PV",
    TAX: "Tax",
    "net": "Net",
    "discounted": "Discounted",
}


class Table(NamedTuple):
    """A header and rows of text."""

    header: list[str]
    rows: list[list[str]]


NONE = Table([], [])


class _Change(NamedTuple):
    """A figure without the batteries and with them."""

    label: str
    before: float
    after: float
    decimals: int


def cost_decimals(cost: float) -> int:
    """The decimals with which to show costs of about this size."""
    return 0 if abs(cost) >= _WHOLE_COSTS_FROM else 3


def cost_unit(result: StudyResult) -> str:
    """Such as "€ a year"."""
    objective = result.objective
    currency = currency_of(objective.unit)
    period = objective.unit.partition("/")[2].strip()
    if period:
        return f"{currency} a {period}"
    if objective.years != 1:
        return f"{currency} over {objective.years:g} years"
    return currency


def battery_table(result: StudyResult) -> Table:
    """A row for each battery, planned or installed."""
    named = [(battery.name, battery) for battery in result.batteries]
    named += [(f"{battery.name} (installed)", battery) for battery in result.installed]
    shows_kva = any(number(battery.inverter_kva, 1) != number(battery.kw, 1) for _, battery in named)
    shows_wear = result.steps > 1 and any(battery.has_cells for _, battery in named)  # one step says nothing of wear

    header = ["Battery", "Bus", "kW", "kWh"]
    if shows_kva:
        header.append("kVA")
    if shows_wear:
        header += [
            f"Cycles in year {result.shown_year}" if result.shown_year else "Cycles a year",
            "Capacity lost in the run (%)",
        ]
    rows = []
    for name, battery in named:
        row = [name, battery.bus, number(battery.kw, 1), number(battery.kwh, 1)]
        if shows_kva:
            row.append(number(battery.inverter_kva, 1))
        if shows_wear and battery.has_cells:
            row += [number(battery.cycles_per_year, 1), number(battery.ageing.capacity_loss_pct, 3)]
        elif shows_wear:
            row += ["-", "-"]
        rows.append(row)
    return Table(header, rows)


def hosting_table(result: StudyResult) -> Table:
    """The hosting capacity of each bus, without and with the batteries."""

    def cells(kw: float | None, *, figure: str | None, time: str | None, where: str | None) -> list[str]:
        if figure and time:
            return [number(kw, 0), describe_limit(figure, time, where)]
        return ["no limit", ""]

    rows = []
    for site in result.hosting_capacity or ():
        row = [site.bus]
        if result.batteries:
            row += cells(
                site.baseline_kw, figure=site.baseline_limited_by, time=site.baseline_time, where=site.baseline_where
            )
        row += cells(site.kw, figure=site.limited_by, time=site.time, where=site.where)
        rows.append(row)
    if result.batteries:
        titles = ["Without batteries (kW)", "Stopped by", "With batteries (kW)", "Stopped by"]
    else:
        titles = ["kW", "Stopped by"]
    return Table(["Further PV at bus", *titles], rows)


def element_table(result: StudyResult) -> Table:
    """The elements that are beyond their limits, or were: the worst few of each kind."""
    readings = ["Before", "After"] if result.builds else ["Worst"]
    title = "Element, in its worst year" if result.economics.planned_years else "Element"
    header = [title, "Limit", *readings, "Steps beyond", "Status"]
    rows = []
    counts = Counter[tuple[str, str, str]]()
    for element in result.violated_elements:
        status = _element_status(element)
        kind = (status, element.figure, element.side)
        counts[kind] += 1
        if counts[kind] > _ELEMENTS_SHOWN:
            continue
        row = [element.element, reading(element.figure, element.limit)]
        if result.builds:
            row.append(reading(element.figure, element.baseline))
        row += [reading(element.figure, element.worst), f"{element.steps:,}", status]
        rows.append(row)
    left_out = len(result.violated_elements) - len(rows)
    if left_out:
        blanks = [""] * (len(header) - 1)
        rows.append([f"{left_out:,} more in result.json", *blanks])
    return Table(header, rows)


def _element_status(element: ViolatedElement) -> str:
    status = "worse" if element.worsened and element.status != "new" else element.status
    if element.rule in ("meet", "no worse") or (element.rule == "set aside" and status == "cured"):
        return status
    if element.rule == "warn":
        return f"{status}, default rating"
    return f"{status}, {element.rule}"


def _before_and_after(result: StudyResult, title: str, changes: Iterable[_Change]) -> Table:
    if not result.builds:
        return Table([title, "Value"], [[change.label, number(change.after, change.decimals)] for change in changes])
    rows = [
        [label, number(before, decimals), number(after, decimals), number(after - before, decimals, "+")]
        for label, before, after, decimals in changes
    ]
    return Table([title, "Before", "After", "Change"], rows)


def cost_table(result: StudyResult) -> Table:
    """Each cost term, without and with the batteries."""
    objective = result.objective
    decimals = cost_decimals(objective.baseline)
    changes = [
        _Change(term_label(result, name), before=objective.baseline_terms[name], after=cost, decimals=decimals)
        for name, cost in objective.terms.items()
    ]
    changes.append(_Change("Total", before=objective.baseline, after=objective.value, decimals=decimals))
    unit = cost_unit(result)
    if result.economics.planned_years:
        unit += ", levelised"
    if objective.after_tax:
        unit += ", after tax"
    return _before_and_after(result, f"Cost ({unit})", changes)


def metric_table(result: StudyResult) -> Table:
    """The feeder's figures, without and with the batteries."""
    changes = [
        _Change(metric.label, before=result.baseline[key], after=result.metrics[key], decimals=metric.decimals)
        for key, metric in METRICS.items()
        if key in result.metrics and key in result.baseline
    ]
    title = f"Feeder in year {result.shown_year}" if result.economics.planned_years else "Feeder"
    return _before_and_after(result, title, changes)


def series_table(series: Iterable[SeriesSummary]) -> Table:
    """What was understood of each series from a file."""
    header = ["Series", "File", "Column", "Unit", "Clock", "Step", "Span", "Peak in the run", "Energy (kWh)"]
    return Table(header, [_series_row(summary) for summary in series])


def _series_row(series: SeriesSummary) -> list[str]:
    assumed_units = {"power": "kW (assumed)", "price": "per kWh (assumed)", "multiplier": "multiplier"}
    peak_units = {"power": " kW", "price": " per kWh"}
    days = series.span_hours / 24
    span = f"{days:,.4g} {'day' if days == 1 else 'days'}"
    if series.start:
        span += f" from {series.start[: len('YYYY-MM-DD')]}"
    peak = number(series.peak) if abs(series.peak) >= 10 else f"{series.peak:.4g}"  # a price needs more decimals
    return [
        series.name,
        series.file,
        series.column,
        series.unit or assumed_units.get(series.use, "-"),
        series.clock,
        f"{series.step_minutes:g} min",
        span,
        peak + peak_units.get(series.use, ""),
        number(series.energy_kwh, 0),
    ]


def runner_up_table(result: StudyResult) -> Table:
    """The best plans at other sites."""
    plans = [plan for plan in result.search.runners_up if len(plan.buses) <= _MOST_BUSES_IN_A_ROW]
    shows_kva = any(sum(plan.kva) > sum(plan.kw) + _ROUNDS_TO_ZERO for plan in plans)
    decimals = cost_decimals(result.objective.baseline)

    header = ["Next best, at bus", "kW", "kWh"]
    if shows_kva:
        header.append("kVA")
    header += [f"Cost beyond this plan ({cost_unit(result)})", "Keeps limits"]
    rows = []
    for plan in plans:
        row = [" ".join(plan.buses), number(sum(plan.kw), 0), number(sum(plan.kwh), 0)]
        if shows_kva:
            row.append(number(sum(plan.kva), 0))
        row += [number(plan.objective - result.objective.value, decimals, "+"), _keeps_limits(plan)]
        rows.append(row)
    return Table(header, rows)


def _keeps_limits(plan: RunnerUp) -> str:
    if plan.keeps_limits:
        return "yes"
    return "no worse" if plan.meets_limits else "no"


def options_table(result: StudyResult) -> Table:
    """Doing nothing, upgrading and the battery, by what each costs today beyond doing nothing."""
    economics = result.economics
    upgrade = economics.upgrade
    if upgrade is None or upgrade.due_year is None or result.reinforcements:
        return NONE
    unit = result.objective.unit
    rows = [
        ["Do nothing", "never", f"broken from year {upgrade.due_year}", money(0, unit)],
        ["Upgrade when it is due", f"year {upgrade.due_year}", "holds", money(upgrade.present_cost, unit)],
    ]
    if result.batteries and economics.npv is not None:
        cost = money(upgrade.present_cost - economics.npv, unit)
        rows.append(["Batteries, then the upgrade", f"year {upgrade.built_year}", "holds", cost])
    return Table(["Option", "Upgrade in", "Its limit", "Present cost, beyond doing nothing"], rows)


def deferral_table(result: StudyResult) -> Table:
    """The size and worth of each length of deferral that was tried, if there were several."""
    header = ["Defer by", "kW", "kWh", "Net present value (by the screening)"]
    upgrade = result.economics.upgrade
    if upgrade is None or len(upgrade.deferrals) < 2:
        return Table(header, [])
    rows = []
    for option in upgrade.deferrals:
        if option.keeps_limits:
            cells = [number(option.kw, 0), number(option.kwh, 0), money(option.npv, result.objective.unit)]
        else:
            cells = ["-", "-", "beyond the largest battery"]
        rows.append([years(option.years), *cells])
    return Table(header, rows)


def backup_table(result: StudyResult) -> Table:
    """The share of outages of each length that the batteries carry."""
    if result.backup is None:
        return NONE
    header = ["An outage of"]
    row = ["is survived from"]
    for outage in result.backup.survived:
        percent = int(1000 * outage.share) / 10  # rounded down, so that 100 % means every start
        header.append(f"{outage.hours:g} h")
        row.append(f"{percent:g} %")
    return Table(header, [row])


def cash_flow_table(result: StudyResult, table: pd.DataFrame | None) -> Table:
    """The run's `cash_flow` table by year, without the columns that would show only zeros."""
    if table is None:
        return NONE
    labels = {}
    for column in table:
        label = _cash_flow_label(result, column)
        if label and table[column].abs().max() >= _ROUNDS_TO_ZERO:
            labels[column] = label
    if (PAID in labels or PV_CAPITAL in labels) and Ownership.CAPITAL in labels:
        labels[Ownership.CAPITAL] = "Batteries"
    rows = [[str(year), *(number(table[column][year], 0) for column in labels)] for year in table["year"]]
    rows.append(["Sum", *(number(table[column].sum(), 0) for column in labels)])
    return Table([f"Cash flow ({currency_of(result.objective.unit)}) after year", *labels.values()], rows)


def _cash_flow_label(result: StudyResult, column: str) -> str | None:
    if column.startswith(_SAVING_PREFIX) and column not in _CASH_FLOW_LABELS:
        return term_label(result, column.removeprefix(_SAVING_PREFIX))
    return _CASH_FLOW_LABELS.get(column)


def bill_table(result: StudyResult, table: pd.DataFrame | None) -> Table:
    """The run's `bill` table by month, if it has several."""
    if table is None or len(table) < 2:
        return NONE
    table = table.set_index("month").rename(lambda month: f"{datetime.strptime(month, '%Y-%m'):%b %Y}")
    table.loc["Whole run"] = table.agg({name: "max" if name.endswith("kw") else "sum" for name in table})
    charges = {column.value: column.value.capitalize() for column in BillColumn if column.value in table}
    columns = {}
    if result.builds:
        for name, title in {"peak_kw": "Peak kW", **charges}.items():
            columns[f"{title} before"] = table[f"baseline.{name}"]
            columns[f"{title} after"] = table[name]
        columns["Saving"] = sum(table[f"baseline.{name}"] - table[name] for name in charges)
    else:
        for name, title in {"peak_kw": "Peak (kW)", **charges}.items():
            columns[title] = table[f"baseline.{name}"]
    rows = [[month, *(number(values[month], 0) for values in columns.values())] for month in table.index]
    year = f" in year {result.shown_year}" if result.shown_year else ""
    return Table([f"The bill{year} ({currency_of(result.objective.unit)})", *columns], rows)


def service_table(result: StudyResult) -> Table:
    """The income by grid service, and what the feeder's limits cost it."""
    currency = currency_of(result.objective.unit)
    header = ["Grid service", "Mean offer (kW)", f"Income ({currency} a year)"]
    rows = [[service.name, number(service.mean_kw), number(service.income, 0)] for service in result.services]
    for row, service in zip(rows, result.services, strict=True):
        if service.income_without_limits is not None:
            header[3:] = [f"Without the feeder's limits ({currency} a year)"]
            row.append(number(service.income_without_limits, 0))
    return Table(header, rows)


def sweep_table(result: SweepResult) -> Table:
    """A row for each point of a sweep."""
    defers = any(point.deferral_years is not None for point in result.points)
    header = ["Point", *result.keys, "Bus", "kW", "kWh", "Net present value", "Without foresight"]
    has_wires = any(point.reinforcements is not None for point in result.points)
    if defers:
        header.append("Years deferred")
    if has_wires:
        header.append("Reinforcements")
    header.append("Feasible")

    rows = []
    for point in result.points:
        if point.error:
            buses = "failed"
            feasible = "-"
        else:
            buses = point.buses or "none"
            feasible = "yes" if point.feasible else "no"
        row = [
            str(point.point),
            *map(str, point.values.values()),
            buses,
            number(point.kw, 0),
            number(point.kwh, 0),
            money(point.npv, result.currency),
            money(point.npv_without_foresight, result.currency),
        ]
        if defers:
            row.append(number(point.deferral_years, 0))
        if has_wires:
            row.append(point.reinforcements or "none")
        row.append(feasible)
        rows.append(row)
    return Table(header, rows)
