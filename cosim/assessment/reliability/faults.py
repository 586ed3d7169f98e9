"""Who loses supply, and for how long, when each line fails."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosim.assessment.reliability.topology import Tree
from cosim.scenario.schema.outages import LineOutages, Reliability
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.grid import Element, Grid


class Fault(NamedTuple):
    """Positions are those of the `Tree`, and each stands for everything below it."""

    per_year: float
    repair_hours: float
    tripped: int
    """Loses supply at once."""
    isolated: int
    """Stays off after switching, except for `restored`."""
    restored: tuple[int, ...]
    """Parts beyond the faulted section that a tie feeds."""
    islands: tuple[int, ...]
    """The other such parts, which only batteries can carry."""


def list_faults(grid: Grid, tree: Tree, settings: Reliability) -> list[Fault]:
    """Each line's fault, with the buses that it cuts off and for how long."""
    lines = [element for element in grid.elements if element.kind == "line" and element.name in tree.feeds]

    def chosen(key: str, in_feeder: Iterable[str]) -> set[int]:
        """The positions below the lines that a setting names, or else below those that the feeder's files do."""
        given = getattr(settings, key)
        if isinstance(given, list):
            return {tree.feeds[_closed_line(grid, tree, key, name).name] for name in given}
        names = [line.name for line in lines] if given == "every_line" else in_feeder
        return {tree.feeds[name] for name in names if name in tree.feeds}

    heads = set(np.flatnonzero(tree.parent == 0)[1:].tolist())
    protected = chosen("protection", grid.protected) | heads
    switched = chosen("switches", (line.name for line in lines if line.switch)) | protected
    device = _nearest_above(tree, protected)
    section = _nearest_above(tree, switched)
    next_sections: dict[int, list[int]] = {}
    for top in sorted(switched - {0}):
        next_sections.setdefault(section[tree.parent[top]], []).append(top)

    ties = _ties(grid, tree, settings)
    by_line = {_closed_line(grid, tree, "lines", name).name: data for name, data in settings.lines.items()}
    faults = []
    for line in lines:
        data = by_line.get(line.name, LineOutages())
        rate = _rate(line, settings) if data.failures_per_year is None else data.failures_per_year
        if rate <= 0:
            continue
        bus = tree.feeds[line.name]
        parts = [bus] if settings.switches == "every_line" else next_sections.get(section[bus], [])
        restored = _fed_by_ties(tree, section[bus], parts, ties)
        fault = Fault(
            per_year=rate,
            repair_hours=data.repair_hours or settings.repair_hours,
            tripped=device[bus],
            isolated=section[bus],
            restored=restored,
            islands=tuple(part for part in parts if part not in restored),
        )
        faults.append(fault)
    if not faults:
        raise InputError("reliability: no line ever fails. Set failures_per_year or failures_per_km_year.")
    return faults


def _nearest_above(tree: Tree, marked: set[int]) -> list[int]:
    """For each position, the nearest marked one at or above it, or else that of the grid."""
    nearest = [0]
    for bus, above in enumerate(tree.parent[1:].tolist(), 1):
        nearest.append(bus if bus in marked else nearest[above])
    return nearest


def _rate(line: Element, settings: Reliability) -> float:
    """Failures a year."""
    if line.switch:
        return 0.0
    if settings.failures_per_km_year and line.length_km is None:
        raise InputError(
            f"reliability.failures_per_km_year: {line.name} has no length unit. Give it one, or use failures_per_year."
        )
    return settings.failures_per_year + settings.failures_per_km_year * (line.length_km or 0.0)


def _closed_line(grid: Grid, tree: Tree, key: str, name: str) -> Element:
    try:
        line = grid.branch(name)
    except InputError as error:
        raise InputError(f"reliability.{key}: {error}") from error
    if line.name not in tree.feeds:
        raise InputError(f"reliability.{key}: {line.name} is open or not energised. Leave it out.")
    return line


def _ties(grid: Grid, tree: Tree, settings: Reliability) -> list[tuple[int, int]]:
    usable = {name: buses for name, buses in grid.open_lines.items() if set(buses) <= tree.position.keys()}
    if settings.ties == "open_lines":
        names = list(usable)
    else:
        names = [name.lower().removeprefix("line.") for name in settings.ties]
    for name in names:
        if name not in usable:
            raise InputError(
                f"reliability.ties: '{name}' is not an open line between live buses. {suggest(name, usable)}"
            )
    return [(tree.position[usable[name][0]], tree.position[usable[name][1]]) for name in names]


def _fed_by_ties(tree: Tree, isolated: int, parts: list[int], ties: list[tuple[int, int]]) -> tuple[int, ...]:
    """A part that a tie has restored can feed the next."""
    fed: list[int] = []

    def live(bus: int) -> bool:
        return not tree.below(isolated, bus) or any(tree.below(part, bus) for part in fed)

    def has_live_tie(part: int) -> bool:
        return any(tree.below(part, near) and live(far) for tie in ties for near, far in (tie, tie[::-1]))

    while True:
        reached = [part for part in parts if part not in fed and has_live_tie(part)]
        if not reached:
            return tuple(fed)
        fed += reached
