"""The decision problem that an environment poses: its episodes, observations, actions and rewards."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from math import cos, pi, sin
from typing import Any

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.running_cost import RunningCost
from cosim.scenario.case import Case
from cosim.storage.battery import BatteryModel
from cosim.storage.control import SetPoint
from cosim.storage.design import Design, SitedBattery
from cosim.storage.fleet_control import Action, FleetController, FleetObservation
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.results import FlowResult

Policy = Callable[[Any], Any]
"""From an observation to an action."""
OBSERVATION_BOUND = 10.0
"""Features are scaled to about ±1, so only an outlier is cut."""
_VOLTAGE_GAIN = 10
"""Per pu, so that a band of ±10 % spans ±1."""
_FEEDER_FEATURES = ("sin_time", "cos_time", "price", "net_load", "import", "v_min", "v_max")


class Spaces:
    """Turns what is measured into an observation, and an action into set-points. Arrays lead with the environment."""

    def __init__(self, case: Case, reactive: bool) -> None:
        self.names = [str(battery.name) for battery in case.scenario.battery]
        self.reactive = reactive
        self.models = [BatteryModel(battery, case.timeline.step_hours) for battery in case.scenario.battery]
        self.observation_names = [*(f"{name}.soc" for name in self.names), *_FEEDER_FEATURES]
        self.action_size = 2 * len(self.names) if reactive else len(self.names)
        self._price_scale = float(np.abs(case.price(None)).mean()) or 1.0
        self._kw_scale = float(np.abs(net_load_kw(case)).max()) or 1.0

    def observation(self, socs: Any, time: datetime, price: float, net_kw: float, measured: Sequence[Any]) -> Any:
        """The observations, as [environment, feature] in the order of `observation_names`.

        Args:
            socs: [environment, battery] states of charge, from 0 to 1.
            time: The start of the coming step.
            price: Of energy in that step.
            net_kw: Its load, less PV and wind.
            measured: The import in kW, and the lowest and highest voltage in pu, of the step before.
        """
        angle = 2 * pi * (time.hour + time.minute / 60) / 24
        (import_kw, v_min_pu, v_max_pu) = measured
        features = [
            sin(angle),
            cos(angle),
            price / self._price_scale - 1,
            net_kw / self._kw_scale,
            import_kw / self._kw_scale,
            _VOLTAGE_GAIN * (v_min_pu - 1),
            _VOLTAGE_GAIN * (v_max_pu - 1),
        ]
        table = np.empty((len(socs), len(self.observation_names)), np.float32)
        table[:, : len(self.names)] = socs
        for column, values in enumerate(features, len(self.names)):
            table[:, column] = values
        return table.clip(-OBSERVATION_BOUND, OBSERVATION_BOUND)

    def observation_of(self, seen: FleetObservation, net_kw: float, measured: FleetObservation | None = None) -> Any:
        """The observation of one environment. The measurements are those of `measured`, if that is given."""
        socs = [[seen[name].soc for name in self.names]]
        if measured is None:
            measured = seen
        figures = measured.import_kw, measured.v_min_pu, measured.v_max_pu
        return self.observation(socs, time=seen.time, price=seen.price, net_kw=net_kw, measured=figures)[0]

    def set_points(self, actions: Any, socs: Any) -> tuple[Floats, Floats]:
        """[environment, battery] kW and kvar, cut to what each battery can hold for the step."""
        shares = np.asarray(actions, float)
        socs = np.asarray(socs)
        if shares.size != len(socs) * self.action_size or not np.isfinite(shares).all():
            fault = f"the shape {shares.shape}" if np.isfinite(shares).all() else "a NaN or infinity"
            raise InputError(f"An action needs {self.action_size} finite values for each environment, and has {fault}.")
        shares = shares.reshape(len(socs), -1, len(self.names)).clip(-1, 1)
        p_kw, q_kvar = np.zeros((2, *socs.shape))
        for index, model in enumerate(self.models):
            cells = model.cells
            start_kwh = socs[:, index] * model.kwh
            fills = cells.power_kw(start_kwh, cells.soc_max * model.kwh)
            empties = cells.power_kw(start_kwh, cells.soc_min * model.kwh)
            p_kw[:, index] = np.clip(model.kw * shares[:, 0, index], np.minimum(fills, 0), np.maximum(empties, 0))
            if self.reactive:
                q_kvar[:, index] = shares[:, 1, index] * np.sqrt(model.kva**2 - p_kw[:, index] ** 2)
        return p_kw, q_kvar

    def as_action(self, p_kw: Floats, q_kvar: Floats) -> Action:
        """The set-points of one environment, as a session or a fleet takes them."""
        points = zip(self.names, p_kw[0].tolist(), q_kvar[0].tolist(), strict=True)
        return {name: SetPoint(kw, kvar) for name, kw, kvar in points}


def net_load_kw(case: Case) -> Floats:
    """By step, at nominal voltage: the loads less PV and wind."""
    return case.total_kw("load_kw") - case.total_kw("pv_kw") - case.total_kw("wind_kw")


def _at_rest(case: Case, models: Sequence[BatteryModel]) -> Design:
    """The case's batteries with their sizes, and no power."""
    steps = len(case.timeline)
    batteries = []
    for battery, model in zip(case.scenario.battery, models, strict=True):
        idle = SitedBattery.idle(case.network.port(battery.bus, battery.phases), model.cells, steps)
        batteries.append(replace(idle, kw=battery.kw, kwh=model.kwh, kva=model.kva))
    return Design(steps, tuple(batteries))


