"""The feeder with and without the batteries, by bus, node, line and step."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosim.agents.recording import Recording
from cosim.assessment.layout import layout_of
from cosim.assessment.survey import lines_of
from cosim_adapters.network import Network

BEFORE = "baseline."
"""In front of each column that is of the run without the batteries."""
_DECIMALS = 6


def feeder_tables(recording: Recording, baseline: Recording) -> dict[str, pd.DataFrame]:
    """The tables "buses", "nodes", "lines", "phases" and "baseline", from runs with and without the batteries."""
    network = recording.case.network
    layout = layout_of(recording.case.network)
    grid = network.grid
    lines = lines_of(network)
    buses = [(bus, parent, *layout.position[bus], layout.distance[bus]) for bus, parent in layout.parent.items()]
    nodes: dict[str, ArrayLike] = {
        "bus": [grid.buses[bus] for bus in grid.node_bus[network.phase_nodes]],
        "node": network.supply.numbers,
        "phase": ["abc"[phase] for phase in layout.phase],
    }
    by_line: dict[str, ArrayLike] = {
        "line": [line.name.removeprefix("line.") for line in lines],
        "from_bus": [line.buses[0] for line in lines],
        "to_bus": [line.buses[1] for line in lines],
    }
    phases = {}
    series = baseline.table()[["import_kw", "loss_kw", "v_min_pu", "v_max_pu"]]
    for prefix, run in (("", recording), (BEFORE, baseline)):
        of_nodes = _by_node(run).reindex(_voltage_names(network))
        of_lines = _by_line(run).reindex([line.name for line in lines])
        nodes |= {f"{prefix}{column}": values.to_numpy() for column, values in of_nodes.items()}
        by_line |= {f"{prefix}{column}": values.to_numpy() for column, values in of_lines.items()}
        for phase in np.unique(layout.phase):
            for end, name in enumerate(("min", "max")):
                phases[f"{prefix}v_{name}_{'abc'[phase]}_pu"] = run.survey.phase_pu[phase, end]
    tables = {
        "buses": pd.DataFrame(buses, columns=["bus", "parent", "x", "y", "km" if layout.in_km else "lines_away"]),
        "nodes": pd.DataFrame(nodes),
        "lines": pd.DataFrame(by_line),
        "phases": pd.DataFrame(phases, index=series.index),
        "baseline": series,
    }
    return {name: table.round(_DECIMALS) for name, table in tables.items()}


def _voltage_names(network: Network) -> list[str]:
    return [network.voltage_name(gauge) for gauge in range(len(network.phase_nodes))]


def _by_node(run: Recording) -> pd.DataFrame:
    """By name, since the baseline may lack a reinforcement's nodes."""
    survey = run.survey
    return pd.DataFrame({"v_min_pu": survey.v_min_pu, "v_max_pu": survey.v_max_pu}, _voltage_names(run.case.network))


def _by_line(run: Recording) -> pd.DataFrame:
    network = run.case.network
    loading_pct = pd.Series(run.survey.loading_max_pct, [element.name for element in network.grid.rated], dtype=float)
    losses_kwh = pd.Series(run.survey.loss_kwh, [line.name for line in lines_of(network)], dtype=float)
    return pd.DataFrame({"loss_kwh": losses_kwh, "loading_max_pct": loading_pct})
