"""pandapower: `runpp` on a balanced feeder, else `runpp_3ph`. Batteries come as powers, since that ignores storage."""

import warnings
from typing import Any

import numpy as np
import pandapower

from cosim_adapters.arrays import Complexes
from cosim_adapters.opendss.nameplates import UnrepresentableError
from cosim_adapters.reference.three_phase import Circuit, Solution

_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
_SYMMETRIC_WITHIN = 1e-9
"""As a share of a matrix's diagonal: no more than rounding."""
_SOLVER = {"tolerance_mva": 1e-8, "max_iteration": 50, "numba": False}
"""Far tighter than the differences that are looked for. Compiling would take longer than it saves."""


def _sequences(name: str, matrix: Any) -> tuple[Any, Any]:
    """The positive- and the zero-sequence value of a line's 3 × 3 matrix."""
    diagonal = matrix[0, 0]
    mutual = matrix[0, 1]
    if np.abs(matrix - mutual - np.eye(3) * (diagonal - mutual)).max() > _SYMMETRIC_WITHIN * abs(diagonal):
        raise UnrepresentableError(f"{name} (its phases differ, and pandapower's lines are symmetric)")
    return diagonal - mutual, diagonal + 2 * mutual


class Model:
    """A circuit as a pandapower network."""

    def __init__(self, circuit: Circuit) -> None:
        self._balanced = circuit.balanced
        count = len(circuit.bus_volts)
        self._net = net = pandapower.create_empty_network(f_hz=circuit.hertz)
        pandapower.create_buses(net, count, circuit.bus_volts / 1000)
        stiff = {"s_sc_max_mva": 1e10, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
        pandapower.create_ext_grid(net, 0, abs(circuit.source_pu), np.angle(circuit.source_pu, deg=True), **stiff)
        for start, end, line in circuit.lines:
            z1, z0 = _sequences(line.name, line.ohms)
            c1, c0 = _sequences(line.name, 1e9 * line.farads)
            pandapower.create_line_from_parameters(
                net,
                start,
                end,
                length_km=1.0,
                r_ohm_per_km=z1.real,
                x_ohm_per_km=z1.imag,
                c_nf_per_km=c1,
                max_i_ka=1.0,
                r0_ohm_per_km=z0.real,
                x0_ohm_per_km=z0.imag,
                c0_nf_per_km=c0,
            )
        for start, end, unit in circuit.transformers:
            if not circuit.balanced:
                raise UnrepresentableError(
                    f"{unit.name} (pandapower's three-phase transformer has another zero sequence)"
                )
            sides = sorted(zip(unit.volts, (start, end), strict=True), key=lambda side: -side[0])
            high_volts, high_bus = sides[0]
            low_volts, low_bus = sides[1]
            pandapower.create_transformer_from_parameters(
                net,
                hv_bus=high_bus,
                lv_bus=low_bus,
                sn_mva=unit.va / 1e6,
                vn_hv_kv=high_volts / 1000,
                vn_lv_kv=low_volts / 1000,
                vkr_percent=100 * unit.per_unit.real,
                vk_percent=100 * abs(unit.per_unit),
                pfe_kw=0,
                i0_percent=0,
            )
        create_load = pandapower.create_load if circuit.balanced else pandapower.create_asymmetric_load
        for bus in range(count):
            create_load(net, bus, 0.0)

    def solve(self, drawn_kva: Complexes) -> Solution | None:
        """See `Tool.solve`."""
        solve = self._solve_balanced if self._balanced else self._solve_phases
        try:
            with warnings.catch_warnings(action="ignore"):
                return solve(drawn_kva / 1000)
        except pandapower.LoadflowNotConverged:
            return None

    def _solve_balanced(self, mva: Complexes) -> Solution:
        net = self._net
        net.load["p_mw"] = mva.real.sum(axis=1)
        net.load["q_mvar"] = mva.imag.sum(axis=1)
        pandapower.runpp(net, init="flat", **_SOLVER)
        angles = np.radians(net.res_bus["va_degree"].to_numpy())
        voltages_pu = net.res_bus["vm_pu"].to_numpy() * np.exp(1j * angles)
        source_mva = complex(*net.res_ext_grid.iloc[0][["p_mw", "q_mvar"]])
        loss_mva = np.concatenate(
            [(table["pl_mw"] + 1j * table["ql_mvar"]).to_numpy(complex) for table in (net.res_line, net.res_trafo)]
        )
        return Solution(np.outer(voltages_pu, _ROTATION), 1000 * source_mva, 1000 * loss_mva)

    def _solve_phases(self, mva: Complexes) -> Solution | None:
        net = self._net
        for index, phase in enumerate("abc"):
            net.asymmetric_load[f"p_{phase}_mw"] = mva[:, index].real
            net.asymmetric_load[f"q_{phase}_mvar"] = mva[:, index].imag
        pandapower.runpp_3ph(net, **_SOLVER)

        def phases(table: Any, name: str) -> Any:
            return table[[name.format(phase) for phase in "abc"]].to_numpy()

        angles = np.radians(phases(net.res_bus_3ph, "va_{}_degree"))
        voltages_pu = phases(net.res_bus_3ph, "vm_{}_pu") * np.exp(1j * angles)
        if not np.isfinite(voltages_pu).all():
            return None
        from_mva = phases(net.res_line_3ph, "p_{}_from_mw") + 1j * phases(net.res_line_3ph, "q_{}_from_mvar")
        to_mva = phases(net.res_line_3ph, "p_{}_to_mw") + 1j * phases(net.res_line_3ph, "q_{}_to_mvar")
        source_mva = mva[0].sum() + from_mva[net.line["from_bus"] == 0].sum() + to_mva[net.line["to_bus"] == 0].sum()
        return Solution(voltages_pu, 1000 * source_mva, 1000 * (from_mva + to_mva).sum(axis=1))
