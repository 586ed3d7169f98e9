"""The built-in controllers. Their settings are described in `cosim.scenario.schema.controllers`."""

from collections import deque
from math import acos, copysign, tan
from typing import Any, TypeVar

import numpy as np

from cosim.scenario.plugins.loading import construct, load_plugin
from cosim.scenario.schema import controllers as settings
from cosim.storage.control import Controller, Flow, Observation, SetPoint
from cosim.storage.fleet_control import FleetController
from cosim_adapters.errors import InputError

T = TypeVar("T", bound=Controller | FleetController)

_PRICE_MARGIN = 0.1
"""A price counts as low or high within this share of the day's range from its end."""
_WHOLE_DAY_HOURS = 24 - 1e-9
"""Less the rounding of a sum of steps."""


class _Builtin(Controller):
    """A rule with its `settings` from the scenario. `first` says whether it is the first in its battery's list."""

    def __init__(self, settings: Any, first: bool) -> None:
        self.settings = settings
        self.first = first
        self.lines = [settings.line] if getattr(settings, "line", None) else []

    def metered(self, seen: Observation) -> Flow:
        """The flow that the rule watches: that of its line, or else the feeder's import."""
        return seen.lines[self.lines[0]] if self.lines else seen.feeder

    def idle_kw(self, seen: Observation) -> float:
        """What would flow without this battery, but for the change in losses, which the next round finds."""
        return self.metered(seen).p_kw + seen.p_kw


def _within(seen: Observation, p_kw: float) -> float:
    """Wanting more than the battery has is no news where that is the rule's normal state."""
    return min(max(p_kw, -seen.max_charge_kw), seen.max_discharge_kw)


class PeakShaving(_Builtin):
    """Discharges above a limit on import, and recharges below it."""

    def control(self, seen: Observation) -> float:
        idle_kw = self.idle_kw(seen)
        limit_kw = self.settings.limit_kw
        if idle_kw > limit_kw:
            return idle_kw - limit_kw
        charge_below_kw = self.settings.charge_below_kw
        if charge_below_kw is None:
            charge_below_kw = limit_kw
        return _within(seen, min(idle_kw - charge_below_kw, 0))


class ExportLimit(_Builtin):
    """Charges what would be exported beyond a limit."""

    def control(self, seen: Observation) -> float:
        return min(self.idle_kw(seen) + self.settings.limit_kw, seen.max_discharge_kw)


class SelfConsumption(_Builtin):
    """Stores surplus generation, and gives it back to the loads."""

    def control(self, seen: Observation) -> float:
        net_load_kw = self.idle_kw(seen)
        if net_load_kw > 0:
            return _within(seen, net_load_kw)
        return _within(seen, min(net_load_kw + self.settings.export_limit_kw, 0))


class TimeOfUse(_Builtin):
    """Charges when the price is low, and discharges when it is high."""

    feedback = False
    _range: tuple[float, float] | None = None

    def control(self, seen: Observation) -> float:
        low, high = self._thresholds(seen)
        power_kw = self.settings.power_kw or seen.kw
        is_low = seen.price <= low
        is_high = seen.price >= high
        if is_low == is_high:  # the price is between the thresholds, or they overlap
            return _within(seen, 0.0)
        return _within(seen, power_kw if is_high else -power_kw)

    def _thresholds(self, seen: Observation) -> tuple[float, float]:
        """The prices at which to charge and to discharge. One that is not set follows the day ahead."""
        low = self.settings.charge_below
        high = self.settings.discharge_above
        if low is not None and high is not None:
            return low, high
        # Near the end of the run the forecast is cut short, so the range of the day before stands.
        ahead = seen.forecast("price")
        if len(ahead) * seen.step_hours >= _WHOLE_DAY_HOURS or self._range is None:
            self._range = (ahead.min(), ahead.max())
        least, most = self._range
        margin = _PRICE_MARGIN * (most - least)
        if margin == 0:
            margin = -np.inf  # a flat price is never low or high
        if low is None:
            low = least + margin
        if high is None:
            high = most - margin
        return low, high


