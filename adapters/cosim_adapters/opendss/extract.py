"""Read a compiled circuit into a `Network`."""

from collections.abc import Iterator
from math import sqrt
from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.grid import GROUND, Element, Grid, Winding
from cosim_adapters.network import Capacitor, Generator, Load, Network, Port
from cosim_adapters.opendss.bulk import Batch, bus_values
from cosim_adapters.opendss.other_ratings import with_other_ratings
from cosim_adapters.opendss.ratings import StatedRatings, read_protection
from cosim_adapters.opendss.windings import with_winding_ratings
from cosim_adapters.supply import find_supply

_LINEAR = ("transformer", "autotrans", "capacitor", "reactor", "fault")
"""Beside lines, which are so many that they are read in bulk."""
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
KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))
_FIXED = 1
_EXEMPT = 2
"""OpenDSS's numbers for a load's status."""
_DELTA = 1
_ZIP_MODEL = 8
_LOAD_NUMBERS = ("kv", "kw", "kvar", "vminpu", "vmaxpu", "vlowpu", "cvrwatts", "cvrvars")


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
    """The active element, which is no line. Without `ratings`, its own counts as a default one."""
    element = dss.CktElement
    nodes = _nodes(dss)
    buses = _buses(dss)
    name = element.Name().lower()
    shunt = name.startswith(("capacitor.", "reactor.", "fault.")) and len(set(buses)) == 1
    rated_amps = 0.0 if name.startswith("vsource.") else element.NormalAmps()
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
        rating_stated=rating_stated,
        windings=tuple(_windings(dss, nodes)) if name.startswith("transformer.") else (),
    )


def _windings(dss: Any, nodes: Ints) -> Iterator[Winding]:
    unit = dss.Transformers
    phases = dss.CktElement.NumPhases()
    for number, terminal in enumerate(nodes.reshape(unit.NumWindings(), -1).tolist(), 1):
        unit.Wdg(number)
        if phases == 1 or unit.IsDelta():
            yield Winding(terminal[0], terminal[1], 1000 * unit.kV())
        else:
            yield Winding(terminal[0], terminal[-1], 1000 * unit.kV() / sqrt(3))


def _bus_names(batch: Batch, terminal: str) -> list[str]:
    return [name.partition(".")[0] for name in batch.texts(terminal)]


def _read_lines(dss: Any, ratings: StatedRatings) -> Iterator[Element]:
    lines = Batch.enabled(dss, "line")
    buses = list(zip(_bus_names(lines, "bus1"), _bus_names(lines, "bus2"), strict=True))
    nodes = lines.nodes()
    admittances = lines.admittances()
    phases = lines.integers("phases")
    rated_amps = lines.numbers("normamps")
    is_open = (lines.is_open(1) | lines.is_open(2)).tolist()
    is_switch = lines.integers("switch")
    codes = lines.references("linecode")
    lengths_km = _lengths_km(dss, lines, codes)
    is_stated = ratings.of_lines(lines, codes)
    for index, name in enumerate(lines.names):
        yield Element(
            name=f"line.{name}",
            buses=buses[index],
            nodes=nodes[index],
            yprim=admittances[index].reshape(len(nodes[index]), -1).T,
            phases=phases[index],
            rated_amps=rated_amps[index],
            closed=not is_open[index],
            switch=bool(is_switch[index]),
            length_km=lengths_km[index],
            rating_stated=is_stated[index],
        )


def _lengths_km(dss: Any, lines: Batch, codes: list[str]) -> list[float | None]:
    """A line without a unit of its own has that of its line code."""
    known = Batch(dss, "linecode")
    code_units = dict(zip(known.names, known.integers("units"), strict=True))
    units = [unit or code_units.get(code, 0) for unit, code in zip(lines.integers("units"), codes, strict=True)]
    return [
        length * KM_PER_UNIT[unit] if unit in KM_PER_UNIT else None
        for length, unit in zip(lines.numbers("length"), units, strict=True)
    ]


def _open_lines(dss: Any) -> Iterator[tuple[str, tuple[str, ...]]]:
    lines = Batch(dss, "line")
    is_disabled = np.array(lines.integers("enabled")) == 0
    for index in np.flatnonzero(is_disabled | lines.is_open(1) | lines.is_open(2)).tolist():
        dss.Lines.Idx(index + 1)
        yield dss.Lines.Name().lower(), _buses(dss)


