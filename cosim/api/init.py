"""`cosim init`."""

from importlib.resources import files
from pathlib import Path
from string import Template

import tomli_w

from cosim.runs.claim import Location
from cosim.runs.folder import write_new_file
from cosim.scenario.files.source import Target, read_source
from cosim.scenario.loading import load_case
from cosim_adapters.errors import InputError
from cosim_adapters.files import relative_path
from cosim_adapters.levels import primary_buses


def init(feeder: Target, *, out: Location = "scenario.toml", kv: float | None = None, force: bool = False) -> Path:
    """Write a commented scenario for a feeder file or a built-in feeder. It runs as it is. Branch tables need `kv`."""
    source, path = read_source(feeder, {"feeder": {"kv": kv}}), Path(out)
    if not source.bare:
        raise InputError(
            f'{source.label} is a scenario already. To vary it, write a file with extends = "{source.label}".'
        )
    case, table = load_case(feeder, {"feeder": {"kv": kv}}), dict(source.tables["feeder"])
    if "path" in table:
        table["path"] = relative_path(table["path"], path.resolve().parent)
    buses, peak_kw = (
        primary_buses(case.network) or list(case.network.bus_phases),
        float(case.total_kw("load_kw").max()),
    )

    def share(factor: float) -> str:
        return f"{float(f'{max(factor * peak_kw, 1):.2g}'):.10g}"

    text = Template(files("cosim.api").joinpath("starter.toml").read_text("utf-8")).substitute(
        feeder=tomli_w.dumps(table).strip(),
        start=case.timeline.label(0),
        loads='profile = "builtin:load"' if case.scenario.loads.profile else '# profile = "load"',
        bus=tomli_w.dumps({"bus": buses[len(buses) // 2]}).strip(),
        **{
            name: share(factor)
            for name, factor in (("tenth", 0.1), ("two_fifths", 0.4), ("half", 0.5), ("most", 0.9), ("triple", 3))
        },
    )
    return write_new_file(path, text, force)
