"""MATPOWER cases, as balanced three-phase feeders."""

from math import pi, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.errors import InputError
from cosim_adapters.formats.matlab import read_case
from cosim_adapters.formats.writer import HERTZ, DssWriter

# MATPOWER's types of bus.
_HOLDS_VOLTAGE = 2
_SLACK = 3
_ISOLATED = 4


class _Bus(NamedTuple):
    """The first columns of mpc.bus. Powers are in MW and Mvar."""

    number: float
    kind: float
    pd: float
    qd: float
    gs: float
    bs: float
    area: float
    vm: float
    va: float
    base_kv: float

    @property
    def name(self) -> str:
        return f"{self.number:.0f}"


class _Generator(NamedTuple):
    """The first columns of mpc.gen."""

    bus: float
    pg: float
    qg: float
    q_max: float
    q_min: float
    vg: float
    base_mva: float
    status: float


class _Branch(NamedTuple):
    """The first columns of mpc.branch. Impedances are in pu of the case's base, and ratings in MVA."""

    start: float
    end: float
    r: float
    x: float
    b: float
    rate_a: float
    rate_b: float
    rate_c: float
    tap: float
    shift: float
    status: float


def translate(path: Path) -> tuple[str, list[str]]:
    """The .dss text, and what was assumed."""
    case = read_case(path)
    bus_rows = [_Bus(*row) for row in _rows(path, case, "bus", columns=len(_Bus._fields))]
    generators = [_Generator(*row) for row in _rows(path, case, "gen", columns=len(_Generator._fields))]
    branches = [_Branch(*row) for row in _rows(path, case, "branch", columns=len(_Branch._fields))]
    base_mva = _base_mva(path, case)

    buses = {bus.number: bus for bus in bus_rows}
    used = {unit.bus for unit in generators}.union(*((branch.start, branch.end) for branch in branches))
    unknown = used - buses.keys()
    if unknown:
        raise InputError(f"{path}: bus {next(iter(unknown)):.0f} is not in mpc.bus. Add it.")
    if len(buses) < len(bus_rows) or any(bus.base_kv <= 0 for bus in bus_rows):
        raise InputError(f"{path}: every bus needs a number of its own, and a baseKV above 0. Correct mpc.bus.")
    running = [unit for unit in generators if unit.status > 0]
    source_pu = _source_voltages(path, running, buses)

    notes = ["MATPOWER case: balanced, with stiff sources and constant-power loads. A rateA of 0 is no limit."]
    writer = DssWriter(path.name, notes)
    for number, per_unit in sorted(source_pu.items()):
        bus = buses[number]
        writer.source(bus.name, bus.base_kv, pu=per_unit, angle=bus.va)
    for branch in branches:
        _write_branch(writer, branch, buses=buses, base_mva=base_mva, path=path)
    for bus in bus_rows:
        if bus.kind != _ISOLATED:
            writer.load(bus.name, bus.base_kv, 1000 * complex(bus.pd, bus.qd))
            writer.shunt(bus.name, bus.base_kv, 1000 * complex(bus.gs, -bus.bs))
    for unit in running:
        if unit.bus not in source_pu:
            bus = buses[unit.bus]
            writer.generator(bus.name, bus.base_kv, 1000 * complex(unit.pg, unit.qg))
    return writer.text(), notes


def _rows(path: Path, case: dict[str, Any], name: str, *, columns: int) -> list[list[float]]:
    matrix = case.get(name, 0)
    if np.ndim(matrix) != 2 or matrix.shape[1] < columns or np.isnan(matrix[:, :columns]).any():
        raise InputError(f"{path}: mpc.{name} must be a matrix of {columns} or more columns, as in case format 2.")
    return matrix[:, :columns].tolist()


def _base_mva(path: Path, case: dict[str, Any]) -> float:
    base = case.get("baseMVA")
    if not isinstance(base, float | np.ndarray) or np.size(base) != 1 or not base > 0:
        raise InputError(f"{path}: mpc.baseMVA must be a number above 0.")
    return float(np.ravel(base)[0])


def _source_voltages(path: Path, running: list[_Generator], buses: dict[float, _Bus]) -> dict[float, float]:
    """By slack bus, the voltage in pu that its first generator holds."""
    voltages: dict[float, float] = {}
    for unit in running:
        bus = buses[unit.bus]
        if bus.kind == _HOLDS_VOLTAGE:
            raise InputError(
                f"{path}: bus {bus.name} holds its voltage (type 2), which is not supported. "
                "Make it type 1, and give its generator's Qg."
            )
        if bus.kind == _SLACK:
            voltages.setdefault(unit.bus, unit.vg)
    if not voltages:
        raise InputError(f"{path}: no bus of type 3 has a generator in service. Mark the source so.")
    return voltages


def _write_branch(writer: DssWriter, branch: _Branch, *, buses: dict[float, _Bus], base_mva: float, path: Path) -> None:
    start = buses[branch.start]
    end = buses[branch.end]
    closed = branch.status > 0 and _ISOLATED not in (start.kind, end.kind)
    impedance_pu = complex(branch.r, branch.x)
    is_line = start.base_kv == end.base_kv and branch.tap in (0, 1) and not branch.shift
    if is_line:
        base_ohms = start.base_kv**2 / base_mva
        nanofarads = 1e9 * branch.b / base_ohms / (2 * pi * HERTZ)
        amps = 1000 * branch.rate_a / (sqrt(3) * start.base_kv)
        writer.line(start.name, end.name, impedance_pu * base_ohms, nanofarads=nanofarads, amps=amps, closed=closed)
        return
    if branch.shift or branch.b or branch.x < 0:
        raise InputError(
            f"{path}: the transformer from bus {start.name} to {end.name} has a phase shift, line charging or a "
            "negative reactance, which is not supported. Set it to 0."
        )
    own_mva = branch.rate_a or base_mva
    writer.transformer(
        start.name,
        end.name,
        kvs=(start.base_kv, end.base_kv),
        kva=1000 * own_mva,
        per_unit=impedance_pu * own_mva / base_mva,
        tap=branch.tap or 1.0,
        closed=closed,
        rated=branch.rate_a > 0,
    )
