"""A feeder's lines, transformers and source by their physical data, from which another tool can model it."""

from dataclasses import dataclass, field
from math import radians
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.errors import CosimError
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.network import Load, Network
from cosim_adapters.opendss import context
from cosim_adapters.opendss.extract import each, port_of
from cosim_adapters.opendss.model import FeederModel, run_script


class UnrepresentableError(CosimError):
    """A tool cannot model the element that the message names."""


class Line(NamedTuple):
    """A line by its impedance and capacitance matrices."""

    name: str
    buses: tuple[str, str]
    ohms: Complexes
    """3 × 3. A phase that the line lacks is filled in uncoupled, and leads nowhere."""
    farads: Floats


class Transformer(NamedTuple):
    """Three-phase, with a grounded wye on its second winding."""

    name: str
    buses: tuple[str, str]
    volts: tuple[float, float]
    """Between phases, at the present taps."""
    va: float
    per_unit: complex
    delta_primary: bool


@dataclass
class Nameplates:
    """A whole feeder by its physical data."""

    source_bus: str
    source_volts: complex
    """Between phases, at the angle of phase a."""
    source_ohms: tuple[complex, complex]
    """In positive and zero sequence."""
    hertz: float
    lines: list[Line] = field(default_factory=list)
    transformers: list[Transformer] = field(default_factory=list)
    capacitors: list[Load] = field(default_factory=list)


def read_nameplates(model: FeederModel) -> Nameplates:
    """Read them from OpenDSS. UnrepresentableError names an element that has no such form."""
    network = model.network
    _refuse_unrepresentable(network)
    owner = context.Lease()
    dss = context.borrow(owner)
    run_script(dss, model.script)
    control = next(each(dss, "regcontrol", "capcontrol"), None)
    if control:
        raise UnrepresentableError(f"{control} (a live control)")
    plates = _source(dss, next(each(dss, "vsource")))
    for element in network.grid.elements:
        energised = [bus in network.bus_phases for bus in element.buses]
        is_open = element.name.removeprefix("line.") in network.grid.open_lines
        if all(energised) and not is_open:
            _add_element(dss, plates, network=network, element=element)
        elif element.kind == "line" and any(energised) and _partly_open(dss, element.name):
            raise UnrepresentableError(f"{element.name} (partly open)")
    del owner
    return plates


def _refuse_unrepresentable(network: Network) -> None:
    grid = network.grid
    if network.unsupported:
        raise UnrepresentableError(network.unsupported[0])
    if len(grid.sources) > 1:
        raise UnrepresentableError(f"{grid.sources[1].name} (a second source)")
    if network.inverters:
        raise UnrepresentableError("a PV plant that is curtailed or follows a curve")
    neutrals = np.flatnonzero((grid.node_number > 3) & grid.connected)
    if len(neutrals):
        raise UnrepresentableError(f"node {grid.node_names[neutrals[0]]} (a neutral wire)")


def _add_element(dss: Any, plates: Nameplates, *, network: Network, element: Element) -> None:
    dss.Circuit.SetActiveElement(element.name)
    name = element.name.partition(".")[2]
    ends = element.nodes.reshape(len(element.buses), -1)
    if element.kind == "line":
        dss.Lines.Name(name)
        plates.lines.append(_line(dss, network, name=element.name, ends=ends, hertz=plates.hertz))
    elif element.kind == "transformer" and element.phases == 3 and len(element.buses) == 2 and element.closed:
        dss.Transformers.Name(name)
        plates.transformers.append(_transformer(dss, network, name=element.name, ends=ends))
    elif element.kind == "capacitor" and element.shunt and element.closed:
        dss.Capacitors.Name(name)
        plates.capacitors.append(_capacitor(dss, element.name, ends))
    else:
        raise UnrepresentableError(element.name)


def _partly_open(dss: Any, name: str) -> bool:
    dss.Circuit.SetActiveElement(name)
    phases = range(1, dss.CktElement.NumPhases() + 1)
    return not any(all(dss.CktElement.IsOpen(terminal, phase) for phase in phases) for terminal in (1, 2))


