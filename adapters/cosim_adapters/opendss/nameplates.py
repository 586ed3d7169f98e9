"""A feeder's lines, transformers, capacitors and source by their physical data, for another tool's model."""

import re
from dataclasses import dataclass, field
from itertools import combinations
from math import pi, radians
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.errors import CosimError
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.network import Network, Port
from cosim_adapters.opendss import context
from cosim_adapters.opendss.extract import each, port_of
from cosim_adapters.opendss.model import FeederModel, run_script

_ANY_VOLTS = 1000.0
"""At which a capacitance is rated that has no nameplate."""
_ONLY_SET_POWERS = (
    *("generator.", "pvsystem.", "storage."),
    *("invcontrol.", "expcontrol.", "storagecontroller.", "gendispatcher.", "espvlcontrol."),
)
"""Another tool needs no model of these, since it is given the powers that were delivered."""


class UnrepresentableError(CosimError):
    """A tool cannot model the element that the message names."""


class Line(NamedTuple):
    """A line or a series reactor. Its matrices run over its conductors."""

    name: str
    ends: tuple[tuple[int, ...], tuple[int, ...]]
    """The nodes at each."""
    ohms: Complexes
    farads: Floats


class Winding(NamedTuple):
    """One winding of a transformer."""

    nodes: tuple[int, ...]
    """Those of three phases and the neutral, or the two ends of a single coil."""
    volts: float
    """Between phases, or across a single coil. It includes a tap that does not move."""
    resistance_pu: float
    is_delta: bool
    tap: int | None
    """If it moves, its place among the feeder's positions."""


class Transformer(NamedTuple):
    """Its per-unit values are on `va`."""

    name: str
    phases: int
    windings: tuple[Winding, ...]
    va: float
    reactances_pu: tuple[float, float, float]
    """Between windings 1 and 2, 1 and 3, and 2 and 3."""
    core_pu: complex
    """What the core draws at the second winding."""
    low_side_leads: bool
    """By 30 degrees, between a delta and a wye. Else it lags."""

    @property
    def impedance_pu(self) -> complex:
        """Between the first two windings."""
        return complex(self.windings[0].resistance_pu + self.windings[1].resistance_pu, self.reactances_pu[0])


class CapacitorStep(NamedTuple):
    """A whole bank, or one of its steps."""

    name: str
    port: Port
    kvar: float
    position: int | None
    """If it is switched, its place among the feeder's positions."""


@dataclass
class Nameplates:
    """A whole feeder by its physical data."""

    source_nodes: tuple[int, ...]
    source_volts: complex
    """Between phases, at the angle of phase a."""
    source_ohms: Complexes
    """3 × 3."""
    hertz: float
    lines: list[Line] = field(default_factory=list)
    transformers: list[Transformer] = field(default_factory=list)
    capacitors: list[CapacitorStep] = field(default_factory=list)


def read_nameplates(model: FeederModel) -> Nameplates:
    """Read them from OpenDSS. UnrepresentableError names an element that has no such form."""
    network = model.network
    _refuse_unrepresentable(network)
    owner = context.Lease()
    dss = context.borrow(owner)
    run_script(dss, model.script)
    plates = _source(dss, network, next(each(dss, "vsource")))
    for element in network.grid.elements:
        energised = [bus in network.bus_phases for bus in element.buses]
        is_open = element.name.removeprefix("line.") in network.grid.open_lines
        if all(energised) and not is_open:
            _add_element(dss, plates, network=network, element=element)
        elif element.kind == "line" and any(energised):
            if _partly_open(dss, element.name):
                raise UnrepresentableError(f"{element.name} (partly open)")
            plates.capacitors += _charging(dss, element, energised, plates.hertz)
    del owner
    return plates