class PvSmoothing(_Builtin):
    """Makes up the difference between the PV's output and its moving average."""

    feedback = False
    _past: deque[float] | None = None

    def control(self, seen: Observation) -> float:
        if self._past is None:
            steps = max(round(self.settings.window_minutes / 60 / seen.step_hours), 1)
            self._past = deque([seen.pv_kw] * (steps - 1), maxlen=steps - 1)
            self._first_soc = seen.soc
        average_kw = (sum(self._past) + seen.pv_kw) / (len(self._past) + 1)
        restoring_kw = 0.0
        if self.settings.restore_hours:
            restoring_kw = (seen.soc - self._first_soc) * seen.kwh / self.settings.restore_hours
        return average_kw - seen.pv_kw + restoring_kw

    def finish_step(self, seen: Observation) -> None:
        if self._past is not None:
            self._past.append(seen.pv_kw)


class _OnCurve(_Builtin):
    def share(self, seen: Observation) -> float:
        """What the curve gives at the battery's voltage, as a share of the rating."""
        voltages, shares = np.array(self.settings.curve).T
        return float(np.interp(seen.voltage_pu, voltages, shares))


class VoltVar(_OnCurve):
    """Sets reactive power by a curve in the voltage."""

    def control(self, seen: Observation) -> SetPoint:
        return SetPoint(q_kvar=seen.kva * self.share(seen))


class VoltWatt(_OnCurve):
    """Caps active power by a curve in the voltage."""

    def control(self, seen: Observation) -> float:
        wanted_kw = seen.max_discharge_kw if self.first else seen.requested_kw
        return min(wanted_kw, seen.kw * self.share(seen))


class PowerFactor(_Builtin):
    """Adds reactive power in a fixed ratio to the active power."""

    feedback = False

    def control(self, seen: Observation) -> SetPoint:
        factor = self.settings.power_factor
        most_kw = abs(factor) * seen.kva
        p_kw = copysign(min(abs(seen.requested_kw), most_kw), seen.requested_kw)
        kvar_per_kw = copysign(tan(acos(abs(factor))), factor)
        return SetPoint(p_kw, p_kw * kvar_per_kw)


class PhaseBalancing(_Builtin):
    """Shifts power between the phases, to even out a flow."""

    def control(self, seen: Observation) -> SetPoint:
        flow = self.metered(seen)

        def shares(measured: tuple[float, ...], fed_in: tuple[float, ...], total: float) -> list[float]:
            idle = np.array([measured[phase - 1] for phase in seen.phases]) + fed_in
            return (idle - idle.mean() + total / len(fed_in)).tolist()

        p_kw = shares(flow.phase_p_kw, seen.phase_p_kw, seen.requested_kw)
        q_kvar = shares(flow.phase_q_kvar, seen.phase_q_kvar, seen.requested_kvar)
        return SetPoint(p_kw, q_kvar)


_BUILTIN: dict[str, type[_Builtin]] = {
    "peak_shaving": PeakShaving,
    "export_limit": ExportLimit,
    "self_consumption": SelfConsumption,
    "time_of_use": TimeOfUse,
    "pv_smoothing": PvSmoothing,
    "volt_var": VoltVar,
    "volt_watt": VoltWatt,
    "power_factor": PowerFactor,
    "phase_balancing": PhaseBalancing,
}


def make_controller(given: settings.AnyController, first: bool) -> Controller:
    """The controller for one link of a battery's chain. A schedule has none."""
    if not isinstance(given, settings.Own):
        return _BUILTIN[given.kind](given, first)
    return load_controller(given, Controller)


def load_controller(given: settings.ControllerCode, base: type[T]) -> T:
    """A user's controller for one run: a new instance of a class, a copy of an instance, or a function as `control`."""
    code = load_plugin(given.code)
    kind = code if isinstance(code, type) else type(code)
    if getattr(code, "drives_fleet", False) and base is Controller:
        raise InputError(f"{given.code} is a fleet's controller. Give it as class in [fleet].")
    if issubclass(kind, base) and kind.control is not base.control:
        controller: T = construct(code, given.code, given.parameters)
    elif callable(code) and not isinstance(code, type):
        controller = base()
        vars(controller)["control"] = construct(code, given.code, given.parameters)
    else:
        raise InputError(
            f"{given.code} is not a controller. Derive it from cosim.{base.__name__}, and give it a control method."
        )
    controller.buses = [*_names(controller.buses), *given.buses]
    controller.lines = [*_names(controller.lines), *given.lines]
    return controller


def _names(listed: Any) -> list[str]:
    """A user's class may give one name in place of a list, and a bus as a number."""
    if isinstance(listed, str):
        return [listed]
    return [str(name) for name in listed]
