"""Drive another tool through a feeder's steps.

A tool is given constant powers to ground. Loads that vary with voltage, or lie between two phases, are
turned into those at the tool's own voltages, again and again until they stand. The first guess is at OpenDSS's
voltages: a load model that jumps at the edge of its band has two solutions there, and both tools should take the same.
"""

from collections.abc import Callable
from contextlib import closing
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.controls import Positions
from cosim_adapters.errors import InputError, how_to_install
from cosim_adapters.history import History
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.nameplates import Nameplates, read_nameplates
from cosim_adapters.readings import FlowLog, Reading
from cosim_adapters.reference.loads import Drawing, core_losses, loads_by_step, to_ground
from cosim_adapters.reference.solver import Solver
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
        for done, step in enumerate(steps):
            tell(done / len(steps))
            first_guess = history.voltages_pu[step] * network.base_volts
            log.append(_solve_step(solver, plates, loads_at(step), history.positions[step], first_guess))
    return log.result()


def _solver(name: str, network: Network, plates: Nameplates, load_va: float, balanced: bool) -> Solver:
    adapter = import_module(f"cosim_adapters.reference.{TOOLS[name]}_tool")
    if name == "gridlabd":
        solver: Solver = adapter.Model(network, plates, load_va)
        return solver
    return ThreePhaseSolver(adapter.Model, network, plates, load_va=load_va, balanced=balanced)


def _solve_step(
    solver: Solver, plates: Nameplates, loads: list[Drawing], positions: Positions, volts: Complexes
) -> Reading:
    """The power flow at whose voltages the loads draw what it was given. `volts` are the first guess."""
    shunts = [*core_losses(plates, positions), *solver.shunts]
    drawing = [*loads, *((load, complex(load.kw, load.kvar)) for load in shunts)]
    given_kva = to_ground(drawing, volts)
    for _ in range(_MOST_ROUNDS):
        solution = solver.solve(given_kva, positions)
        if solution is None:
            break
        drawn_kva = to_ground(drawing, solution.volts)
        if np.abs(drawn_kva - given_kva).max() <= TOLERANCE_PU * np.abs(drawn_kva).sum():
            loss_kva = solution.import_kva - given_kva.sum() + to_ground(drawing[len(loads) :], solution.volts).sum()
            return Reading(converged=True, import_kva=solution.import_kva, loss_kva=loss_kva, volts=solution.volts)
        given_kva = drawn_kva
    return Reading(converged=False, import_kva=0j, loss_kva=0j, volts=np.zeros_like(volts))
