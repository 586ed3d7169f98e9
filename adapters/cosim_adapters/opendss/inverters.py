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
_DIFFERENCE_PU = 1e-7
"""The step of the finite difference that gives a curve's slope."""
_STEP_SHARES = (1.0, 0.5, 0.25, 0.1, 0.02)
"""Of a Newton step, tried in turn. A whole one can jump across a steep part of a curve and back."""
_SOLVED_PU = 1e-10
_SOLVED_SHARE = 1e-3
"""Of the way from the measured voltages. The model is only linear, and the next power flow corrects it."""


class LiveInverters:
    """The PV inverters of one live circuit."""

    def __init__(self, dss: Any, network: Network, demand: Demand) -> None:
        self._dss = dss
        self._inverters = Inverters(network)
        self._rated_kw, _, self._kvar_per_kw = self._inverters.ratings
        self._available_kw = available_kw(network, demand)
        self._parts: list[list[int]] = []
        """For each inverter, the indices of the loads that take power back."""
        for index, port in enumerate(self._inverters.ports):
            self._parts.append([])
            load = Load(f"load.cosim_inverter_{index}", port, kw=0.0, kvar=0.0, fixed=True)
            for command in new_load(load, network.grid):
                dss.Text.Command(command)
                self._parts[-1].append(dss.Loads.Count())
        self.follows_voltage = bool(self._inverters.follows_voltage.any())
        self._volts_pu = np.ones(len(self._parts))
        self.withheld_kva = np.zeros(len(self._parts), np.complex128)
        self.commands: Commands | None = None

    @property
    def lost_kw(self) -> Floats:
        """What each plant could give, and does not."""
        return self.withheld_kva.real

    @property
    def output_kva(self) -> Complexes:
        """What each feeds in."""
        return self._kva

    def begin(self, step: int, curtailed_kw: Floats, dead: frozenset[str]) -> None:
        """Set each output for the voltage that it last had. A plant on an island has nothing to withhold."""
        live = [port.bus not in dead for port in self._inverters.ports]
        self._conditions = self._available_kw[:, step] * live, curtailed_kw * live
        self._feed(self._output(self._volts_pu))

    def _output(self, volts_pu: Floats) -> Complexes:
        ratings = self._inverters.ratings
        curves = self._inverters.curves
        if self.commands:
            kw, kvar = commanded_output(ratings, curves, self._conditions, volts_pu, self.commands)
        else:
            kw, kvar = inverter_output(ratings, curves, *self._conditions, volts_pu)
        return kw + 1j * kvar

    def _feed(self, kva: Complexes) -> None:
        loads = self._dss.Loads
        offered_kw, _ = self._conditions
        withheld = offered_kw * (1 + 1j * self._kvar_per_kw) - kva
        for index in np.flatnonzero(withheld != self.withheld_kva).tolist():
            share = withheld[index] / len(self._parts[index])
            for part in self._parts[index]:
                loads.Idx(part)
                loads.kW(share.real)
                loads.kvar(share.imag)
        self._kva = kva
        self.withheld_kva = withheld

    def settle(self) -> bool:
        """Solve without controls until every output lies on its curves. Returns whether they do."""
        for _ in range(_MOST_POWER_FLOWS):
            self._dss.Solution.SolveNoControl()
            measured = self._inverters.volts_pu(as_complex(self._dss.Circuit.YNodeVArray()))
            if not self._dss.Solution.Converged() or not np.isfinite(measured).all():
                return False
            self._volts_pu = measured
            if (np.abs(self._output(measured) - self._kva) <= _SETTLED * self._rated_kw).all():
                return True
            self._feed(self._output(self._crossing(measured)))
        return False

    def _crossing(self, measured: Floats) -> Floats:
        """The voltages at which the curves meet a linear model of the feeder, by Newton's method with damped steps."""
        sensitivity = self._inverters.sensitivity.conj()

        def mismatch(volts_pu: Floats) -> tuple[Floats, Complexes]:
            kva = self._output(volts_pu)
            return volts_pu - measured - (sensitivity @ (kva - self._kva)).real, kva

        volts_pu = measured
        residual, kva = mismatch(volts_pu)
        for _ in range(_MOST_NEWTON_STEPS):
            slopes = (self._output(volts_pu + _DIFFERENCE_PU) - kva) / _DIFFERENCE_PU
            jacobian = np.eye(len(kva)) - (sensitivity * slopes).real
            newton_step = np.linalg.solve(jacobian, residual)
            residual_before = np.abs(residual).sum()
            for share in _STEP_SHARES:
                residual, kva = mismatch(volts_pu - share * newton_step)
                if np.abs(residual).sum() < residual_before:
                    break
            volts_pu = volts_pu - share * newton_step
            if np.abs(residual).max() < _SOLVED_PU + _SOLVED_SHARE * np.abs(volts_pu - measured).max():
                break
        return volts_pu
