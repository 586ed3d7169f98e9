"""Which profile each of the feeder's loads follows."""

from collections import defaultdict
from collections.abc import Collection
from fnmatch import fnmatchcase

from cosim.scenario.schema.scenario import LoadSettings
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.network import Network


def load_names(network: Network) -> list[str]:
    return [load.name.removeprefix("load.") for load in network.loads]


def matching(pattern: str, names: list[str]) -> list[int]:
    """The indices of the loads whose names fit a pattern. InputError if none does."""
    wanted = pattern.lower().removeprefix("load.")
    found = [index for index, name in enumerate(names) if name == wanted or fnmatchcase(name, wanted)]
    if not found:
        raise InputError(f"no load is named so. {suggest(wanted, names, 8)}")
    return found


def loads_among(network: Network, patterns: Collection[str], buses: Collection[str]) -> list[int]:
    """The loads that match one of the patterns, or are at one of the buses."""
    named, names = {network.port(bus).bus for bus in buses}, load_names(network)
    members = {index for index, load in enumerate(network.loads) if load.port.bus in named}
    return sorted(members.union(*(matching(pattern, names) for pattern in patterns)))


def assign_profiles(
    settings: LoadSettings, network: Network, series: Collection[str]
) -> list[tuple[str | float | None, float | None]]:
    """For each load its profile and, if that is in kW, the nominal kW of all the loads that share it."""
    names = load_names(network)
    owners = [("loads.profile", settings.profile, settings.unit)] * len(names)
    for number, group in enumerate(settings.group, 1):
        members = loads_among(network, group.names, group.buses)
        if not members:
            raise InputError(f"loads.group[{number}] holds no load. Give names, or buses that have loads.")
        for index in members:
            owners[index] = (f"loads.group[{number}]", group.profile, group.unit)
    for index, load in enumerate(network.loads):
        if settings.by_name and load.name in series:
            owners[index] = (load.name, load.name, settings.unit)
    totals: dict[str, float] = defaultdict(float)
    for load, (owner, _, _) in zip(network.loads, owners, strict=True):
        totals[owner] += load.kw
    for owner in {
        owner for owner, profile, unit in owners if unit == "kw" and profile is not None and totals[owner] <= 0
    }:
        raise InputError(f"{owner} is in kW, but its loads have no kW of their own to share it by. Give them some.")
    return [
        (profile, totals[owner] if unit == "kw" and profile is not None else None) for owner, profile, unit in owners
    ]
