"""Whole commands, each in a process of its own, from the start to the written run folder."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

from common import print_table


def job(name: str, target: str, folder: Path, *flags: str) -> list[object]:
    command = [Path(sys.executable).with_name("cosim"), "plan", target, "--out", folder / name, *flags]
    started = perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    seconds = perf_counter() - started
    if status:
        return [name, "failed"]
    result = json.loads((folder / name / "result.json").read_text(encoding="utf-8"))
    buses = " ".join(battery["bus"] for battery in result["batteries"])
    flows, cost = result["search"]["power_flows"], result["objective"]["value"]
    return [name, f"{seconds:.0f}", usage.ru_maxrss // 1024, f"{flows:,}", buses, f"{cost:,.0f}"]


def jobs(folder: Path) -> Iterator[list[object]]:
    for name in ("pompern2023-33", "pompern2023-33:sweep", "pompern2023-69:sweep"):
        yield job(name, name, folder)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table(["Job", "Seconds", "Peak memory (MB)", "Power flows", "Buses", "Cost"], jobs(Path(folder)))


if __name__ == "__main__":
    main()
