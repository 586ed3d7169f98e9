"""A year of 15-minute steps with one scheduled battery, against a bare OpenDSS loop and an empty mosaik world."""

import resource
import tempfile
from time import perf_counter
from typing import Any

import mosaik
import mosaik_api_v3
import numpy as np
from common import fastest, print_table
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


class Empty(mosaik_api_v3.Simulator):
    def __init__(self) -> None:
        super().__init__({"type": "time-based", "models": {"Thing": {"public": True, "params": [], "attrs": ["a"]}}})

    def create(self, num: int, model: str) -> list[dict[str, str]]:
        return [{"eid": str(number), "type": model} for number in range(num)]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        return time + 1

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, dict[str, float]]:
        return {eid: dict.fromkeys(attrs, 0.0) for eid, attrs in outputs.items()}


def empty_world() -> None:
    """A controller and a feeder, connected and stepped as ours are."""
    config: Any = {"Empty": {"python": f"{__name__}:Empty"}}
    with mosaik.World(config, skip_greetings=True, configure_logging=False, cache=False) as world:
        batteries, grid = (world.start("Empty").Thing() for _ in range(2))
        world.connect(batteries, grid, "a")
        world.run(STEPS, print_progress=False, lazy_stepping=False)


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
    jobs = {"bare": lambda: bare_loop(case, p_kw), "empty": empty_world, "ours": lambda: simulate(STEPS)}
    bare, empty, ours = fastest(jobs, 2).values()
    print_table(
        ["Figure", "Value"],
        [
            ["Bare OpenDSS loop (s)", f"{bare:.1f}"],
            ["Empty mosaik world (s)", f"{empty:.1f}"],
            ["`cosim simulate`, with its baseline, check and files (s)", f"{ours:.1f}"],
            ["Ratio to the bare loop", f"{ours / bare:.2f}"],
            ["Ratio to the sum of the two", f"{ours / (bare + empty):.2f}"],
            ["Ten times the steps, as a ratio", f"{longer / ours:.1f}"],
            ["Peak memory for a day (MB)", f"{start_mb:.0f}"],
            ["Its growth at ten times the steps (MB)", f"{grown_mb:.0f}"],
            ["The result's tables then (MB)", f"{result_mb:.0f}"],
        ],
    )


if __name__ == "__main__":
    main()
