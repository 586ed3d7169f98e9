"""One cash flow by year, and a business case's figures, which all come from it. Money that comes in is positive."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpy_financial
import pandas as pd

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.limits.rules import upgrade_limit
from cosim.assessment.money.new_cells import sets_bought
from cosim.assessment.money.objective import Objective
from cosim.assessment.money.reinforcements import LEFT, PAID, Built, reinforcement_flows, tax_saved
from cosim.assessment.outcome import OverYears
from cosim.runs.economics import Economics
from cosim.scenario.case import Case
from cosim.scenario.costs.base import PV_CAPITAL, TAX, Ownership
from cosim.scenario.costs.energy import Energy
from cosim.scenario.costs.ownership import Replacement
from cosim.scenario.schema.batteries import Ageing
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.scenario.years import Project, weight_of
from cosim.storage.ageing import age
from cosim_adapters.arrays import Floats

OWNERSHIP = [column.value for column in Ownership]
_LEAST_DELIVERED_KWH = 1e-3
"""Less is an inverter's rounding, and has no cost per kWh."""


def every_year(outcome: OverYears, planned: Floats | list[float]) -> Floats:
    """From a value for each of an outcome's planned years to one for each year of the project."""
    return Project.of(outcome.case.scenario).interpolation(outcome.years) @ planned


def yearly_costs(outcome: OverYears, taxed: bool = True) -> dict[str, Floats]:
    """By cost term, what one candidate pays in each year of the project, after tax or before."""
    scenario = outcome.case.scenario
    planned = defaultdict[str, list[float]](list)
    for _, year in outcome.by_year():
        for name, value in Objective(year.case, taxed).terms(year).items():
            planned[name].append(value.item() / scenario.objective.years)
    costs = {name: every_year(outcome, values) for name, values in planned.items()}
    for name in costs:
        if scenario.costs[name].account.follows_tariff:
            costs[name] *= Project.of(scenario).price_factors
    return costs


def life_used(outcome: OverYears, batteries: Mapping[int, Ageing]) -> Floats:
    """By the end of each year, the share of its life that the most worn of some batteries has used.

    Args:
        outcome: Of one candidate.
        batteries: By its number in the outcome, how each wears.
    """
    years = [year for _, year in outcome.by_year()]
    most_worn = np.zeros(Project.of(outcome.case.scenario).years)
    for number, ageing in batteries.items():
        used_per_year = []
        for year in years:
            if number >= len(year.design.batteries):  # it is built later
                used_per_year.append(0.0)
                continue
            battery = year.design.batteries[number]
            soc = np.append(battery.start_kwh, battery.end_kwh[-1]) / (battery.kwh or 1.0)
            used_per_year.append(1 / age(soc, year.case.timeline.hours, ageing).lifetime_years)
        most_worn = np.maximum(most_worn, np.cumsum(every_year(outcome, used_per_year)))
    return most_worn


class UpgradeYears(NamedTuple):
    """At whose start the upgrade is paid for."""

    due: int
    """Without the new batteries."""
    built: int
    """With them."""


def upgrade_year(outcome: OverYears, due: int) -> int:
    """The year in which the upgrade is built, if it is `due` in that year without the batteries.

    A year between two planned ones keeps the limit only if both do.
    """
    limit = upgrade_limit(outcome.case)
    assert limit is not None
    held_until = 0
    for number, year in outcome.by_year():
        if limit.excess_of(year.flow.get(limit.figure)).max() > TOLERANCE:
            return max(held_until, min(due, number))
        held_until = number + 1
    return Project.of(outcome.case.scenario).years


def upgrade_payments(case: Case, built: int, due: int) -> Floats:
    """What is paid for the upgrade at the start of each year, and at the project's end.

    Args:
        case: With the upgrade.
        built: The year in which it is built.
        due: The year in which it would be without batteries. One that is not due within the project is not paid.
    """
    project = Project.of(case.scenario)
    upgrade = case.scenario.upgrade
    payments = np.zeros(project.years + 1)
    if upgrade and min(built, due) < project.years:
        payments[built] = upgrade.weight * upgrade.price
    return payments


