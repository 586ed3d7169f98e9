"""The power-flow engines by name."""

from collections.abc import Callable
from importlib import import_module
from time import perf_counter

import numpy as np

from cosim_adapters.errors import InputError, suggest
from cosim_adapters.history import History
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.nameplates import UnrepresentableError
from cosim_adapters.reference.engine import INSTALL, TOOLS, is_installed, solve_in
from cosim_adapters.results import Demand, Detail, FlowResult

ENGINES = ("opendss", "batch", *TOOLS)


class Skipped(Exception):
    """An engine cannot take a feeder."""


def engine_name(given: str, *more: str) -> str:
    """An engine's name in its usual spelling. InputError if there is no such engine."""
    name = given.strip().lower().replace("_", "-")
    name = "power-grid-model" if name == "pgm" else name
    if name not in (*ENGINES, *more):
        raise InputError(f"there is no engine '{given}'. {suggest(given, [*ENGINES, *more])}")
    return name


def solve_with(
    name: str,
    model: FeederModel,
    demand: Demand,
    history: History,
    steps: list[int],
    progress: Callable[[str, float], None],
) -> tuple[FlowResult, float]:
    """Some steps of an OpenDSS run again, in another engine. With the seconds taken, less imports and compiling."""
    if name in TOOLS:
        if not is_installed(name):
            raise Skipped(f"it is not installed. {INSTALL}")
        import_module(TOOLS[name])
        try:
            started = perf_counter()
            return solve_in(
                name, model, demand, history, steps, lambda done: progress(name, done)
            ), perf_counter() - started
        except UnrepresentableError as error:
            raise Skipped(f"it cannot represent {error}") from error
    if model.network.unsupported:
        raise Skipped(f"it cannot represent {', '.join(model.network.unsupported[:3])}")
    from cosim.flow.batch import BatchEngine  # Numba takes a while to import

    def solve(chosen: list[int]) -> FlowResult:
        engine = BatchEngine(model.network, demand, history).window(np.array(chosen))
        return engine.solve(history.injections().at(chosen), Detail.NODES | Detail.UNBALANCE)

    solve(steps[:1])
    started = perf_counter()
    return solve(steps), perf_counter() - started
