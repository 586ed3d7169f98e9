"""The default planner's search over a year, against one solve of PyPSA with HiGHS. It needs `pip install pypsa`."""

import logging
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
import pandas as pd
from common import print_table

from cosim.problem.progress import silent
from cosim.scenario.loading import load_case
from cosim.scenario.resolve.synthetic import year
from cosim.studies.plan.searching import run_search
from cosim.studies.setup.study import Study

ONE_BUS = """
New Circuit.one basekv=12.47 bus1=grid r1=0 x1=1e-5 r0=0 x0=1e-5
New Line.tie bus1=grid bus2=site r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0
New Load.site bus1=site kv=12.47 kw=3715 pf=1
Set VoltageBases=[12.47]
CalcVoltageBases
"""
PEAK_PER_KW_YEAR, MOST_KW, MOST_KWH = 150.0, 2000.0, 12000.0


def write_year(folder: Path) -> pd.DataFrame:
    """The built-in year of load, and a price with a daily swing and seeded spikes. Also in quarter-hours."""
    rng, hours = np.random.default_rng(1), np.arange(8760)
    price = 0.10 + 0.04 * np.sin(2 * np.pi * (hours - 12) / 24) + 0.01 * rng.standard_normal(8760)
    price += np.where(rng.random(8760) < 0.01, rng.exponential(0.6, 8760), 0)
    table = pd.DataFrame({"load": year()["load"], "price": price}, pd.date_range("2026", periods=8760, freq="h"))
    table.to_csv(folder / "60.csv", index_label="time")
    finer = table.reindex(pd.date_range("2026", periods=4 * 8760, freq="15min"), method="ffill")
    finer["load"] *= 1 + 0.02 * rng.standard_normal(len(finer))
    finer.to_csv(folder / "15.csv", index_label="time")
    (folder / "one.dss").write_text(ONE_BUS)
    return table


def with_pypsa(table: pd.DataFrame) -> tuple[float, float]:
    """The seconds of CPU, and the saving, for the same battery and bill as cosim's defaults."""
    import pypsa

    logging.disable(logging.WARNING)
    eta, annuity, wear = 0.9**0.5, 0.06 / (1 - 1.06**-15), 120 / (2 * 0.8 * 6000)
    started, load = process_time(), 3715 * table["load"]
    network = pypsa.Network()
    network.set_snapshots(table.index)
    network.add("Bus", ["site", "cells"])
    network.add("Load", "site", bus="site", p_set=load)
    grid = {"p_nom_extendable": True, "capital_cost": PEAK_PER_KW_YEAR, "p_min_pu": -1}
    network.add("Generator", "grid", bus="site", marginal_cost=table["price"], **grid)
    cells = {"e_nom_extendable": True, "e_nom_max": MOST_KWH, "e_min_pu": 0.1, "e_max_pu": 0.9, "e_cyclic": True}
    network.add("Store", "cells", bus="cells", capital_cost=annuity * 250, **cells)
    link = {"p_nom_extendable": True, "efficiency": eta}
    inverter = {"capital_cost": annuity * 200, "p_nom_max": MOST_KW}
    network.add("Link", "charge", bus0="site", bus1="cells", marginal_cost=wear * eta, **link, **inverter)
    network.add("Link", "discharge", bus0="cells", bus1="site", marginal_cost=wear, **link)

    def one_inverter(network: pypsa.Network, _: object) -> None:
        rating = network.model["Link-p_nom"]
        charge, discharge = (rating.sel(name=name, drop=True) for name in ("charge", "discharge"))
        network.model.add_constraints(charge == eta * discharge)

    network.optimize(extra_functionality=one_inverter, log_to_console=False, include_objective_constant=False)
    return process_time() - started, float(load @ table["price"] + PEAK_PER_KW_YEAR * load.max() - network.objective)


def search(folder: Path, feeder: str, minutes: str, batteries: str, monthly: str) -> None:
    """Prints the search's seconds, its saving, its gap and the process's peak memory."""
    changes = {
        "profiles": {"file": str(folder / f"{minutes}.csv")},
        "loads": {"profile": "load"},
        "tariff": {"import_per_kwh": "price"},
        "costs": {"peak": {"per_kw_month": 15} if monthly else {"per_kw_year": PEAK_PER_KW_YEAR}},
        "plan": {"kw": [0, MOST_KW], "kwh": [0, MOST_KWH], "batteries": int(batteries)},
    }
    for variant in (changes | {"time": {"steps": 48}}, changes):  # the first loads the compiled code
        study = Study(load_case(feeder, variant), None, silent)
        started = perf_counter()
        found = run_search(study.problem, study.asset, study.case.scenario.plan, 1, silent)
    seconds, cost, before = perf_counter() - started, found.finalists[0].score.cost, study.score(study.baseline).cost
    gap = np.nan if found.lower_bound is None else (cost - found.lower_bound) / (before - found.lower_bound)
    print(seconds, before - cost, gap, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table, one = write_year(Path(folder)), str(Path(folder, "one.dss"))
        jobs = {
            "One bus": (one, 60, 1, ""),
            "One bus, monthly demand charge": (one, 60, 1, "yes"),
            "One bus, 15-minute steps": (one, 15, 1, ""),
            "`ieee33`, all 32 sites": ("ieee33", 60, 1, ""),
            "`ieee33`, monthly demand charge": ("ieee33", 60, 1, "yes"),
            "`ieee33`, 15-minute steps": ("ieee33", 15, 1, ""),
            "`ieee33`, three batteries": ("ieee33", 60, 3, ""),
            "`ieee33`, three batteries, monthly demand charge": ("ieee33", 60, 3, "yes"),
            "`ieee33`, ten batteries": ("ieee33", 60, 10, ""),
        }
        commands = {name: [sys.executable, __file__, folder, *map(str, job)] for name, job in jobs.items()}
        ours = {name: map(float, subprocess.check_output(command).split()) for name, command in commands.items()}
        peer, saving = min(with_pypsa(table) for _ in range(2))
    rows = [["PyPSA, one bus", f"{peer:.1f}", 1, f"{saving:,.0f}", "", ""]]
    for name, (seconds, saving, gap, memory) in ours.items():
        proven = "none known" if np.isnan(gap) else f"{100 * gap:.3f}"
        rows.append([name, f"{seconds:.2f}", f"{seconds / peer:.2f}", f"{saving:,.0f}", proven, f"{memory:.0f}"])
    print_table(["Search", "Seconds", "To PyPSA", "Saving a year", "Gap (%)", "Peak memory (MB)"], rows)


if __name__ == "__main__":
    search(Path(sys.argv[1]), *sys.argv[2:]) if sys.argv[1:] else main()
