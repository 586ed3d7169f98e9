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


def convert(
    feeder: Location,
    *,
    out: Location | None = None,
    kv: float | None = None,
    loads: Location | None = None,
    source: Sequence[str] | str = (),
    force: bool = False,
) -> Path:
    """Write a MATPOWER case, or branch and load tables, as a plain .dss file. The default `out` is NAME.dss here.

    Tables need `kv`, between phases. `source` names the source's buses, where there are several.
    """
    paths = [given and (find_path(Path.cwd(), os.fspath(given)) or Path(given)) for given in (feeder, loads)]
    if kv is not None and not 0 < kv < 2000:
        raise InputError(f"kv = {kv}: give the voltage between phases in kV, such as 12.66.")
    path, sources = (
        Path(paths[0] or ""),
        [bus.strip() for bus in (source.split(",") if isinstance(source, str) else source) if bus],
    )
    translated = translate(path, kv, Path(paths[1]) if paths[1] else None, sources)
    if translated is None:
        raise InputError(f"{feeder}: only .m, .csv and .xlsx files are converted. A .dss file needs no converting.")
    FeederModel.compile(as_script(path, translated))
    return write_new_file(Path(out or f"{path.stem}.dss"), translated[0], force)
