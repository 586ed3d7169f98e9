"""Turn a compiled positive-sequence model into its three-phase equivalent.

Such a model has one phase of each element, with voltages to neutral and a third of each power. It says nothing of the
zero sequence, which is taken to equal the positive one.
"""

from collections.abc import Iterator
from math import sqrt
from typing import Any

from cosim_adapters.errors import InputError
from cosim_adapters.opendss.extract import as_complex, each
from cosim_adapters.opendss.script import quoted

NOTE = "The feeder is a positive-sequence model, and was made three-phase, with its zero sequence like the positive."
# The powers of each class that connects at one bus.
_POWERS = {
    "load": ("kw", "kvar"),
    "generator": ("kw", "kvar", "kva", "maxkvar", "minkvar"),
    "pvsystem": ("pmpp", "kva", "kvarmax", "kvarmaxabs"),
    "storage": ("kwrated", "kva", "kwhrated", "kwhstored", "kvarmax", "kvarmaxabs"),
}
_POSITIVE_SEQUENCE = 1
_OTHERS = ("autotrans", "isource", "fault", "indmach012", "upfc", "vccs", "vsconverter")


def is_positive_sequence(dss: Any) -> bool:
    return int(dss.Settings.CktModel()) == _POSITIVE_SEQUENCE


def three_phase_commands(dss: Any) -> list[str]:
    """The edits that make a positive-sequence circuit a three-phase one.

    For a circuit whose admittances have been built. Elements that have three phases already stay as they are.
    """
    for name in each(dss, *_OTHERS):
        raise InputError(f"{name} cannot be made three-phase from a positive-sequence model. Use all three phases.")
    commands = ["set cktmodel=multiphase"]
    element = dss.CktElement
    in_kw = set[str]()
    for name in list(_all_elements(dss)):
        dss.Circuit.SetActiveElement(name)
        if element.NumPhases() != 1:
            continue
        kind = name.partition(".")[0]
        buses = [quoted(bus.partition(".")[0]) for bus in element.BusNames()]
        opened = [terminal + 1 for terminal in range(len(buses)) if element.IsOpen(terminal + 1, 0)]
        if kind in ("load", "generator"):
            in_kw |= {dss.Properties.Value(mode).lower() for mode in ("yearly", "daily", "duty")}
        commands += [f"edit {quoted(name)} {settings}" for settings in _settings(dss, name, kind, buses)]
        commands += [f"open {quoted(name)} {terminal}" for terminal in opened]
    return [*commands, *_tripled_shapes(dss, in_kw - {""})]


def _all_elements(dss: Any) -> Iterator[str]:
    for kind in ("vsource", "line", "transformer", "capacitor", "reactor", *_POWERS):
        dss.Circuit.SetActiveClass(kind)
        if dss.ActiveClass.Count():
            yield from (f"{kind}.{name}" for name in dss.ActiveClass.AllNames())


def _settings(dss: Any, name: str, kind: str, buses: list[str]) -> list[str]:
    value = dss.Properties.Value
    if kind in _POWERS:
        powers = " ".join(f"{key}={3 * float(value(key))!r}" for key in _POWERS[kind])
        factor = f" pf={value('pf')}" if kind == "load" and float(value("kw")) else ""
        return [f"phases=3 bus1={buses[0]} conn=wye kv={sqrt(3) * float(value('kv'))!r} {powers}{factor}"]
    if kind == "transformer":
        return ["phases=3", *(_winding(dss, name, number, bus) for number, bus in enumerate(buses, 1))]
    if kind == "line":
        return _line(dss, buses)
    ends = f"bus1={buses[0]}" + (f" bus2={buses[1]}" if len(set(buses)) > 1 else "")
    if kind == "capacitor":
        steps = " ".join(repr(3 * float(kvar)) for kvar in value("kvar").strip("[]").replace(",", " ").split())
        return [f"phases=3 {ends} conn=wye kv={sqrt(3) * float(value('kv'))!r} kvar=({steps})"]
    ohms = complex(1 / as_complex(dss.CktElement.YPrim())[0])
    if kind == "reactor":
        return [f"phases=3 {ends} conn=wye r={ohms.real!r} x={ohms.imag!r}"]
    impedances = " ".join(f"r{sequence}={ohms.real!r} x{sequence}={ohms.imag!r}" for sequence in (1, 0))
    return [f"phases=3 {ends} basekv={sqrt(3) * float(value('basekv'))!r} {impedances}"]


def _winding(dss: Any, name: str, number: int, bus: str) -> str:
    dss.Transformers.Name(name.partition(".")[2])
    dss.Transformers.Wdg(number)
    return f"wdg={number} bus={bus} conn=wye kv={sqrt(3) * dss.Transformers.kV()!r} kva={3 * dss.Transformers.kVA()!r}"


def _line(dss: Any, buses: list[str]) -> list[str]:
    line = dss.Lines
    value = dss.Properties.Value
    line.Name(dss.CktElement.Name().partition(".")[2])
    r, x, c = (float(matrix[0]) for matrix in (line.RMatrix(), line.XMatrix(), line.CMatrix()))
    data = f"r1={r!r} x1={x!r} c1={c!r} r0={r!r} x0={x!r} c0={c!r}"
    ends = f"bus1={buses[0]} bus2={buses[1]} length={line.Length()!r} units={value('units')}"
    return [data, f"phases=3 {data} {ends}"]


def _tripled_shapes(dss: Any, names: set[str]) -> Iterator[str]:
    for name in sorted(names):
        dss.LoadShape.Name(name)
        if dss.LoadShape.UseActual():
            p, q = (
                " ".join(map(repr, (3 * values).tolist())) for values in (dss.LoadShape.PMult(), dss.LoadShape.QMult())
            )
            command = f"edit {quoted(f'loadshape.{name}')} mult=({p})"
            has_q_for_each_point = q.count(" ") == p.count(" ") > 0
            yield f"{command} qmult=({q})" if has_q_for_each_point else command
