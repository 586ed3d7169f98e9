"""A feeder's summary, and the doubts that it raises, before any run."""

from collections import Counter
from typing import Any

from cosim.scenario.case import Case
from cosim.studies.check.own_voltages import nodes_beyond_limits
from cosim_adapters.levels import levels_kv, primary_buses
from cosim_adapters.network import Network


def describe_feeder(network: Network, flow: dict[str, Any]) -> dict[str, Any]:
    """Count a feeder's elements, and add the main figures of `flow`, which is from `snapshot_figures`."""
    kinds = Counter(element.kind for element in network.grid.elements)
    return {
        "buses": len(network.grid.buses),
        "nodes": network.grid.size,
        "primary_buses": len(primary_buses(network)),
        "voltage_levels_kv": levels_kv(network),
        **{f"{kind}s": kinds[kind] for kind in ("line", "transformer", "capacitor")},
        "open_lines": len(network.grid.open_lines),
        "loads": len(network.loads),
        "generators": len(network.generators),
        "load_kw": sum(load.kw for load in network.loads),
        "load_kvar": sum(load.kvar for load in network.loads),
        **{key: flow[key] for key in ("converged", "import_kw", "loss_kw")},
        **flow["customers"],
    }


def feeder_warnings(case: Case, flow: dict[str, Any]) -> list[str]:
    """Sentences on what looks wrong in a feeder or its scenario. `flow` is from `snapshot_figures`."""
    network = case.network
    found = []
    if not flow["converged"]:
        found.append("The power flow does not converge at the feeder's own loads. Check its loads and impedances.")
    else:
        found += nodes_beyond_limits(case)
    if network.unsupported:
        found.append(
            f"The batch engine does not model {', '.join(network.unsupported[:3])}, so searches run in OpenDSS."
        )
    stranded = [load.name for load in network.loads if load.port.bus not in network.bus_phases]
    if stranded:
        found.append(f"{len(stranded)} loads are on buses that are not energised, such as {stranded[0]}.")
    return found
