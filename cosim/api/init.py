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

_SHARES_OF_PEAK = {"tenth": 0.1, "two_fifths": 0.4, "half": 0.5, "most": 0.9, "triple": 3}
"""The sizes in starter.toml, as multiples of the feeder's peak load."""


def init(feeder: Target, *, out: Location = "scenario.toml", kv: float | None = None, force: bool = False) -> Path:
    """Write a commented scenario for a feeder. It runs as it is.

    Args:
        feeder: A feeder file or a built-in feeder.
        out: The scenario file to write.
        kv: The voltage between phases in kV, which a branch table needs.
        force: Whether to replace `out` if it exists.

    Returns:
        The path of the file that was written.
    """
    changes = {"feeder": {"kv": kv}}
    source = read_source(feeder, changes)
    if not source.bare:
        raise InputError(
            f'{source.label} is a scenario already. To vary it, write a file with extends = "{source.label}".'
        )
    case = load_case(feeder, changes)
    path = Path(out)
    feeder_table = dict(source.tables["feeder"])
    if "path" in feeder_table:
        feeder_table["path"] = relative_path(feeder_table["path"], path.resolve().parent)
    buses = primary_buses(case.network) or list(case.network.bus_phases)
    peak_kw = float(case.total_kw("load_kw").max())
    sizes = {name: _round_figure(share * peak_kw) for name, share in _SHARES_OF_PEAK.items()}
    template = Template(files("cosim.api").joinpath("starter.toml").read_text("utf-8"))
    text = template.substitute(
        feeder=tomli_w.dumps(feeder_table).strip(),
        start=case.timeline.label(0),
        loads='profile = "builtin:load"' if case.scenario.loads.profile else '# profile = "load"',
        bus=tomli_w.dumps({"bus": buses[len(buses) // 2]}).strip(),
        **sizes,
    )
    return write_new_file(path, text, force)


def _round_figure(size: float) -> str:
    """At least 1, to two significant digits, and without an exponent."""
    rounded = float(f"{max(size, 1):.2g}")
    return f"{rounded:.10g}"
