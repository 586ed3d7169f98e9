"""The power-flow engines by name."""

from collections.abc import Callable
from importlib import import_module
from time import perf_counter

import numpy as np

from cosim_adapters.errors import InputError, suggest
from cosim_adapters.history import History
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.nameplates import UnrepresentableError
from cosim_adapters.reference.engine import INSTALL, TOOLS, is_installed, solve_in
from cosim_adapters.results import Demand, Detail, FlowResult

ENGINES = ("opendss", "batch", *TOOLS)


class Skipped(Exception):
    """An engine cannot take a feeder."""


def engine_name(given: str, *more: str) -> str:
    """An engine's name in its usual spelling. InputError if it is neither among `ENGINES` nor among `more`."""
    name = given.strip().lower().replace("_", "-")
    if name == "pgm":
        name = "power-grid-model"
    if name == "gridlab-d":
        name = "gridlabd"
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
    """Some steps of an OpenDSS run again, in another engine.

    Args:
        name: "batch", or one of `TOOLS`.
        model: The feeder.
        demand: Its loads in that run.
        history: The run's taps and powers.
        steps: Those to solve.
        progress: Called with the engine's name and its share done.

    Returns:
        The power flows, and the seconds that they took, less imports and compiling.

    Raises:
        Skipped: If the engine is not installed, or cannot represent the feeder.
    """
    if name not in TOOLS:
        return _solve_in_batch(model, demand, history, steps)
    if not is_installed(name):
        raise Skipped(f"it is not installed. {INSTALL}")
    import_module(TOOLS[name])
    started = perf_counter()
    try:
        flow = solve_in(name, model, demand, history, steps, lambda done: progress(name, done))
    except UnrepresentableError as error:
        raise Skipped(f"it cannot represent {error}") from error
    return flow, perf_counter() - started


def taken_from_opendss(network: Network) -> list[str]:
    """Sentences on what one of the `TOOLS` is given, and so does not check."""
    notes = []
    if network.controls:
        notes.append("Each reference was given the taps and capacitor steps that OpenDSS had at each step.")
    if network.generators or network.inverters:
        notes.append("Each reference was given the power that PV, generators and storage delivered in OpenDSS.")
    return notes


def _solve_in_batch(model: FeederModel, demand: Demand, history: History, steps: list[int]) -> tuple[FlowResult, float]:
    if model.network.unsupported:
        raise Skipped(f"it cannot represent {', '.join(model.network.unsupported[:3])}")
    from cosim.flow.batch import BatchEngine  # Numba takes a while to import

    def solve(chosen: list[int]) -> FlowResult:
        engine = BatchEngine(model.network, demand, history).window(np.array(chosen))
        return engine.solve(history.injections().at(chosen), Detail.NODES | Detail.UNBALANCE)

    solve(steps[:1])  # so that compiling is not timed
    started = perf_counter()
    flow = solve(steps)
    return flow, perf_counter() - started
