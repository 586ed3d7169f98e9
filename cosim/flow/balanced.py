"""A balanced feeder as one phase, which is a third of the work.

Phase a stands for all three. Its admittances, currents and ratings are tripled, so that powers come out
as the feeder's totals.
"""

from dataclasses import fields, replace
from functools import cached_property, lru_cache
from math import sqrt

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.gauges import Gauging, Watch
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.history import History
from cosim_adapters.network import Network, Port
from cosim_adapters.results import FlowResult
from cosim_adapters.sensitivity import gauge_weights
from cosim_adapters.supply import Supply

_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
_SOURCE_TOLERANCE = 1e-8
"""Relative. OpenDSS turns degrees to radians with ten digits, so its phases are not exactly a third of a turn apart."""
_ADMITTANCE_TOLERANCE = 1e-10
"""Relative. Phases that differ by less do so only by rounding."""


class NotBalancedError(Exception):
    """The feeder or a port differs between its phases."""


def _require(condition: object) -> None:
    if not condition:
        raise NotBalancedError


def _phase_a_supply(supply: Supply) -> Supply:
    """Between balanced phases, a voltage is √3 times that to earth."""
    phase_a = {field.name: getattr(supply, field.name)[::3] for field in fields(supply) if field.name != "descent"}
    to_earth = np.where(phase_a["references"] == GROUND, 1.0, sqrt(3))
    buses = np.arange(len(to_earth))
    phase_a["nodes"] = buses
    phase_a["references"] = np.full_like(buses, GROUND)
    phase_a["nominal_volts"] = phase_a["nominal_volts"] / to_earth
    return replace(supply, **phase_a)


class OnePhase:
    """Raises NotBalancedError unless turning every phase into the next leaves a feeder without controls as it was."""

    def __init__(self, network: Network, history: History) -> None:
        _require(not network.controls and not network.inverters and not network.grid.protection)
        grid = network.grid
        triples = network.three_phase_nodes
        _require(triples.size == grid.size == 3 * len(grid.buses))
        _require((grid.node_number[triples] == [1, 2, 3]).all())
        # By node, with a last entry for ground: its bus, its phasor relative to phase a, and the next phase's node.
        self._bus = np.append(grid.node_bus, GROUND)
        self._turn = np.append(_ROTATION[grid.node_number - 1], 0)
        self._next = np.full(grid.size + 1, GROUND)
        self._next[triples] = np.roll(triples, -1, axis=1)
        first = triples[:, 0]
        amps = grid.source_amps
        _require(np.abs(amps - self.spread(amps[first])).max() <= _SOURCE_TOLERANCE * np.abs(amps).max())
        one = replace(
            grid,
            node_bus=np.arange(len(first)),
            node_number=np.ones(len(first), dtype=np.int64),
            elements=tuple(map(self._element, grid.elements)),
            sources=tuple(map(self._element, grid.sources)),
            source_amps=3 * amps[first],
            meter=grid.meter and self._element(grid.meter),
        )
        loads = tuple(replace(load, port=self.port(load.port)) for load in network.loads)
        generators = tuple(replace(unit, port=self.port(unit.port)) for unit in network.generators)
        self.network = Network(one, network.base_volts[first], _phase_a_supply(network.supply), loads, generators)
        self._gauge = np.arange(len(first) + len(one.ammeters)).repeat(3)
        """For each of the feeder's gauges, the one that stands for it. All come in threes."""
        self._whole = network
        self._watch = lru_cache(32)(self._one_phase_watch)
        self.history = replace(history, voltages_pu={step: volts[first] for step, volts in history.voltages_pu.items()})

    @cached_property
    def _gauge_turn(self) -> Complexes:
        """For each of the feeder's gauges, its angle to the one that stands for it. Any balanced voltages show it."""
        volts = np.exp(1j * np.arange(self.network.grid.size))
        whole = gauge_weights(self._whole, np.arange(len(self._gauge))) @ self.spread(volts)
        return np.exp(1j * (np.angle(whole) - np.angle(gauge_weights(self.network, self._gauge) @ volts)))

    def spread(self, phase_a: Complexes) -> Complexes:
        """From [..., bus] to [..., node]."""
        return phase_a[..., self._bus[:-1]] * self._turn[:-1]

    def _element(self, element: Element) -> Element:
        live = np.flatnonzero(element.nodes != GROUND)
        nodes = element.nodes[live]
        yprim = element.yprim[np.ix_(live, live)]
        position = {node: index for index, node in enumerate(nodes.tolist())}
        _require(element.phases == 3 and len(position) == len(nodes))
        _require(set(self._next[nodes].tolist()) == position.keys())
        turned = [position[node] for node in self._next[nodes].tolist()]
        _require(np.abs(yprim[np.ix_(turned, turned)] - yprim).max() <= _ADMITTANCE_TOLERANCE * np.abs(yprim).max())
        first = np.flatnonzero(self._turn[nodes] == 1)
        spread = (self._bus[nodes, None] == self._bus[nodes[first]]) * self._turn[nodes, None]
        kept = live[first].tolist()
        further_phases = tuple(
            phase._replace(conductors=(kept.index(phase.conductors[0]),))
            for phase in element.further_phases
            if phase.conductors[0] in kept
        )
        _require(3 * len(further_phases) == len(element.further_phases))
        return replace(
            element,
            nodes=self._bus[nodes[first]],
            yprim=3 * yprim[first] @ spread,
            phases=1,
            rated_amps=3 * element.rated_amps,
            further_phases=further_phases,
        )

    def port(self, port: Port) -> Port:
        """The single-phase form of a three-phase port."""
        _require(len(port.pairs) == 3 and set(port.pairs) == {(self._next[a], self._next[b]) for a, b in port.pairs})
        start, end = port.pairs[0]
        _require(start not in (GROUND, end))
        volts_to_earth = port.volts if end == GROUND else port.volts / sqrt(3)
        return Port(port.bus, ((int(self._bus[start]), GROUND),), volts_to_earth)

    def gauging(self, gauging: Gauging) -> Gauging:
        """The single-phase form of some watches."""
        return Gauging(tuple(map(self._watch, gauging.watches)), gauging.periods)

    def _one_phase_watch(self, watch: Watch) -> Watch:
        """Each gauge takes the tightest bound of the three that it stands for, and the sum of their weights."""
        gauges, merged = np.unique(self._gauge[watch.gauges], return_inverse=True)
        tightest = np.full((len(gauges), len(watch.bounds)), np.inf)
        np.minimum.at(tightest, merged, watch.sign * watch.bounds.T)
        weights = np.bincount(merged, watch.weights).astype(float)
        return Watch(gauges=gauges, sign=watch.sign, bounds=watch.sign * tightest.T, weights=weights)

    def result(self, flow: FlowResult) -> FlowResult:
        """A result on one phase as one on all three."""
        if flow.node_voltage_pu is not None:
            flow = replace(flow, node_voltage_pu=self.spread(flow.node_voltage_pu))
        if flow.gauges is not None:
            flow = replace(flow, gauges=flow.gauges.repeat(3, axis=-1) * self._gauge_turn)
        return flow
