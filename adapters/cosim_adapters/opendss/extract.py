"""Read a compiled circuit into a `Network`."""

from collections.abc import Iterator
from math import sqrt
from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.grid import GROUND, Element, Grid, Winding
from cosim_adapters.network import Generator, Load, Network, Port
from cosim_adapters.opendss.ratings import StatedRatings, read_protection
from cosim_adapters.supply import find_supply

_LINEAR = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
_GENERATORS = ("generator", "pvsystem", "storage")
# They change power with voltage, or inject a current that the admittance matrix does not show.
_UNSUPPORTED = (
    *("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicsource", "gicline", "gictransformer"),
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
)
_INTERFACES = {
    "load": "Loads",
    "line": "Lines",
    "vsource": "Vsources",
    "transformer": "Transformers",
    "regcontrol": "RegControls",
    "capcontrol": "CapControls",
}
_KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))
_FIXED, _EXEMPT = 1, 2


def each(dss: Any, *kinds: str) -> Iterator[str]:
    """Make every enabled element of these classes active in turn, and give its full name."""
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        # Interfaces such as Loads keep a cursor of their own, which ActiveClass does not move.
        cursor = getattr(dss, _INTERFACES.get(kind, "ActiveClass"))
        more = cursor.First()
        while more:
            if dss.CktElement.Enabled():
                yield dss.CktElement.Name().lower()
            more = cursor.Next()


def as_complex(pairs: Any) -> Complexes:
    return np.asarray(pairs, dtype=np.float64).view(np.complex128)


def _nodes(dss: Any) -> Ints:
    return np.asarray(dss.CktElement.NodeRef(), dtype=np.int64) - 1


def _buses(dss: Any) -> tuple[str, ...]:
    return tuple(name.partition(".")[0].lower() for name in dss.CktElement.BusNames())


def read_element(dss: Any, ratings: StatedRatings | None = None) -> Element:
    """The active element. Without `ratings`, its own counts as a default one."""
    element, nodes, buses = dss.CktElement, _nodes(dss), _buses(dss)
    name = element.Name().lower()
    is_line = name.startswith("line.")
    shunt = name.startswith(("capacitor.", "reactor.", "fault.")) and len(set(buses)) == 1
    rated_amps = 0.0 if name.startswith("vsource.") else element.NormalAmps()
    # This must come before the line's length, which makes its line code active.
    rating_stated = ratings is not None and not shunt and ratings.is_stated(name, rated_amps)
    return Element(
        name=name,
        buses=buses,
        nodes=nodes,
        yprim=as_complex(element.YPrim()).reshape(len(nodes), -1).T,
        phases=element.NumPhases(),
        shunt=shunt,
        rated_amps=rated_amps,
        closed=not any(element.IsOpen(terminal + 1, 0) for terminal in range(len(buses))),
        switch=is_line and dss.Lines.IsSwitch(),
        length_km=_length_km(dss) if is_line else None,
        rating_stated=rating_stated,
        windings=tuple(_windings(dss, nodes)) if name.startswith("transformer.") else (),
    )


def _windings(dss: Any, nodes: Ints) -> Iterator[Winding]:
    unit, phases = dss.Transformers, dss.CktElement.NumPhases()
    for number, terminal in enumerate(nodes.reshape(unit.NumWindings(), -1).tolist(), 1):
        unit.Wdg(number)
        if phases == 1 or unit.IsDelta():
            yield Winding(terminal[0], terminal[1], 1000 * unit.kV())
        else:
            yield Winding(terminal[0], terminal[-1], 1000 * unit.kV() / sqrt(3))


def _length_km(dss: Any) -> float | None:
    """A line without a unit of its own has that of its line code."""
    unit = int(dss.Lines.Units())
    if not unit and dss.Lines.LineCode():
        dss.LineCodes.Name(dss.Lines.LineCode())
        unit = int(dss.LineCodes.Units())
    return dss.Lines.Length() * _KM_PER_UNIT[unit] if unit in _KM_PER_UNIT else None


