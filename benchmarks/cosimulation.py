"""A year of 15-minute steps with one scheduled battery, against a bare OpenDSS loop."""

import resource
import tempfile
from statistics import median
from time import perf_counter
from timeit import timeit
from typing import Any

import numpy as np
from common import print_table
from power_flow import bare_loop, start_opendss

import cosim
from cosim.scenario.loading import load_case

STEPS = 35_040
DAY_KW = (300 * np.sin(2 * np.pi * np.arange(96) / 96)).tolist()


def changes(steps: int) -> dict[str, Any]:
    battery = {"bus": "18", "kw": 500, "kwh": 8000, "controller": {"kind": "schedule", "p_kw": DAY_KW}}
    return {
        "time": {"step_minutes": 15, "steps": steps},
        "loads": {"profile": "builtin:year-load"},
        "battery": [battery],
    }


def simulate(steps: int) -> cosim.Run:
    with tempfile.TemporaryDirectory() as folder:
        return cosim.simulate("ieee33-unbalanced", changes=changes(steps), out=folder)


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    simulate(96)
    start_mb = peak_mb()
    started = perf_counter()
    run = simulate(10 * STEPS)
    longer, grown_mb = perf_counter() - started, peak_mb() - start_mb
    result_mb = sum(table.memory_usage(deep=True).sum() for table in run.tables.values()) / 2**20
    del run

    case = load_case("ieee33-unbalanced", changes(STEPS))
    start_opendss(case, "18")
    p_kw = np.resize(DAY_KW, (1, STEPS))
    jobs = (lambda: bare_loop(case, p_kw), lambda: simulate(STEPS))
    turns = [[timeit(job, "import gc; gc.enable()", number=1) for job in jobs] for _ in range(5)]
    bare, ours = map(median, zip(*turns, strict=True))
    print_table(
        ["Figure", "Value"],
        [
            ["Bare OpenDSS loop (s)", f"{bare:.1f}"],
            ["`cosim simulate`, with its baseline, check and files (s)", f"{ours:.1f}"],
            ["Ratio to the bare loop", f"{ours / bare:.2f}"],
            ["Ten times the steps, as a ratio", f"{longer / ours:.1f}"],
            ["Peak memory for a day (MB)", f"{start_mb:.0f}"],
            ["Its growth at ten times the steps (MB)", f"{grown_mb:.0f}"],
            ["The result's tables then (MB)", f"{result_mb:.0f}"],
        ],
    )


if __name__ == "__main__":
    main()
