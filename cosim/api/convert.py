"""`cosim convert`."""

import os
from collections.abc import Sequence
from pathlib import Path

from cosim.runs.claim import Location
from cosim.runs.folder import write_new_file
from cosim_adapters.errors import InputError
from cosim_adapters.files import find_path
from cosim_adapters.formats.any_feeder import as_script, translate
from cosim_adapters.opendss.model import FeederModel

_MOST_KV = 2000
"""No grid has more, so such a figure is in volts."""


def convert(
    feeder: Location,
    *,
    out: Location | None = None,
    kv: float | None = None,
    loads: Location | None = None,
    source: Sequence[str] | str = (),
    force: bool = False,
) -> Path:
    """Write a MATPOWER case, or branch and load tables, as a plain .dss file.

    Args:
        feeder: A MATPOWER case (.m) or a branch table (.csv or .xlsx).
        out: The file to write. The default is NAME.dss in the current folder.
        kv: The voltage between phases in kV, which a branch table needs.
        loads: The load table that goes with a branch table.
        source: The source's buses in a branch table, where there are several. A text separates them by commas.
        force: Whether to replace `out` if it exists.

    Returns:
        The path of the file that was written.
    """
    path = _located(feeder) if feeder else Path()
    load_table = _located(loads) if loads else None
    if kv is not None and not 0 < kv < _MOST_KV:
        raise InputError(f"kv = {kv}: give the voltage between phases in kV, such as 12.66.")
    buses = source.split(",") if isinstance(source, str) else source
    translated = translate(path, kv=kv, loads=load_table, sources=[bus.strip() for bus in buses if bus])
    if translated is None:
        raise InputError(f"{feeder}: only .m, .csv and .xlsx files are converted. A .dss file needs no converting.")
    FeederModel.compile(as_script(path, translated))
    script, _ = translated
    return write_new_file(Path(out or f"{path.stem}.dss"), script, force)


def _located(given: Location) -> Path:
    """The file in whatever letter case it has. One that is not there stays as given, for its reader to report."""
    return find_path(Path.cwd(), os.fspath(given)) or Path(given)
