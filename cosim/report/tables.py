"""A study's result in small tables, for the terminal and the report alike."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import pandas as pd

from cosim.assessment.limits.words import describe_limit, reading
from cosim.report.words import term_label, years
from cosim.runs.money import currency_of, money, number
from cosim.runs.results import StudyResult, SweepResult
from cosim.series.summary import SeriesSummary

# Each metric's label, and its decimals.
METRICS = {
    "peak_import_kw": ("Peak import (kW)", 1),
    "loss_kwh": ("Losses (kWh)", 1),
    "v_min_pu": ("Lowest voltage (pu)", 4),
    "v_max_pu": ("Highest voltage (pu)", 4),
    "vdi_pct": ("Voltage deviation index (%)", 2),
    "loading_max_pct": ("Highest loading (%)", 1),
    "unbalance_max_pct": ("Worst voltage unbalance (%)", 2),
    "tap_operations": ("Tap operations", 0),
    "capacitor_operations": ("Capacitor operations", 0),
    "curtailed_kwh": ("PV curtailed (kWh)", 0),
    "unserved_kwh": ("Not served in outages (kWh)", 1),
    "carried_kwh": ("Carried by batteries in outages (kWh)", 1),
    "saifi": ("SAIFI (interruptions a year)", 4),
    "saidi_h": ("SAIDI (hours a year)", 3),
    "maifi": ("MAIFI (momentary interruptions a year)", 4),
    "eens_kwh": ("Energy not supplied (kWh a year)", 0),
}
_ELEMENTS_SHOWN = 4
_CASH_FLOW = {
    "capital": "Investment",
    "incentive": "Incentive",
    "upkeep": "Upkeep",
    "new_cells": "New cells",
    "residual_value": "Residual value",
    "net": "Net",
    "discounted": "Discounted",
}


class Table(NamedTuple):
    """A header and rows of text."""

    header: list[str]
    rows: list[list[str]]


NONE = Table([], [])


def battery_table(result: StudyResult) -> Table:
    """A row for each battery, planned or installed."""
    named = [(battery.name, battery) for battery in result.batteries]
    named += [(f"{battery.name} (installed)", battery) for battery in result.installed]
    header = ["Battery", "Bus", "kW", "kWh"]
    rows = [[name, battery.bus, number(battery.kw, 1), number(battery.kwh, 1)] for name, battery in named]
    if any(number(battery.inverter_kva, 1) != number(battery.kw, 1) for _, battery in named):
        header.append("kVA")
        rows = [[*row, number(battery.inverter_kva, 1)] for row, (_, battery) in zip(rows, named, strict=True)]
    if result.steps > 1 and any(battery.has_cells for _, battery in named):  # one step says nothing of wear
        header += ["Cycles a year", "Capacity lost in the run (%)"]
        for row, (_, battery) in zip(rows, named, strict=True):
            wear = battery.cycles_per_year, battery.ageing.capacity_loss_pct
            row += map(number, wear if battery.has_cells else [None] * 2, (1, 3))
    return Table(header, rows)


def hosting_table(result: StudyResult) -> Table:
    """The hosting capacity of each bus, without and with the batteries."""

    def cells(kw: float | None, figure: str | None, time: str | None, where: str | None) -> list[str]:
        return [number(kw, 0), describe_limit(figure, time, where)] if figure and time else ["no limit", ""]

    titles = ["Without batteries (kW)", "With batteries (kW)"] if result.batteries else ["kW"]
    rows = [
        [
            row.bus,
            *cells(row.baseline_kw, row.baseline_limited_by, row.baseline_time, row.baseline_where)
            * bool(result.batteries),
            *cells(row.kw, row.limited_by, row.time, row.where),
        ]
        for row in result.hosting_capacity or ()
    ]
    return Table(["Further PV at bus", *(title for kw in titles for title in (kw, "Stopped by"))], rows)


def element_table(result: StudyResult) -> Table:
    """The elements that are beyond their limits, or were: the worst few of each kind."""
    rows, counts = [], Counter[tuple[str, str, str]]()
    for element in result.violated_elements:
        status: str = "worse" if element.worsened and element.status != "new" else element.status
        status += {"meet": "", "no worse": "", "warn": ", default rating"}.get(element.rule, f", {element.rule}")
        counts[kind := (status, element.figure, element.side)] += 1
        if counts[kind] <= _ELEMENTS_SHOWN:
            limit, before, after = (
                reading(element.figure, x) for x in (element.limit, element.baseline, element.worst)
            )
            rows.append(
                [element.element, limit, *[before] * bool(result.batteries), after, f"{element.steps:,}", status]
            )
    figures = ["Before", "After"] if result.batteries else ["Worst"]
    if more := len(result.violated_elements) - len(rows):
        rows.append([f"{more:,} more in result.json", *[""] * (len(figures) + 3)])
    return Table(["Element", "Limit", *figures, "Steps beyond", "Status"], rows)


def _before_and_after(result: StudyResult, title: str, rows: Iterable[tuple[str, float, float, int]]) -> Table:
    if not result.batteries:
        return Table([title, "Value"], [[name, number(new, decimals)] for name, _, new, decimals in rows])
    return Table(
        [title, "Before", "After", "Change"],
        [
            [name, number(old, decimals), number(new, decimals), number(new - old, decimals, "+")]
            for name, old, new, decimals in rows
        ],
    )


def cost_unit(result: StudyResult) -> str:
    """Such as "€ a year"."""
    objective, period = result.objective, result.objective.unit.partition("/")[2].strip()
    over = f" over {objective.years:g} years" * (objective.years != 1)
    return currency_of(objective.unit) + (f" a {period}" if period else over)


def cost_table(result: StudyResult) -> Table:
    """Each cost term, without and with the batteries."""
    objective = result.objective
    decimals = 0 if abs(objective.baseline) >= 1000 else 3
    rows = [
        (term_label(result, name), objective.baseline_terms[name], new, decimals)
        for name, new in objective.terms.items()
    ]
    levelised = ", levelised" * bool(result.economics.planned_years)
    total = ("Total", objective.baseline, objective.value, decimals)
    return _before_and_after(result, f"Cost ({cost_unit(result)}{levelised})", [*rows, total])


def metric_table(result: StudyResult) -> Table:
    """The feeder's figures, without and with the batteries."""
    old, new = result.baseline, result.metrics
    rows = [
        (label, old[key], new[key], decimals) for key, (label, decimals) in METRICS.items() if key in new and key in old
    ]
    return _before_and_after(result, "Feeder" + " in year 0" * bool(result.economics.planned_years), rows)


