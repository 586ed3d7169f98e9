"""OpenDSS on several workers at once."""

import numpy as np

from cosim.problem.workers import Workers
from cosim_adapters.arrays import Ints
from cosim_adapters.gauges import Gauging
from cosim_adapters.opendss.engine import CANDIDATES_PER_COMPILE, OpenDSSEngine
from cosim_adapters.results import Demand, Detail, Engine, FlowResult, Injections


class SharedOpenDSS:
    """An `Engine` that deals a population out to the workers."""

    name = OpenDSSEngine.name

    def __init__(self, engine: OpenDSSEngine, workers: Workers) -> None:
        self._engine = engine
        self._workers = workers

    def window(self, steps: Ints, demand: Demand | None = None) -> Engine:
        """An engine for some of the steps, which runs in this process."""
        return self._engine.window(steps, demand)

    def solve(self, injections: Injections, detail: Detail = Detail.NONE, gauging: Gauging | None = None) -> FlowResult:
        """Solve a share of the candidates on each worker."""
        firsts = range(0, len(injections.sites), CANDIDATES_PER_COMPILE)
        items = [(injections.take(slice(first, first + CANDIDATES_PER_COMPILE)), detail, gauging) for first in firsts]
        parts = [flow.arrays() for flow in self._workers.map(_solve, self._engine, items)]
        return FlowResult(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _solve(engine: OpenDSSEngine, item: tuple[Injections, Detail, Gauging | None]) -> FlowResult:
    return engine.solve(*item)