def cash_flow(
    after: OverYears,
    before: OverYears,
    upgrade: UpgradeYears | None = None,
    settles_charge: bool = False,
    wires: Sequence[Built] = (),
) -> pd.DataFrame:
    """What the batteries and the reinforcements that `after` has beyond `before` bring in.

    Args:
        after: One candidate, with the installed batteries first.
        before: The same run without the new batteries.
        upgrade: Its years, if it is part of the case.
        settles_charge: Whether the new batteries pay for the charge that they end with less than they began.
        wires: The reinforcements.

    Returns:
        The table of `cash_flow.csv`. Row n is n years after the investment.
    """
    case = after.case
    project = Project.of(case.scenario)
    installed = len(before.design.batteries)
    new = {number: _ageing(case, number) for number in range(installed, len(after.design.batteries))}
    costs_before = yearly_costs(before, taxed=False)
    columns = {name: np.zeros(project.years + 1) for name in OWNERSHIP}
    tax = np.zeros(project.years + 1)
    for name, costs in yearly_costs(after, taxed=False).items():
        gains = np.append(0.0, costs_before[name] - costs)
        cost = case.scenario.costs[name]
        if isinstance(cost, Replacement) and cost.follows_ageing:
            gains[1:] = -cost.weight * cost.per_kwh * _new_cells_kwh(after, new)
        flows = cost.cash_flows(name, gains, project)
        tax += cost.tax_on(flows, project)
        for column, amounts in flows.items():
            columns[str(column)] = columns.get(column, 0.0) + amounts
    if settles_charge:
        columns["saving.stored_energy"] = np.append(0.0, _worth_of_charge_gained(after, list(new)))
        tax -= project.tax.rate * columns["saving.stored_energy"]
    if upgrade:
        avoided = upgrade_payments(case, upgrade.due, upgrade.due)
        paid = upgrade_payments(case, upgrade.built, upgrade.due)
        columns[f"saving.{case.scenario.upgrade_name}"] = avoided - paid
    columns[Ownership.RESIDUAL_VALUE.value] = columns.pop(Ownership.RESIDUAL_VALUE)  # it comes last
    if wires:
        columns |= reinforcement_flows(wires, project)
    if case.scenario.tax:
        columns[TAX] = tax + tax_saved(wires, project)
    net = np.sum(list(columns.values()), axis=0)

    delivered_kwh = [
        float(np.maximum(year.design.p_kw[installed:], 0).sum(axis=0) @ year.case.timeline.annual_hours)
        for _, year in after.by_year()
    ]
    columns["net"] = net
    columns["discounted"] = net * project.discounts
    columns["delivered_kwh"] = np.append(0.0, every_year(after, delivered_kwh))
    columns["life_used"] = np.append(0.0, life_used(after, new))
    without_minus_zero = {name: values + 0.0 for name, values in columns.items()}
    return pd.DataFrame({"year": np.arange(project.years + 1), **without_minus_zero})


def _ageing(case: Case, number: int) -> Ageing:
    """Of a battery in an outcome. One that the scenario does not list is a planned one."""
    listed = case.scenario.battery
    return listed[number].ageing if number < len(listed) else case.scenario.plan.ageing


def _new_cells_kwh(outcome: OverYears, batteries: Mapping[int, Ageing]) -> Floats:
    """By year, the capacity that is paid for anew, as each of these batteries wears out."""
    bought_kwh = np.zeros(Project.of(outcome.case.scenario).years)
    for number, ageing in batteries.items():
        bought_kwh += outcome.design.batteries[number].kwh * sets_bought(life_used(outcome, {number: ageing}))
    return bought_kwh


def _worth_of_charge_gained(outcome: OverYears, batteries: list[int]) -> Floats:
    """By year, at the mean price of import. A short run counts many times in a year, and so would a difference."""
    scenario = outcome.case.scenario
    weight = sum(weight_of(cost, scenario, taxed=False) for cost in scenario.costs.values() if isinstance(cost, Energy))
    planned = []
    for _, year in outcome.by_year():
        some = [battery for number, battery in enumerate(year.design.batteries) if number in batteries]
        bought_kwh = sum((each.end_kwh[-1] - each.start_kwh[0]) / each.cells.charge_efficiency for each in some)
        runs_a_year = HOURS_PER_YEAR / year.case.timeline.hours
        planned.append(weight * bought_kwh * runs_a_year * float(year.case.price(None).mean()))
    return every_year(outcome, planned) * Project.of(scenario).price_factors


def appraise(table: pd.DataFrame, project: Project) -> Economics:
    """The figures of a `cash_flow`. Without a `capital` term there are none that discount."""
    net = table["net"].to_numpy()
    investment = 0.0 - float(table.filter([Ownership.CAPITAL.value, PV_CAPITAL]).iloc[0].sum())
    saving = float(table.filter(like="saving.").sum(axis=1) @ project.discounts) / project.annuity
    economics = Economics(
        investment=investment,
        annual_saving=saving,
        payback_years=investment / saving if investment > 0 and saving > 0 else None,  # Pompern et al. 2023, section V
        lifetime_years=_lifetime_years(table["life_used"].to_numpy()),
    )
    if project.capital is None or (economics.lifetime_years is None and PAID not in table and PV_CAPITAL not in table):
        return economics
    irr = float(numpy_financial.irr(net))
    economics.npv = float(table["discounted"].sum())
    economics.years = project.years
    economics.discount_rate = project.discount_rate
    economics.irr = irr if np.isfinite(irr) else None
    economics.irr_is_unique = _rates_of_return(net) <= 1
    economics.net_payback_years = _payback(net - table[LEFT].to_numpy() if LEFT in table else net)  # wires are not sold
    delivered_kwh = float(table["delivered_kwh"] @ project.discounts)
    if delivered_kwh > _LEAST_DELIVERED_KWH:
        economics.cost_per_kwh_delivered = -float(table[OWNERSHIP].sum(axis=1) @ project.discounts) / delivered_kwh
    return economics


def _lifetime_years(used: Floats) -> float | None:
    """From the share of life `used` after each year. Beyond the project, cells go on ageing as in its last year."""
    if not used[-1]:
        return None
    within_project = np.interp(1.0, used, np.arange(len(used)))
    return float(within_project + max(1 - used[-1], 0) / (used[-1] - used[-2]))


def _rates_of_return(net: Floats) -> int:
    """How many rates above −50 % bring the present value to 0. A deferred payment can make it several."""
    roots = np.roots(net)
    return int(((np.abs(roots.imag) < 1e-9) & (roots.real > 0.5)).sum())


def _payback(net: Floats) -> float | None:
    """When the running sum turns positive for good, with each year's flow spread over it."""
    total = np.cumsum(net)
    if total[-1] < 0 or total.min() >= 0:
        return None
    last = int(np.flatnonzero(total < 0)[-1])
    return last + float(-total[last] / net[last + 1])
