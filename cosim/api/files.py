"""`cosim check`, `cosim init` and `cosim convert`."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import tomli_w

from cosim.api.power_flow import solve_snapshot
from cosim.assessment.reliability import reliability_of
from cosim.runs.folder import write_new_file
from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim.scenario.source import Target, read_source
from cosim.storage.operation import Operation
from cosim.studies.strategy import check_algorithm
from cosim.studies.study import candidate_ports
from cosim_adapters.errors import InputError
from cosim_adapters.files import find_path
from cosim_adapters.formats.any_feeder import as_script, translate
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel

Location = str | os.PathLike[str]


def check(target: Target) -> dict[str, Any]:
    """A summary of a scenario and its feeder, with warnings. InputError lists every problem, if there are any."""
    case = load_case(target)
    problems: list[str] = []
    scenario = case.scenario
    driven = [
        b.model_copy(update={"controller": chain})
        for chain in scenario.controllers.values()
        for b in scenario.battery[:1]
    ]
    checks: list[Any] = [(reliability_of, case), (check_algorithm, scenario.plan), (candidate_ports, case)]
    for function, *arguments in checks + [(_check_battery, case, battery) for battery in (*scenario.battery, *driven)]:
        try:
            function(*arguments)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))
    model = FeederModel.compile(case.model.script)  # without the scenario's devices
    flow = solve_snapshot(model, "opendss")
    return {
        "target": case.label,
        "feeder": _summary(model.network, flow),
        "series": [summary.model_dump() for summary in case.inputs],
        "assumptions": list(case.notes),
        "warnings": [*_warnings(case, flow), *_misrated_load(model.network, flow["voltages_pu"])],
    }


def _check_battery(case: Case, battery: Any) -> None:
    operation = Operation(case, battery)
    for bus in operation.buses:
        case.network.port(bus)
    for line in operation.lines:
        case.network.grid.branch(line)


def _summary(network: Network, flow: dict[str, Any]) -> dict[str, Any]:
    kinds = Counter(element.kind for element in network.grid.elements)
    return {
        "buses": len(network.grid.buses),
        "nodes": network.grid.size,
        "primary_buses": len(network.primary_buses()),
        "voltage_levels_kv": sorted(
            {round(float(v) * 3**0.5 / 1000, 3) for v in np.unique(network.base_volts[network.phase_nodes])}
        ),
        **{f"{kind}s": kinds[kind] for kind in ("line", "transformer", "capacitor")},
        "open_lines": len(network.grid.open_lines),
        "loads": len(network.loads),
        "generators": len(network.generators),
        "load_kw": sum(load.kw for load in network.loads),
        "load_kvar": sum(load.kvar for load in network.loads),
        **{
            key: flow[key]
            for key in ("converged", "import_kw", "loss_kw", "v_min_pu", "v_min_node", "v_max_pu", "v_max_node")
        },
    }


def _warnings(case: Case, flow: dict[str, Any]) -> list[str]:
    network, (low, high), found = case.network, case.scenario.feeder.voltage_limits_pu, []
    if not flow["converged"]:
        found.append("The power flow does not converge at the feeder's own loads. Check its loads and impedances.")
    elif flow["v_min_pu"] < low or flow["v_max_pu"] > high + 1e-6:
        found.append(f"At its own loads the feeder is already outside the limits of {low:g} to {high:g} pu.")
    if case.scenario.profiles and all(name.startswith("builtin:") for name in case.series):
        found.append(f"Nothing uses {case.scenario.profiles.file}. Name one of its columns as profile in [loads].")
    if network.unsupported:
        found.append(
            f"The batch engine does not model {', '.join(network.unsupported[:3])}, so searches run in OpenDSS."
        )
    if stranded := [load.name for load in network.loads if load.port.bus not in network.bus_phases]:
        found.append(f"{len(stranded)} loads are on buses that are not energised, such as {stranded[0]}.")
    return found


def _misrated_load(network: Network, voltages_pu: dict[str, float]) -> list[str]:
    """The first one. Under no load, regulators and capacitors lift voltages too far to judge by, so only
    the angles are from that."""
    if not voltages_pu:
        return []
    solved = network.base_volts * [voltages_pu[name] for name in network.grid.node_names]
    volts = np.append(solved * np.exp(1j * np.angle(network.grid.no_load_volts)), 0)
    for load in network.loads:
        across = abs(np.subtract(*volts[list(load.port.pairs[0])]))
        if load.port.bus in network.bus_phases and not 0.75 < across / load.port.volts < 1.3:
            return [
                f"{load.name} is rated for {load.port.volts:.0f} V but gets {across:.0f} V. Check its kv: "
                "for one phase to neutral, that is the voltage to neutral."
            ]
    return []


def init(feeder: Target, *, out: Location = "scenario.toml", kv: float | None = None, force: bool = False) -> Path:
    """Write a commented scenario for a feeder file or a built-in feeder. It runs as it is. Branch tables need `kv`."""
    source, path = read_source(feeder, {"feeder": {"kv": kv}}), Path(out)
    if not source.bare:
        raise InputError(
            f'{source.label} is a scenario already. To vary it, write a file with extends = "{source.label}".'
        )
    case, table = load_case(feeder, {"feeder": {"kv": kv}}), dict(source.tables["feeder"])
    if "path" in table:
        with suppress(ValueError):  # on another drive, it stays absolute
            table["path"] = Path(os.path.relpath(table["path"], path.resolve().parent)).as_posix()
    buses, peak_kw = (
        case.network.primary_buses() or list(case.network.bus_phases),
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
