"""The feeder with and without the batteries, by bus, node, line and step."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosim.agents.recording import Recording
from cosim.assessment.layout import layout_of
from cosim.assessment.survey import lines_of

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
    for prefix, survey in (("", recording.survey), (BEFORE, baseline.survey)):
        loading = dict(zip((element.name for element in grid.rated), survey.loading_max_pct, strict=True))
        nodes |= {f"{prefix}v_min_pu": survey.v_min_pu, f"{prefix}v_max_pu": survey.v_max_pu}
        by_line[f"{prefix}loss_kwh"] = survey.loss_kwh
        by_line[f"{prefix}loading_max_pct"] = [loading.get(line.name, np.nan) for line in lines]
        for phase in np.unique(layout.phase):
            for end, name in enumerate(("min", "max")):
                phases[f"{prefix}v_{name}_{'abc'[phase]}_pu"] = survey.phase_pu[phase, end]
    tables = {
        "buses": pd.DataFrame(buses, columns=["bus", "parent", "x", "y", "km" if layout.in_km else "lines_away"]),
        "nodes": pd.DataFrame(nodes),
        "lines": pd.DataFrame(by_line),
        "phases": pd.DataFrame(phases, index=series.index),
        "baseline": series,
    }
    return {name: table.round(_DECIMALS) for name, table in tables.items()}
