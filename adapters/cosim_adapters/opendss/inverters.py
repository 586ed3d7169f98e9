"""Settle a scenario's PV inverters against OpenDSS's power flow.

A plant is a load that feeds in all that is available. A second load takes back what the inverter does not give.
"""

from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import Commands
from cosim_adapters.inverters import Inverters, available_kw, commanded_output, inverter_output
from cosim_adapters.network import Load, Network
from cosim_adapters.opendss.extract import as_complex
from cosim_adapters.opendss.model import new_load
from cosim_adapters.results import Demand

_MOST_POWER_FLOWS = 60
_MOST_NEWTON_STEPS = 30
_SETTLED = 1e-6
"""A change of output, as a share of the rating."""


class LiveInverters:
    """The PV inverters of one live circuit."""

    def __init__(self, dss: Any, network: Network, demand: Demand) -> None:
        self._dss, self._inverters = dss, Inverters(network)
        self._available_kw, self._parts = available_kw(network, demand), list[list[int]]()
        for index, port in enumerate(self._inverters.ports):
            self._parts.append([])
            for command in new_load(Load(f"load.cosim_inverter_{index}", port, 0.0, 0.0, fixed=True), network.grid):
                dss.Text.Command(command)
                self._parts[-1].append(dss.Loads.Count())
        self.follows_voltage = bool(self._inverters.follows_voltage.any())
        self._volts_pu = np.ones(len(self._parts))
        self._withheld_kva = np.zeros(len(self._parts), np.complex128)
        self.commands: Commands | None = None

    @property
    def lost_kw(self) -> Floats:
        return self._withheld_kva.real

    @property
    def output_kva(self) -> Complexes:
        return self._kva

    def begin(self, step: int, curtailed_kw: Floats, dead: frozenset[str]) -> None:
        """Set each output for the voltage that it last had. A plant on an island has nothing to withhold."""
        live = [port.bus not in dead for port in self._inverters.ports]
        self._conditions = self._available_kw[:, step] * live, curtailed_kw * live
        self._feed(self._output(self._volts_pu))

    def _output(self, volts_pu: Floats) -> Complexes:
        ratings, curves = self._inverters.ratings, self._inverters.curves
        kw, kvar = inverter_output(ratings, curves, *self._conditions, volts_pu)
        if self.commands:
            kw, kvar = commanded_output(ratings, curves, self._conditions, volts_pu, self.commands)
        return kw + 1j * kvar

    def _feed(self, kva: Complexes) -> None:
        withheld, loads = self._conditions[0] * (1 + 1j * self._inverters.ratings[2]) - kva, self._dss.Loads
        for index in np.flatnonzero(withheld != self._withheld_kva).tolist():
            share = withheld[index] / len(self._parts[index])
            for part in self._parts[index]:
                loads.Idx(part)
                loads.kW(share.real)
                loads.kvar(share.imag)
        self._kva, self._withheld_kva = kva, withheld

    def settle(self) -> bool:
        """Solve without controls until every output lies on its curves. Returns whether they do."""
        for _ in range(_MOST_POWER_FLOWS):
            self._dss.Solution.SolveNoControl()
            measured = self._inverters.volts_pu(as_complex(self._dss.Circuit.YNodeVArray()))
            if not self._dss.Solution.Converged() or not np.isfinite(measured).all():
                return False
            self._volts_pu = measured
            if (np.abs(self._output(measured) - self._kva) <= _SETTLED * self._inverters.ratings[0]).all():
                return True
            self._feed(self._output(self._crossing(measured)))
        return False

    def _crossing(self, measured: Floats) -> Floats:
        """The voltages at which the curves meet a linear model of the feeder, by Newton's method with halved steps."""
        sensitivity = self._inverters.sensitivity.conj()

        def mismatch(volts_pu: Floats) -> tuple[Floats, Complexes]:
            kva = self._output(volts_pu)
            return volts_pu - measured - (sensitivity @ (kva - self._kva)).real, kva

        volts_pu, (left, kva) = measured, mismatch(measured)
        for _ in range(_MOST_NEWTON_STEPS):
            slopes = (self._output(volts_pu + 1e-7) - kva) / 1e-7
            move, before = np.linalg.solve(np.eye(len(kva)) - (sensitivity * slopes).real, left), np.abs(left).sum()
            for share in (1.0, 0.5, 0.25, 0.1, 0.02):
                left, kva = mismatch(volts_pu - share * move)
                if np.abs(left).sum() < before:
                    break
            volts_pu = volts_pu - share * move
            if np.abs(left).max() < 1e-10 + 1e-3 * np.abs(volts_pu - measured).max():
                break
        return volts_pu
