"""Which profile each of the feeder's loads follows."""

from collections import defaultdict
from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import NamedTuple

from cosim.scenario.schema.loads import LoadSettings
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.network import Network


class _Owner(NamedTuple):
    """The table or the column that gives some loads their profile."""

    name: str
    profile: str | float | None
    unit: str

    @property
    def is_in_kw(self) -> bool:
        return self.unit == "kw" and self.profile is not None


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
    named = {network.port(bus).bus for bus in buses}
    names = load_names(network)
    members = {index for index, load in enumerate(network.loads) if load.port.bus in named}
    return sorted(members.union(*(matching(pattern, names) for pattern in patterns)))


class Assignment(NamedTuple):
    """What a load follows."""

    profile: str | float | None
    total_kw: float | None
    """If that is in kW: the nominal kW of all the loads that share it."""
    has_its_own: bool
    """Whether a group or a meter gives it that, and not `loads.profile`."""


def assign_profiles(settings: LoadSettings, network: Network, series: Collection[str]) -> list[Assignment]:
    common = _Owner("loads.profile", settings.profile, settings.unit)
    if settings.phase_kw:
        common = _Owner("loads.phase_kw", settings.phase_kw[0], "kw")
    owners = [common] * len(network.loads)
    if settings.measured_at and (behind := network.islands([network.grid.branch(settings.measured_at).name])):
        buses = frozenset().union(*behind)
        elsewhere = _Owner("the feeder's own shapes", None, "pu")
        owners = [common if load.port.bus in buses else elsewhere for load in network.loads]
    for number, group in enumerate(settings.group, 1):
        members = loads_among(network, group.names, group.buses)
        if not members:
            raise InputError(f"loads.group[{number}] holds no load. Give names, or buses that have loads.")
        for index in members:
            owners[index] = _Owner(f"loads.group[{number}]", group.profile, group.unit)
    for index, load in enumerate(network.loads):
        if settings.follows_meters and load.name in series:
            owners[index] = _Owner(load.name, load.name, settings.unit)
    total_kw: dict[_Owner, float] = defaultdict(float)
    for load, owner in zip(network.loads, owners, strict=True):
        total_kw[owner] += load.kw
    for owner, kw in total_kw.items():
        if owner.is_in_kw and kw <= 0:
            raise InputError(
                f"{owner.name} is in kW, but its loads have no kW of their own to share it by. Give them some."
            )
    if (settings.measured or settings.kvar) and common not in total_kw:
        raise InputError(
            f"every load has a profile of its own, so none is left to follow {common.name}. "
            "Leave some loads without one, or leave out measured and kvar."
        )
    return [Assignment(owner.profile, total_kw[owner] if owner.is_in_kw else None, owner != common) for owner in owners]
