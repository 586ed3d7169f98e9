"""Warnings about settings and effects that would make a result mislead."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosim.runs.money import money
from cosim.runs.results import StudyResult
from cosim.scenario.case import Case
from cosim.scenario.costs.energy import Energy, Peak
from cosim.scenario.costs.feeder import Custom
from cosim.scenario.costs.ownership import Replacement, ScheduledReplacement
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.scenario.years import Project
from cosim.studies.check.model_faults import model_faults

_USUAL_UNBALANCE_PCT = 2.0
_NOTICEABLE_SETS = 0.05
"""Of cells."""
_NOTICEABLE_SAVING = 0.02
"""Of the gross saving."""
_NOTICEABLE_FADE = 0.005
"""Of the capacity."""


def caveats(case: Case, result: StudyResult, cash_flow: pd.DataFrame) -> list[str]:
    """Each is a sentence that says what is amiss, and what to do."""
    of_the_study = [*_idle_settings(case, result.command), *_miscounted(case, result), *_unbalance(result)]
    return [*model_faults(case), *of_the_study, *_unpaid_charge(case, result), *wear_caveats(case, result, cash_flow)]


def _unpaid_charge(case: Case, result: StudyResult) -> Iterator[str]:
    """A simulation counts the charge that it starts with as free, and a short one many times a year."""
    if result.command != "simulate" or result.steps == 1 or not case.scenario.costs.get("energy"):
        return
    spent_kwh = sum(each.kwh * ((each.soc_initial or 0.0) - each.soc_final) for each in result.batteries)
    runs_a_year = HOURS_PER_YEAR / case.timeline.hours
    worth = case.scenario.costs["energy"].weight * spent_kwh * runs_a_year * float(case.price(None).mean())
    if worth > max(_NOTICEABLE_SAVING * abs(result.economics.annual_saving), 1.0):
        yield (
            f"The batteries end with {spent_kwh:,.0f} kWh less than they began with. At the mean price, that is about "
            f"{money(worth, result.objective.unit)} of the annual saving, which would not repeat."
        )


def _idle_settings(case: Case, command: str) -> Iterator[str]:
    scenario = case.scenario
    if (hosting := scenario.hosting_capacity) and not hosting.buses and not scenario.battery:
        yield "There is no battery at whose bus to find the hosting capacity. Name some in hosting_capacity.buses."
    for name, cost in scenario.costs.items():
        if cost.kind == "switching" and cost.weight and not case.network.controls:
            yield f"The feeder has no regulator or switched capacitor that acts, so costs.{name} charges nothing."
        if isinstance(cost, Peak) and cost.weight and not cost.counts(case.timeline.run, case.holidays).any():
            yield f"No step of this run lies in the months, weekdays and hours of costs.{name}, so it charges nothing."
    if scenario.open_pv and command != "plan":
        yield "This run leaves out [[plan.pv]], which only `cosim plan` sizes. To include a plant, give it as [[pv]]."
    if scenario.record.taps and not case.network.controls.taps:
        yield "The feeder has no regulator, so the table of taps is empty. Name a transformer in feeder.operated."
    if scenario.record.capacitors and not case.network.controls.banks:
        yield "The feeder has no switched capacitor, so their table is empty. Name one in feeder.operated."
    remote = [name for name, simulator in scenario.simulators.items() if simulator.connect]
    if (
        remote
        and scenario.battery
        and any(link.to.partition(".")[0] in scenario.simulators for link in scenario.connection)
        and any(link.to.startswith("bus.") for link in scenario.connection)
    ):
        yield (
            f"simulators.{remote[0]} serves only the first run of this study, and the others replay what was fed in "
            "then. So it does not react to what the batteries change. For that, start it with python =."
        )
    if scenario.price_list or any(not option.built for option in scenario.reinforcement):
        yield "Only `cosim plan` chooses reinforcements. To run the feeder with one, give it built = true."
    if scenario.uncertainty and command == "simulate":
        yield "This run is of your own year alone. Only `cosim plan` draws the years of [uncertainty]."
    if (scenario.loads.growth_per_year or scenario.upgrade or scenario.plan.fade) and not case.timeline.has_years:
        yield "This run is of year 0 alone. Only `cosim plan` takes in load growth, fading cells and an upgrade."


def _miscounted(case: Case, result: StudyResult) -> Iterator[str]:
    costs = {name: cost for name, cost in case.scenario.costs.items() if cost.weight}
    run = case.timeline.run.single_year
    for name, cost in costs.items():
        for other in (other for other in costs if isinstance(cost, Energy)):
            if costs[other].kind == "loss" and isinstance(cost, Energy) and cost.include_losses:
                yield (
                    f"Losses are paid for twice: in costs.{name}, which has include_losses, and in costs.{other}. "
                    "Set include_losses = false, or give the second a weight of 0."
                )
            if costs[other].kind == "arbitrage":
                yield f"Batteries' energy counts twice: in costs.{name} and in costs.{other}. Give one a weight of 0."
    whole_days = np.isclose(run.hours % 24, [0, 24]).any() or (
        run.times.tz and np.isclose(run.hours % 24, [1, 23]).any()
    )
    if result.economics.npv is not None and run.hours < 7 * 24 and not whole_days:
        yield (
            f"This run covers {run.hours:g} hours, and part of a day is scaled up to a year: each step counts "
            f"{8760 / run.hours:,.0f} times. Run whole days, and at best a whole year, before you rely on the money."
        )
    if case.scenario.outage and (times := 8760 / run.hours) > 1.5:
        yield (
            f"The annual costs count each outage {times:.0f} times, and put no price on energy that is not served. "
            "Judge costs on a run without outages, and price outages with [reliability]."
        )


def _unbalance(result: StudyResult) -> Iterator[str]:
    before, after = result.baseline["unbalance_max_pct"], result.metrics["unbalance_max_pct"]
    if round(after, 2) > max(round(before, 2), _USUAL_UNBALANCE_PCT):
        yield (
            f"The batteries raise the worst voltage unbalance from {before:.2f} % to {after:.2f} %. "
            f"EN 50160 allows {_USUAL_UNBALANCE_PCT:g} %, but no limit of this run covers it."
        )


def _unpaid_cells(case: Case, result: StudyResult, cash_flow: pd.DataFrame) -> Iterator[str]:
    """Whether cells wear out faster than the cash flow pays for new ones."""
    economics = result.economics
    costs = [cost for cost in case.scenario.costs.values() if cost.weight]
    by_wear = [cost for cost in costs if isinstance(cost, Replacement)]
    if any(isinstance(cost, Custom) for cost in costs) or any(cost.follows_ageing for cost in by_wear):
        return  # a user's own term may pay for them
    cycles = max(battery.cycles_per_year for battery in result.batteries) * Project.of(case.scenario).years
    paid = sum(cost.weight * cycles / cost.cycle_life for cost in by_wear if cost.per_kwh)
    paid += sum(cost.weight * cost.times for cost in costs if isinstance(cost, ScheduledReplacement))
    needed = cash_flow["life_used"].iloc[-1] - 1  # the first set comes with the battery
    if needed <= 0:
        return
    if not paid:
        yield (
            f"A battery wears out in {economics.lifetime_years:.1f} years, but its costs are spread over "
            f"{economics.years} with no new cells. Add [costs.replacement], or shorten the capital's years."
        )
    elif needed > paid + _NOTICEABLE_SETS:
        yield (
            f"A battery wears out in {economics.lifetime_years:.1f} years, so it needs {needed:.1f} further sets of "
            f"cells within the project, and the cash flow pays for {paid:.1f}. To pay for them as they age, set "
            "follows_ageing = true in [costs.replacement]."
        )


def wear_caveats(case: Case, result: StudyResult, cash_flow: pd.DataFrame) -> Iterator[str]:
    """Whether the cells last as the money and the sizes take them to."""
    scenario = case.scenario
    economics = result.economics
    if result.steps == 1 or not any(battery.has_cells for battery in result.batteries):
        return
    if economics.npv is not None and economics.lifetime_years is not None:
        yield from _unpaid_cells(case, result, cash_flow)
    left = scenario.plan.ageing.capacity_left(cash_flow["life_used"].to_numpy()[1:])
    year = case.upgrade_year - 1 if economics.deferral_years else len(left) - 1
    if scenario.plan.fade:
        years = [period for period in case.timeline.periods if period.year is not None]
        overrated = [period for period in years if left[period.year] < period.capacity - _NOTICEABLE_FADE]
        if overrated:
            last = overrated[-1]
            yield (
                f"The cells have {left[last.year]:.1%} of their capacity left in year {last.year}, and the "
                f"plan counts on {last.capacity:.1%}. Allow for that in the size."
            )
    elif economics.planned_years and (scenario.loads.growth_per_year or scenario.upgrade):
        yield (
            f"The plan counts on the cells' whole capacity in every year. Unless cells are added, {left[year]:.0%} "
            f"is left by the end of year {year}. To size for that, set fade = true in [plan]."
        )
