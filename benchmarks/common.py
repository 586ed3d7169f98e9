"""Timing and printing that the benchmarks share."""

import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from time import perf_counter


def fastest(jobs: Mapping[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """Each job's best time in seconds. They take turns, so that a busy spell hits all alike."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(repeats):
        for name, job in jobs.items():
            started = perf_counter()
            job()
            best[name] = min(best[name], perf_counter() - started)
    return best


def public_circuit(relative: str) -> Path | None:
    folder = os.environ.get("COSIM_TEST_FEEDERS")
    if not folder:
        print(f"Skipped {relative}: set COSIM_TEST_FEEDERS to the folder of the public circuits.")
    return Path(folder, relative) if folder else None


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
