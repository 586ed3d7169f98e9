"""Branch and load tables, as papers print them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.files import find_path
from cosim_adapters.formats.writer import DssWriter
from cosim_adapters.tables.named import read_table
from cosim_adapters.tables.spreadsheets import sheet_names
from cosim_adapters.tables.table import Table

_BUS = r"(bus|node|end|no|number|id)*"
_COLUMNS = {
    "from": rf"(from|send(ing)?|start|f){_BUS}|{_BUS}from|(bus|node)(1|i)",
    "to": rf"(to|receiv(ing|e)|end|t){_BUS}|{_BUS}to|(bus|node)(2|j)",
    "bus": r"(load)?(bus|node)(no|number|id|name)?",
    "r": r"r|resistance",
    "x": r"x|reactance",
    "closed": r"closed|status|inservice",
    "amps": r"amps|ampacity|rating|imax",
    "p": r"p|pl|pd|pload|load|(real|active)(power|load)|",
    "q": r"q|ql|qd|qload|reactive(power|load)|",
}
_UNITS = {
    "r": {"ohm": 1.0, "ohms": 1.0, "ω": 1.0},
    "p": {"kw": 1.0, "mw": 1000.0, "w": 0.001},
    "q": {"kvar": 1.0, "mvar": 1000.0, "var": 0.001},
    "amps": {"a": 1.0},
}
_UNITS["x"] = _UNITS["r"]
_UNIT = r"ohms?|ω|[km]?w|[km]?var|pu|km|mi|mile|kft|m?va|kva"
_LANDMARKS = ("from_bus", "to_bus", "from", "to", "bus", "sending_bus", "receiving_bus", "node")


class _Branch(NamedTuple):
    start: str
    end: str
    ohms: complex
    amps: float | None
    closed: bool


class _Load(NamedTuple):
    row: int
    bus: str
    phase: int
    """From 1 to 3, or 0 for all three together."""
    kva: complex


def _column(table: Table, meaning: str, phase: str = "") -> tuple[int, str] | None:
    """A column by what its header says, with the unit that it names."""
    found = []
    for column, name in enumerate(table.names):
        words = re.findall(r"[^\W_]+", re.sub(r"p\.u\.?", "pu", name.casefold()))
        if phase:
            if phase not in words:
                continue
            words = [word for word in words if word not in (phase, "phase")]
        units = [word for word in words if re.fullmatch(_UNIT, word) or (word == "a" and meaning == "amps")]
        rest = "".join(word for word in words if word not in units and word != "per")
        if re.fullmatch(_COLUMNS[meaning], rest) and (rest or "/".join(units) in _UNITS.get(meaning, ())):
            found.append((column, "/".join(units)))
    if len(found) > 1:
        names = " and ".join(f"'{table.names[column]}'" for column, _ in found)
        raise InputError(f"{table.path}: {names} could each be the {meaning} column. Delete or rename one.")
    return found[0] if found else None


def _required(table: Table, meaning: str, example: str) -> int:
    found = _column(table, meaning)
    if found:
        return found[0]
    raise InputError(
        f"{table.path}: read as a feeder's table, it has no column {example}. The columns are: "
        f"{', '.join(table.names)}. If it holds time series, name it under [profiles] in a scenario file."
    )


class _Reader:
    def __init__(self) -> None:
        self.notes: dict[str, None] = {}

    def numbers(self, table: Table, meaning: str, phase: str = "", blank: float | None = None) -> Floats | None:
        """A column in the first of its `_UNITS`, if the table has it. `blank` stands for a missing value."""
        found = _column(table, meaning, phase)
        if not found:
            return None
        column, unit = found
        known = _UNITS[meaning]
        if not unit:
            unit = next(iter(known))
            note = f"{table.path.name}: column '{table.names[column]}' names no unit, and is read in {unit}."
            self.notes[note] = None
        if unit not in known:
            raise InputError(
                f"{table.path}: column '{table.names[column]}' is in {unit}. Give it in {next(iter(known))}."
            )
        values = table.numbers(column) * known[unit]
        if blank is None and np.isnan(values).any():
            raise InputError(
                f"{table.place(int(np.isnan(values).argmax()), column)}: the value is missing. Fill it in."
            )
        if blank == 0 and np.isnan(values).all():
            raise InputError(f"{table.path}: column '{table.names[column]}' is empty. Fill it in, with 0 for none.")
        return np.nan_to_num(values, nan=blank or 0.0)

    def loads(self, table: Table, buses: list[str], combined: bool) -> list[_Load]:
        """The loads at each row's bus. In a table that is `combined` with the branches, a blank means none."""
        blank = 0.0 if combined else None
        found = []
        for phase, letter in enumerate(("", "a", "b", "c")):
            kw = self.numbers(table, "p", letter, blank=blank)
            kvar = self.numbers(table, "q", letter, blank=blank)
            if (kw is None) != (kvar is None):
                which = f" for phase {letter}" if letter else ""
                raise InputError(f"{table.path}: loads need both kW and kvar columns{which}.")
            if kw is not None and kvar is not None:
                found.append(
                    [_Load(row, bus, phase=phase, kva=complex(kw[row], kvar[row])) for row, bus in enumerate(buses)]
                )
        if len(found) == 4:  # the phases, beside their total
            del found[0]
        if len(found) == 2 or (len(found) == 1 and found[0][0].phase):
            raise InputError(f"{table.path}: give loads for all of phases a, b and c, or only their total.")
        return [load for loads in found for load in loads]


