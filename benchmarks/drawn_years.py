"""The time that 100 drawn years add to a plan on ieee33, as a ratio to the plan itself.

python benchmarks/drawn_years.py
"""

from pathlib import Path

from common import fastest, print_table

import cosim

METER = Path(__file__).parents[1] / "examples" / "town" / "meter.csv"
YEAR = {
    "series": {"demand": {"file": str(METER)}},
    "loads": {"profile": "demand", "unit": "kw"},
    "costs": {"peak": {"per_kw_month": 15}},
}
DRAWN = YEAR | {"uncertainty": {"draws": 100, "load_noise": 0.03, "level_error": 0.03}}

cosim.plan("ieee33")  # compiles
jobs = {"plan": lambda: cosim.plan("ieee33", changes=YEAR), "with draws": lambda: cosim.plan("ieee33", changes=DRAWN)}
plan, with_draws = fastest(jobs, repeats=1).values()
print_table(
    ["The plan (s)", "With 100 drawn years (s)", "The draws, to the plan", "Both, to the plan"],
    [[f"{plan:.0f}", f"{with_draws:.0f}", f"{with_draws / plan - 1:.1f}", f"{with_draws / plan:.1f}"]],
)
