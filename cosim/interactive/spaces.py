"""Turn what is measured into an observation, and an action into set-points."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from datetime import datetime
from functools import partial
from math import cos, pi, sin
from typing import Any

import numpy as np

from cosim.interactive.devices import BatteryDevice, Device
from cosim.scenario.case import Case
from cosim.storage.fleet_control import Action, FleetController, FleetObservation
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError

Policy = Callable[[Any], Any]
"""From an observation to an action."""
OBSERVATION_BOUND = 10.0
"""Features are scaled to about ±1, so only an outlier is cut."""
_VOLTAGE_GAIN = 10
"""Per pu, so that a band of ±10 % spans ±1."""
_FEEDER_FEATURES = ("sin_time", "cos_time", "price", "net_load", "import", "v_min", "v_max")
_LOCAL_FEATURES = ("sin_time", "cos_time", "price", "v_min", "v_max")


def net_load_kw(case: Case) -> Floats:
    """By step, at nominal voltage: the loads less PV and wind."""
    return case.total_kw("load_kw") - case.total_kw("pv_kw") - case.total_kw("wind_kw")


def _bounded(values: Any) -> Any:
    """A node that an outage has cut off has no voltage, which counts as the lowest."""
    return np.minimum(np.fmax(np.asarray(values, np.float32), -OBSERVATION_BOUND), OBSERVATION_BOUND)


class Spaces:
    """The observations and actions of some devices. Arrays lead with the environment.

    Args:
        case: The whole run, which gives the scales.
        devices: Those that are driven.
        voltages: The buses whose nodes are observed, or "all".
    """

    def __init__(self, case: Case, devices: list[Device], voltages: Sequence[str] | str) -> None:
        network = case.network
        self.devices = devices
        self.batteries = [device for device in devices if isinstance(device, BatteryDevice)]
        self.step_hours = case.timeline.step_hours
        if isinstance(voltages, str):
            voltages = list(network.bus_phases) if voltages == "all" else [voltages]
        buses = dict.fromkeys(network.port(str(bus)).bus for bus in voltages)
        self.nodes = np.array([node for bus in buses for node in network.bus_phases[bus]], dtype=np.int64)
        self._own_nodes = {device.name: network.bus_phases.get(device.bus, []) for device in devices}
        self.observation_names = [
            *(f"{device.name}.{feature}" for device in devices for feature in device.features),
            *_FEEDER_FEATURES,
            *(f"v.{network.grid.node_names[node]}" for node in self.nodes),
        ]
        # All batteries' kW come before their kvar.
        numbers: list[tuple[str, str]] = [
            (each.name, action) for action in ("p", "q") for each in self.batteries if action in each.actions
        ]
        numbers += [(each.name, action) for each in devices if each not in self.batteries for action in each.actions]
        self.action_names = [f"{name}.{action}" for name, action in numbers]
        column = {number: index for index, number in enumerate(numbers)}
        self.columns = {each.name: [column[each.name, action] for action in each.actions] for each in devices}
        """By device, the places of its numbers in an action."""
        self._price_scale = float(np.abs(case.price(None)).mean()) or 1.0
        self._kw_scale = float(np.abs(net_load_kw(case)).max()) or 1.0

    def _clock_and_price(self, time: datetime, price: float) -> list[float]:
        angle = 2 * pi * (time.hour + time.minute / 60) / 24
        return [sin(angle), cos(angle), price / self._price_scale - 1]

    def observation(self, states: Any, time: datetime, price: float, net_kw: float, measured: Sequence[Any]) -> Any:
        """The observations, as [environment, feature] in the order of `observation_names`.

        Args:
            states: [environment, feature] of the devices.
            time: The start of the coming step.
            price: Of energy in that step.
            net_kw: Its load, less PV and wind.
            measured: Of the step before: the import in kW, and in pu the lowest, the highest and the nodes' voltages.
        """
        import_kw, v_min_pu, v_max_pu, nodes_pu = measured
        features = [
            *self._clock_and_price(time, price),
            net_kw / self._kw_scale,
            import_kw / self._kw_scale,
            _VOLTAGE_GAIN * (v_min_pu - 1),
            _VOLTAGE_GAIN * (v_max_pu - 1),
        ]
        table = np.empty((len(states), len(self.observation_names)), np.float32)
        first = np.shape(states)[1]
        table[:, :first] = states
        for column, values in enumerate(features, first):
            table[:, column] = values
        table[:, first + len(features) :] = _VOLTAGE_GAIN * (nodes_pu - 1)
        return _bounded(table)

    def observation_of(self, seen: FleetObservation, net_kw: float, measured: FleetObservation) -> Any:
        """That of one environment. `seen` is of the coming step, and `measured` has the measurements."""
        states = [[value for device in self.devices for value in device.state(seen, measured)]]
        nodes_pu = measured._volts_pu[self.nodes]
        figures = measured.import_kw, measured.v_min_pu, measured.v_max_pu, nodes_pu
        return self.observation(states, time=seen.time, price=seen.price, net_kw=net_kw, measured=figures)[0]

    def local_names(self, device: Device) -> list[str]:
        return [*device.features, *_LOCAL_FEATURES]

    def local_observations(self, seen: FleetObservation, measured: FleetObservation) -> dict[str, Any]:
        """By device: its own state, the clock and the price, and the extreme voltages of its own bus."""
        shared = self._clock_and_price(seen.time, seen.price)
        observations = {}
        for device in self.devices:
            own = _VOLTAGE_GAIN * (measured._volts_pu[self._own_nodes[device.name]] - 1)
            extremes = [own.min(), own.max()] if len(own) else [np.nan] * 2
            observations[device.name] = _bounded([*device.state(seen, measured), *shared, *extremes])
        return observations

    def shares(self, actions: Any, count: int) -> Floats:
        """[environment, number], checked and within ±1."""
        size = len(self.action_names)
        if actions is None:
            raise InputError("Only a single environment takes None for an action. Give zeros.")
        try:
            shares = np.asarray(actions, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"An action needs {size} numbers for each environment ({error}).") from error
        if shares.size != count * size or not np.isfinite(shares).all():
            fault = f"the shape {shares.shape}" if np.isfinite(shares).all() else "a NaN or infinity"
            raise InputError(f"An action needs {size} finite values for each environment, and has {fault}.")
        return shares.reshape(count, size).clip(-1, 1)

    def battery_powers(self, shares: Floats, socs: Floats) -> tuple[Floats, Floats]:
        """[environment, battery] kW and kvar, where only batteries are driven."""
        p_kw, q_kvar = np.zeros((2, *socs.shape))
        for index, battery in enumerate(self.batteries):
            p_kw[:, index], q_kvar[:, index] = battery.powers(shares[:, self.columns[battery.name]], socs[:, index])
        return p_kw, q_kvar

    def as_action(self, action: Any, seen: FleetObservation) -> Action | None:
        """That of one environment, as a session or a fleet takes it. None leaves all to their own controls."""
        if action is None:
            return None
        (shares,) = self.shares(action, 1)
        return {device.name: device.order(shares[self.columns[device.name]], seen) for device in self.devices}

    def joined(self, actions: Any) -> Floats:
        """From an action for each device to one for all."""
        shares = np.zeros(len(self.action_names))
        for name, columns in self.columns.items():
            if name not in actions or np.size(actions[name]) != len(columns):
                raise InputError(f"Give each agent an action. That of {name} needs {len(columns)} values.")
            shares[columns] = np.ravel(actions[name])
        return shares


class PolicyController(FleetController):
    """A policy as the fleet's controller. As in its environment, it decides once, on the step before.

    A policy that `is_local` takes and gives a dict, by device.
    """

    def __init__(self, spaces: Spaces, policy: Policy, is_local: bool = False) -> None:
        self._spaces = spaces
        self._policy = policy
        self._is_local = is_local
        self._before: FleetObservation | None = None
        self._action: Action | None = None

    def __deepcopy__(self, memo: object) -> "PolicyController":
        """A trained model holds its environments and its buffers, and is only asked."""
        policy = self._policy if inspect.isroutine(self._policy) else deepcopy(self._policy)
        twin = PolicyController(self._spaces, policy, self._is_local)
        twin._before = self._before
        return twin

    def control(self, observation: FleetObservation) -> Action | None:
        """The policy's action for this step."""
        if self._action is None:
            spaces = self._spaces
            measured = observation if observation.age_steps or self._before is None else self._before
            if self._is_local:
                action = spaces.joined(self._policy(spaces.local_observations(observation, measured)))
            else:
                names = ("load_kw", "pv_kw", "wind_kw")
                load_kw, pv_kw, wind_kw = (observation.forecast(name, spaces.step_hours)[0] for name in names)
                action = _asked(self._policy, spaces.observation_of(observation, load_kw - pv_kw - wind_kw, measured))
            self._action = spaces.as_action(action, observation)
        return self._action

    def finish_step(self, observation: FleetObservation) -> None:
        self._before = observation
        self._action = None


def _asked(policy: Policy, observation: Any) -> Any:
    """Stable-Baselines3's `predict` explores unless it is told not to, and gives its state beside the action."""
    with suppress(ValueError, TypeError):  # it has no signature
        if "deterministic" in inspect.signature(policy).parameters and not isinstance(policy, partial):
            policy = partial(policy, deterministic=True)  # type: ignore[call-arg]
    answer = policy(observation)
    return answer[0] if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None else answer
