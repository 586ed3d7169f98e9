"""The few steps of each year on which reinforcements are chosen."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.cash_flow import upgrade_payments, upgrade_year
from cosim.assessment.money.demand_charges import demand_charges
from cosim.assessment.outcome import StagedOutcome
from cosim.planning.effort import Effort, is_dear
from cosim.planning.siting.days import telling_days
from cosim.planning.siting.search import guide_for
from cosim.planning.wires.networks import Networks, Variant
from cosim.planning.wires.offer import Wires
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.scenario.costs.energy import Peak
from cosim.scenario.timeline import Period, Timeline
from cosim.scenario.years import Project, grown, planned_years
from cosim_adapters.arrays import Floats, Ints

_LEAST_DAYS = 2
"""The worst day for the limits, and one that stands for the others."""
_COST_SAMPLE = 200
"""Steps, evenly spread by their import. They give a year's losses to about half a percent."""


class _Steps(NamedTuple):
    """Some steps of the run."""

    numbers: Ints
    annual_hours: Floats
    periods: tuple[Period, ...]


class Sketch:
    """The same days in each of some years, one year after another.

    Args:
        networks: The feeder's variants.
        years: Of the project, in rising order. One year stands for all.
        asset: What is open about each battery.
    """

    def __init__(self, networks: Networks, years: list[int], asset: BatteryAsset) -> None:
        self.networks = networks
        self.years = years
        case = networks.case
        self._periods = planned_years(case, years, capacity=np.ones(Project.of(case.scenario).years))
        self.weights = np.array([period.weight for period in self._periods])
        """By year, its share of the project's discounted costs."""
        self.last_year = self._with_goals(years[-1])
        """Every step of it on the feeder as it is, with all the limits that are to be met."""
        days = self._days(asset)
        self._steps = np.tile(days.numbers, len(years))
        self.year_of_step = np.arange(len(years)).repeat(len(days.numbers))
        """By step, its place among `years`."""
        self._timeline = self._timeline_of(days)
        self.has_every_step = len(days.numbers) == len(case.timeline)
        self._problems: dict[Wires, SmoothProblem] = {}
        self._running_costs: dict[Wires, Floats] = {}

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def effort(self) -> Effort:
        return Effort.of(self.networks.base)

    @cached_property
    def day_of_step(self) -> Ints:
        """By step, the number of its day among those of all the years."""
        days = self._timeline.days
        return np.arange(len(days)).repeat([day.stop - day.start for day in days])

    def _with_goals(self, year: int) -> SmoothProblem:
        variant = self.networks.as_it_is
        problem = variant.in_year(year)
        strain, flow, _ = variant.run(year).judged
        return replace(problem, limits=Limits.setting_aside(problem.case, strain, flow, None)).smoothed()

    def _days(self, asset: BatteryAsset) -> _Steps:
        problem = self.last_year
        timeline = problem.case.timeline
        effort = self.effort
        steps = min(effort.choice_steps, effort.wires_steps // len(self.years))
        count = max(steps // timeline.steps_per_day, _LEAST_DAYS)
        if is_dear(problem):
            count = min(count, effort.least_days)
        if len(timeline.days) <= count:
            return _Steps(np.arange(problem.steps), timeline.annual_hours, timeline.periods)
        batteries = problem.case.scenario.plan.batteries
        guide = guide_for(problem, asset, batteries) if asset.can_be_built else problem.nothing_built
        days = telling_days(problem, [guide], count)
        return _Steps(days.steps, days.problem.case.timeline.annual_hours, days.problem.case.timeline.periods)

    def _timeline_of(self, days: _Steps) -> Timeline:
        whole = self.networks.case.timeline.repeated_for(self._periods)
        annual_hours = np.concatenate([year.weight * days.annual_hours for year in self._periods])
        steps = np.concatenate([year.start + days.numbers for year in self._periods])
        if len(steps) == len(whole):
            return whole
        firsts = range(0, len(steps), len(days.numbers))
        periods = tuple(Period(first + each.start, first + each.stop) for first in firsts for each in days.periods)
        return replace(whole.at(steps), annual_hours=annual_hours, periods=periods)

    def problem(self, variant: Variant) -> SmoothProblem:
        """Its steps in one network, without limits."""
        if variant.wires not in self._problems:
            case = grown(variant.case, self._steps, np.array(self.years)[self.year_of_step])
            reserve = self.last_year.reserve
            problem = variant.problem(
                replace(case, timeline=self._timeline), self._steps, reserve.at(self._steps) if reserve else None
            )
            self._problems[variant.wires] = problem.smoothed()
        return self._problems[variant.wires]

    def for_batteries(self) -> SmoothProblem:
        """On the feeder as it is. The months that it has stand for the demand charges of those that it lacks."""
        problem = self.problem(self.networks.as_it_is)
        costs = dict(problem.case.scenario.costs)
        for name, cost in costs.items():
            if isinstance(cost, Peak):
                charges = demand_charges(cost, problem.case)
                prices = [
                    (charge.marginal_per_kw(np.inf), [len(steps) > 0 for steps in charge.steps]) for charge in charges
                ]
                whole = sum(per_kw.sum() for per_kw, _ in prices)
                seen = sum(per_kw[has_steps].sum() for per_kw, has_steps in prices)
                costs[name] = cost.model_copy(update={"weight": cost.weight * whole / seen}) if seen else cost
        return problem.with_costs(costs)

    def running_costs(self, variant: Variant) -> Floats:
        """By year, what a network adds to the objective without new batteries, and without its own price."""
        if variant.wires not in self._running_costs:
            steps = self._cost_sample.numbers
            costs = []
            for year, timeline in zip(self.years, self._cost_timelines, strict=True):
                case = replace(grown(variant.case, steps, np.full(len(steps), year)), timeline=timeline)
                costs.append(_cost_of(variant.problem(case, steps)))
            self._running_costs[variant.wires] = np.array(costs) + self._upgrade_cost(variant) * self.weights
        return self._running_costs[variant.wires]

    def _upgrade_cost(self, variant: Variant) -> float:
        """Of `[costs.upgrade]`, in the year in which a network sets it off."""
        case = self.networks.case
        if not case.scenario.upgrade:
            return 0.0
        project = Project.of(case.scenario)
        built, due = (
            upgrade_year(StagedOutcome(case, {year: each.run(year).outcome for year in self.years}), project.years)
            for each in (variant, self.networks.as_it_is)
        )
        present = float(upgrade_payments(case, built, due) @ project.discounts)
        return case.scenario.objective.years * present / project.annuity

    def is_usable(self, wires: Wires) -> bool:
        """Whether some options make a feeder that has a solution."""
        variant = self.networks.get(wires)
        return variant is not None and (not wires or bool(np.isfinite(self.running_costs(variant)).all()))

    @cached_property
    def _cost_sample(self) -> _Steps:
        """The days' weights suit batteries and not losses, so the running costs have steps of their own."""
        problem = self.last_year
        timeline = problem.case.timeline
        if problem.steps <= 2 * _COST_SAMPLE:
            return _Steps(np.arange(problem.steps), timeline.annual_hours, timeline.periods)
        metered_kw = problem.case.meter.kw(problem.without_batteries.flow)[0]
        annual_hours = np.zeros(problem.steps)
        prices = problem.case.price(None)
        for alike in np.array_split(np.argsort(metered_kw, kind="stable"), _COST_SAMPLE):
            typical = alike[np.abs(prices[alike] - prices[alike].mean()).argsort(kind="stable")[0]]
            has_price = prices[typical] * prices[alike].mean() > 0
            price_ratio = prices[alike].mean() / prices[typical] if has_price else 1.0
            annual_hours[typical] = timeline.annual_hours[alike].sum() * price_ratio
        billed = (steps for charge in problem.objective.demand_charges for steps in charge.steps if len(steps))
        peaks = np.array([steps[metered_kw[steps].argmax()] for steps in billed], np.int64)
        numbers = np.union1d(np.flatnonzero(annual_hours), peaks)
        return _Steps(numbers, annual_hours[numbers], (Period(0, len(numbers)),))

    @cached_property
    def _cost_timelines(self) -> list[Timeline]:
        run = self.networks.case.timeline
        sample = self._cost_sample
        timelines = []
        for year in self._periods:
            whole = run.repeated_for([replace(year, start=0, stop=len(run))])
            timelines.append(replace(whole.at(sample.numbers), annual_hours=year.weight * sample.annual_hours))
        return timelines


def _cost_of(problem: Problem) -> float:
    outcome = problem.outcome(problem.idle(), gauged=False)
    return problem.objective.value(outcome).item() if outcome.is_solved else np.nan