class Episode:
    """The batteries' charges and the costs so far, for `count` environments on the same steps."""

    def __init__(self, case: Case, spaces: Spaces, count: int, limit_penalty: float, limits: Limits) -> None:
        self.case = case
        self.limits = limits
        self.step = 0
        self._models = spaces.models
        self._limit_penalty = limit_penalty
        design = _at_rest(case, spaces.models)
        self.plans = design.batch(design.ports, range(len(design.batteries)), copies=count)
        self.socs = np.tile([model.soc for model in spaces.models], (count, 1))
        """[environment, battery], before the coming step."""
        self.cost = RunningCost(case, self.plans, limits)
        self._net_kw = net_load_kw(case)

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

    def advance(self, p_kw: Floats, q_kvar: Floats, flow: FlowResult) -> tuple[Floats, Floats]:
        """Take a step that has been solved at these [environment, battery] powers. Returns its cost and its penalty."""
        plans = self.plans
        step = self.step
        plans.p_kw[..., step] = p_kw
        plans.q_kvar[..., step] = q_kvar
        plans.start_kwh[..., step] = self.socs * plans.kwh
        for index, model in enumerate(self._models):
            self.socs[:, index] = model.cells.end_kwh(plans.start_kwh[:, index, step], p_kw[:, index]) / model.kwh
        self.step += 1
        return self.cost.add(step, flow), self._limit_penalty * self.cost.excess_pu_hours(step, flow)


class PolicyController(FleetController):
    """A policy as the fleet's controller. As in its environment, it decides once, on the step before."""

    def __init__(self, spaces: Spaces, policy: Policy) -> None:
        self._spaces = spaces
        self._policy = policy
        self._before: FleetObservation | None = None
        self._action: Action | None = None

    def control(self, observation: FleetObservation) -> Action | None:
        """The policy's action for this step."""
        if self._action is None:
            spaces = self._spaces
            hours = observation[self._spaces.names[0]].step_hours
            load_kw, pv_kw, wind_kw = (observation.forecast(name, hours)[0] for name in ("load_kw", "pv_kw", "wind_kw"))
            measured = None if observation.age_steps else self._before
            action = self._policy(spaces.observation_of(observation, load_kw - pv_kw - wind_kw, measured))
            socs = [[observation[name].soc for name in spaces.names]]
            self._action = spaces.as_action(*spaces.set_points(action, socs))
        return self._action

    def finish_step(self, observation: FleetObservation) -> None:
        self._before = observation
        self._action = None
