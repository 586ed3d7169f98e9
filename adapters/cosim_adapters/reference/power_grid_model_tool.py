"""power-grid-model, always in three phases."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

from cosim_adapters.arrays import Complexes
from cosim_adapters.reference.three_phase import Circuit, Solution, Transformer
from cosim_adapters.results import MAX_ITERATIONS, TOLERANCE_PU

# power-grid-model's kinds of winding.
_WYE_N = 1
_DELTA = 2


def _clock(unit: Transformer) -> int:
    """The phase shift in hours of 30 degrees. Across a delta winding, OpenDSS has the lower voltage lag by one."""
    if not unit.delta_primary:
        return 0
    return 1 if unit.volts[0] >= unit.volts[1] else 11


def build_input(circuit: Circuit) -> dict[Any, Any]:
    """A circuit as power-grid-model's input arrays."""
    data: dict[Any, Any] = {}

    def add(component: str, count: int, **columns: Any) -> None:
        array = initialize_array("input", component, count)
        array["id"] = sum(map(len, data.values())) + np.arange(count)
        for name, values in columns.items():
            array[name] = values
        if count:
            data[component] = array

    def ends(branches: list[Any]) -> dict[str, ArrayLike]:
        return {
            "from_node": [start for start, _, _ in branches],
            "to_node": [end for _, end, _ in branches],
            "from_status": 1,
            "to_status": 1,
        }

    count = len(circuit.bus_volts)
    units = [unit for *_, unit in circuit.transformers]
    add("node", count, u_rated=circuit.bus_volts)
    add("source", 1, node=0, status=1, u_ref=abs(circuit.source_pu), u_ref_angle=np.angle(circuit.source_pu), sk=1e20)
    add("asym_load", count, node=np.arange(count), status=1, type=0, p_specified=0.0, q_specified=0.0)
    matrices: dict[str, ArrayLike] = {}
    for row, column in zip(*np.tril_indices(3), strict=True):
        pair = "abc"[row] + "abc"[column]
        ohms = np.array([line.ohms[row, column] for *_, line in circuit.lines])
        farads = [line.farads[row, column] for *_, line in circuit.lines]
        matrices |= {f"r_{pair}": ohms.real, f"x_{pair}": ohms.imag, f"c_{pair}": farads}
    add("asym_line", len(circuit.lines), **ends(circuit.lines), **matrices)
    add(
        "transformer",
        len(units),
        **ends(circuit.transformers),
        u1=[unit.volts[0] for unit in units],
        u2=[unit.volts[1] for unit in units],
        sn=[unit.va for unit in units],
        uk=[abs(unit.per_unit) for unit in units],
        pk=[unit.per_unit.real * unit.va for unit in units],
        winding_from=[_DELTA if unit.delta_primary else _WYE_N for unit in units],
        winding_to=_WYE_N,
        clock=[_clock(unit) for unit in units],
        **dict.fromkeys(("i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0),
    )
    return data


class Model:
    """A circuit in power-grid-model."""

    def __init__(self, circuit: Circuit) -> None:
        data = build_input(circuit)
        self._model = PowerGridModel(data, system_frequency=circuit.hertz)
        self._loads = initialize_array("update", "asym_load", len(circuit.bus_volts))
        self._loads["id"] = data["asym_load"]["id"]
        branches = [data[name] for name in ("asym_line", "transformer") if name in data]
        self._at_source = {side: [branch[f"{side}_node"] == 0 for branch in branches] for side in ("from", "to")}

    def solve(self, drawn_kva: Complexes) -> Solution | None:
        """See `Tool.solve`."""
        self._loads["p_specified"] = 1000 * drawn_kva.real
        self._loads["q_specified"] = 1000 * drawn_kva.imag
        self._model.update(update_data={"asym_load": self._loads})
        try:
            result = self._model.calculate_power_flow(
                symmetric=False, error_tolerance=TOLERANCE_PU, max_iterations=MAX_ITERATIONS
            )
        except PowerGridError:
            return None
        branches = [result[name] for name in ("asym_line", "transformer") if name in result]
        losses = [(b["p_from"] + b["p_to"] + 1j * (b["q_from"] + b["q_to"])).sum(axis=1) for b in branches]
        # The source is too stiff for its own current to have digits left, so its bus's balance stands in.
        sent = drawn_kva[0].sum() * 1000 + sum(
            (b[f"p_{side}"] + 1j * b[f"q_{side}"])[self._at_source[side][index]].sum()
            for index, b in enumerate(branches)
            for side in ("from", "to")
        )
        return Solution(
            result["node"]["u_pu"] * np.exp(1j * result["node"]["u_angle"]),
            sent / 1000,
            np.concatenate([[], *losses]) / 1000,
        )
