"""A year of 15-minute steps with one scheduled battery, against a bare OpenDSS loop plus an empty mosaik world."""

import resource
import tempfile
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
        super().__init__(
            {"type": "time-based", "models": {"Thing": {"public": True, "params": [], "attrs": ["a", "b", "c"]}}}
        )

    def create(self, num: int, model: str) -> list[dict[str, str]]:
        return [{"eid": str(number), "type": model} for number in range(num)]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        return time + 1

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, dict[str, float]]:
        return {eid: dict.fromkeys(attrs, 0.0) for eid, attrs in outputs.items()}


def empty_world() -> None:
    """Optimizer, controller, feeder and recorder, connected as ours are."""
    config: Any = {"Empty": {"python": f"{__name__}:Empty"}}
    with mosaik.World(config, skip_greetings=True, configure_logging=False, cache=False) as world:
        (schedule, _), (battery, _), (bus, grid), logs = (world.start("Empty").Thing.create(2) for _ in range(4))
        world.connect(schedule, battery, "a", "b")
        world.connect(battery, bus, "a", "b")
        world.connect(battery, logs[0], "c")
        world.connect(grid, logs[1], "c")
        world.run(STEPS, print_progress=False)


def simulate(steps: int) -> cosim.Run:
    with tempfile.TemporaryDirectory() as folder:
        return cosim.simulate("ieee33-unbalanced", changes=changes(steps), out=folder)


def main() -> None:
    case = load_case("ieee33-unbalanced", changes(STEPS))
    start_opendss(case, "18")
    simulate(96)
    p_kw = np.resize(DAY_KW, (1, STEPS))
    jobs = {"bare": lambda: bare_loop(case, p_kw), "empty": empty_world, "ours": lambda: simulate(STEPS)}
    seconds = fastest(jobs, 2)
    longer = fastest({"ours": lambda: simulate(10 * STEPS)}, 1)["ours"]
    print_table(
        ["Figure", "Value"],
        [
            ["Bare OpenDSS loop (s)", f"{seconds['bare']:.1f}"],
            ["Empty mosaik world (s)", f"{seconds['empty']:.1f}"],
            ["`cosim simulate`, with its baseline, check and files (s)", f"{seconds['ours']:.1f}"],
            ["Ratio to the sum of the two", f"{seconds['ours'] / (seconds['bare'] + seconds['empty']):.2f}"],
            ["Ten times the steps, as a ratio", f"{longer / seconds['ours']:.1f}"],
            ["Peak memory at ten times the steps (MB)", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024],
        ],
    )


if __name__ == "__main__":
    main()
