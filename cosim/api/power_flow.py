"""`cosim flow`."""

from typing import Any

import numpy as np

from cosim.scenario.loading import load_case, load_feeder
from cosim.scenario.source import Target, read_source
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Demand, Detail, Injections

_ENGINES = ("opendss", "batch")
_FIGURES = ("loss_kw", "import_kw", "v_min_pu", "v_max_pu", "loss_kvar", "import_kvar", "unbalance_pct")


def power_flow(target: Target, *, engine: str = "opendss") -> dict[str, Any]:
    """One power flow at the feeder's own loads, as `cosim flow --json` prints it.

    If it does not converge, `converged` is false and the figures are None.
    """
    if engine not in _ENGINES:
        raise InputError(f"there is no engine '{engine}'. {suggest(engine, _ENGINES)}")
    source = read_source(target)
    if not source.bare:
        load_case(target)  # a scenario is checked whole, though only its feeder is solved
    model = load_feeder(source)
    assert model is not None
    network, demand, notes = model.network, Demand.snapshot(model.network), list(model.notes)
    if not source.bare:
        notes.append("This is the scenario's feeder alone, without its profiles, PV, wind, EVs or batteries.")
    nothing, detail, history = (Injections.single([], np.zeros((0, 1))), Detail.NODES | Detail.UNBALANCE, History())
    flow = OpenDSSEngine(model, demand).solve(nothing, detail, history)
    if history.unsettled:
        notes.append("The feeder's regulators or capacitors kept hunting. These figures are from their last move.")
    if engine == "batch" and network.unsupported:
        notes.append(f"The batch engine does not model {', '.join(network.unsupported[:3])}, so OpenDSS solved this.")
        engine = "opendss"
    elif engine == "batch" and flow.converged.all():
        from cosim.flow.batch import BatchEngine  # Numba takes a while to import

        flow = BatchEngine(network, demand, history).solve(nothing, detail)
    result: dict[str, Any] = {"converged": bool(flow.converged.all()), "engine": engine, "notes": notes}
    if flow.node_voltage_pu is None or not result["converged"]:
        return result | dict.fromkeys(_FIGURES) | {"v_min_node": None, "v_max_node": None, "voltages_pu": {}}
    magnitudes, names, phases = (np.abs(flow.node_voltage_pu[0, 0]), network.grid.node_names, network.phase_nodes)
    return result | {
        **{name: float(getattr(flow, name)[0, 0]) for name in _FIGURES},
        "v_min_node": names[phases[magnitudes[phases].argmin()]],
        "v_max_node": names[phases[magnitudes[phases].argmax()]],
        "voltages_pu": dict(zip(names, magnitudes.tolist(), strict=True)),
    }