def _buses(table: Table, column: int) -> list[str]:
    names = [re.sub(r"^(\d+)[.,]0*$", r"\1", cell.rstrip("* ")).lower() for cell in table.cells(column)]
    if "" in names:
        raise InputError(f"{table.place(names.index(''), column)}: the bus is missing. Fill it in.")
    return names


def _closed(table: Table) -> list[bool]:
    found = _column(table, "closed")
    if not found:
        return [True] * len(table)
    words = dict.fromkeys(("1", "1.0", "true", "yes", "closed", "on"), True) | dict.fromkeys(
        ("0", "0.0", "false", "no", "open", "off"), False
    )
    for row, cell in enumerate(table.cells(found[0])):
        if cell.lower() not in words:
            raise InputError(f"{table.place(row, found[0])}: '{cell}' is neither 1 for closed nor 0 for open.")
    return [words[cell.lower()] for cell in table.cells(found[0])]


def _open(path: Path, topic: str, decimal: str | None) -> Table:
    sheet = next((name for name in sheet_names(path) if re.search(topic, name, re.IGNORECASE)), None)
    return read_table(path, _LANDMARKS, decimal, sheet)


def _load_table(path: Path, decimal: str | None) -> Table:
    if any("load" in name.lower() for name in sheet_names(path)):
        return _open(path, "load", decimal)
    sibling = re.sub(r"(?i)branch(es)?|lines?", "loads", path.name)
    if sibling != path.name and (found := find_path(path.parent, sibling)):
        return _open(found, "load", decimal)
    raise InputError(
        f'{path}: it has no kW and kvar columns. Name the load table, as loads = "loads.csv" or with --loads.'
    )


