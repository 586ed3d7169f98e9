"""`cosim plan` on ckt5 with 20 options, against the same plan without them.

The feeder is run as it is, and with four overloaded laterals. Give a number for other than 24 steps.
"""

import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import opendssdirect
from common import print_table, public_circuit
from utility_size import with_overloaded_laterals

import cosim

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 24
OPTIONS = 20
CAPACITORS = 3


def option(name: str, price: float, *commands: str, excludes: tuple[str, ...] = ()) -> dict[str, Any]:
    return {"name": name, "price": price, "years": 40, "commands": list(commands), "excludes": list(excludes)}


def options_for(laterals_file: Path) -> list[dict[str, Any]]:
    """Two ratings for each lateral, some capacitors, and less resistance in the lines with the highest losses."""
    options = []
    for number, line in enumerate(laterals_file.read_text().splitlines()[3:], 1):
        _, name, rating = line.split()
        amps = float(rating.partition("=")[2])
        options.append(option(f"{name} small", 4000 * number, f"Edit {name} normamps={1.05 * amps}"))
        large = f"Edit {name} normamps={2 * amps}"
        options.append(option(f"{name} large", 20_000 * number, large, excludes=(f"{name} small",)))
    dss = opendssdirect.dss
    trunk = []
    for _ in dss.Lines:
        if dss.Lines.Phases() == 3 and not dss.Lines.IsSwitch():
            trunk.append((dss.CktElement.Losses()[0], dss.Lines.Name(), dss.Lines.Bus2()))
    trunk.sort(reverse=True)
    for _, name, bus in trunk[:CAPACITORS]:
        options.append(option(f"capacitor {name}", 8000, f"New Capacitor.new_{name} bus1={bus} kv=12.47 kvar=300"))
    thick = "r1=0.05 x1=0.35 r0=0.3 x0=1.2 c1=10 c0=5 units=km normamps=5000"
    for _, name, _ in trunk[: OPTIONS - len(options)]:
        commands = (f"New Linecode.thick_{name} {thick}", f"Edit Line.{name} linecode=thick_{name}")
        options.append(option(f"conductor {name}", 15_000, *commands))
    return options


def row(name: str, scenario: dict[str, Any], options: list[dict[str, Any]]) -> list[object]:
    seconds = []
    for more in ({}, {"reinforcement": options}):
        started = perf_counter()
        run = cosim.plan(scenario | more)
        seconds.append(perf_counter() - started)
    built = f"{len(run['reinforcements'])} options and {len(run['batteries'])} batteries"
    return [
        name,
        *(f"{each:.0f}" for each in seconds),
        f"{seconds[1] / seconds[0]:.2f}",
        run["wires"]["networks_tried"],
        built,
    ]


def main() -> None:
    master = public_circuit("ckt5/Master_ckt5.dss")
    if master is None:
        return
    opendssdirect.Basic.AllowChangeDir(False)
    cosim.plan("ieee33")  # so that neither side pays for loading the compiled code
    time = {"start": "2026-01-01T00:00:00", "steps": STEPS} if STEPS > 24 else {}
    with tempfile.TemporaryDirectory() as folder:
        laterals = with_overloaded_laterals(master, Path(folder), steps=8760)
        options = options_for(laterals)
        as_it_is = {"feeder": {"path": str(master)}, "time": time}
        overloaded = {
            "feeder": {"path": str(laterals), "loading_limit_pct": 100},
            "time": time,
            "plan": {"batteries": 5, "kw": [0, 500]},
            "costs": {"capital": {"per_battery": 20_000}},
        }
        header = ["ckt5", "Without options (s)", "With 20 (s)", "Ratio", "Networks", "Built"]
        scenarios = {"as it is": as_it_is, "four laterals overloaded": overloaded}
        print_table(header, (row(name, scenario, options) for name, scenario in scenarios.items()))


if __name__ == "__main__":
    main()
