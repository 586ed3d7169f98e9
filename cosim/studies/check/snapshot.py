"""One power flow at a feeder's own loads."""

from typing import Any

import numpy as np

from cosim.assessment.differences import ungrounded_buses
from cosim.studies.check.engines import Skipped, solve_with, taken_from_opendss
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.history import History
from cosim_adapters.network import Network
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.reference.engine import TOOLS
from cosim_adapters.results import Demand, Detail, Injections

_FIGURES = ("loss_kw", "import_kw", "loss_kvar", "import_kvar", "unbalance_pct")
_EXTREMES = ("v_min_pu", "v_min_node", "v_max_pu", "v_max_node")


def solve_snapshot(model: FeederModel, engine: str) -> dict[str, Any]:
    """Solve a feeder at its own loads, in an engine by its name.

    Returns the figures by name, which are None if it does not converge, with the "engine" that did solve it and
    "notes" for the user. Voltages are to earth and on OpenDSS's bases, except those under "customers".
    """
    network = model.network
    demand = Demand.snapshot(model.network)
    notes = list(model.notes)
    history = History()
    no_batteries = Injections.single([], np.zeros((0, 1)))
    flow = OpenDSSEngine(model, demand).solve(no_batteries, Detail.NODES | Detail.UNBALANCE, history=history)
    if history.unsettled:
        notes.append("The feeder's regulators or capacitors kept hunting. These figures are from their last move.")
    notes += [f"{move} in this snapshot. Any node that is cut off counts with 0 pu." for move in history.switchings]
    if engine != "opendss" and flow.converged.all():
        try:
            flow, _ = solve_with(engine, model, demand, history, steps=[0], progress=lambda stage, done: None)
        except Skipped as reason:
            if engine in TOOLS:
                raise InputError(
                    f"{model.script.path}: {engine} cannot solve this: {reason}. Use --engine opendss."
                ) from reason
            notes.append(f"OpenDSS solved this, and not the batch engine: {reason}.")
            engine = "opendss"
    if engine in TOOLS:
        notes += taken_from_opendss(network)
        if ungrounded_buses(network):
            notes.append("On ungrounded buses, voltages to earth are to the phases' own centre, unlike OpenDSS's.")
    result: dict[str, Any] = {"converged": bool(flow.converged.all()), "engine": engine, "notes": notes}
    if flow.node_voltage_pu is None or not result["converged"]:
        unknown = dict.fromkeys(_EXTREMES)
        return result | dict.fromkeys(_FIGURES) | unknown | {"customers": unknown, "voltages_pu": {}}
    to_earth = flow.node_voltage_pu[0, 0]
    return result | {
        **{name: float(getattr(flow, name)[0, 0]) for name in _FIGURES},
        **_extremes(network, np.abs(to_earth[network.phase_nodes])),
        "customers": _extremes(network, np.abs(network.supply.phasors_pu(to_earth * network.base_volts))),
        "voltages_pu": dict(zip(network.grid.node_names, np.abs(to_earth).tolist(), strict=True)),
    }


def snapshot_figures(model: FeederModel) -> dict[str, Any]:
    """The main figures of `solve_snapshot` in OpenDSS, from the solve that came with compiling the feeder."""
    network = model.network
    snapshot = model.snapshot
    if not snapshot.converged:
        return {"converged": False, "import_kw": None, "loss_kw": None, "customers": dict.fromkeys(_EXTREMES)}
    return {
        "converged": True,
        "import_kw": snapshot.import_kva.real,
        "loss_kw": snapshot.loss_kva.real,
        "customers": _extremes(network, np.abs(network.supply.phasors_pu(snapshot.volts))),
    }


def _extremes(network: Network, voltages_pu: Floats) -> dict[str, Any]:
    """The lowest and the highest of the phase nodes' voltages, with their nodes."""
    extremes: dict[str, Any] = {}
    for end, place in (("min", voltages_pu.argmin()), ("max", voltages_pu.argmax())):
        extremes[f"v_{end}_pu"] = float(voltages_pu[place])
        extremes[f"v_{end}_node"] = network.voltage_name(int(place))
    return extremes
