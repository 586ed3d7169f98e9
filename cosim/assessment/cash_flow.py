"""One cash flow by year, and a business case's figures, which all come from it. Money that comes in is positive."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import numpy_financial
import pandas as pd

from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.limits.rules import upgrade_limit
from cosim.assessment.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.runs.economics import Economics
from cosim.scenario.batteries import Ageing
from cosim.scenario.case import Case
from cosim.scenario.costs import Capital
from cosim.scenario.years import Project, each_year
from cosim.storage.ageing import age
from cosim_adapters.arrays import Floats

TARIFF_KINDS = ("energy", "loss", "peak", "arbitrage")
"""The kinds of cost term that rise with the tariff."""
_COLUMN_OF_KIND = {
    "capital": "capital",
    "annual": "upkeep",
    **dict.fromkeys(("replacement", "scheduled_replacement", "recycling"), "new_cells"),
}
OWNERSHIP = ["capital", "incentive", "upkeep", "new_cells", "residual_value"]


def planned_years(outcome: Outcome) -> Iterator[tuple[int, Outcome]]:
    """Each planned year's number, and its part of the outcome."""
    for number, steps, case in each_year(outcome.case):
        yield number, Outcome(case, outcome.plans.at(steps), outcome.flow.at(steps))


def _every_year(case: Case, planned: Floats | list[float]) -> Floats:
    """From a value for each planned year to one for each year of the project."""
    numbers = [year.number for year in case.timeline.years] or [0]
    return Project.of(case.scenario).interpolation(numbers) @ planned


def yearly_costs(outcome: Outcome) -> dict[str, Floats]:
    """By cost term, what it comes to in each year of the project."""
    scenario, planned = outcome.case.scenario, defaultdict[str, list[float]](list)
    for _, year in planned_years(outcome):
        for name, value in Objective(year.case).terms(year).items():
            planned[name].append(float(value[0]) / scenario.objective.years)
    rise = Project.of(scenario).price_factors
    return {
        name: _every_year(outcome.case, values) * (rise if scenario.costs[name].kind in TARIFF_KINDS else 1.0)
        for name, values in planned.items()
    }


def life_used(outcome: Outcome, batteries: Mapping[int, Ageing]) -> Floats:
    """By the end of each year, the share of its life that the most worn of these batteries has used."""
    worn = [np.zeros(Project.of(outcome.case.scenario).years)]
    for k, ageing in batteries.items():
        rates = []
        for _, year in planned_years(outcome):
            stored, kwh = year.plans.start_kwh[0, k], year.plans.kwh[0, k]
            stored = np.append(stored, year.plans.cells[k].end_kwh(stored[-1], year.plans.p_kw[0, k, -1]))
            rates.append(1 / age(stored / (kwh or 1.0), year.case.timeline.hours, ageing).lifetime_years)
        worn.append(np.cumsum(_every_year(outcome.case, rates)))
    return np.max(worn, axis=0)


def upgrade_year(outcome: Outcome, due: int) -> int:
    """When the upgrade is built, if it is `due` in that year without the batteries.

    A year between two planned ones keeps the limit only if both do.
    """
    limit, held_until = upgrade_limit(outcome.case), 0
    assert limit is not None
    for number, year in planned_years(outcome):
        if limit.excess_of(year.flow.get(limit.figure)).max() > TOLERANCE:
            return max(held_until, min(due, number))
        held_until = number + 1
    return Project.of(outcome.case.scenario).years


def upgrade_payments(case: Case, built: int, due: int) -> Floats:
    """What is paid for the upgrade, by year.

    At the start of each year and at the project's end. One that is not due within the project is not paid.
    """
    project, upgrade = Project.of(case.scenario), case.scenario.upgrade
    payments = np.zeros(project.years + 1)
    if upgrade and min(built, due) < project.years:
        payments[built] = upgrade.weight * upgrade.price
    return payments