def _coordinates(dss: Any, buses: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    defined = bus_values(dss, "CoordDefined")
    if not any(defined):
        return {}
    columns = zip(buses, defined, bus_values(dss, "X"), bus_values(dss, "Y"), strict=True)
    return {bus: (x, y) for bus, is_defined, x, y in columns if is_defined}


def _node_buses(dss: Any) -> Iterator[tuple[int, str]]:
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled() and name.lower().partition(".")[0] in (
            "line",
            *_LINEAR,
            *_GENERATORS,
            "load",
            "vsource",
        ):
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
    elements = [*_read_lines(dss, ratings), *(read_element(dss, ratings) for _ in each(dss, *_LINEAR))]
    elements, other_ratings = with_other_ratings(dss, with_winding_ratings(dss, elements))
    return Grid(
        buses=buses,
        node_bus=np.array([index[bus] for bus, _, _ in nodes]),
        node_number=np.array([int(number) for _, _, number in nodes]),
        elements=(*elements, *_load_groundings(dss)),
        other_ratings=other_ratings,
        sources=tuple(read_element(dss, ratings) for _ in each(dss, "vsource")),
        source_amps=source_amps,
        open_lines=dict(_open_lines(dss)),
        coordinates=_coordinates(dss, buses),
        protected=frozenset(
            (dss.Properties.Value("switchedobj") or dss.Properties.Value("monitoredobj")).lower()
            for _ in each(dss, "fuse", "recloser", "relay")
        ),
        protection=tuple(read_protection(dss, name) for name in list(each(dss, "fuse", "recloser", "relay"))),
    )


def _load_groundings(dss: Any) -> Iterator[Element]:
    loads = Batch.enabled(dss, "load")
    for index in np.flatnonzero(np.array(loads.numbers("rneut")) >= 0).tolist():
        loads.activate(index)
        neutral = _nodes(dss)[-1:]
        if neutral[0] != GROUND and not dss.Loads.IsDelta():
            ohms = complex(dss.Loads.Rneut(), dss.Loads.Xneut()) or 1e-6
            admittance = np.array([[1 / ohms]], np.complex128)
            yield Element(f"load.{loads.names[index]}", _buses(dss), neutral, admittance, 1, shunt=True)


def port_of(dss: Any, delta: bool, kv: float, nodes: list[int] | None = None) -> Port:
    """The port of the active element, whose rated voltage is `kv`."""
    return _port(_buses(dss)[0], nodes or _nodes(dss).tolist(), dss.CktElement.NumPhases(), delta=delta, kv=kv)


def _port(bus: str, nodes: list[int], phases: int, *, delta: bool, kv: float) -> Port:
    pairs = tuple((nodes[i], nodes[(i + 1) % len(nodes)] if delta else nodes[-1]) for i in range(phases))
    return Port(bus, pairs, 1000 * kv / (sqrt(3) if phases in (2, 3) and not delta else 1))


def _read_loads(dss: Any, loads: Batch) -> Iterator[Load]:
    buses = _bus_names(loads, "bus1")
    nodes = loads.nodes()
    counts = {key: loads.integers(key) for key in ("phases", "conn", "model", "status", "numcust")}
    numbers = {key: loads.numbers(key) for key in _LOAD_NUMBERS}
    zipv = loads.arrays("zipv") if _ZIP_MODEL in counts["model"] else []
    multiplier = dss.Solution.LoadMult()
    for index, name in enumerate(loads.names):
        status = counts["status"][index]
        model = counts["model"][index]
        delta = counts["conn"][index] == _DELTA
        yield Load(
            name=f"load.{name}",
            port=_port(
                buses[index], nodes[index].tolist(), counts["phases"][index], delta=delta, kv=numbers["kv"][index]
            ),
            kw=numbers["kw"][index],
            kvar=numbers["kvar"][index],
            model=model,
            band_pu=(numbers["vminpu"][index], numbers["vmaxpu"][index]),
            low_pu=numbers["vlowpu"][index],
            exponents=(numbers["cvrwatts"][index], numbers["cvrvars"][index]),
            zipv=tuple(zipv[index].tolist()) if model == _ZIP_MODEL else Load.zipv,
            fixed=status == _FIXED,
            multiplier=1.0 if status in (_FIXED, _EXEMPT) else multiplier,
            exempt=status == _EXEMPT,
            customers=counts["numcust"][index],
        )


def _read_capacitors(dss: Any) -> Iterator[Capacitor]:
    for name in each(dss, "capacitor"):
        buses = _buses(dss)
        value = dss.Properties.Value
        if len(set(buses)) > 1:  # in series, it is rated for the drop across it
            continue
        ends = _nodes(dss).reshape(len(buses), -1).tolist()
        delta = value("conn").lower() in ("delta", "ll")
        nodes = ends[0] if delta else [*ends[0], ends[-1][0]]
        yield Capacitor(name, port_of(dss, delta, float(value("kv")), nodes))


def _read_generator(dss: Any, name: str) -> Generator:
    value = dss.Properties.Value
    port = port_of(dss, value("conn").lower() in ("delta", "ll"), float(value("kv")))
    kw = float(value("pmpp")) * float(value("irradiance")) if name.startswith("pvsystem.") else float(value("kw"))
    return Generator(name, port, "", kw)


def read_network(dss: Any, grid: Grid, base_volts: Floats) -> Network:
    """The compiled circuit's loads and generators, on its grid."""
    batch = Batch.enabled(dss, "load")
    loads = tuple(_read_loads(dss, batch))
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
    curves = zip(loads, batch.references("cvrcurve"), strict=True)
    unsupported += [f"{load.name} (a CVR curve)" for load, curve in curves if curve]
    connected = grid.connected.tolist()
    for load in loads:
        is_reached = {connected[node] for pair in load.port.pairs for node in pair if node != GROUND}
        if is_reached == {True, False}:
            unsupported.append(f"{load.name} (floating neutral or open phase)")
        elif load.model == _ZIP_MODEL and load.zipv[6] > 0:
            unsupported.append(f"{load.name} (ZIPV cut-off voltage)")
    supply = find_supply(grid, base_volts, [pair for load in loads for pair in load.port.pairs])
    return Network(
        grid, base_volts, supply, loads, generators, tuple(unsupported), capacitors=tuple(_read_capacitors(dss))
    )
