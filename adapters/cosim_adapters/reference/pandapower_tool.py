"""pandapower: `runpp` on a balanced feeder, else `runpp_3ph`. Batteries come as powers, since that ignores storage."""

import warnings
from typing import Any

import numpy as np
import pandapower

from cosim_adapters.arrays import Complexes
from cosim_adapters.opendss.nameplates import UnrepresentableError
from cosim_adapters.reference.engine import Circuit, Solution

_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))


def _sequences(name: str, matrix: Any) -> tuple[Any, Any]:
    diagonal, mutual = matrix[0, 0], matrix[0, 1]
    if np.abs(matrix - mutual - np.eye(3) * (diagonal - mutual)).max() > 1e-9 * abs(diagonal):
        raise UnrepresentableError(f"{name} (its phases differ, and pandapower's lines are symmetric)")
    return diagonal - mutual, diagonal + 2 * mutual


class Model:
    """A circuit as a pandapower network."""

    def __init__(self, circuit: Circuit) -> None:
        self._balanced, count = circuit.balanced, len(circuit.bus_volts)
        self._net = net = pandapower.create_empty_network(f_hz=circuit.hertz)
        pandapower.create_buses(net, count, circuit.bus_volts / 1000)
        stiff = {"s_sc_max_mva": 1e10, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
        pandapower.create_ext_grid(net, 0, abs(circuit.source_pu), np.angle(circuit.source_pu, deg=True), **stiff)
        for start, end, line in circuit.lines:
            (z1, z0), (c1, c0) = _sequences(line.name, line.ohms), _sequences(line.name, 1e9 * line.farads)
            zero = {"r0_ohm_per_km": z0.real, "x0_ohm_per_km": z0.imag, "c0_nf_per_km": c0}
            pandapower.create_line_from_parameters(net, start, end, 1.0, z1.real, z1.imag, c1, 1.0, **zero)
        for start, end, unit in circuit.transformers:
            if not circuit.balanced:
                raise UnrepresentableError(
                    f"{unit.name} (pandapower's three-phase transformer has another zero sequence)"
                )
            (high, at_high), (low, at_low) = sorted(
                zip(unit.volts, (start, end), strict=True), key=lambda side: -side[0]
            )
            impedance = (100 * unit.per_unit.real, 100 * abs(unit.per_unit))
            pandapower.create_transformer_from_parameters(
                net, at_high, at_low, unit.va / 1e6, high / 1000, low / 1000, *impedance, 0, 0
            )
        for bus in range(count):
            (pandapower.create_load if circuit.balanced else pandapower.create_asymmetric_load)(net, bus, 0.0)

    def solve(self, drawn_kva: Complexes) -> Solution | None:
        """See `Tool.solve`."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return (
                    self._solve_balanced(drawn_kva / 1000) if self._balanced else self._solve_phases(drawn_kva / 1000)
                )
        except pandapower.LoadflowNotConverged:
            return None

    def _solve_balanced(self, mva: Complexes) -> Solution:
        net = self._net
        net.load["p_mw"], net.load["q_mvar"] = mva.real.sum(axis=1), mva.imag.sum(axis=1)
        pandapower.runpp(net, init="flat", tolerance_mva=1e-8, max_iteration=50, numba=False)
        voltages = net.res_bus["vm_pu"].to_numpy() * np.exp(1j * np.radians(net.res_bus["va_degree"].to_numpy()))
        losses = np.concatenate(
            [(table["pl_mw"] + 1j * table["ql_mvar"]).to_numpy(complex) for table in (net.res_line, net.res_trafo)]
        )
        return Solution(
            np.outer(voltages, _ROTATION), 1000 * complex(*net.res_ext_grid.iloc[0][["p_mw", "q_mvar"]]), 1000 * losses
        )

    def _solve_phases(self, mva: Complexes) -> Solution | None:
        net = self._net
        for index, phase in enumerate("abc"):
            net.asymmetric_load[f"p_{phase}_mw"], net.asymmetric_load[f"q_{phase}_mvar"] = (
                mva[:, index].real,
                mva[:, index].imag,
            )
        pandapower.runpp_3ph(net, tolerance_mva=1e-8, max_iteration=50, numba=False)

        def phases(table: Any, name: str) -> Any:
            return table[[name.format(phase) for phase in "abc"]].to_numpy()

        voltages = phases(net.res_bus_3ph, "vm_{}_pu") * np.exp(
            1j * np.radians(phases(net.res_bus_3ph, "va_{}_degree"))
        )
        sent, received = (
            phases(net.res_line_3ph, f"p_{{}}_{side}_mw") + 1j * phases(net.res_line_3ph, f"q_{{}}_{side}_mvar")
            for side in ("from", "to")
        )
        source = mva[0].sum() + sent[net.line["from_bus"] == 0].sum() + received[net.line["to_bus"] == 0].sum()
        return (
            Solution(voltages, 1000 * source, 1000 * (sent + received).sum(axis=1))
            if np.isfinite(voltages).all()
            else None
        )
