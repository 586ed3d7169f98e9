"""The share of the ideal gross saving that a plan keeps without foresight, beside a day-ahead plan on yesterday's data.

python benchmarks/without_foresight.py SCENARIO...
"""

import sys
import tempfile
from pathlib import Path

import cosim

for target in sys.argv[1:]:
    with tempfile.TemporaryDirectory() as folder:
        plan = cosim.plan(target, out=Path(folder, "run"))
        ideal = plan.summary.economics
        sizes = [{key: battery[key] for key in ("bus", "kw", "kwh")} for battery in plan["batteries"]]
        batteries = [size | {"controller": {"kind": "optimal", "forecast": "persistence"}} for size in sizes]
        yesterday = cosim.simulate(target, changes={"battery": batteries}).summary.economics
    print(
        f"{target}: {ideal.without_foresight.share_of_ideal:.0%} by measurements, "
        f"{yesterday.annual_saving / ideal.annual_saving:.0%} by yesterday's data"
    )
