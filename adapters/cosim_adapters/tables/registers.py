"""Meters' registers, each with intervals of its own, as one table."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.tables.table import Table, check_size, number_column

_DAY_S = 86_400


class Register(NamedTuple):
    """The readings of one quantity."""

    unit: str
    starts_s: Ints
    """From 1970."""
    durations_s: Ints
    values: Floats

    def only(self, readings: Ints) -> "Register":
        return Register(self.unit, self.starts_s[readings], self.durations_s[readings], self.values[readings])


def as_table(path: Path, registers: Mapping[str, Register], in_utc: bool) -> Table:
    """With a row for each of the shortest intervals, over which a longer one's energy is spread evenly.

    Totals of a day or more are left out where there are finer readings. Of two readings of one time, the later counts.
    """
    finer = {name: each.only(np.flatnonzero(each.durations_s < _DAY_S)) for name, each in registers.items()}
    kept = {name: each for name, each in finer.items() if len(each.values)} or dict(registers)
    if not kept or any((each.durations_s <= 0).any() for each in kept.values()):
        raise InputError(f"{path}: it holds no readings of intervals with a length. Download it again.")
    step_s = int(np.gcd.reduce(np.concatenate([each.durations_s for each in kept.values()])))
    check_size(path, max(int(each.durations_s.sum()) // step_s for each in kept.values()), len(kept))
    spread = {name: _spread(each, step_s) for name, each in kept.items()}
    starts_s = np.unique(np.concatenate([starts for starts, _ in spread.values()]))
    check_size(path, len(starts_s), len(kept))
    columns = [pa.array(starts_s, pa.timestamp("s", "UTC" if in_utc else None))]
    for starts, values in spread.values():
        column = np.full(len(starts_s), np.nan)
        column[np.searchsorted(starts_s, starts)] = values
        columns.append(number_column(column))
    units = {column: each.unit for column, each in enumerate(kept.values(), 1)}
    return Table(path, ["interval start", *kept], columns, np.zeros(len(starts_s), np.int64), units=units)


def _spread(register: Register, step_s: int) -> tuple[Ints, Floats]:
    parts = register.durations_s // step_s
    part_number = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    is_energy = register.unit.lower().endswith("h")
    values = register.values / parts if is_energy else register.values
    return np.repeat(register.starts_s, parts) + step_s * part_number, np.repeat(values, parts)
