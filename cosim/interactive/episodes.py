"""One episode's costs, for environments that are on the same steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.objective import Objective
from cosim.assessment.money.running_cost import RunningCost
from cosim.interactive.spaces import net_load_kw
from cosim.scenario.case import Case
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.storage.battery import BatteryModel
from cosim.storage.design import Design, SitedBattery
from cosim_adapters.arrays import Floats
from cosim_adapters.results import FlowResult


class Pricing(NamedTuple):
    """What a reward counts beside the objective. See `make_env`."""

    limit_penalty: float
    final_charge_per_kwh: float | str


class Reward(NamedTuple):
    """Its parts, by environment."""

    cost: Floats
    penalty: Floats
    stored: Floats

    @property
    def total(self) -> Floats:
        return self.stored - self.cost - self.penalty


def _at_rest(case: Case, models: list[BatteryModel]) -> Design:
    """The case's batteries with their sizes, and no power."""
    steps = len(case.timeline)
    batteries = []
    for battery, model in zip(case.scenario.battery, models, strict=True):
        idle = SitedBattery.idle(case.network.port(battery.bus, battery.phases), model.cells, steps)
        batteries.append(replace(idle, kw=battery.kw, kwh=model.kwh, kva=model.kva))
    return Design(steps, tuple(batteries))


class Episode:
    """The batteries' charges and the costs so far, for `count` environments."""

    def __init__(self, case: Case, limits: Limits, count: int, pricing: Pricing) -> None:
        self.case = case
        self.limits = limits
        self.step = 0
        self._models = [BatteryModel(battery, case.timeline.step_hours) for battery in case.scenario.battery]
        self._pricing = pricing
        design = _at_rest(case, self._models)
        self.plans = design.batch(design.ports, range(len(design.batteries)), copies=count)
        self.socs = np.tile([model.soc for model in self._models], (count, 1))
        """[environment, battery], before the coming step."""
        self.objective = Objective(case)
        self._cost = RunningCost(self.objective, case, self.plans, limits)
        self._net_kw = net_load_kw(case)
        self.prices = case.price(None)

    @property
    def done(self) -> bool:
        """Whether all its steps have been taken."""
        return self.step == len(self.case.timeline)

    @property
    def observed_step(self) -> int:
        """The coming step. Once there is none, the last stands for it."""
        return self.step - 1 if self.done else self.step

    @property
    def net_kw(self) -> float:
        """The net load of the coming step."""
        return float(self._net_kw[self.observed_step])

    def advance(self, p_kw: Floats, q_kvar: Floats, flow: FlowResult) -> Reward:
        """Take a step that has been solved at these [environment, battery] powers."""
        plans = self.plans
        step = self.step
        plans.p_kw[..., step] = p_kw
        plans.q_kvar[..., step] = q_kvar
        plans.start_kwh[..., step] = self.socs * plans.kwh
        for index, model in enumerate(self._models):
            self.socs[:, index] = model.cells.end_kwh(plans.start_kwh[:, index, step], p_kw[:, index]) / model.kwh
        self.step += 1
        penalty = self._pricing.limit_penalty * self._cost.excess_pu_hours(step, flow)
        stored = self._worth_of_charge() if self.done else np.zeros(len(plans))
        return Reward(self._cost.add(step, flow), penalty, stored)

    def _worth_of_charge(self) -> Floats:
        """Of what has been gained since the start. As the costs are, it is scaled to a year."""
        given = self._pricing.final_charge_per_kwh
        price = float(self.prices.mean()) if isinstance(given, str) else given
        gained_kwh = (self.socs * self.plans.kwh - self.plans.start_kwh[..., 0]).sum(axis=1)
        return price * gained_kwh * self.objective.years * HOURS_PER_YEAR / self.case.timeline.hours