def _refuse_unrepresentable(network: Network) -> None:
    grid = network.grid
    for name in network.unsupported:
        if not name.startswith(_ONLY_SET_POWERS):
            raise UnrepresentableError(name)
    if len(grid.sources) > 1:
        raise UnrepresentableError(f"{grid.sources[1].name} (a second source)")
    wired = [node for element in grid.elements if element.kind != "transformer" for node in element.nodes.tolist()]
    wired += [node for port in network.device_ports for pair in port.pairs for node in pair]
    for node in wired:
        if node != GROUND and grid.node_number[node] > 3 and grid.connected[node]:
            raise UnrepresentableError(f"node {grid.node_names[node]} (a neutral that is not at earth)")


def _add_element(dss: Any, plates: Nameplates, *, network: Network, element: Element) -> None:
    dss.Circuit.SetActiveElement(element.name)
    name = element.name.partition(".")[2]
    ends = [tuple(nodes) for nodes in element.nodes.reshape(len(element.buses), -1).tolist()]
    if element.kind == "line":
        dss.Lines.Name(name)
        plates.lines.append(_line(dss, element.name, ends, plates.hertz))
    elif element.kind == "reactor" and not element.shunt and element.closed:
        plates.lines.append(_reactor(dss, element.name, ends))
    elif element.kind == "transformer" and element.closed and element.phases != 2 and len(ends) <= 3:
        dss.Transformers.Name(name)
        plates.transformers.append(_transformer(dss, network, element, ends))
    elif element.kind == "capacitor" and element.shunt:
        dss.Capacitors.Name(name)
        plates.capacitors += _capacitor(dss, network, element, ends, plates.hertz)
    else:
        raise UnrepresentableError(element.name)


def _partly_open(dss: Any, name: str) -> bool:
    dss.Circuit.SetActiveElement(name)
    phases = range(1, dss.CktElement.NumPhases() + 1)
    return not any(all(dss.CktElement.IsOpen(terminal, phase) for phase in phases) for terminal in (1, 2))


def _charging(dss: Any, element: Element, energised: list[bool], hertz: float) -> list[CapacitorStep]:
    """An open line that is still live from one end is a capacitance there."""
    dss.Lines.Name(element.name.partition(".")[2])
    live_ends = [end for end in (0, 1) if energised[end] and not dss.CktElement.IsOpen(end + 1, 0)]
    if not live_ends:
        return []
    nodes = element.nodes.reshape(2, -1)[live_ends[0]].tolist()
    nanofarads = dss.Lines.CMatrix().reshape(len(nodes), -1) * dss.Lines.Length()
    by_pair = {(node, GROUND): row.sum() for node, row in zip(nodes, nanofarads, strict=True)}
    by_pair |= {
        (nodes[one], nodes[other]): -nanofarads[one, other] for one, other in combinations(range(len(nodes)), 2)
    }
    bus = element.buses[live_ends[0]]
    return [
        CapacitorStep(element.name, Port(bus, (pair,), _ANY_VOLTS), 2 * pi * hertz * size * _ANY_VOLTS**2 / 1e12, None)
        for pair, size in by_pair.items()
        if size
    ]


