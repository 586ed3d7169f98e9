"""What the ranking of sites loses on the IEEE 123-bus feeder, against sizing a battery at every site."""

from time import perf_counter

from common import print_table, public_circuit

import cosim
from cosim.scenario.loading import load_case
from cosim_adapters.levels import primary_buses

JULY = {"loads": {"profile": "builtin:year-load"}, "time": {"start": "2026-07-01T00:00:00", "steps": 720}}
SITES_AT_ONCE = 22
"""Few enough for each to be tried."""


def best_of(master: str, groups: list[list[str]]) -> list[object]:
    started = perf_counter()
    runs = [cosim.plan(master, changes=JULY | {"plan": {"buses": buses}}) for buses in groups]
    best = min(runs, key=lambda run: run["objective"]["value"])
    saving, tried = (
        best["objective"]["baseline"] - best["objective"]["value"],
        sum(run["search"]["sites_tried"] for run in runs),
    )
    return [tried, f"{perf_counter() - started:.0f}", best["batteries"][0]["bus"], f"{saving:,.0f}"]


def main() -> None:
    if master := public_circuit("123Bus/IEEE123Master.dss"):
        buses = primary_buses(load_case(master).network)
        groups = [buses[first : first + SITES_AT_ONCE] for first in range(0, len(buses), SITES_AT_ONCE)]
        print_table(
            ["Sites sized", "Seconds", "Bus", "Saving"],
            (best_of(str(master), candidates) for candidates in ([buses], groups)),
        )


if __name__ == "__main__":
    main()
