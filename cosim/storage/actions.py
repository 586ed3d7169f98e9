"""Check what a fleet's controller or a session's caller asks for, and turn it into powers and commands."""

from collections.abc import Mapping
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.case import Case
from cosim.storage.control import SetPoint
from cosim.storage.inverter import Power
from cosim.storage.operation import Operation
from cosim_adapters.controls import Commands, FeederControls
from cosim_adapters.errors import suggest


class Request(NamedTuple):
    """An `Action` that has been checked."""

    powers: Mapping[str, Power] = {}
    commands: Commands | None = None


def read_action(action: Any, case: Case, operations: Mapping[str, Operation]) -> Request:
    """Check an action. `operations` are the batteries that may be set. TypeError or ValueError says what is wrong."""
    if action is not None and not isinstance(action, Mapping):
        raise TypeError('give a dict of set-points by name, as in {"b1": cosim.SetPoint(p_kw=100)}')
    powers, commands = {}, None
    for name, value in (action or {}).items():
        if value is None:
            continue
        if name in operations:
            powers[name] = operations[name].amended(Power(), value)
            continue
        network, plants = case.network, case.scenario.inverter_names
        commands = commands or Commands(
            np.full(len(network.controls.initial), np.nan), *np.full((2, len(plants)), np.nan)
        )
        if name in plants:
            _set_plant(commands, plants.index(name), name, value)
        elif (element := str(name).lower()) in (switched := [*network.controls.tap_names, *network.controls.banks]):
            _set_position(commands, network.controls, element, value)
        else:
            raise ValueError(
                f"'{name}' cannot be set. {suggest(str(name), [*operations, *plants, *switched])} A battery must "
                "follow the fleet, a PV plant needs a kva, and an element without a control must be in feeder.operated."
            )
    return Request(powers, commands)


def overlaid(base: Commands | None, given: Commands | None) -> Commands | None:
    """Both together. Where both set a device, `given` counts."""
    if base is None or given is None:
        return given or base
    return Commands._make(np.where(np.isnan(new), old, new) for old, new in zip(base, given, strict=True))


def _set_plant(commands: Commands, index: int, name: str, value: Any) -> None:
    point: Any = value if isinstance(value, SetPoint) else SetPoint(value)
    for values, given, least in ((commands.pv_kw, point.p_kw, 0.0), (commands.pv_kvar, point.q_kvar, -np.inf)):
        if given is not None:
            if np.ndim(given) or not isfinite(given):
                raise ValueError(f"{name} takes one finite number each for p_kw and q_kvar, and not {given}")
            values[index] = max(given, least)


def _set_position(commands: Commands, controls: FeederControls, name: str, value: Any) -> None:
    if steps := controls.banks.get(name):
        value = len(steps) * value if isinstance(value, bool | np.bool_) else value
        if value not in range(len(steps) + 1):
            raise ValueError(f"{name} takes from 0 to {len(steps)} closed steps, and not {value}")
        commands.positions[steps] = np.arange(len(steps)) < value
        return
    tap = controls.taps[index := controls.tap_names.index(name)]
    most = int((tap.limits[1] - tap.middle) / tap.step + 1e-6)
    if value not in range(-most, most + 1):
        raise ValueError(f"{name} takes a whole tap from {-most} to {most}, and not {value}")
    commands.positions[index] = round(tap.middle + value * tap.step, 10)