def _numbers(dss: Any, key: str) -> list[float]:
    """Those of a property of the active element."""
    return [float(word) for word in re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", dss.Properties.Value(key))]


def _states_any(dss: Any, *keys: str) -> bool:
    """Whether the files give the active element any of these. OpenDSS reports nonsense for a matrix of one."""
    stated = dss.Element.ToJSON().lower()
    return any(f'"{key}":' in stated for key in keys)


def _source(dss: Any, network: Network, name: str) -> Nameplates:
    source = dss.Vsources
    value = dss.Properties.Value
    nodes = network.grid.sources[0].nodes.tolist()
    is_steady = not (value("yearly") or value("daily")) and value("sequence").lower()[0] == "p"
    if source.Phases() != 3 or not is_steady or set(nodes[3:]) - {GROUND}:
        raise UnrepresentableError(f"{name} (not a steady, grounded three-phase source)")
    r1, x1, r0, x0 = (float(value(key)) for key in ("r1", "x1", "r0", "x0"))
    z1 = complex(r1, x1)
    z0 = complex(r0, x0)
    return Nameplates(
        source_nodes=tuple(nodes[:3]),
        source_volts=1000 * source.BasekV() * source.PU() * np.exp(1j * radians(source.AngleDeg())),
        source_ohms=np.eye(3) * z1 + (z0 - z1) / 3,
        hertz=dss.Solution.Frequency(),
    )


def _line(dss: Any, name: str, ends: list[tuple[int, ...]], hertz: float) -> Line:
    line = dss.Lines
    if GROUND in (*ends[0], *ends[1]):
        raise UnrepresentableError(f"{name} (a conductor is at earth)")
    if float(dss.Properties.Value("basefreq")) != hertz:
        raise UnrepresentableError(f"{name} (its data are for another frequency)")
    shape = (len(ends[0]), len(ends[0]))
    ohms = (line.RMatrix() + 1j * line.XMatrix()).reshape(shape) * line.Length()
    farads = 1e-9 * line.CMatrix().reshape(shape) * line.Length()
    return Line(name, (ends[0], ends[1]), ohms=ohms, farads=farads)


def _reactor(dss: Any, name: str, ends: list[tuple[int, ...]]) -> Line:
    is_plain = len(ends) == 2 and GROUND not in (*ends[0], *ends[1])
    if not is_plain or _states_any(dss, "rmatrix", "xmatrix", "rp", "z1"):
        raise UnrepresentableError(f"{name} (only a series reactor with R and X is built)")
    ohms = np.eye(len(ends[0]), dtype=np.complex128) * complex(*_numbers(dss, "r"), *_numbers(dss, "x"))
    return Line(name, (ends[0], ends[1]), ohms=ohms, farads=np.zeros(ohms.shape))


def _transformer(dss: Any, network: Network, element: Element, ends: list[tuple[int, ...]]) -> Transformer:
    unit = dss.Transformers
    moving = {tap.winding: place for place, tap in enumerate(network.controls.taps) if tap.element == element.name}
    windings = []
    for number, nodes in enumerate(ends, 1):
        unit.Wdg(number)
        if element.phases == 3 and not unit.IsDelta() and nodes[3] != GROUND and unit.Rneut() >= 0:
            raise UnrepresentableError(f"{element.name} (its neutral is grounded through an impedance)")
        volts = 1000 * unit.kV() * (1.0 if number in moving else unit.Tap())
        windings.append(Winding(nodes, volts, unit.R() / 100, is_delta=unit.IsDelta(), tap=moving.get(number)))
    unit.Wdg(1)
    return Transformer(
        name=element.name,
        phases=element.phases,
        windings=tuple(windings),
        va=1000 * unit.kVA(),
        reactances_pu=(unit.Xhl() / 100, unit.Xht() / 100, unit.Xlt() / 100),
        core_pu=complex(*_numbers(dss, "%noloadloss"), *_numbers(dss, "%imag")) / 100,
        low_side_leads=dss.Properties.Value("leadlag").lower() in ("lead", "euro"),
    )


def _capacitor(
    dss: Any, network: Network, element: Element, ends: list[tuple[int, ...]], hertz: float
) -> list[CapacitorStep]:
    bank = dss.Capacitors
    is_floating = len(ends) == 2 and set(ends[1]) != {GROUND} and not bank.IsDelta()
    if is_floating or _states_any(dss, "cmatrix") or any([*_numbers(dss, "r"), *_numbers(dss, "xl")]):
        raise UnrepresentableError(f"{element.name} (a filter, a matrix or an ungrounded wye)")
    port = port_of(dss, bank.IsDelta(), bank.kV(), list(ends[0]) if bank.IsDelta() else [*ends[0], GROUND])
    kvar_per_microfarad = 2 * pi * hertz * port.volts**2 * len(port.pairs) / 1e9
    places = network.controls.banks.get(element.name)
    return [
        CapacitorStep(element.name, port, kvar_per_microfarad * microfarads, places[step] if places else None)
        for step, (microfarads, is_closed) in enumerate(zip(_numbers(dss, "cuf"), bank.States(), strict=True))
        if places or (is_closed and element.closed)
    ]