def translate(
    path: Path, kv: float | None, loads: Path | None, sources: Sequence[str], decimal: str | None
) -> tuple[str, list[str]]:
    """Translate a branch table, with its loads.

    Args:
        path: The branch table.
        kv: The feeder's voltage between phases. None is refused, since no table gives it.
        loads: The load table. With None, the loads are in the branch table, in another sheet, or in a file beside it.
        sources: The buses that are fed. With none, it is the first bus to which no branch leads.
        decimal: The decimal mark, if the user gave it.

    Returns:
        The .dss text, and what was assumed.
    """
    table = _open(path, "branch|line", decimal)
    reader = _Reader()
    starts = _buses(table, _required(table, "from", "from_bus"))
    ends = _buses(table, _required(table, "to", "to_bus"))
    if kv is None:
        raise InputError(
            f"{path}: a branch table does not give the feeder's voltage. "
            "Set kv = 12.66, or whatever it is, in [feeder] "
            f"of a scenario, or run: cosim convert {path.name} --kv 12.66"
        )
    branches = _branches(table, reader, starts=starts, ends=ends)
    groups = DisjointSet([*starts, *ends])
    closed = [branch for branch in branches if branch.closed]
    for branch in closed:
        groups.merge(branch.start, branch.end)
    heads = _source_buses(path, branches, groups=groups, named=sources)

    load_table = table
    demands = []
    if not loads:
        demands = [load for load in reader.loads(table, ends, combined=True) if branches[load.row].closed]
    if not demands:
        load_table = _open(loads, "load", decimal) if loads else _load_table(path, decimal)
        buses = _buses(load_table, _required(load_table, "bus", "bus"))
        demands = reader.loads(load_table, buses, combined=False)
    _check_loads(load_table, demands, groups)

    assumed = (
        f"a stiff source at 1.0 pu at bus {' and '.join(heads)}, constant-power loads, phases that are not coupled"
    )
    if not _column(table, "amps"):
        assumed += ", and 400 A on every line"
    notes = [f"Feeder from tables: {assumed}.", *reader.notes]
    branches_of_a_tree = len(groups) - groups.n_subsets
    if len(closed) > branches_of_a_tree:
        notes.append(
            f"{path.name}: its closed branches form loops. If some are open ties, mark them 0 in a column 'closed'."
        )
    writer = DssWriter(path.name, notes)
    writer.source(heads[0], kv)
    for other in heads[1:]:
        writer.line(heads[0], other, 0j)
    for branch in branches:
        writer.line(branch.start, branch.end, branch.ohms, amps=branch.amps, closed=branch.closed)
    for load in demands:
        writer.load(load.bus, kv, load.kva, load.phase)
    return writer.text(), notes


def _branches(table: Table, reader: _Reader, *, starts: list[str], ends: list[str]) -> list[_Branch]:
    _required(table, "r", "r_ohm")
    _required(table, "x", "x_ohm")
    r = reader.numbers(table, "r")
    x = reader.numbers(table, "x")
    assert r is not None
    assert x is not None
    amps = reader.numbers(table, "amps", blank=0.0)
    closed = _closed(table)
    branches = []
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if start == end or r[row] < 0:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: a branch needs two buses, and no negative resistance."
            )
        rating = amps[row] if amps is not None and amps[row] else None
        branches.append(_Branch(start, end, ohms=complex(r[row], x[row]), amps=rating, closed=closed[row]))
    return branches


def _source_buses(path: Path, branches: list[_Branch], *, groups: DisjointSet, named: Sequence[str]) -> list[str]:
    """Those `named`, or else the first to which no closed branch leads. Every bus must be in a group with one."""
    starts = [branch.start for branch in branches]
    ends = [branch.end for branch in branches]
    fed = {branch.end for branch in branches if branch.closed}
    roots = [bus for bus in dict.fromkeys(starts) if bus not in fed]
    heads = [bus.lower() for bus in named] or roots[:1] or starts[:1]
    for bus in heads:
        if bus not in groups:
            raise InputError(f"{path}: no branch reaches the source bus '{bus}'. Correct it.")
    for bus in (*roots, *starts, *ends):
        if not any(groups.connected(bus, head) for head in heads):
            both = [*heads, bus]
            raise InputError(
                f"{path}: no closed branch leads from the source ({', '.join(heads)}) to bus {bus}. "
                f"Add the missing branch or, if {bus} is the source too, list both: source = {both}, "
                f"or --source {','.join(both)}."
            )
    return heads


def _check_loads(table: Table, loads: list[_Load], buses: DisjointSet) -> None:
    if not loads:
        raise InputError(f"{table.path}: there are no kw and kvar columns. The columns are: {', '.join(table.names)}.")
    seen = set()
    for load in loads:
        if load.bus not in buses:
            fault = "is on no branch. Correct its name"
        elif (load.bus, load.phase) in seen:
            fault = "has a load in an earlier row. Add them up"
        else:
            seen.add((load.bus, load.phase))
            continue
        raise InputError(f"{table.path}, line {table.lines[load.row]}: bus {load.bus} {fault}.")
