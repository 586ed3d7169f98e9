"""Australia's standard meter file, NEM12, as a table with a column for each register, such as "4001234567 E1"."""

import re
from pathlib import Path

import numpy as np

from cosim_adapters.errors import InputError
from cosim_adapters.tables.registers import Register, as_table
from cosim_adapters.tables.table import Table

MARKET_ZONE = "Australia/Brisbane"
"""The format's times are those of the market: UTC+10 all year."""
_START = re.compile(r'\s*"?(100"?,"?NEM12|200"?,.*\n"?300"?,"?\d{8})')
_NULL_QUALITY = "N"
"""Such a reading is written as 0."""


def is_nem12(text: str) -> bool:
    return bool(_START.match(text))


def read_nem12(path: Path, text: str) -> Table:
    from nemreader import NEMFile  # it takes a while to import, and most runs do without

    lines = [line if line.strip(", ") else "" for line in text.lstrip().split("\n")]
    try:
        meters = NEMFile(str(path)).parse_nem_file(lines).readings
    except (ValueError, AttributeError, IndexError, ZeroDivisionError) as error:
        raise InputError(f"{path}: this is not valid NEM12 ({error}). Download it again.") from error
    registers = {}
    for meter, by_suffix in meters.items():
        for suffix, readings in by_suffix.items():
            units = {reading.uom.lower() for reading in readings}
            if len(units) > 1:
                raise InputError(f"{path}: {meter} {suffix} changes its unit. Split the file there.")
            if not readings:
                continue
            starts_s = np.array([reading.t_start for reading in readings], "datetime64[s]").astype(np.int64)
            ends_s = np.array([reading.t_end for reading in readings], "datetime64[s]").astype(np.int64)
            values = [None if each.quality_method == _NULL_QUALITY else each.read_value for each in readings]
            registers[f"{meter} {suffix}"] = Register(
                readings[0].uom, starts_s, ends_s - starts_s, np.array(values, dtype=float)
            )
    return as_table(path, registers, in_utc=False)
