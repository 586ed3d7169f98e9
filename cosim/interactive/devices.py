"""What an agent can set, what each number of its action means, and what it sees at its own place."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import sqrt
from typing import Any

import numpy as np

from cosim.assessment.limits.reach import Means
from cosim.scenario.case import Case
from cosim.scenario.schema.batteries import Battery
from cosim.storage.actions import highest_tap
from cosim.storage.battery import BatteryModel
from cosim.storage.control import SetPoint
from cosim.storage.fleet_control import FleetObservation
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest

KINDS = ("batteries", "pv", "taps", "capacitors")


class Device(ABC):
    """Each number of its action is from −1 to 1."""

    kind: str
    name: str
    """As an `Action` has it."""
    bus: str
    actions: tuple[str, ...]
    """What each number sets."""
    features: tuple[str, ...]
    """What `state` gives."""
    means: Means | None = None
    """How far it can move the feeder. None for one that may bring any voltage within reach."""

    @abstractmethod
    def state(self, seen: FleetObservation, measured: FleetObservation) -> list[float]:
        """`seen` is of the coming step, and `measured` has the measurements of the last."""

    @abstractmethod
    def order(self, shares: Floats, seen: FleetObservation) -> SetPoint | int:
        """For the coming step."""


class BatteryDevice(Device):
    """Its share of its kW, and with `reactive` its share of the kvar that are left."""

    kind = "batteries"
    features = ("soc",)

    def __init__(self, case: Case, battery: Battery, reactive: bool) -> None:
        port = case.network.port(battery.bus, battery.phases)
        self.name = str(battery.name)
        self.bus = port.bus
        self.model = BatteryModel(battery, case.timeline.step_hours)
        self.actions = ("p", "q") if reactive else ("p",)
        self.means = Means([port], self.model.kva, reactive=reactive, sized=True)

    def state(self, seen: FleetObservation, measured: FleetObservation) -> list[float]:
        return [seen[self.name].soc]

    def powers(self, shares: Floats, socs: Any) -> tuple[Floats, Floats]:
        """From [..., number] to kW and kvar, cut to what it can hold for the step."""
        model = self.model
        cells = model.cells
        fills = cells.power_kw(socs * model.kwh, cells.soc_max * model.kwh)
        empties = cells.power_kw(socs * model.kwh, cells.soc_min * model.kwh)
        p_kw = np.minimum(np.maximum(model.kw * shares[..., 0], np.minimum(fills, 0)), np.maximum(empties, 0))
        if len(self.actions) == 1:
            return p_kw, np.zeros_like(p_kw)
        return p_kw, shares[..., 1] * np.sqrt(model.kva**2 - p_kw**2)

    def order(self, shares: Floats, seen: FleetObservation) -> SetPoint:
        return SetPoint(*map(float, self.powers(shares, seen[self.name].soc)))


class PvDevice(Device):
    """Its share of the kvar that its output leaves. If it may be curtailed, then also its output, from none to all."""

    kind = "pv"
    features = ("available", "q")

    def __init__(self, case: Case, index: int) -> None:
        inverter = case.network.inverters[index]
        plant = case.network.loads[inverter.load]
        self.name = case.scenario.inverter_names[index]
        self.bus = plant.port.bus
        self.actions = ("q", "p") if np.isfinite(case.curtailment_prices[index]) else ("q",)
        self._kva = inverter.kva or -plant.kw
        self.means = Means([plant.port], self._kva, reactive=True, sized=True)

    def state(self, seen: FleetObservation, measured: FleetObservation) -> list[float]:
        return [seen.pv[self.name].available_kw / self._kva, measured.pv[self.name].q_kvar / self._kva]

    def order(self, shares: Floats, seen: FleetObservation) -> SetPoint:
        p_kw = max(seen.pv[self.name].available_kw, 0.0)
        if len(shares) > 1:
            p_kw *= (shares[1] + 1) / 2
        return SetPoint(p_kw, float(shares[0]) * sqrt(max(self._kva**2 - p_kw**2, 0.0)))


class TapDevice(Device):
    """Its tap, from the lowest to the highest."""

    kind = "taps"
    actions = features = ("tap",)

    def __init__(self, case: Case, index: int) -> None:
        controls = case.network.controls
        tap = controls.taps[index]
        self.name = controls.tap_names[index]
        self.bus = case.network.grid.branch(tap.element).buses[-1]
        self._highest = highest_tap(tap)

    def state(self, seen: FleetObservation, measured: FleetObservation) -> list[float]:
        return [measured.taps[self.name] / max(self._highest, 1)]

    def order(self, shares: Floats, seen: FleetObservation) -> int:
        return round(shares[0] * self._highest)


class CapacitorDevice(Device):
    """Its closed steps, from none to all."""

    kind = "capacitors"
    actions = features = ("steps",)

    def __init__(self, case: Case, name: str) -> None:
        self.name = name
        self.bus = next(element.buses[0] for element in case.network.grid.elements if element.name == name)
        self._steps = len(case.network.controls.banks[name])

    def state(self, seen: FleetObservation, measured: FleetObservation) -> list[float]:
        return [2 * measured.capacitors[self.name] / self._steps - 1]

    def order(self, shares: Floats, seen: FleetObservation) -> int:
        """Each position has an equal part of the range."""
        return min(int((shares[0] + 1) / 2 * (self._steps + 1)), self._steps)


def choose_devices(case: Case, wanted: Sequence[str] | str | None, reactive: bool) -> list[Device]:
    """By their names or kinds. The default is the batteries, or all devices in a scenario without one."""
    controls = case.network.controls
    every: list[Device] = [
        *(BatteryDevice(case, battery, reactive) for battery in case.scenario.battery),
        *(PvDevice(case, index) for index in range(len(case.network.inverters))),
        *(TapDevice(case, index) for index in range(len(controls.taps))),
        *(CapacitorDevice(case, name) for name in controls.banks),
    ]
    if wanted is None:
        wanted = ["batteries"] if case.scenario.battery else KINDS
    elif isinstance(wanted, str):
        wanted = KINDS if wanted == "all" else [wanted]
    known = [*KINDS, *(device.name for device in every)]
    for name in wanted:
        if name not in known and str(name).lower() not in known:
            raise InputError(f"{case.label}: devices: there is no '{name}'. {suggest(str(name), known)}")
    names = {*wanted, *(name.lower() for name in wanted)}
    chosen = [device for device in every if {device.kind, device.name} & names]
    if not chosen:
        raise InputError(
            f"{case.label}: an agent needs something to drive. Add a [[battery]], give a [[pv]] its kva, or name a "
            "transformer or a capacitor in feeder.operated."
        )
    return chosen
