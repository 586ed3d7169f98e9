"""The decision problem that an environment poses: its episodes, observations, actions and rewards."""

from collections.abc import Callable, Sequence
from datetime import datetime
from math import cos, pi, sin
from typing import Any

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.running_cost import RunningCost
from cosim.scenario.case import Case
from cosim.storage.battery import BatteryModel
from cosim.storage.control import SetPoint
from cosim.storage.fleet_control import Action, FleetController, FleetObservation
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.results import FlowResult

Policy = Callable[[Any], Any]
"""From an observation to an action."""
OBSERVATION_BOUND = 10.0
_FEEDER_FEATURES = ("sin_time", "cos_time", "price", "net_load", "import", "v_min", "v_max")


class Spaces:
    """Turns what is measured into an observation, and an action into set-points. Arrays lead with the environment."""

    def __init__(self, case: Case, reactive: bool) -> None:
        self.names, self.reactive = [str(battery.name) for battery in case.scenario.battery], reactive
        self.models = [BatteryModel(battery, case.timeline.step_hours) for battery in case.scenario.battery]
        self.observation_names = [*(f"{name}.soc" for name in self.names), *_FEEDER_FEATURES]
        self.action_size = len(self.names) * (1 + reactive)
        self._price_scale = float(np.abs(case.price(None)).mean()) or 1.0
        self._kw_scale = float(np.abs(net_load_kw(case)).max()) or 1.0

    def observation(self, socs: Any, time: datetime, price: float, net_kw: float, measured: Sequence[Any]) -> Any:
        """The observations of all environments.

        `measured` is the import in kW, and the lowest and highest voltage, of the step before.
        """
        angle, (import_kw, v_min_pu, v_max_pu) = 2 * pi * (time.hour + time.minute / 60) / 24, measured
        features = [sin(angle), cos(angle), price / self._price_scale - 1, net_kw / self._kw_scale]
        features += [import_kw / self._kw_scale, 10 * (v_min_pu - 1), 10 * (v_max_pu - 1)]
        table = np.empty((len(socs), len(self.observation_names)), np.float32)
        table[:, : len(self.names)] = socs
        for column, values in enumerate(features, len(self.names)):
            table[:, column] = values
        return table.clip(-OBSERVATION_BOUND, OBSERVATION_BOUND)

    def observation_of(self, seen: FleetObservation, net_kw: float, measured: FleetObservation | None = None) -> Any:
        """The observation of one environment. The measurements are those of `measured`, if that is given."""
        socs, measured = [[seen[name].soc for name in self.names]], seen if measured is None else measured
        figures = measured.import_kw, measured.v_min_pu, measured.v_max_pu
        return self.observation(socs, seen.time, seen.price, net_kw, figures)[0]

    def set_points(self, actions: Any, socs: Any) -> tuple[Floats, Floats]:
        """[environment, battery] kW and kvar, cut to what each battery can hold for the step."""
        shares, socs = np.asarray(actions, float), np.asarray(socs)
        if shares.size != len(socs) * self.action_size or not np.isfinite(shares).all():
            fault = f"the shape {shares.shape}" if np.isfinite(shares).all() else "a NaN or infinity"
            raise InputError(f"An action needs {self.action_size} finite values for each environment, and has {fault}.")
        shares = shares.reshape(len(socs), -1, len(self.names)).clip(-1, 1)
        p_kw, q_kvar = np.zeros((2, *socs.shape))
        for index, model in enumerate(self.models):
            cells, start_kwh = model.cells, socs[:, index] * model.kwh
            fills, empties = (cells.power_kw(start_kwh, soc * model.kwh) for soc in (cells.soc_max, cells.soc_min))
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


class Episode:
    """The batteries' charges and the costs so far, for `count` environments on the same steps."""

    def __init__(self, case: Case, spaces: Spaces, count: int, limit_penalty: float, limits: Limits) -> None:
        self.limits = limits
        self.case, self._models, self._limit_penalty, self.step = case, spaces.models, limit_penalty, 0
        ports = [case.network.port(battery.bus, battery.phases) for battery in case.scenario.battery]
        plans = Plans.idle(ports, [model.cells for model in self._models], range(len(ports)), len(case.timeline))
        for index, (battery, model) in enumerate(zip(case.scenario.battery, self._models, strict=True)):
            plans.kw[0, index], plans.kwh[0, index], plans.kva[0, index] = battery.kw, model.kwh, model.kva
        self.plans, self.socs = plans.take([0] * count), np.tile([model.soc for model in self._models], (count, 1))
        self.cost, self._net_kw = RunningCost(case, self.plans, limits), net_load_kw(case)

    @property
    def done(self) -> bool:
        """Whether all its steps have been taken."""
        return self.step == len(self.case.timeline)

    @property
    def net_kw(self) -> float:
        """The net load of the coming step."""
        return float(self._net_kw[self.step - self.done])

    def advance(self, p_kw: Floats, q_kvar: Floats, flow: FlowResult) -> tuple[Floats, Floats]:
        """Take a step that has been solved. Returns its cost and its penalty."""
        plans, step = self.plans, self.step
        plans.p_kw[..., step], plans.q_kvar[..., step], plans.start_kwh[..., step] = p_kw, q_kvar, self.socs * plans.kwh
        for index, model in enumerate(self._models):
            self.socs[:, index] = model.cells.end_kwh(plans.start_kwh[:, index, step], p_kw[:, index]) / model.kwh
        self.step += 1
        return self.cost.add(step, flow), self._limit_penalty * self.cost.excess_pu_hours(step, flow)


class PolicyController(FleetController):
    """A policy as the fleet's controller. As in its environment, it decides once, on the step before."""

    def __init__(self, spaces: Spaces, policy: Policy) -> None:
        self._spaces, self._policy = spaces, policy
        self._before: FleetObservation | None = None
        self._action: Action | None = None

    def control(self, observation: FleetObservation) -> Action | None:
        """The policy's action for this step."""
        if self._action is None:
            spaces, hours = self._spaces, observation[self._spaces.names[0]].step_hours
            load_kw, pv_kw, wind_kw = (observation.forecast(name, hours)[0] for name in ("load_kw", "pv_kw", "wind_kw"))
            measured = None if observation.age_steps else self._before
            action = self._policy(spaces.observation_of(observation, load_kw - pv_kw - wind_kw, measured))
            self._action = spaces.as_action(*spaces.set_points(action, [[observation[n].soc for n in spaces.names]]))
        return self._action

    def finish_step(self, observation: FleetObservation) -> None:
        self._before, self._action = observation, None
