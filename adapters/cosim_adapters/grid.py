"""The linear part of a feeder as plain arrays: its nodes, its elements with their ratings, and its sources."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim_adapters.arrays import Bools, Complexes, Ints
from cosim_adapters.errors import InputError, suggest

GROUND = -1
_ALWAYS_RATED = ("line", "transformer", "autotrans")
"""Other series elements have a loading only if the files state their rating."""


class Winding(NamedTuple):
    """The nodes at the ends of a winding's first coil, and the voltage on its nameplate."""

    start: int
    end: int
    volts: float


class RatedPhase(NamedTuple):
    """One phase of a further winding: the conductors whose currents add up to its own, and what it may carry."""

    conductors: tuple[int, ...]
    multiple: float
    """Of the element's `rated_amps`."""


class OtherRating(NamedTuple):
    """An emergency or a seasonal rating that stands in for an element's normal one, or is below it."""

    element: str
    amps: float
    is_used: bool


@dataclass(frozen=True, eq=False)
class Element:
    """A linear element: its primitive admittance (S) over `nodes`, which run terminal by terminal."""

    name: str
    buses: tuple[str, ...]
    nodes: Ints
    yprim: Complexes
    phases: int
    shunt: bool = False
    rated_amps: float = 0.0
    """For each phase of its first terminal."""
    closed: bool = True
    switch: bool = False
    length_km: float | None = None
    rating_stated: bool = False
    """False if `rated_amps` is only OpenDSS's default."""
    windings: tuple[Winding, ...] = ()
    """Of a transformer, one for each of `buses`."""
    further_phases: tuple[RatedPhase, ...] = ()
    """Of a transformer's other windings, where those can reach their ratings before the first does."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


class Protection(NamedTuple):
    """A fuse, recloser or overcurrent relay, and the currents that it carries without opening. 0 is no limit."""

    name: str
    element: str
    """Whose current it senses."""
    terminal: int
    """Of that element, from 0."""
    phase_amps: float
    ground_amps: float
    """For the sum of the phases' currents."""
    other_type: str = ""
    """Of a relay that does not act on overcurrent, such as "reversepower". It has no ammeter."""


class Ammeter(NamedTuple):
    """The sum of the currents into some conductors of an element, which is read in percent of `amps`."""

    name: str
    """Of the element, or of the protective device."""
    element: Element
    conductors: tuple[int, ...]
    amps: float
    is_stated: bool
    """Whether the feeder's files state the rating."""


def ammeters_of(element: Element) -> list[Ammeter]:
    """Those of a rated element. Its loading is the highest of their readings."""
    first_terminal = [RatedPhase((phase,), 1.0) for phase in range(element.phases)]
    return [
        Ammeter(element.name, element, phase.conductors, phase.multiple * element.rated_amps, element.rating_stated)
        for phase in (*first_terminal, *element.further_phases)
    ]


def assemble(elements: Sequence[Element], size: int) -> Any:
    """The sparse sum of the elements' admittances, with ground left out."""
    if not elements:
        return sparse.csr_array((size, size), dtype=np.complex128)
    nodes = np.concatenate([e.nodes for e in elements])
    sizes = np.array([len(e.nodes) for e in elements])
    # Each of `nodes` has a row of its element's matrix, whose columns are that element's nodes.
    row_lengths = sizes.repeat(sizes)
    first_nodes = (np.cumsum(sizes) - sizes).repeat(sizes)
    first_values = np.cumsum(row_lengths) - row_lengths
    rows = nodes.repeat(row_lengths)
    columns = nodes[np.arange(len(rows)) + (first_nodes - first_values).repeat(row_lengths)]
    values = np.concatenate([e.yprim.ravel() for e in elements])
    keep = (rows != GROUND) & (columns != GROUND) & (values != 0)
    return sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=(size, size))


