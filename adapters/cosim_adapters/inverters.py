"""PV inverters that give way: to a curtailment, to their kVA rating, and to volt-var and volt-watt curves."""

from functools import cached_property
from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import Commands
from cosim_adapters.network import Network
from cosim_adapters.results import Demand
from cosim_adapters.sensitivity import Sensitivity, legs_of

_UNLIMITED = 1e12
# IEEE 1547-2018, 5.2, for category B. The first is a share of the kVA, and the others of the rated kW.
_LEAST_CAPABILITY = 0.44
_LEAST_OUTPUT = 0.05
_FULL_RANGE_OUTPUT = 0.2
_RAMP = 1e-3
"""Below the least output, over which the cap falls to 0. A jump would leave some power flows without a solution."""


def inverter_output(ratings: Any, curves: Any, available_kw: Any, curtailed_kw: Any, volts_pu: Any) -> tuple[Any, Any]:
    """The kW and kvar fed in, for one inverter or for arrays of them. See `Inverters` for the first two arguments.

    Reactive power comes first at the kVA rating. Low output caps it, as in IEEE 1547-2018, 5.2: there is none
    below 5 % of the rated kW, and the cap rises in proportion to the output up to 20 %.
    Where a limit already holds the output down, the curtailment shrinks in proportion.
    """
    rated_kw, kva, kvar_per_kw = ratings[0], ratings[1], ratings[2]
    var, watt = curves[0, 1], curves[0, 3]
    capability = np.maximum(np.abs(var), _LEAST_CAPABILITY)
    for point in range(1, len(curves)):
        last, this = curves[point - 1], curves[point]
        capability = np.maximum(capability, np.abs(this[1]))
        var = var + (this[1] - last[1]) * np.minimum(np.maximum((volts_pu - last[0]) / (this[0] - last[0]), 0.0), 1.0)
        watt = watt + (this[3] - last[3]) * np.minimum(np.maximum((volts_pu - last[2]) / (this[2] - last[2]), 0.0), 1.0)
    output = np.minimum(available_kw / rated_kw, watt)
    is_on = np.minimum(np.maximum((output - _LEAST_OUTPUT) / _RAMP + 1, 0.0), 1.0)
    cap = capability * is_on * np.minimum(output / _FULL_RANGE_OUTPUT, 1.0)
    kvar = kva * np.minimum(np.maximum(var, -cap), cap)
    room_kw = np.sqrt(np.maximum(kva * kva - kvar * kvar, 0.0) / (1 + kvar_per_kw * kvar_per_kw))
    kw = np.minimum(available_kw, np.minimum(watt * rated_kw, room_kw))
    kw = kw - curtailed_kw * (1 - (available_kw - kw) / np.maximum(available_kw, 1e-9))
    return kw, kvar + kvar_per_kw * kw


def commanded_output(
    ratings: Floats, curves: Floats, conditions: tuple[Floats, Floats], volts_pu: Floats, commands: Commands
) -> tuple[Floats, Floats]:
    """As `inverter_output` under a controller, whose kvar replace volt-var and the power factor, and come first."""
    given, ratings, curves = ~np.isnan(commands.pv_kvar), ratings.copy(), curves.copy()
    ratings[2, given] = curves[:, 1, given] = 0.0
    kw, kvar = inverter_output(ratings, curves, *conditions, volts_pu)
    most_kvar = np.where(ratings[1] < _UNLIMITED, ratings[1], ratings[0])
    ordered = np.clip(np.nan_to_num(commands.pv_kvar), -most_kvar, most_kvar)
    capped = np.fmin(np.minimum(kw, np.sqrt(ratings[1] ** 2 - ordered**2)), commands.pv_kw)
    return capped, kvar + ratings[2] * (capped - kw) + ordered


def available_kw(network: Network, demand: Demand) -> Floats:
    """[inverter, step]: what each plant could give."""
    loads = [inverter.load for inverter in network.inverters]
    return -np.array([network.loads[load].kw for load in loads])[:, None] * demand.p[demand.load_rows[loads]]


class Inverters:
    """A network's inverters as arrays, whose last axis is the inverter."""

    def __init__(self, network: Network) -> None:
        self._network, inverters = network, network.inverters
        loads = [network.loads[inverter.load] for inverter in inverters]
        self.ports = [load.port for load in loads]
        self.follows_voltage = np.array([bool(inverter.volt_var or inverter.volt_watt) for inverter in inverters], bool)
        self.ratings = np.zeros((3, len(inverters)))
        """Rated kW, kVA, and kvar per kW."""
        points = max((len(curve) for unit in inverters for curve in (unit.volt_var, unit.volt_watt)), default=0)
        self.curves = np.zeros((max(points, 1), 4, len(inverters)))
        """By point: the voltage and share of volt-var, then of volt-watt. Short curves go on level."""
        for index, (inverter, load) in enumerate(zip(inverters, loads, strict=True)):
            self.ratings[:, index] = -load.kw, inverter.kva or _UNLIMITED, load.kvar / load.kw
            given = inverter.volt_var or ((1.0, 0.0),), inverter.volt_watt or ((1.0, _UNLIMITED),)
            for column, curve in zip((0, 2), given, strict=True):
                more = [(curve[-1][0] + 1 + n, curve[-1][1]) for n in range(len(self.curves) - len(curve))]
                self.curves[:, column : column + 2, index] = [*curve, *more]
        self._across, self._mean = legs_of(network.grid, self.ports)
        self._rated_volts = np.array([port.volts for port in self.ports])

    def volts_pu(self, volts: Complexes) -> Floats:
        """The mean of each inverter's legs."""
        return self._mean @ np.abs(self._across @ volts) / self._rated_volts

    @cached_property
    def sensitivity(self) -> Complexes:
        """[inverter, inverter]: the first's rise in pu per kW (real) and per kvar (imaginary) of the second's."""
        return Sensitivity(self._network.grid, self.ports).mutual()
