"""Where a feeder breaks its limits within the project, and which of its lines and transformers have a part in that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import HIGH, LOADING, LOW, SIGNS, TOLERANCE
from cosim.assessment.limits.rules import to_be_met
from cosim.planning.wires.networks import Variant
from cosim_adapters.arrays import Bools, Floats
from cosim_adapters.descent import NOWHERE
from cosim_adapters.grid import Element

_MOST_BRANCHES = 6
"""Whose voltage is traced, on each side of the range."""
_CORRECTION_PU = 0.02
"""An element that brings the voltage back by more is a regulator, and what lies behind it has a path of its own."""
_SAME_RUN = 0.7
"""A run of line ends where less than this share of its current goes on."""


class Path(NamedTuple):
    """From the source to a node that is out of voltage, at its worst step."""

    bus: str
    """The node's."""
    elements: list[Element]
    heads: list[int]
    """For each, the bus at its end towards the source."""
    changes_pu: Floats
    """By how much each moves the voltage towards its limit."""
    first_beyond: int
    """The place of the first whose far end is beyond the limit."""


@dataclass
class Trouble:
    """Of the feeder as it is. Arrays and paths go by the grid's bus indices."""

    peak_amps: dict[str, float] = field(default_factory=dict)
    """By rated element."""
    needed_amps: dict[str, float] = field(default_factory=dict)
    """By overloaded element, the rating that would do."""
    paths: dict[int, list[Path]] = field(default_factory=dict)
    """For `LOW` and for `HIGH`."""


def find_trouble(feeder: Variant, years: Sequence[int]) -> Trouble:
    """Over some years, for the limits that a plan is to meet."""
    strains = [feeder.run(year).judged.strain for year in years]
    checks = strains[0].checks
    network = checks.network
    by_year = np.array([strain.worst[0] for strain in strains])
    worst = by_year.max(axis=0)
    is_broken = to_be_met(checks, feeder.case.scenario.plan.limits) & (worst > TOLERANCE)
    trouble = Trouble()
    for check in np.flatnonzero(checks.figure == LOADING).tolist():
        ammeter = network.grid.ammeters[checks.gauge[check] - len(network.phase_nodes)]
        amps = ammeter.element.rated_amps * (checks.limit[check] + checks.scale[check] * worst[check]) / 100
        trouble.peak_amps[ammeter.name] = max(amps, trouble.peak_amps.get(ammeter.name, 0.0))
        if is_broken[check]:
            needed = amps * 100 / checks.limit[check]
            trouble.needed_amps[ammeter.name] = max(needed, trouble.needed_amps.get(ammeter.name, 0.0))

    for figure in (LOW, HIGH):
        trouble.paths[figure] = []
        left = is_broken & (checks.figure == figure)
        while left.any() and len(trouble.paths[figure]) < _MOST_BRANCHES:
            check = int(np.where(left, worst, -np.inf).argmax())
            place = int(by_year[:, check].argmax())
            path, covered = _trace(feeder, years[place], strains[place].step(check), check)
            trouble.paths[figure].append(path)
            left[checks.figure == figure] &= ~covered
    return trouble


def _trace(feeder: Variant, year: int, step: int, check: int) -> tuple[Path, Bools]:
    """The path to a check's node, and by phase node whether it lies behind where that path leaves the limit."""
    problem = feeder.in_year(year).smoothed()
    checks = feeder.run(year).judged.strain.checks
    network = checks.network
    descent = network.supply.descent
    sign = SIGNS[checks.figure[check]]
    _, phasors = next(problem.gauges(problem.with_installed(problem.idle()), np.array([step])))
    node_buses = network.grid.node_bus[network.phase_nodes]
    extreme = np.full(len(network.grid.buses), -np.inf)  # by bus, and the higher the nearer to the limit
    np.maximum.at(extreme, node_buses, sign * np.abs(phasors[0, 0, : len(node_buses)]))

    buses = [int(node_buses[checks.gauge[check]])]
    while descent.parent[buses[0]] != NOWHERE:
        buses.insert(0, int(descent.parent[buses[0]]))
    is_within = extreme[buses] <= sign * checks.limit[check]
    last_within = int(np.flatnonzero(is_within[:-1]).max(initial=0))
    behind = np.zeros(len(extreme) + 1, bool)
    behind[buses[min(last_within + 1, len(buses) - 1)]] = True
    for bus in descent.order.tolist():
        is_corrected = bus not in buses and extreme[bus] < extreme[descent.parent[bus]] - _CORRECTION_PU
        behind[bus] |= behind[descent.parent[bus]] and not is_corrected
    elements = [element for bus in buses[1:] if (element := descent.via[bus])]
    changes_pu = np.nan_to_num(np.diff(extreme[buses]), posinf=0, neginf=0)
    return Path(network.grid.buses[buses[-1]], elements, buses[:-1], changes_pu, last_within), behind[node_buses]


def runs_of_line(feeder: Variant, trouble: Trouble, lines: Sequence[Element]) -> Iterator[list[Element]]:
    """Some lines, in runs: sections that follow each other with the same phases and rating, and much the same load."""
    descent = feeder.case.network.supply.descent
    left = {line.name: line for line in lines}
    far_end = {element.name: bus for bus, element in enumerate(descent.via) if element}
    onward: dict[int, list[Element]] = {}
    for line in lines:
        if line.name in far_end:
            onward.setdefault(int(descent.parent[far_end[line.name]]), []).append(line)

    def amps(line: Element) -> float:
        return trouble.peak_amps.get(line.name, 0.0)

    def goes_on(run: list[Element], line: Element) -> bool:
        first = next((section for section in run if not section.switch), line)
        is_alike = line.phases == first.phases and (line.switch or line.rated_amps == first.rated_amps)
        is_as_loaded = (line.name in trouble.needed_amps) == (first.name in trouble.needed_amps) or line.switch
        return is_alike and is_as_loaded and amps(line) >= _SAME_RUN * amps(run[0])

    from_the_source = [element for bus in descent.order.tolist() if (element := descent.via[bus])]
    for first in [*from_the_source, *lines]:  # the last are those that close a loop
        if first.name not in left:
            continue
        run = [left.pop(first.name)]
        while following := [line for line in onward.get(far_end.get(run[-1].name, NOWHERE), ()) if goes_on(run, line)]:
            run.append(left.pop(max(following, key=amps).name))
        yield run