def _open_lines(dss: Any) -> Iterator[tuple[str, tuple[str, ...]]]:
    for index in range(dss.Lines.Count()):
        dss.Lines.Idx(index + 1)
        element = dss.CktElement
        if not element.Enabled() or element.IsOpen(1, 0) or element.IsOpen(2, 0):
            yield dss.Lines.Name().lower(), _buses(dss)


def _coordinates(dss: Any, buses: tuple[str, ...]) -> Iterator[tuple[str, tuple[float, float]]]:
    for index, bus in enumerate(buses):
        dss.Circuit.SetActiveBusi(index)
        if dss.Bus.Coorddefined():
            yield bus, (dss.Bus.X(), dss.Bus.Y())


def _node_buses(dss: Any) -> Iterator[tuple[int, str]]:
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled() and name.lower().partition(".")[0] in (*_LINEAR, *_GENERATORS, "load", "vsource"):
            buses = _buses(dss)
            for bus, nodes in zip(buses, _nodes(dss).reshape(len(buses), -1).tolist(), strict=True):
                yield from ((node, bus) for node in nodes if node != GROUND)


def read_grid(dss: Any) -> Grid:
    """The circuit must have been solved, converged or not."""
    buses = tuple(name.lower() for name in dss.Circuit.AllBusNames())
    index = {name: i for i, name in enumerate(buses)}
    nodes = [name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    if not all(bus.isascii() for bus in buses):  # that list is in upper case, from which "µ" does not come back
        for node, bus in _node_buses(dss):
            nodes[node] = (bus, *nodes[node][1:])
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    source_amps = as_complex(dss.YMatrix.getI())[1:].copy()
    ratings = StatedRatings(dss)
    return Grid(
        buses=buses,
        node_bus=np.array([index[bus] for bus, _, _ in nodes]),
        node_number=np.array([int(number) for _, _, number in nodes]),
        elements=(*(read_element(dss, ratings) for _ in each(dss, *_LINEAR)), *_load_groundings(dss)),
        sources=tuple(read_element(dss, ratings) for _ in each(dss, "vsource")),
        source_amps=source_amps,
        open_lines=dict(_open_lines(dss)),
        coordinates=dict(_coordinates(dss, buses)),
        protected=frozenset(
            (dss.Properties.Value("switchedobj") or dss.Properties.Value("monitoredobj")).lower()
            for _ in each(dss, "fuse", "recloser", "relay")
        ),
        protection=tuple(read_protection(dss, name) for name in list(each(dss, "fuse", "recloser", "relay"))),
    )


def _load_groundings(dss: Any) -> Iterator[Element]:
    for name in each(dss, "load"):
        neutral = _nodes(dss)[-1:]
        if neutral[0] != GROUND and not dss.Loads.IsDelta() and dss.Loads.Rneut() >= 0:
            ohms = complex(dss.Loads.Rneut(), dss.Loads.Xneut()) or 1e-6
            yield Element(name, _buses(dss), neutral, np.array([[1 / ohms]], np.complex128), 1, shunt=True)


def read_bases(dss: Any, grid: Grid) -> tuple[Floats, list[str]]:
    """Each node's base voltage, and the buses whose base was missing or far from their real voltage."""
    given = np.empty(len(grid.buses))
    for bus in range(len(grid.buses)):
        dss.Circuit.SetActiveBusi(bus)
        given[bus] = 1000 * dss.Bus.kVBase()
    actual = np.zeros(len(grid.buses))
    np.maximum.at(actual, grid.node_bus, np.abs(grid.no_load_volts))
    levels = _nameplate_volts(dss)
    nearest = levels[np.argmin(np.abs(np.log(np.maximum(actual, 1e-3)[:, None] / levels)), axis=1)]
    # A bus far from every nameplate voltage is a neutral or is dead: its base is not at fault.
    wrong = (np.abs(actual - given) > 0.3 * given) & (np.abs(actual - nearest) < 0.15 * nearest)
    bases = np.where(wrong | (given <= 0), nearest, given)
    return bases[grid.node_bus], [grid.buses[bus] for bus in np.flatnonzero(wrong)]


def _nameplate_volts(dss: Any) -> Floats:
    """Voltages to neutral of sources and windings. Three-phase ratings win over one-phase ones near them."""
    ratings = [(dss.Vsources.Phases(), dss.Vsources.BasekV()) for _ in each(dss, "vsource")]
    for _ in each(dss, "transformer"):
        for winding in range(dss.Transformers.NumWindings()):
            dss.Transformers.Wdg(winding + 1)
            ratings.append((dss.CktElement.NumPhases(), dss.Transformers.kV()))
    levels: list[float] = []
    for phases, kv in sorted(dict.fromkeys(ratings), key=lambda rating: -rating[0]):
        volts = 1000 * kv / (sqrt(3) if phases > 1 else 1)
        if all(abs(volts / level - 1) > 0.03 for level in levels):
            levels.append(volts)
    return np.array(levels)


def port_of(dss: Any, delta: bool, kv: float, nodes: list[int] | None = None) -> Port:
    """The port of the active element, whose rated voltage is `kv`."""
    nodes, phases = nodes or _nodes(dss).tolist(), dss.CktElement.NumPhases()
    pairs = tuple((nodes[i], nodes[(i + 1) % len(nodes)] if delta else nodes[-1]) for i in range(phases))
    return Port(_buses(dss)[0], pairs, 1000 * kv / (sqrt(3) if phases in (2, 3) and not delta else 1))


def _read_load(dss: Any, name: str) -> Load:
    load = dss.Loads
    status, model = int(load.Status()), int(load.Model())
    return Load(
        name=name,
        port=port_of(dss, load.IsDelta(), load.kV()),
        kw=load.kW(),
        kvar=load.kvar(),
        model=model,
        band_pu=(load.Vminpu(), load.Vmaxpu()),
        low_pu=float(dss.Properties.Value("vlowpu")),
        exponents=(load.CVRwatts(), load.CVRvars()),
        zipv=tuple(map(float, load.ZipV())) if model == 8 else Load.zipv,
        fixed=status == _FIXED,
        multiplier=1.0 if status in (_FIXED, _EXEMPT) else dss.Solution.LoadMult(),
        exempt=status == _EXEMPT,
        customers=load.NumCust(),
    )


def _read_generator(dss: Any, name: str) -> Generator:
    value = dss.Properties.Value
    port = port_of(dss, value("conn").lower() in ("delta", "ll"), float(value("kv")))
    kw = float(value("pmpp")) * float(value("irradiance")) if name.startswith("pvsystem.") else float(value("kw"))
    return Generator(name, port, "", kw)


def read_network(dss: Any, grid: Grid, base_volts: Floats) -> Network:
    """The compiled circuit's loads and generators, on its grid."""
    loads = tuple(_read_load(dss, name) for name in each(dss, "load"))
    generators = tuple(_read_generator(dss, name) for name in each(dss, *_GENERATORS))
    unsupported = list(each(dss, *_UNSUPPORTED))
    unsupported += [
        f"{name} (model {model})" for name in each(dss, *_GENERATORS) if (model := dss.Properties.Value("model")) != "1"
    ]
    unsupported += [
        f"{name} (it follows a shape)"
        for name in each(dss, "vsource")
        if any(map(dss.Properties.Value, ("yearly", "daily", "duty")))
    ]
    unsupported += [f"{name} (a CVR curve)" for name in each(dss, "load") if dss.Loads.CVRCurve()]
    connected = np.append(grid.connected, True)
    for load in loads:
        ends = np.array(load.port.pairs)
        if not connected[ends].all() and grid.connected[ends[ends != GROUND]].any():
            unsupported.append(f"{load.name} (floating neutral or open phase)")
        elif load.model == 8 and load.zipv[6] > 0:
            unsupported.append(f"{load.name} (ZIPV cut-off voltage)")
    supply = find_supply(grid, base_volts, [pair for load in loads for pair in load.port.pairs])
    return Network(grid, base_volts, supply, loads, generators, tuple(unsupported))