def series_table(series: Iterable[SeriesSummary]) -> Table:
    """What was understood of each series from a file."""
    shown_in = {"power": " kW", "price": " per kWh"}
    assumed = {"power": "kW (assumed)", "price": "per kWh (assumed)", "multiplier": "multiplier"}
    rows = [
        [
            *(row.name, row.file, row.column, row.unit or assumed.get(row.use, "-"), row.clock),
            f"{row.step_minutes:g} min",
            f"{row.span_hours / 24:,.4g} day{'s' * (row.span_hours != 24)}"
            + (f" from {row.start[:10]}" if row.start else ""),
            (number(row.peak) if abs(row.peak) >= 10 else f"{row.peak:.4g}") + shown_in.get(row.use, ""),
            number(row.energy_kwh, 0),
        ]
        for row in series
    ]
    return Table(["Series", "File", "Column", "Unit", "Clock", "Step", "Span", "Peak in the run", "Energy (kWh)"], rows)


def runner_up_table(result: StudyResult) -> Table:
    """The best plans at other sites."""
    plans = [plan for plan in result.search.runners_up if len(plan.buses) <= 5]
    inverters = any(sum(plan.kva) > sum(plan.kw) + 0.5 for plan in plans)
    rows = [
        [
            " ".join(plan.buses),
            *(number(sum(sizes), 0) for sizes in (plan.kw, plan.kwh, *[plan.kva] * inverters)),
            number(plan.objective - result.objective.value, 0 if abs(result.objective.baseline) >= 1000 else 3, "+"),
            "yes" if plan.keeps_limits else "no worse" if plan.meets_limits else "no",
        ]
        for plan in plans
    ]
    header = ["Next best, at bus", "kW", "kWh", *["kVA"] * inverters, f"Cost beyond this plan ({cost_unit(result)})"]
    return Table([*header, "Keeps limits"], rows)