def cash_flow(after: Outcome, before: Outcome, upgrade_due: int | None = None) -> pd.DataFrame:
    """What the batteries that `after` has beyond `before` bring in. Row n is n years after the investment."""
    case, project = after.case, Project.of(after.case.scenario)
    installed, old_costs = len(before.plans.cells), yearly_costs(before)
    columns = {name: np.zeros(project.years + 1) for name in OWNERSHIP}
    for name, costs in yearly_costs(after).items():
        cost, gains = case.scenario.costs[name], np.append(0.0, old_costs[name] - costs)
        if isinstance(cost, Capital) and (cost.years, cost.discount_rate) == (project.years, project.discount_rate):
            investment = -gains[1] * project.annuity / cost.net_share
            columns["capital"][0] -= investment
            columns["incentive"][0] += cost.incentive * investment
            columns["residual_value"][-1] += cost.residual_value * investment
        else:
            column = _COLUMN_OF_KIND.get(cost.kind, f"saving.{name}")
            columns[column] = columns.get(column, 0.0) + gains
    if upgrade_due is not None:
        name = next(name for name, cost in case.scenario.costs.items() if cost is case.scenario.upgrade)
        built = upgrade_year(after, upgrade_due)
        avoided = upgrade_payments(case, upgrade_due, upgrade_due)
        columns[f"saving.{name}"] = avoided - upgrade_payments(case, built, upgrade_due)
    columns["residual_value"] = columns.pop("residual_value")
    net = np.sum(list(columns.values()), axis=0)
    delivered = [
        float(np.maximum(year.plans.p_kw[0, installed:], 0).sum(axis=0) @ year.case.timeline.annual_hours)
        for _, year in planned_years(after)
    ]
    columns |= {
        "net": net,
        "discounted": net * project.discounts,
        "delivered_kwh": np.append(0.0, _every_year(case, delivered)),
        "life_used": np.append(
            0.0, life_used(after, {k: b.ageing for k, b in enumerate(case.scenario.battery) if k >= installed})
        ),
    }
    return pd.DataFrame(
        {"year": np.arange(project.years + 1), **{name: values + 0.0 for name, values in columns.items()}}
    )


def appraise(table: pd.DataFrame, project: Project) -> Economics:
    """The figures of a cash flow. Without a `capital` term there are none that discount."""
    net, life = table["net"].to_numpy(), table["life_used"].to_numpy()
    investment = -float(table["capital"].iloc[0]) + 0.0
    saving = float(table.filter(like="saving.").sum(axis=1) @ project.discounts) / project.annuity
    lifetime = None
    if life[-1] > 0:  # beyond the project, the cells go on ageing as in its last year
        lifetime = float(np.interp(1.0, life, table["year"]) + max(1 - life[-1], 0) / (life[-1] - life[-2]))
    economics = Economics(
        investment=investment,
        annual_saving=saving,
        payback_years=investment / saving if investment > 0 and saving > 0 else None,  # Pompern et al. 2023, section V
        lifetime_years=lifetime,
    )
    if project.capital is None or not life[-1]:
        return economics
    irr, delivered = float(numpy_financial.irr(net)), float(table["delivered_kwh"] @ project.discounts)
    economics.npv = float(table["discounted"].sum())
    economics.years, economics.discount_rate = project.years, project.discount_rate
    economics.irr = irr if np.isfinite(irr) else None
    economics.irr_is_unique = _rates_of_return(net) <= 1
    economics.net_payback_years = _payback(net)
    if delivered > 1e-3:
        economics.cost_per_kwh_delivered = -float(table[OWNERSHIP].sum(axis=1) @ project.discounts) / delivered
    return economics


def _rates_of_return(net: Floats) -> int:
    """How many rates above −50 % bring the present value to 0. A deferred payment can make it several."""
    roots = np.roots(net)
    return int(((np.abs(roots.imag) < 1e-9) & (roots.real > 0.5)).sum())


def _payback(net: Floats) -> float | None:
    """When the running sum turns positive for good, with each year's flow spread over it."""
    total = np.cumsum(net)
    if total[-1] < 0 or total[0] >= 0:
        return None
    last = int(np.flatnonzero(total < 0)[-1])
    return last + float(-total[last] / net[last + 1])