def _source(dss: Any, name: str) -> Nameplates:
    source = dss.Vsources
    value = dss.Properties.Value
    if source.Phases() != 3 or value("yearly") or value("daily") or value("sequence").lower()[0] != "p":
        raise UnrepresentableError(f"{name} (not a steady three-phase source)")
    r1, x1, r0, x0 = (float(value(key)) for key in ("r1", "x1", "r0", "x0"))
    volts = 1000 * source.BasekV() * source.PU() * np.exp(1j * radians(source.AngleDeg()))
    return Nameplates(
        source_bus=dss.CktElement.BusNames()[0].partition(".")[0].lower(),
        source_volts=volts,
        source_ohms=(complex(r1, x1), complex(r0, x0)),
        hertz=dss.Solution.Frequency(),
    )


def _line(dss: Any, network: Network, name: str, ends: Any, hertz: float) -> Line:
    grid = network.grid
    line = dss.Lines
    phases = grid.node_number[ends[0]] - 1
    buses = (grid.buses[grid.node_bus[ends[0, 0]]], grid.buses[grid.node_bus[ends[1, 0]]])
    if (ends == GROUND).any() or (grid.node_number[ends[1]] - 1 != phases).any():
        raise UnrepresentableError(f"{name} (it changes phases)")
    if float(dss.Properties.Value("basefreq")) != hertz:
        raise UnrepresentableError(f"{name} (its data are for another frequency)")
    shape = (len(phases), len(phases))
    impedance = (line.RMatrix() + 1j * line.XMatrix()).reshape(shape) * line.Length()
    present = np.ix_(phases, phases)
    ohms = np.eye(3) * impedance[0, 0]
    ohms[present] = impedance
    farads = np.zeros((3, 3))
    farads[present] = 1e-9 * line.CMatrix().reshape(shape) * line.Length()
    for phase in set(range(3)) - set(phases.tolist()):
        farads[phase, phase] = farads[phases[0], phases[0]]
        if all(phase + 1 in grid.bus_nodes[grid.bus_index(bus)] for bus in buses):
            raise UnrepresentableError(f"{name} (it lacks a phase that both its buses have)")
    return Line(name, buses, ohms=ohms, farads=farads)


def _transformer(dss: Any, network: Network, name: str, ends: Any) -> Transformer:
    unit = dss.Transformers
    grid = network.grid
    windings = []
    for winding in (1, 2):
        unit.Wdg(winding)
        windings.append((1000 * unit.kV() * unit.Tap(), 1000 * unit.kVA(), unit.R(), unit.IsDelta()))
    volts, vas, resistances, deltas = zip(*windings, strict=True)
    core = any(float(dss.Properties.Value(key)) for key in ("%noloadloss", "%imag"))
    wired = (grid.node_number[ends[:, :3]] == [1, 2, 3]).all() and (ends[:, 3] == GROUND).all()
    if deltas[1] or core or vas[0] != vas[1] or not wired:
        raise UnrepresentableError(f"{name} (only YNyn and Dyn transformers without core losses are built)")
    buses = (grid.buses[grid.node_bus[ends[0, 0]]], grid.buses[grid.node_bus[ends[1, 0]]])
    per_unit = complex(sum(resistances), unit.Xhl()) / 100
    return Transformer(name, buses, volts=volts, va=vas[0], per_unit=per_unit, delta_primary=deltas[0])


def _capacitor(dss: Any, name: str, ends: Any) -> Load:
    bank = dss.Capacitors
    if bank.NumSteps() != 1 or (len(ends) == 2 and (ends[1] != GROUND).any() and not bank.IsDelta()):
        raise UnrepresentableError(f"{name} (in steps, or not grounded)")
    nodes = ends[0].tolist() if bank.IsDelta() else [*ends[0].tolist(), GROUND]
    port = port_of(dss, bank.IsDelta(), bank.kV(), nodes)
    kvar = -bank.kvar() if bank.States()[0] else 0.0
    return Load(name, port, kw=0.0, kvar=kvar, model=2)  # a constant impedance
