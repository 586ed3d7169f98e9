"""A run node by node and line by line, reduced as it goes so that steps × nodes are never held."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from cosim.assessment.layout import layout_of
from cosim.assessment.limits.strain import Strain
from cosim.scenario.case import Case
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.network import Network
from cosim_adapters.readings import element_loadings_pct


def lines_of(network: Network) -> list[Element]:
    """The lines, open or closed, in the order of `Survey.loss_kwh`."""
    return [element for element in network.grid.elements if element.kind == "line"]


@lru_cache(4)
def _terminals(network: Network) -> tuple[Ints, Any, Ints]:
    """The node and the line of each conductor's end, and the admittance between those ends."""
    lines = lines_of(network)
    if not lines:
        return np.zeros(0, int), sparse.csr_array((0, 0)), np.zeros(0, int)
    nodes = np.concatenate([line.nodes for line in lines])
    live = np.flatnonzero(nodes != GROUND)
    admittance = sparse.block_diag([sparse.coo_array(line.yprim) for line in lines], format="csr")[live][:, live]
    line_of_end = np.repeat(np.arange(len(lines)), [len(line.nodes) for line in lines])
    return nodes[live], admittance, line_of_end[live]


class Survey:
    """Steps with an outage count for loadings, and for the voltages of what is still supplied, but not for losses."""

    def __init__(self, case: Case) -> None:
        self._case = case
        network = case.network
        self.v_min_pu = np.full(len(network.phase_nodes), np.nan)
        self.v_max_pu = np.full(len(network.phase_nodes), np.nan)
        """For each of `Network.phase_nodes`."""
        self.phase_pu = np.full((3, 2, len(case.timeline)), np.nan)
        """[phase, lowest or highest, step]."""
        self.loss_kwh = np.zeros(len(lines_of(network)))
        self.loading_max_pct = np.zeros(len(network.grid.rated))
        self.strain = Strain(case)

    def add(self, first: int, volts: Complexes, gauges: Floats) -> None:
        """Take consecutive steps from `first` on: their `volts` [step, node], and the magnitudes [step, gauge]."""
        case = self._case
        network = self._case.network
        steps = range(first, first + len(volts))
        self.strain.add(first, gauges)
        magnitudes = gauges[:, : len(network.phase_nodes)]
        self.v_min_pu = np.fmin(self.v_min_pu, np.fmin.reduce(magnitudes))
        self.v_max_pu = np.fmax(self.v_max_pu, np.fmax.reduce(magnitudes))
        for phase in range(3):
            on_phase = magnitudes[:, layout_of(network).phase == phase]
            for end, extreme in enumerate((np.fmin, np.fmax)):
                self.phase_pu[phase, end, first : steps.stop] = extreme.reduce(on_phase, axis=1, initial=np.nan)
        self.loading_max_pct = np.maximum(self.loading_max_pct, element_loadings_pct(network, gauges).max(axis=0))
        nodes, admittance, line = _terminals(network)
        ends = volts[[step not in case.interruptions for step in steps]].T[nodes]
        watts = (ends * np.conj(admittance @ ends)).real.sum(axis=1)
        self.loss_kwh += np.bincount(line, watts, len(self.loss_kwh)) * case.timeline.step_hours / 1000
