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

if __name__ == "__main__":  # workers import this file
    cosim.plan("ieee33")  # compiles
    seconds = fastest(
        {
            "The plan": lambda: cosim.plan("ieee33", changes=YEAR),
            "With 100 drawn years": lambda: cosim.plan("ieee33", changes=DRAWN),
            "The same on two workers": lambda: cosim.plan("ieee33", changes=DRAWN, workers=2),
        },
        repeats=1,
    )
    plan = seconds["The plan"]
    rows = ([job, f"{taken:.0f}", f"{taken / plan:.1f}"] for job, taken in seconds.items())
    print_table(["Job", "Seconds", "To the plan"], rows)
