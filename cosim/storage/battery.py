"""The battery equations.

Stored energy follows Zhang and Wang 2022, eq. 1, in kWh:

    E(end) = retention × E(start) + (charge × η_charge − discharge / η_discharge) × hours
"""

from dataclasses import dataclass
from math import sqrt
from typing import Any, Self

import numpy as np

from cosim.scenario.batteries import Battery, Technology
from cosim_adapters.arrays import Floats


@dataclass(frozen=True)
class Cells:
    """A battery's behaviour over one step of `hours`, whatever its size. Methods take floats or arrays."""

    soc_min: float
    soc_max: float
    charge_efficiency: float
    discharge_efficiency: float
    retention: float
    hours: float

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

    def end_kwh(self, start_kwh: Any, p_kw: Any) -> Any:
        discharge = (p_kw + abs(p_kw)) / 2
        return self.retention * start_kwh + (discharge - p_kw) * self.stored_per_kw - discharge * self.drawn_per_kw

    def power_kw(self, start_kwh: Floats, end_kwh: Floats | float) -> Floats:
        """The power that leads from one energy to another (Pompern et al. 2023, eqs. 4 to 6)."""
        spent = self.retention * start_kwh - end_kwh
        return spent / np.where(spent > 0, self.drawn_per_kw, self.stored_per_kw)


class BatteryModel:
    """One battery as it runs. It limits power before a step, so its energy never needs clamping after."""

    def __init__(self, battery: Battery, hours: float) -> None:
        self.cells = Cells.of(battery, hours)
        self.kva = battery.kva or battery.kw
        self.kw, self.kwh = min(battery.kw, self.kva), battery.kwh
        self._reactive_first = battery.priority == "reactive"
        soc = sum(battery.soc_limits) / 2 if battery.soc_initial is None else battery.soc_initial
        self.energy_kwh = soc * battery.kwh

    @property
    def soc(self) -> float:
        return self.energy_kwh / self.kwh

    def available_kw(self) -> tuple[float, float]:
        """The most that it can charge, and discharge, for the whole of the coming step. Both are positive."""
        cells = self.cells
        kept = cells.retention * self.energy_kwh
        room, stock = cells.soc_max * self.kwh - kept, kept - cells.soc_min * self.kwh
        return min(max(room, 0.0) / cells.stored_per_kw, self.kw), min(max(stock, 0.0) / cells.drawn_per_kw, self.kw)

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
        return self.cells.end_kwh(self.energy_kwh, p_kw) / self.kwh

    def advance(self, p_kw: float) -> None:
        """Finish a step at a power that `limit` allowed."""
        self.energy_kwh = self.cells.end_kwh(self.energy_kwh, p_kw)
