"""A feeder's lines, transformers and source by their physical data, from which another tool can model it."""

from dataclasses import dataclass, field
from math import radians
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.errors import CosimError
from cosim_adapters.grid import GROUND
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
    network, grid = model.network, model.network.grid
    for name in (*network.unsupported, *(source.name + " (a second source)" for source in grid.sources[1:])):
        raise UnrepresentableError(name)
    if network.inverters:
        raise UnrepresentableError("a PV plant that is curtailed or follows a curve")
    for node in np.flatnonzero((grid.node_number > 3) & grid.connected):
        raise UnrepresentableError(f"node {grid.node_names[node]} (a neutral wire)")
    dss = context.borrow(owner := context.Lease())
    run_script(dss, model.script)
    for name in each(dss, "regcontrol", "capcontrol"):
        raise UnrepresentableError(f"{name} (a live control)")
    plates = _source(dss, next(each(dss, "vsource")))
    for element in grid.elements:
        if (
            not all(bus in network.bus_phases for bus in element.buses)
            or element.name.removeprefix("line.") in grid.open_lines
        ):
            if (
                element.kind == "line"
                and any(bus in network.bus_phases for bus in element.buses)
                and _partly_open(dss, element.name)
            ):
                raise UnrepresentableError(f"{element.name} (partly open)")
            continue
        dss.Circuit.SetActiveElement(element.name)
        name, ends = element.name.partition(".")[2], element.nodes.reshape(len(element.buses), -1)
        if element.kind == "line":
            dss.Lines.Name(name)
            plates.lines.append(_line(dss, network, element.name, ends, plates.hertz))
        elif element.kind == "transformer" and element.phases == 3 and len(element.buses) == 2 and element.closed:
            dss.Transformers.Name(name)
            plates.transformers.append(_transformer(dss, network, element.name, ends))
        elif element.kind == "capacitor" and element.shunt and element.closed:
            dss.Capacitors.Name(name)
            plates.capacitors.append(_capacitor(dss, element.name, ends))
        else:
            raise UnrepresentableError(element.name)
    del owner
    return plates


def _partly_open(dss: Any, name: str) -> bool:
    dss.Circuit.SetActiveElement(name)
    phases = range(1, dss.CktElement.NumPhases() + 1)
    return not any(all(dss.CktElement.IsOpen(terminal, phase) for phase in phases) for terminal in (1, 2))


def _source(dss: Any, name: str) -> Nameplates:
    source, value = dss.Vsources, dss.Properties.Value
    if source.Phases() != 3 or value("yearly") or value("daily") or value("sequence").lower()[0] != "p":
        raise UnrepresentableError(f"{name} (not a steady three-phase source)")
    r1, x1, r0, x0 = (float(value(key)) for key in ("r1", "x1", "r0", "x0"))
    volts = 1000 * source.BasekV() * source.PU() * np.exp(1j * radians(source.AngleDeg()))
    return Nameplates(
        dss.CktElement.BusNames()[0].partition(".")[0].lower(),
        volts,
        (complex(r1, x1), complex(r0, x0)),
        dss.Solution.Frequency(),
    )


def _line(dss: Any, network: Network, name: str, ends: Any, hertz: float) -> Line:
    grid, line = network.grid, dss.Lines
    phases = grid.node_number[ends[0]] - 1
    buses = (grid.buses[grid.node_bus[ends[0, 0]]], grid.buses[grid.node_bus[ends[1, 0]]])
    if (ends == GROUND).any() or (grid.node_number[ends[1]] - 1 != phases).any():
        raise UnrepresentableError(f"{name} (it changes phases)")
    if float(dss.Properties.Value("basefreq")) != hertz:
        raise UnrepresentableError(f"{name} (its data are for another frequency)")
    shape = (len(phases), len(phases))
    impedance = (line.RMatrix() + 1j * line.XMatrix()).reshape(shape) * line.Length()
    ohms, farads = np.eye(3) * impedance[0, 0], np.zeros((3, 3))
    ohms[np.ix_(phases, phases)], farads[np.ix_(phases, phases)] = (
        impedance,
        1e-9 * line.CMatrix().reshape(shape) * line.Length(),
    )
    for phase in set(range(3)) - set(phases.tolist()):
        farads[phase, phase] = farads[phases[0], phases[0]]
        if all(phase + 1 in grid.bus_nodes[grid.bus_index(bus)] for bus in buses):
            raise UnrepresentableError(f"{name} (it lacks a phase that both its buses have)")
    return Line(name, buses, ohms, farads)


def _transformer(dss: Any, network: Network, name: str, ends: Any) -> Transformer:
    unit, grid, windings = dss.Transformers, network.grid, []
    for winding in (1, 2):
        unit.Wdg(winding)
        windings.append((1000 * unit.kV() * unit.Tap(), 1000 * unit.kVA(), unit.R(), unit.IsDelta()))
    volts, vas, resistances, deltas = zip(*windings, strict=True)
    core = any(float(dss.Properties.Value(key)) for key in ("%noloadloss", "%imag"))
    wired = (grid.node_number[ends[:, :3]] == [1, 2, 3]).all() and (ends[:, 3] == GROUND).all()
    if deltas[1] or core or vas[0] != vas[1] or not wired:
        raise UnrepresentableError(f"{name} (only YNyn and Dyn transformers without core losses are built)")
    buses = (grid.buses[grid.node_bus[ends[0, 0]]], grid.buses[grid.node_bus[ends[1, 0]]])
    return Transformer(name, buses, volts, vas[0], complex(sum(resistances), unit.Xhl()) / 100, deltas[0])


def _capacitor(dss: Any, name: str, ends: Any) -> Load:
    bank = dss.Capacitors
    if bank.NumSteps() != 1 or (len(ends) == 2 and (ends[1] != GROUND).any() and not bank.IsDelta()):
        raise UnrepresentableError(f"{name} (in steps, or not grounded)")
    nodes = ends[0].tolist() if bank.IsDelta() else [*ends[0].tolist(), GROUND]
    return Load(
        name, port_of(dss, bank.IsDelta(), bank.kV(), nodes), 0.0, -bank.kvar() * int(bank.States()[0]), model=2
    )
