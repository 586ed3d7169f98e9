"""Check what a fleet's controller or a session's caller asks for, and turn it into powers and commands."""

from collections.abc import Mapping
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.case import Case
from cosim.storage.control import SetPoint
from cosim.storage.inverter import Power
from cosim.storage.operation import Operation
from cosim_adapters.controls import Commands, FeederControls, Tap
from cosim_adapters.errors import suggest

_TAP_ROUNDING = 1e-6
"""In taps. Keeps a range of 15.9999999 taps from losing its last."""
_RATIO_DECIMALS = 10
"""Rounds away the error of adding up steps, so that the same tap always has the same ratio."""


class Request(NamedTuple):
    """An `Action` that has been checked."""

    powers: Mapping[str, Power] = {}
    commands: Commands | None = None


def read_action(action: Any, case: Case, operations: Mapping[str, Operation]) -> Request:
    """Check an action, and return it as a request.

    Args:
        action: Set-points by the name of a battery, a PV plant, a transformer or a capacitor. None sets nothing.
        case: Has the plants and the elements that may be set.
        operations: The batteries that may be set, by name.

    Raises:
        TypeError, ValueError: With what is wrong.
    """
    if action is None:
        return Request({})
    if not isinstance(action, Mapping):
        raise TypeError('give a dict of set-points by name, as in {"b1": cosim.SetPoint(p_kw=100)}')
    powers = {}
    commands = None
    for name, value in action.items():
        if value is None:
            continue
        if name in operations:
            powers[name] = operations[name].amended(Power(), value)
            continue
        controls = case.network.controls
        plants = case.scenario.inverter_names
        if commands is None:
            commands = _no_commands(controls, len(plants))
        element = str(name).lower()
        if name in plants:
            _set_plant(commands, plants.index(name), name=name, value=value)
        elif element in controls.banks:
            _set_capacitor(commands, controls, name=element, value=value)
        elif element in controls.tap_names:
            _set_tap(commands, controls, name=element, value=value)
        else:
            known = [*operations, *plants, *controls.tap_names, *controls.banks]
            raise ValueError(
                f"'{name}' cannot be set. {suggest(str(name), known)} A battery must "
                "follow the fleet, a PV plant needs a kva, and an element without a control must be in feeder.operated."
            )
    return Request(powers, commands)


def overlaid(base: Commands | None, given: Commands | None) -> Commands | None:
    """Both together. Where both set a device, `given` counts."""
    if base is None or given is None:
        return given or base
    return Commands._make(np.where(np.isnan(new), old, new) for old, new in zip(base, given, strict=True))


def _no_commands(controls: FeederControls, plants: int) -> Commands:
    return Commands(
        positions=np.full(len(controls.initial), np.nan), pv_kw=np.full(plants, np.nan), pv_kvar=np.full(plants, np.nan)
    )


def _set_plant(commands: Commands, index: int, *, name: str, value: Any) -> None:
    point: Any = value if isinstance(value, SetPoint) else SetPoint(value)
    for given in (point.p_kw, point.q_kvar):
        if given is not None and (np.ndim(given) or not isfinite(given)):
            raise ValueError(f"{name} takes one finite number each for p_kw and q_kvar, and not {given}")
    if point.p_kw is not None:
        commands.pv_kw[index] = max(point.p_kw, 0.0)
    if point.q_kvar is not None:
        commands.pv_kvar[index] = point.q_kvar


def _set_capacitor(commands: Commands, controls: FeederControls, *, name: str, value: Any) -> None:
    """`value` is the number of closed steps. True closes all, and False none."""
    steps = controls.banks[name]
    if isinstance(value, bool | np.bool_):
        value = len(steps) if value else 0
    if value not in range(len(steps) + 1):
        raise ValueError(f"{name} takes from 0 to {len(steps)} closed steps, and not {value}")
    commands.positions[steps] = np.arange(len(steps)) < value


def highest_tap(tap: Tap) -> int:
    """Counted from the middle one."""
    return int((tap.limits[1] - tap.middle) / tap.step + _TAP_ROUNDING)


def _set_tap(commands: Commands, controls: FeederControls, *, name: str, value: Any) -> None:
    """`value` is counted from the middle tap."""
    index = controls.tap_names.index(name)
    tap = controls.taps[index]
    highest = highest_tap(tap)
    if value not in range(-highest, highest + 1):
        raise ValueError(f"{name} takes a whole tap from {-highest} to {highest}, and not {value}")
    commands.positions[index] = round(tap.middle + value * tap.step, _RATIO_DECIMALS)
