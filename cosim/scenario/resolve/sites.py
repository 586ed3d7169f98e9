"""The sites at which a battery may be built."""

from collections.abc import Collection
from dataclasses import replace
from math import ceil, inf

from cosim.scenario.case import Case
from cosim.scenario.schema.batteries import Plan, Site
from cosim.scenario.schema.scenario import Scenario
from cosim_adapters.descent import series_ohms
from cosim_adapters.errors import InputError
from cosim_adapters.grid import Element
from cosim_adapters.levels import buses_at, buses_behind_meter, match_level, primary_buses
from cosim_adapters.network import Network, Port

_STUB_KM = 0.005
"""Buses within this of each other are on one pole or in one yard."""
_JUMPER_OHMS = 2e-6
"""A line without a unit of length is a switch in all but name, if it has no more than this."""
_SWITCH_OHMS = 0.05
"""A switch or a stub with more than this stands for something else, such as a reactor."""


def candidate_ports(case: Case, strained: Collection[str] = ()) -> tuple[Port, ...]:
    """Every place at which the plan may connect a battery.

    Buses that only a switch or a stub sets apart count once, unless that is among the `strained` elements.
    """
    settings = case.scenario.plan
    network = case.network
    special = site_settings(case.scenario, network)
    named = settings.allocation or settings.buses
    ports: list[Port] = []
    for bus in named or _distinct(network, _default_buses(case), strained=strained, special=special):
        try:
            port = network.port(bus, settings.phases)
        except InputError:
            continue  # a default candidate without the phases asked for; named buses have been checked
        if settings.allocation is None and port.bus in special and not _admits_battery(special[port.bus], settings):
            continue
        if settings.three_phase_sites and settings.allocation is None and len(network.port(bus).pairs) < 3:
            continue
        ports += [replace(port, pairs=(pair,)) for pair in port.pairs] if settings.single_phase else [port]
    if not ports:
        raise InputError(
            f"{case.label}: no bus can take a battery. Name some in plan.buses, or change plan.phases, "
            "plan.levels_kv, plan.three_phase_sites or plan.site."
        )
    return tuple(ports if settings.allocation else dict.fromkeys(ports))


def site_settings(scenario: Scenario, network: Network) -> dict[str, Site]:
    """`[[plan.site]]`, by the feeder's own name of each bus."""
    settings: dict[str, Site] = {}
    for site in scenario.plan.site:
        bus = network.grid.buses[network.grid.bus_index(site.bus)]
        if bus in settings:
            raise InputError(f"bus '{site.bus}' is there twice. Put its keys into one table.")
        settings[bus] = site
    return settings


def _admits_battery(site: Site, settings: Plan) -> bool:
    """Whether the smallest battery that the plan allows may stand there."""
    most_kw = site.max_kw or inf
    most_kwh = site.max_kwh or inf
    least_kw = settings.kw[0] if settings.kw else 0.0
    least_kwh = settings.kwh[0] if settings.kwh else 0.0
    least_kwh = max(least_kwh, least_kw * min(settings.hours or [0.0]))
    least_kw = max(least_kw, least_kwh / max(settings.hours or [inf]), settings.kva[0] if settings.kva else 0.0)
    smallest = [(least_kw, least_kwh)]
    if settings.product:
        counts = [max(ceil(max(least_kw / unit.kw, least_kwh / unit.kwh)), 1) for unit in settings.product]
        smallest = [(count * unit.kw, count * unit.kwh) for count, unit in zip(counts, settings.product, strict=True)]
    return not site.exclude and any(kw <= most_kw and kwh <= most_kwh for kw, kwh in smallest)


def describe_sites(case: Case, ports: Collection[Port]) -> str:
    """Which sites were assumed."""
    network = case.network
    settings = case.scenario.plan
    buses = {port.bus for port in ports}
    levels = " and ".join(f"{kv:g}" for kv in sorted({round(network.bus_level_kv[bus], 3) for bus in buses}))
    which = f"at {levels} kV" if settings.levels_kv else f"of the primary voltage level, {levels} kV"
    kind = "three-phase buses" if settings.three_phase_sites else "buses"
    text = f"Sites: the {len(buses):,} {kind} {which}."
    candidates = _default_buses(case)
    if len(_distinct(network, candidates, strained=(), special=())) < len(candidates):
        text += " Buses that only a switch or a stub sets apart count once."
    return text


def _default_buses(case: Case) -> list[str]:
    network = case.network
    levels_kv = case.scenario.plan.levels_kv
    if levels_kv is None:
        return buses_behind_meter(network) if network.grid.meter else primary_buses(network)
    buses = buses_at(network, [level for kv in levels_kv for level in match_level(network, kv)])
    behind = set(buses_behind_meter(network) if network.grid.meter else buses)
    return [bus for bus in buses if bus in behind]


def _distinct(network: Network, buses: list[str], strained: Collection[str], special: Collection[str]) -> list[str]:
    """Of each group that is all but one bus, the one nearest to the source. A `special` bus is in no group."""
    descent = network.supply.descent
    names = network.grid.buses
    km_from_site = dict.fromkeys(buses, 0.0)
    repeated = set()
    for index in descent.order.tolist():
        bus = names[index]
        above = names[descent.parent[index]]
        element = descent.via[index]
        if element is None or bus not in km_from_site or above not in km_from_site or element.name in strained:
            continue
        if bus in special or above in special:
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
