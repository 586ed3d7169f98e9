"""Drive another tool through a feeder's steps.

A tool is given constant powers to ground. Loads that vary with voltage, or lie between two phases, are
turned into those at the tool's own voltages, again and again until they stand.
"""

from collections.abc import Callable
from contextlib import closing
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from cosim_adapters.controls import Positions
from cosim_adapters.errors import InputError, how_to_install
from cosim_adapters.history import History
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.nameplates import Nameplates, UnrepresentableError, read_nameplates
from cosim_adapters.readings import FlowLog, Reading
from cosim_adapters.reference.loads import Drawing, core_losses, loads_by_step, to_ground
from cosim_adapters.reference.solver import NodeSolution, Solver
from cosim_adapters.reference.three_phase import ThreePhaseSolver
from cosim_adapters.results import TOLERANCE_PU, Demand, Detail, FlowResult

TOOLS = {"pandapower": "pandapower", "power-grid-model": "power_grid_model", "gridlabd": "gridlabd"}
INSTALL = how_to_install("reference")
_MOST_ROUNDS = 100
"""Of turning the loads into constant powers, in one step."""
_LEAST_LOAD_VA = 1e3
"""Stands in for the whole load of a feeder that has next to none."""
_STEPS_SAMPLED = 50
"""For the size of that load, of which only the order of magnitude matters."""


def is_installed(name: str) -> bool:
    """Whether one of the `TOOLS` can be imported."""
    return find_spec(TOOLS[name]) is not None


def solve_in(
    name: str, model: FeederModel, demand: Demand, history: History, steps: list[int], tell: Callable[[float], None]
) -> FlowResult:
    """Solve some steps in another tool.

    Args:
        name: One of the `TOOLS`.
        model: The feeder.
        demand: Its loads in every step.
        history: OpenDSS's run, for its taps and capacitor steps, and the powers of batteries, PV and generators.
        steps: Those to solve.
        tell: Is told the share of them that is done.

    Returns:
        The power flows, as one candidate.

    Raises:
        UnrepresentableError: If the tool has no model for some element.
    """
    if not is_installed(name):
        raise InputError(f"{name} is not installed. {INSTALL}")
    network = model.network
    plates = read_nameplates(model)
    loads_at = loads_by_step(network, plates, demand=demand, history=history)
    load_va = 1000 * max(sum(abs(kva) for _, kva in loads_at(step)) for step in steps[:_STEPS_SAMPLED])
    balanced = all(len(load.port.pairs) == 3 for load, _ in loads_at(steps[0]))
    log = FlowLog(network, candidates=1, steps=len(steps), detail=Detail.NODES | Detail.UNBALANCE)
    with closing(_solver(name, network, plates, max(load_va, _LEAST_LOAD_VA), balanced)) as solver:
        driver = _Driver(solver, network, plates)
        for done, step in enumerate(steps):
            tell(done / len(steps))
            log.append(driver.solve(loads_at(step), history.positions[step]))
    return log.result()


def _solver(name: str, network: Network, plates: Nameplates, load_va: float, balanced: bool) -> Solver:
    adapter = import_module(f"cosim_adapters.reference.{TOOLS[name]}_tool")
    if name == "gridlabd":
        solver: Solver = adapter.Model(network, plates, load_va)
        return solver
    return ThreePhaseSolver(adapter.Model, network, plates, load_va=load_va, balanced=balanced)


class _Driver:
    """Solves step after step in a tool. Each starts from the voltages of the one before."""

    def __init__(self, solver: Solver, network: Network, plates: Nameplates) -> None:
        self._solver = solver
        self._network = network
        self._plates = plates
        self._last: NodeSolution | None = None

    def solve(self, loads: list[Drawing], positions: Positions) -> Reading:
        shunts = [*core_losses(self._plates, positions), *self._solver.shunts]
        solution = self._settle([*loads, *((load, complex(load.kw, load.kvar)) for load in shunts)], positions)
        if solution is None:
            no_volts = np.zeros(self._network.grid.size, np.complex128)
            return Reading(converged=False, import_kva=0j, loss_kva=0j, volts=no_volts)
        loss_kva = solution.import_kva - to_ground(loads, solution.volts).sum()
        return Reading(converged=True, import_kva=solution.import_kva, loss_kva=loss_kva, volts=solution.volts)

    def _settle(self, loads: list[Drawing], positions: Positions) -> NodeSolution | None:
        """The power flow at whose voltages the loads draw what it was given. None if there is none."""
        if self._last is None:
            self._last = self._solver.solve(np.zeros(self._network.grid.size, np.complex128), positions)
            self._require_all_nodes()
        given_kva = None
        for _ in range(_MOST_ROUNDS):
            if self._last is None:
                return None
            drawn_kva = to_ground(loads, self._last.volts)
            if given_kva is not None and np.abs(drawn_kva - given_kva).max() <= TOLERANCE_PU * np.abs(drawn_kva).sum():
                return self._last
            self._last = self._solver.solve(drawn_kva, positions)
            given_kva = drawn_kva
        self._last = None
        return None

    def _require_all_nodes(self) -> None:
        for node in self._network.phase_nodes.tolist() if self._last else ():
            if self._last and not self._last.volts[node]:
                raise UnrepresentableError(f"node {self._network.grid.node_names[node]} (no conductor feeds it)")
