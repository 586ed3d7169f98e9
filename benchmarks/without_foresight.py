"""The share of the ideal gross saving that a plan keeps without foresight, beside a day-ahead plan on yesterday's data.

python benchmarks/without_foresight.py LOAD.csv...

Each file is a year with the columns `time` and `load`, as a share of the peak. It is laid on 4,000 kW at one bus.
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

from common import print_table

import cosim

ONE_BUS = """
New Circuit.one basekv=12.47 bus1=source r1=0 x1=1e-5 r0=0 x0=1e-5
New Line.tie bus1=source bus2=town r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0 normamps=2000
New Load.town bus1=town kv=12.47 kw=4000 pf=1
Set VoltageBases=[12.47]
CalcVoltageBases
"""
CHARGES = {"monthly": {"per_kw_month": 15}, "yearly": {"per_kw_year": 150}}


def shares(feeder: Path, load: Path, charge: dict[str, int]) -> tuple[float, float]:
    """By measurements, and by yesterday's data."""
    scenario = {
        "feeder": {"path": str(feeder)},
        "profiles": {"file": str(load)},
        "loads": {"profile": "load"},
        "tariff": {"import_per_kwh": 0.06},
        "plan": {"buses": ["town"]},
        "costs": {"peak": charge},
    }
    plan = cosim.plan(scenario)
    ideal = plan.summary.economics
    sizes = [{key: battery[key] for key in ("bus", "kw", "kwh")} for battery in plan["batteries"]]
    batteries = [size | {"controller": {"kind": "optimal", "forecast": "persistence"}} for size in sizes]
    yesterday = cosim.simulate(scenario | {"battery": batteries}).summary.economics
    return ideal.without_foresight.share_of_ideal, yesterday.annual_saving / ideal.annual_saving


with tempfile.TemporaryDirectory() as folder:
    feeder = Path(folder, "one_bus.dss")
    feeder.write_text(ONE_BUS)
    rows = {}
    for load in map(Path, sys.argv[1:]):
        rows[load.stem] = [share for charge in CHARGES.values() for share in shares(feeder, load.resolve(), charge)]
rows["Median"] = [median(column) for column in zip(*rows.values(), strict=True)]
header = [f"{name.capitalize()} charge, {how} (%)" for name in CHARGES for how in ("measured", "yesterday")]
print_table(["Load", *header], ([name, *(f"{100 * share:z.0f}" for share in row)] for name, row in rows.items()))
