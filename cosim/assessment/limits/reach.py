"""Which violations no battery can cure, by the feeder's response to power at each site."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cosim.assessment.limits.checks import LOADING, Checks
from cosim.assessment.limits.strain import Strain
from cosim.scenario.case import Case
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.network import Network, Port
from cosim_adapters.sensitivity import Sensitivity, gauge_weights

_UNDER_LOAD = 1.4
"""The response is that around no load. At 0.85 pu it is 1 / 0.85² times as large."""
_FEEDER_LOADS = 2.0
"""The largest battery that anyone would consider, in times the feeder's load."""


@dataclass(frozen=True)
class Means:
    """Devices of one kind that a search may use: `count` of them, each at one of `ports`, with up to `kva`."""

    ports: Sequence[Port]
    kva: float
    count: int = 1
    reactive: bool = False
    sized: bool = False
    """Whether the user could allow more."""


def curtailable(case: Case) -> list[Means]:
    """The PV plants that may be curtailed."""
    network = case.network
    return [
        Means([network.loads[inverter.load].port], float(available_kw.max()))
        for inverter, price, available_kw in zip(
            network.inverters, case.curtailment_prices, case.available_pv_kw, strict=True
        )
        if np.isfinite(price)
    ]


def beyond_reach(strain: Strain, wanted: Bools, means: Sequence[Means]) -> Bools:
    """Those of the `wanted` checks, element by element, that all the means together cannot bring within their limits.

    One that has a site at or behind it stays within reach if a larger battery would do, since the user can allow that.

    Args:
        strain: Of the run without the means.
        wanted: By check, whether a plan is to cure it.
        means: Each kind is taken at its largest, and at the best port for each check.

    Returns:
        By check, whether it is wanted and out of reach.
    """
    checks = strain.checks
    excess = strain.worst.max(axis=0)
    worst_phases = np.flatnonzero(wanted & (excess >= checks.worst_of_element(excess)))
    if not len(worst_phases):
        return wanted
    has_site = has_site_behind(checks, [port for kind in means for port in kind.ports])[worst_phases]
    relief = np.zeros(len(worst_phases))
    for kind in means:
        kva = kind.kva * min(kind.count, len(kind.ports))
        largest_kva = max(kva, _FEEDER_LOADS * checks.network.load_kw) if kind.sized else kva
        relief += _UNDER_LOAD * _relief_per_kva(strain, worst_phases, kind) * np.where(has_site, largest_kva, kva)
    incurable = np.zeros(len(checks), bool)
    incurable[worst_phases] = relief < excess[worst_phases]
    return wanted & (checks.worst_of_element(incurable.astype(float)) > 0)


def has_site_behind(checks: Checks, ports: Sequence[Port]) -> Bools:
    """By check, whether one of these ports is at its node, or further from the source by way of its element."""
    network = checks.network
    grid = network.grid
    descent = network.supply.descent
    leads_to_site = np.zeros(len(grid.buses) + 1, bool)
    leads_to_site[[grid.bus_index(port.bus) for port in ports]] = True
    for bus in descent.order[::-1].tolist():
        leads_to_site[descent.parent[bus]] |= leads_to_site[bus]
    rank = {grid.buses[bus]: place for place, bus in enumerate(descent.order.tolist())}
    far_ends = [max(ammeter.element.buses, key=lambda bus: rank.get(bus, -1)) for ammeter in grid.ammeters]
    buses = np.array([*grid.node_bus[network.phase_nodes], *map(grid.bus_index, far_ends)], np.int64)
    return leads_to_site[buses[checks.gauge]]


def _relief_per_kva(strain: Strain, chosen: Ints, kind: Means) -> Floats:
    """By how much a kVA at the best of the ports lowers each check's excess.

    A current falls by what the port takes off it, and by the share that its voltage moves.
    """
    checks = strain.checks
    network = strain.checks.network
    sensitivity = Sensitivity(network.grid, kind.ports)
    is_current = checks.figure[chosen] == LOADING
    ammeters = [network.grid.ammeters[gauge - len(network.phase_nodes)] for gauge in checks.gauge[chosen[is_current]]]
    gauges = checks.gauge[chosen]
    gauges[is_current] = [_voltage_gauge(network, ammeter.element.nodes) for ammeter in ammeters]
    relief = sensitivity.largest(_voltage_rows(network, gauges), kind.reactive)
    if ammeters:
        loading_pct = np.array([strain.value(check) for check in chosen[is_current].tolist()])
        carried_pct = sensitivity.largest(gauge_weights(network, checks.gauge[chosen[is_current]]), any_angle=True)
        relief[is_current] = carried_pct + loading_pct * relief[is_current]
    return relief / checks.scale[chosen]


def _voltage_gauge(network: Network, nodes: Ints) -> int:
    """That of the first phase node among an element's nodes."""
    position = network.supply.position
    for node in nodes.tolist():
        if 0 <= node < len(position) and position[node] >= 0:
            return int(position[node])
    return 0


def _voltage_rows(network: Network, gauges: Ints) -> Any:
    """[gauge, node]: the real part of this times a change in the nodes' volts is the change in its pu."""
    phasors = network.supply.phasors_pu(network.grid.no_load_volts)[gauges]
    return sparse.diags_array(np.exp(-1j * np.angle(phasors))) @ gauge_weights(network, gauges)