def factorise(admittance: Any, connected: Bools) -> Any:
    """Sparse LU in minimum-degree order. A node that no source reaches gets the equation V = 0."""
    mask = sparse.diags_array(connected.astype(float))
    matrix = mask @ admittance @ mask + sparse.diags_array((~connected).astype(float))
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=1e-4,
        relax=1,
        options={"SymmetricMode": True},
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes and linear elements of a feeder, with the Norton current (A) of its sources."""

    buses: tuple[str, ...]
    node_bus: Ints
    node_number: Ints
    elements: tuple[Element, ...]
    sources: tuple[Element, ...]
    source_amps: Complexes
    open_lines: dict[str, tuple[str, ...]]
    """The buses of each line that is open or disabled."""
    protected: frozenset[str]
    """The elements that a fuse, recloser or relay opens."""
    coordinates: dict[str, tuple[float, float]]
    """Of the buses that have any."""
    protection: tuple[Protection, ...] = ()
    monitored: str = ""
    """A rated element whose own loading is among the results."""
    other_ratings: tuple[OtherRating, ...] = ()
    meter: Element | None = None
    """One whose power is among the results. Its `yprim` has only the rows of the terminal towards the source, and its
    `buses` are only those behind it."""

    def metered_kva(self, volts: Complexes, dead: frozenset[str] = frozenset()) -> Complexes:
        """From [..., node], what flows into `meter`. It is 0 while an outage has cut off what lies behind it."""
        assert self.meter is not None
        at_nodes = np.where(self.meter.nodes == GROUND, 0, volts[..., self.meter.nodes])
        kva = (at_nodes * np.conj(at_nodes @ self.meter.yprim.T)).sum(axis=-1) / 1000
        return np.asarray(kva * dead.isdisjoint(self.meter.buses))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "lu"}  # SciPy's cannot be pickled

    @property
    def size(self) -> int:
        return len(self.node_bus)

    @cached_property
    def node_names(self) -> list[str]:
        return [f"{self.buses[b]}.{n}" for b, n in zip(self.node_bus.tolist(), self.node_number.tolist(), strict=True)]

    @cached_property
    def bus_nodes(self) -> list[dict[int, int]]:
        """For each bus, its node numbers and their indices."""
        nodes: list[dict[int, int]] = [{} for _ in self.buses]
        for node in np.argsort(self.node_number, kind="stable").tolist():
            nodes[self.node_bus[node]][int(self.node_number[node])] = node
        return nodes

    @cached_property
    def admittance(self) -> Any:
        return assemble(self.elements + self.sources, self.size)

    @cached_property
    def connected(self) -> Bools:
        _, island = connected_components(abs(self.admittance), directed=False)
        return np.isin(island, island[self.source_amps != 0])

    @cached_property
    def lu(self) -> Any:
        return factorise(self.admittance, self.connected)

    @cached_property
    def no_load_volts(self) -> Complexes:
        return self.lu.solve(self.source_amps)

    @cached_property
    def rated(self) -> list[Element]:
        """The series elements that have a rating. The monitored one comes last."""
        rated = [e for e in self.elements if e.rated_amps > 0 and (e.rating_stated or e.kind in _ALWAYS_RATED)]
        return sorted(rated, key=lambda element: element.name == self.monitored)

    @cached_property
    def rated_starts(self) -> Ints:
        """Where those of each of `rated` start among `ammeters`, and where the last one's end."""
        return np.cumsum([0, *(element.phases + len(element.further_phases) for element in self.rated)])

    @cached_property
    def ammeters(self) -> list[Ammeter]:
        """Those of each of `rated`, and then those of the protective devices."""
        ammeters = [ammeter for element in self.rated for ammeter in ammeters_of(element)]
        series = {element.name: element for element in self.elements if not element.shunt}
        for device in self.protection:
            if device.element not in series:
                continue
            element = series[device.element]
            first = device.terminal * len(element.nodes) // len(element.buses)
            phases = tuple(range(first, first + element.phases))
            if device.phase_amps:
                ammeters += [Ammeter(device.name, element, (phase,), device.phase_amps, True) for phase in phases]
            if device.ground_amps:
                ammeters.append(Ammeter(device.name, element, phases, device.ground_amps, True))
        return ammeters

    @cached_property
    def _bus_lookup(self) -> dict[str, int]:
        return {name.casefold(): index for index, name in enumerate(self.buses)}

    def branch(self, name: str) -> Element:
        """A line by its name, or any series element as class.name."""
        known = {e.name.removeprefix("line."): e for e in self.elements if not e.shunt}
        line = name.strip().lower().removeprefix("line.")
        if line not in known:
            raise InputError(f"the feeder has no line '{name}'. {suggest(line, known)}")
        return known[line]

    def bus_index(self, bus: str) -> int:
        """A bus's index from its name in any letter case. InputError if there is none."""
        name = bus.strip().casefold()
        if name not in self._bus_lookup:
            if name.partition(".")[0] in self._bus_lookup:
                nodes = ", ".join(name.split(".")[1:])
                raise InputError(f"'{bus}' names nodes. Give the bus alone, and its nodes as phases = [{nodes}].")
            raise InputError(f"the feeder has no bus '{bus}'. {suggest(bus, self.buses)}")
        return self._bus_lookup[name]
