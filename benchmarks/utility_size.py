"""A whole `cosim plan` over an hourly year, against one plain yearly run of the feeder in OpenDSS.

The plain run has OpenDSS's own tolerance, and reads nothing back. Name feeders to run only those, and give a number
for fewer steps. A year on the 8500-node feeder takes about 20 minutes.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter, sleep

import numpy as np
import opendssdirect
import psutil
from common import print_table, public_circuit

from cosim.scenario.resolve.synthetic import year

# The file, and whether it has yearly shapes of its own.
FEEDERS = {
    "ckt5": ("ckt5/Master_ckt5.dss", True),
    "laterals": ("ckt5/Master_ckt5.dss", True),
    "8500": ("8500-Node/Master-unbal.dss", False),
}
LATERALS, OVERLOAD = 4, 1.08
FIVE_BATTERIES = "loading_limit_pct = 100\n[plan]\nbatteries = 5\nkw = [0, 500]\n[costs.capital]\nper_battery = 20000\n"
STEPS = next((int(word) for word in sys.argv[1:] if word not in FEEDERS), 8760)


def plain_year(master: Path, has_shapes: bool) -> float:
    dss, started = opendssdirect.dss, perf_counter()
    dss(f'clear\nredirect "{master}"\nset maxiterations=300 maxcontroliter=200')
    if not has_shapes:
        dss("new loadshape.year npts=8760 interval=1")
        dss.LoadShape.PMult(year()["load"])
        dss("batchedit load..* yearly=year status=variable")
    dss(f"solve\nset mode=yearly number={STEPS}\nsolve")
    return perf_counter() - started


def with_overloaded_laterals(master: Path, folder: Path, steps: int) -> Path:
    """The feeder with ample ratings, but for the largest laterals of one phase, which the year's peak overloads."""
    dss = opendssdirect.dss
    dss(f'clear\nredirect "{master}"')
    total = 0
    for _ in dss.Loads:
        kw = dss.Loads.kW()
        dss.LoadShape.Name(dss.Loads.Yearly())
        total = total + kw * np.array(dss.LoadShape.PMult())
    dss(f"set mode=yearly number=1 hour={np.argmax(total[:steps])}\nsolve")
    amps = {}
    for _ in dss.Lines:
        name, phases, current = dss.Lines.Name(), dss.Lines.Phases(), dss.CktElement.CurrentsMagAng()[0]
        dss.Circuit.SetActiveBus(dss.Lines.Bus1())
        if phases == 1 and dss.Bus.NumNodes() == 3 and dss.Bus.kVBase() > 1:
            amps[name] = current
    lines = [f'redirect "{master}"', "batchedit line..* normamps=5000", "batchedit transformer..* normhkva=500000"]
    for name in sorted(amps, key=amps.get)[-LATERALS:]:
        lines.append(f"edit line.{name} normamps={amps[name] / OVERLOAD}")
    (folder / "laterals.dss").write_text("\n".join(lines))
    return folder / "laterals.dss"


def whole_plan(master: Path, has_shapes: bool, folder: Path, more: str) -> tuple[float, float, dict]:
    """The seconds, the highest memory of all its processes together in MB, and the result."""
    loads = "" if has_shapes else '[loads]\nprofile = "builtin:year-load"'
    (folder / "year.toml").write_text(
        f"[feeder]\npath = '{master}'\n{more}[time]\nstart = 2026-01-01\nsteps = {STEPS}\n{loads}"
    )
    command = [Path(sys.executable).with_name("cosim"), "plan", folder / "year.toml", "--out", folder / "run"]
    started, memory, process = perf_counter(), 0, psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        family = psutil.process_iter(["ppid", "memory_info"], ad_value=None)
        memory = max(memory, sum(p.info["memory_info"].rss for p in family if process.pid in (p.pid, p.info["ppid"])))
        sleep(0.5)
    return perf_counter() - started, memory / 2**20, json.loads((folder / "run/result.json").read_text("utf-8"))


def row(name: str, master: Path, has_shapes: bool) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        feeder, more = master, ""
        if name == "laterals":
            feeder, more = with_overloaded_laterals(master, Path(folder), STEPS), FIVE_BATTERIES
        ours, memory, result = whole_plan(feeder, has_shapes, Path(folder), more)
    theirs, objective, search = plain_year(master, has_shapes), result["objective"], result["search"]
    times = [f"{theirs:.0f}", f"{ours:.0f}", f"{ours / theirs:.2f}", f"{search['seconds']:.0f}"]
    saving = f"{objective['baseline'] - objective['value']:,.0f}"
    built = f"{len(result['batteries'])}{'' if result['meets_limits'] else ', beyond the limits'}"
    return [name, *times, f"{memory:,.0f}", f"{search['sites_tried']} of {search['sites']:,}", saving, built]


def main() -> None:
    opendssdirect.Basic.AllowChangeDir(False)
    header = [
        "Feeder",
        "OpenDSS (s)",
        "cosim (s)",
        "Ratio",
        "Search (s)",
        "Memory (MB)",
        "Sites sized",
        "Saving",
        "Built",
    ]
    chosen = (
        (name, public_circuit(FEEDERS[name][0]), FEEDERS[name][1])
        for name in [word for word in sys.argv if word in FEEDERS] or FEEDERS
    )
    print_table(header, (row(name, master, has_shapes) for name, master, has_shapes in chosen if master))


if __name__ == "__main__":
    main()
