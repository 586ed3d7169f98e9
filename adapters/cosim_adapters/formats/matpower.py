"""MATPOWER cases, as balanced three-phase feeders."""

from math import pi, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from cosim_adapters.errors import InputError
from cosim_adapters.formats.matlab import read_case
from cosim_adapters.formats.writer import HERTZ, DssWriter

_HOLDS_VOLTAGE, _SLACK, _ISOLATED = 2, 3, 4


def _matrices(path: Path) -> tuple[float, Any, Any, Any]:
    case = read_case(path)
    for name, columns in (("bus", 10), ("gen", 8), ("branch", 11)):
        if np.ndim(case.get(name, 0)) != 2 or case[name].shape[1] < columns or np.isnan(case[name][:, :columns]).any():
            raise InputError(f"{path}: mpc.{name} must be a matrix of {columns} or more columns, as in case format 2.")
    if (
        np.size(case.get("baseMVA", 0)) != 1
        or not isinstance(case.get("baseMVA"), float | np.ndarray)
        or not case["baseMVA"] > 0
    ):
        raise InputError(f"{path}: mpc.baseMVA must be a number above 0.")
    return (
        float(np.ravel(case["baseMVA"])[0]),
        case["bus"][:, :10].tolist(),
        case["gen"][:, :8].tolist(),
        case["branch"][:, :11].tolist(),
    )


def translate(path: Path) -> tuple[str, list[str]]:
    """The .dss text, and what was assumed."""
    mva, buses, generators, branches = _matrices(path)
    notes = ["MATPOWER case: balanced, with stiff sources and constant-power loads. A rateA of 0 is no limit."]
    writer, rows = DssWriter(path.name, notes), {row[0]: row for row in buses}
    for number in {row[0] for row in generators}.union(*(row[:2] for row in branches)) - rows.keys():
        raise InputError(f"{path}: bus {number:.0f} is not in mpc.bus. Add it.")
    if len(rows) < len(buses) or any(row[9] <= 0 for row in buses):
        raise InputError(f"{path}: every bus needs a number of its own, and a baseKV above 0. Correct mpc.bus.")
    running = [row for row in generators if row[7] > 0]
    for number in (row[0] for row in running if rows[row[0]][1] == _HOLDS_VOLTAGE):
        raise InputError(
            f"{path}: bus {number:.0f} holds its voltage (type 2), which is not supported. "
            "Make it type 1, and give its generator's Qg."
        )
    slacks = {row[0]: row[5] for row in reversed(running) if rows[row[0]][1] == _SLACK}
    if not slacks:
        raise InputError(f"{path}: no bus of type 3 has a generator in service. Mark the source so.")
    for number, per_unit in sorted(slacks.items()):
        writer.source(f"{number:.0f}", rows[number][9], per_unit, rows[number][8])

    for start, end, r, x, b, rating, _, _, tap, shift, status in branches:
        names, kvs = (f"{start:.0f}", f"{end:.0f}"), (rows[start][9], rows[end][9])
        closed, base_ohms = status > 0 and _ISOLATED not in (rows[start][1], rows[end][1]), kvs[0] ** 2 / mva
        if kvs[0] == kvs[1] and tap in (0, 1) and not shift:
            nanofarads, amps = 1e9 * b / base_ohms / (2 * pi * HERTZ), 1000 * rating / (sqrt(3) * kvs[0])
            writer.line(*names, complex(r, x) * base_ohms, nanofarads, amps, closed)
        elif shift or b or x < 0:
            raise InputError(
                f"{path}: the transformer from bus {names[0]} to {names[1]} has a phase shift, line charging or a "
                "negative "
                "reactance, which is not supported. Set it to 0."
            )
        else:
            own_mva = rating or mva
            writer.transformer(
                *names, kvs, 1000 * own_mva, complex(r, x) * own_mva / mva, tap or 1.0, closed, rating > 0
            )
    for number, kind, pd, qd, gs, bs, *_, kv in buses:
        if kind != _ISOLATED:
            writer.load(f"{number:.0f}", kv, 1000 * complex(pd, qd))
            writer.shunt(f"{number:.0f}", kv, 1000 * complex(gs, -bs))
    for number, pg, qg, *_ in (row for row in running if row[0] not in slacks):
        writer.generator(f"{number:.0f}", rows[number][9], 1000 * complex(pg, qg))
    return writer.text(), notes
