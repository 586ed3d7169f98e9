"""A battery's cells, and one battery as it runs."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any, Self

from cosim.scenario.schema.batteries import Battery, Technology
from cosim.scenario.schema.controllers import Schedule
from cosim.storage import energy_balance
from cosim.storage.energy_balance import Balance


@dataclass(frozen=True)
class Cells:
    """A battery's behaviour over one step of `hours`, whatever its size. Methods take floats or arrays."""

    soc_min: float
    soc_max: float
    charge_efficiency: float
    discharge_efficiency: float
    retention: float
    hours: float
    auxiliary_kw_per_kwh: float = 0.0
    """Drawn from the feeder, and not from the cells."""

    @classmethod
    def of(cls, technology: Technology, hours: float) -> Self:
        """The cells of a technology, over steps of `hours`."""
        one_way = sqrt(technology.round_trip_efficiency)
        return cls(
            *technology.soc_limits,
            technology.charge_efficiency or one_way,
            technology.discharge_efficiency or one_way,
            (1 - technology.self_discharge_per_hour) ** hours,
            hours,
            technology.auxiliary_kw_per_kwh,
        )

    @property
    def window(self) -> float:
        return self.soc_max - self.soc_min

    @property
    def stored_per_kw(self) -> float:
        """kWh gained by charging at 1 kW for a step."""
        return self.hours * self.charge_efficiency

    @property
    def drawn_per_kw(self) -> float:
        """kWh spent by discharging at 1 kW for a step."""
        return self.hours / self.discharge_efficiency

    @property
    def cycling_loss_kwh(self) -> float:
        """By charging and discharging at 1 kW within one step."""
        return self.drawn_per_kw - self.stored_per_kw

    @cached_property
    def balance(self) -> Balance:
        """What the functions of `energy_balance` need."""
        return Balance(self.retention, self.stored_per_kw, self.drawn_per_kw)

    def end_kwh(self, start_kwh: Any, p_kw: Any) -> Any:
        """The energy after a step at a power."""
        return energy_balance.end_kwh(self.balance, start_kwh, p_kw)

    def start_kwh(self, end_kwh: Any, p_kw: Any) -> Any:
        """The energy from which a step at a power leads to `end_kwh`."""
        return energy_balance.start_kwh(self.balance, end_kwh, p_kw)

    def power_kw(self, start_kwh: Any, end_kwh: Any) -> Any:
        """The power that leads from one energy to another in a step."""
        return energy_balance.power_kw(self.balance, start_kwh, end_kwh)


class BatteryModel:
    """One battery as it runs. It limits power before a step, so its energy never needs clamping after."""

    def __init__(self, battery: Battery, hours: float) -> None:
        self.cells = Cells.of(battery, hours)
        self.kva = battery.kva or battery.kw
        self.kw, self.kwh = min(battery.kw, self.kva), battery.kwh
        self._reactive_first = battery.priority == "reactive"
        soc = sum(battery.soc_limits) / 2 if battery.soc_initial is None else battery.soc_initial
        self.energy_kwh = soc * battery.kwh
        link = battery.controller[0]
        self._cycled_kw = (link.cycled_kw if isinstance(link, Schedule) else None) or [0.0]
        self._step = 0

    @property
    def _lost_kwh(self) -> float:
        """In the coming step, by the calls on its offers."""
        return self.cells.cycling_loss_kwh * self._cycled_kw[self._step % len(self._cycled_kw)]

    @property
    def auxiliary_kw(self) -> float:
        return self.cells.auxiliary_kw_per_kwh * self.kwh

    @property
    def soc(self) -> float:
        return self.energy_kwh / self.kwh

    def available_kw(self) -> tuple[float, float]:
        """The most that it can charge, and discharge, for the whole of the coming step. Both are positive."""
        to_fill_kw = self.cells.power_kw(self.energy_kwh, self.cells.soc_max * self.kwh + self._lost_kwh)
        to_empty_kw = self.cells.power_kw(self.energy_kwh, self.cells.soc_min * self.kwh + self._lost_kwh)
        return min(max(0.0, -to_fill_kw), self.kw), min(max(0.0, to_empty_kw), self.kw)

    def rated(self, p_kw: float, q_kvar: float) -> tuple[float, float]:
        """The nearest set-point within the kW and kVA ratings."""
        if self._reactive_first:
            q_kvar = min(max(q_kvar, -self.kva), self.kva)
            most = min(self.kw, sqrt(self.kva**2 - q_kvar**2))
            return min(max(p_kw, -most), most), q_kvar
        p_kw = min(max(p_kw, -self.kw), self.kw)
        spare = sqrt(self.kva**2 - p_kw**2)
        return p_kw, min(max(q_kvar, -spare), spare)

    def limit(self, p_kw: float, q_kvar: float) -> tuple[float, float]:
        """The nearest set-point that it can hold for the coming step."""
        charge, discharge = self.available_kw()
        p_kw, q_kvar = self.rated(min(max(p_kw, -charge), discharge), q_kvar)
        return p_kw + 0.0, q_kvar + 0.0  # adding 0 turns -0.0 into 0.0

    def soc_after(self, p_kw: float) -> float:
        return self._energy_after(p_kw) / self.kwh

    def advance(self, p_kw: float) -> None:
        """Finish a step at a power that `limit` allowed."""
        self.energy_kwh = self._energy_after(p_kw)
        self._step += 1

    def _energy_after(self, p_kw: float) -> float:
        """Calls cannot cycle a battery that is empty."""
        end_kwh: float = self.cells.end_kwh(self.energy_kwh, p_kw)
        return end_kwh - min(self._lost_kwh, max(end_kwh - self.cells.soc_min * self.kwh, 0.0))
