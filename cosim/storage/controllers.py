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


class _Builtin(Controller):
    """A rule with its `settings` from the scenario. `first` says whether it is the first in its battery's list."""

    def __init__(self, settings: Any, first: bool) -> None:
        self.settings, self.first = settings, first
        self.lines = [settings.line] if getattr(settings, "line", None) else []

    def metered(self, seen: Observation) -> Flow:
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
        limit, below = self.settings.limit_kw, self.settings.charge_below_kw
        if self.idle_kw(seen) > limit:
            return self.idle_kw(seen) - limit
        return _within(seen, min(self.idle_kw(seen) - (limit if below is None else below), 0))


class ExportLimit(_Builtin):
    """Charges what would be exported beyond a limit."""

    def control(self, seen: Observation) -> float:
        return min(self.idle_kw(seen) + self.settings.limit_kw, seen.max_discharge_kw)


class SelfConsumption(_Builtin):
    """Stores surplus generation, and gives it back to the loads."""

    def control(self, seen: Observation) -> float:
        net = self.idle_kw(seen)
        return _within(seen, net if net > 0 else min(net + self.settings.export_limit_kw, 0))


class TimeOfUse(_Builtin):
    """Charges when the price is low, and discharges when it is high."""

    feedback = False
    _range: tuple[float, float] | None = None

    def control(self, seen: Observation) -> float:
        low, high = self.settings.charge_below, self.settings.discharge_above
        if low is None or high is None:
            # Near the end of the run the forecast is cut short, so the range of the day before stands.
            ahead = seen.forecast("price")
            if len(ahead) * seen.step_hours >= 24 - 1e-9 or self._range is None:
                self._range = ahead.min(), ahead.max()
            least, most = self._range
            margin = 0.1 * (most - least) or -np.inf
            low, high = least + margin if low is None else low, most - margin if high is None else high
        power = self.settings.power_kw or seen.kw
        return _within(seen, power * ((seen.price >= high) * 1.0 - (seen.price <= low)))


class PvSmoothing(_Builtin):
    """Makes up the difference between the PV's output and its moving average."""

    feedback = False
    _past: deque[float] | None = None

    def control(self, seen: Observation) -> float:
        if self._past is None:
            steps = max(round(self.settings.window_minutes / 60 / seen.step_hours), 1)
            self._past, self._soc = deque([seen.pv_kw] * (steps - 1), steps - 1), seen.soc
        restoring = (seen.soc - self._soc) * seen.kwh / (self.settings.restore_hours or np.inf)
        return (sum(self._past) + seen.pv_kw) / (len(self._past) + 1) - seen.pv_kw + restoring

    def finish_step(self, seen: Observation) -> None:
        if self._past is not None:
            self._past.append(seen.pv_kw)


class _OnCurve(_Builtin):
    def share(self, seen: Observation) -> float:
        voltages, shares = np.array(self.settings.curve).T
        return float(np.interp(seen.voltage_pu, voltages, shares))


class VoltVar(_OnCurve):
    """Sets reactive power by a curve in the voltage."""

    def control(self, seen: Observation) -> SetPoint:
        return SetPoint(q_kvar=seen.kva * self.share(seen))


class VoltWatt(_OnCurve):
    """Caps active power by a curve in the voltage."""

    def control(self, seen: Observation) -> float:
        return min(seen.max_discharge_kw if self.first else seen.requested_kw, seen.kw * self.share(seen))


class PowerFactor(_Builtin):
    """Adds reactive power in a fixed ratio to the active power."""

    feedback = False

    def control(self, seen: Observation) -> SetPoint:
        factor = self.settings.power_factor
        p_kw = copysign(min(abs(seen.requested_kw), abs(factor) * seen.kva), seen.requested_kw)
        return SetPoint(p_kw, p_kw * copysign(tan(acos(abs(factor))), factor))


class PhaseBalancing(_Builtin):
    """Shifts power between the phases, to even out a flow."""

    def control(self, seen: Observation) -> SetPoint:
        flow = self.metered(seen)

        def shares(measured: tuple[float, ...], fed_in: tuple[float, ...], total: float) -> list[float]:
            idle = np.array([measured[phase - 1] for phase in seen.phases]) + fed_in
            return (idle - idle.mean() + total / len(fed_in)).tolist()

        p_kw = shares(flow.phase_p_kw, seen.phase_p_kw, seen.requested_kw)
        return SetPoint(p_kw, shares(flow.phase_q_kvar, seen.phase_q_kvar, seen.requested_kvar))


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
    code, wanted = load_plugin(given.code), f"Derive it from cosim.{base.__name__}, and give it a control method."
    kind = code if isinstance(code, type) else type(code)
    if getattr(code, "drives_fleet", False) and base is Controller:
        raise InputError(f"{given.code} is a fleet's controller. Give it as class in [fleet].")
    if issubclass(kind, base) and kind.control is not base.control:
        controller: T = construct(code, given.code, given.parameters)
    elif callable(code) and not isinstance(code, type):
        controller = base()
        vars(controller)["control"] = construct(code, given.code, given.parameters)
    else:
        raise InputError(f"{given.code} is not a controller. {wanted}")
    for name, more in (("buses", given.buses), ("lines", given.lines)):
        listed = getattr(controller, name)
        setattr(controller, name, [*map(str, [listed] if isinstance(listed, str) else listed), *more])
    return controller
