"""A year with a rate, two services and PV at one bus, against PyPSA's plain year. It needs `pip install pypsa`."""

import json
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from common import print_table
from whole_year import MOST_KW, MOST_KWH, with_pypsa, write_year

import cosim
from cosim.problem.progress import silent
from cosim.scenario.loading import load_case
from cosim.scenario.planned_pv import for_sizing
from cosim.scenario.resolve.synthetic import year
from cosim.studies.plan.searching import run_search
from cosim.studies.setup.study import Study

WEEKDAY = [[int(16 <= hour < 21) * (1 + int(5 <= month < 9)) for hour in range(24)] for month in range(12)]
WEEKEND = [[0] * 24] * 12
RATE = {
    "energyratestructure": [[{"rate": rate}] for rate in (0.09, 0.13, 0.19)],
    "energyweekdayschedule": WEEKDAY,
    "energyweekendschedule": WEEKEND,
    "demandratestructure": [[{"rate": rate}] for rate in (0, 3, 15)],
    "demandweekdayschedule": WEEKDAY,
    "demandweekendschedule": WEEKEND,
    "flatdemandstructure": [[{"rate": 12}]],
    "fixedchargefirstmeter": 400,
}
"""Made up, in the form of the Utility Rate Database."""


def tables(folder: Path) -> dict[str, object]:
    """The scenario, with its files written into the folder."""
    table = write_year(folder)
    rng = np.random.default_rng(2)
    table = table.assign(pv=year()["pv"], up=rng.exponential(0.008, 8760), down=rng.exponential(0.006, 8760))
    table.to_csv(folder / "all.csv", index_label="time")
    (folder / "rate.json").write_text(json.dumps(RATE))
    plant = {"bus": "site", "kw": [0, 8000], "profile": "pv", "per_kw": 1100, "per_kw_year": 15}
    return {
        "feeder": {"path": str(folder / "one.dss")},
        "profiles": {"file": str(folder / "all.csv")},
        "loads": {"profile": "load"},
        "tariff": {"urdb": str(folder / "rate.json")},
        "service": [
            {"name": way, "direction": way, "price": way, "hours": 1, "deployed": 0.2} for way in ("up", "down")
        ],
        "plan": {"kw": [0, MOST_KW], "kwh": [0, MOST_KWH], "pv": [plant], "without_foresight": False},
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scenario = tables(Path(folder))
        cosim.plan(scenario, changes={"time": {"steps": 48}})  # this loads the compiled code
        study = Study(for_sizing(load_case(scenario)), None, silent)
        started = perf_counter()
        run_search(study.problem, study.asset, study.settings, 1, silent)
        searched = perf_counter()
        cosim.plan(scenario)
        seconds = {"Sizing PV and battery together": searched - started, "The whole plan": perf_counter() - searched}
        peer, _ = min(with_pypsa(write_year(Path(folder))) for _ in range(2))
    rows = [[name, f"{value:.1f}", f"{value / peer:.2f}"] for name, value in {"PyPSA": peer, **seconds}.items()]
    print_table(["Job", "Seconds", "To PyPSA"], rows)


if __name__ == "__main__":
    main()
