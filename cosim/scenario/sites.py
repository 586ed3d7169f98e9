"""The sites at which a battery may be built."""

from collections.abc import Collection
from dataclasses import replace

from cosim.scenario.case import Case
from cosim_adapters.descent import series_ohms
from cosim_adapters.errors import InputError
from cosim_adapters.grid import Element
from cosim_adapters.levels import buses_at, match_level, primary_buses
from cosim_adapters.network import Network, Port

_STUB_KM = 0.005
"""Buses within this of each other are on one pole or in one yard."""
_JUMPER_OHMS = 2e-6
"""A line without a unit of length is a switch in all but name, if it has no more than this."""
_SWITCH_OHMS = 0.05
"""A switch or a stub with more than this stands for something else, such as a reactor."""


def candidate_ports(case: Case, strained: Collection[str] = ()) -> tuple[Port, ...]:
    """Buses that only a switch or a stub sets apart count once, unless that is among the `strained` elements."""
    settings, network, ports = case.scenario.plan, case.network, []
    for bus in settings.allocation or settings.buses or _distinct(network, _default_buses(case), strained):
        try:
            port = network.port(bus, settings.phases)
        except InputError:
            continue  # a default candidate without the phases asked for; named buses have been checked
        if settings.three_phase_sites and settings.allocation is None and len(network.port(bus).pairs) < 3:
            continue
        ports += [replace(port, pairs=(pair,)) for pair in port.pairs] if settings.single_phase else [port]
    if not ports:
        raise InputError(
            f"{case.label}: no bus can take a battery. Name some in plan.buses, or change plan.phases, "
            "plan.levels_kv or plan.three_phase_sites."
        )
    return tuple(ports if settings.allocation else dict.fromkeys(ports))


def describe_sites(case: Case, ports: Collection[Port]) -> str:
    """Which sites were assumed."""
    network, settings = case.network, case.scenario.plan
    buses = {port.bus for port in ports}
    levels = " and ".join(f"{kv:g}" for kv in sorted({round(network.bus_level_kv[bus], 3) for bus in buses}))
    which = f"at {levels} kV" if settings.levels_kv else f"of the primary voltage level, {levels} kV"
    candidates = _default_buses(case)
    merged = " Buses that only a switch or a stub sets apart count once."
    is_merged = len(_distinct(network, candidates, ())) < len(candidates)
    return f"Sites: the {len(buses):,}{' three-phase' * settings.three_phase_sites} buses {which}.{merged * is_merged}"


def _default_buses(case: Case) -> list[str]:
    if (levels_kv := case.scenario.plan.levels_kv) is None:
        return primary_buses(case.network)
    return buses_at(case.network, [level for kv in levels_kv for level in match_level(case.network, kv)])


def _distinct(network: Network, buses: list[str], strained: Collection[str]) -> list[str]:
    """Of each group that is all but one bus, the one nearest to the source."""
    descent, names = network.supply.descent, network.grid.buses
    km_from_site, repeated = dict.fromkeys(buses, 0.0), set()
    for index in descent.order.tolist():
        bus, above, element = names[index], names[descent.parent[index]], descent.via[index]
        if element is None or bus not in km_from_site or above not in km_from_site or element.name in strained:
            continue
        km = km_from_site[above] + _stub_km(element)
        if km <= _STUB_KM and len(network.bus_phases[bus]) == len(network.bus_phases[above]):
            km_from_site[bus] = km
            repeated.add(bus)
    return [bus for bus in buses if bus not in repeated]


def _stub_km(element: Element) -> float:
    """Its length, which is 0 for a switch, and infinite for whatever is no plain piece of wire."""
    ohms = series_ohms(element)
    if element.kind != "line" or not element.closed or ohms > _SWITCH_OHMS:
        return float("inf")
    if element.switch or (element.length_km is None and ohms <= _JUMPER_OHMS):
        return 0.0
    return float("inf") if element.length_km is None else element.length_km