def options_table(result: StudyResult) -> Table:
    """Doing nothing, upgrading and the battery, by what each costs today beyond doing nothing."""
    economics, unit = result.economics, result.objective.unit
    if (upgrade := economics.upgrade) is None or upgrade.due_year is None:
        return NONE
    rows = [
        ["Do nothing", "never", f"broken from year {upgrade.due_year}", money(0, unit)],
        ["Upgrade when it is due", f"year {upgrade.due_year}", "holds", money(upgrade.present_cost, unit)],
    ]
    if result.batteries and economics.npv is not None:
        cost = money(upgrade.present_cost - economics.npv, unit)
        rows.append(["Batteries, then the upgrade", f"year {upgrade.built_year}", "holds", cost])
    return Table(["Option", "Upgrade in", "Its limit", "Present cost, beyond doing nothing"], rows)


def deferral_table(result: StudyResult) -> Table:
    """The size and worth of each length of deferral that was tried."""
    upgrade, unit = result.economics.upgrade, result.objective.unit
    rows = [
        [years(option.years), number(option.kw, 0), number(option.kwh, 0), money(option.npv, unit)]
        if option.keeps_limits
        else [years(option.years), "-", "-", "beyond the largest battery"]
        for option in (upgrade.deferrals if upgrade and upgrade.deferrals[1:] else ())
    ]
    return Table(["Defer by", "kW", "kWh", "Net present value (by the screening)"], rows)


def backup_table(result: StudyResult) -> Table:
    """The share of outages of each length that the batteries carry."""
    if result.backup is None:
        return NONE
    survived = result.backup.survived
    header = ["An outage of", *(f"{outage.hours:g} h" for outage in survived)]
    return Table(header, [["is survived from", *(f"{int(1000 * outage.share) / 10:g} %" for outage in survived)]])


def cash_flow_table(result: StudyResult, table: pd.DataFrame | None) -> Table:
    """The cash flow by year."""
    if table is None:
        return NONE
    savings = {name: term_label(result, name.removeprefix("saving.")) for name in table if name.startswith("saving.")}
    labels = {
        name: label for name in table if (label := (_CASH_FLOW | savings).get(name)) and table[name].abs().max() >= 0.5
    }
    rows = [[str(year), *(number(table[name][year], 0) for name in labels)] for year in table["year"]]
    rows.append(["Sum", *(number(table[name].sum(), 0) for name in labels)])
    return Table([f"Cash flow ({currency_of(result.objective.unit)}) after year", *labels.values()], rows)


def bill_table(result: StudyResult, table: pd.DataFrame | None) -> Table:
    """The bill by month."""
    if table is None or len(table) < 2:
        return NONE
    table = table.set_index("month").rename(lambda month: f"{datetime.strptime(month, '%Y-%m'):%b %Y}")
    table.loc["Whole run"] = table.agg({name: "max" if name.endswith("kw") else "sum" for name in table})
    columns = {
        "Peak (kW)": table["baseline.peak_kw"],
        "Energy": table["baseline.energy"],
        "Demand": table["baseline.demand"],
    }
    if result.batteries:
        columns = {
            f"{title} {state}": table[prefix + name]
            for title, name in (("Peak kW", "peak_kw"), ("Energy", "energy"), ("Demand", "demand"))
            for state, prefix in (("before", "baseline."), ("after", ""))
        }
        columns["Saving"] = table["baseline.energy"] + table["baseline.demand"] - table["energy"] - table["demand"]
    rows = [[month, *(number(values[month], 0) for values in columns.values())] for month in table.index]
    return Table([f"The bill ({currency_of(result.objective.unit)})", *columns], rows)


def sweep_table(result: SweepResult) -> Table:
    """A row for each point of a sweep."""
    defers = any(point.deferral_years is not None for point in result.points)
    header = ["Point", *result.keys, "Bus", "kW", "kWh", "Net present value", "Without foresight"]
    rows = [
        [
            str(point.point),
            *map(str, point.values.values()),
            "failed" if point.error else point.buses or "none",
            *(number(size, 0) for size in (point.kw, point.kwh)),
            *(money(npv, result.currency) for npv in (point.npv, point.npv_without_foresight)),
            *[number(point.deferral_years, 0)] * defers,
            "-" if point.error else "yes" if point.feasible else "no",
        ]
        for point in result.points
    ]
    return Table([*header, *["Years deferred"] * defers, "Feasible"], rows)
