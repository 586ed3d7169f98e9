"""The batch engine: many candidates and steps at once, with the feeder's controls held as recorded."""

from collections import deque
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np

from cosim.flow.balanced import NotBalancedError, OnePhase
from cosim.flow.kernel import FIGURES, Batteries, Conditions, Devices, Output, Watched, solve_cases
from cosim.flow.lanes import WIDTH
from cosim.flow.loads import tabulate
from cosim.flow.system import Systems
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.history import History
from cosim_adapters.network import Load, Network, Port
from cosim_adapters.results import Demand, Detail, FlowResult, Injections

# Below this many node-cases, handing work to a thread takes longer than the work.
_WORK_PER_THREAD = 30_000
_NODES_CACHED = 2_000_000


def default_workers() -> int:
    return numba.config.NUMBA_NUM_THREADS


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="cosim")


class BatchEngine:
    """Solves `network` under `demand`. Taps, capacitors and the feeder's own generators follow `history`."""

    name = "batch"

    def __init__(self, network: Network, demand: Demand, history: History, workers: int = 1) -> None:
        self.power_flows, self._history = 0, history
        self._balanced: tuple[OnePhase, BatchEngine] | None = None
        with suppress(NotBalancedError):
            one = OnePhase(network, history)
            self._balanced = one, BatchEngine(one.network, demand, one.history, workers)
            self._one_phase_ports = lru_cache(8)(lambda ports: tuple(map(one.port, ports)))
        self._network, self._demand, self._workers = network, demand, workers
        systems = Systems(network, {e.name for elements in history.elements.values() for e in elements})
        self._system = lru_cache(_NODES_CACHED // network.grid.size)(
            lambda state: systems.build(history.elements[state])
        )
        self._states, self._members = history.states, _by_state(history.states)
        counts = [len(nodes) for nodes in network.bus_phases.values()]
        self._watched = Watched(network.phase_nodes, np.cumsum([0, *counts]), network.three_phase_nodes)
        generated = np.array(history.generated_kva, np.complex128).reshape(demand.steps, len(network.generators))
        table = np.hstack([demand.p.T, demand.q.T, np.ones((demand.steps, 1)), generated.view(float)])
        # OpenDSS's load models 3, 4, 6 and 7 jump at the edges of their band, so a case can have two solutions about
        # 1e-3 pu apart. Starting from OpenDSS's own voltages finds the one that it found.
        guess_of_step = np.searchsorted(list(history.voltages_pu), np.arange(demand.steps), side="right") - 1
        guesses = np.array(list(history.voltages_pu.values()))
        self._conditions = Conditions(np.ascontiguousarray(table), guess_of_step, guesses)
        self._devices = lru_cache(8)(self._tabulate)

    def __reduce__(self) -> tuple[Any, ...]:
        """Of the whole engine, and never of a window."""
        return BatchEngine, (self._network, self._demand, self._history)

    def window(self, steps: Ints, demand: Demand | None = None) -> "BatchEngine":
        """An engine for some of the steps, which shares this one's factorisations."""
        part = object.__new__(BatchEngine)  # copy() would go through __reduce__, and build everything anew
        vars(part).update(vars(self))
        table, guess_of_step, guesses = self._conditions
        part._conditions = Conditions(table[steps], guess_of_step[steps], guesses)
        if demand:
            part._conditions.multipliers[:, : 2 * len(demand.p)] = np.vstack([demand.p, demand.q]).T
        part._states, part.power_flows = [self._states[step] for step in steps], 0
        part._members = _by_state(part._states)
        part._balanced = self._balanced and (self._balanced[0], self._balanced[1].window(steps, demand))
        return part

    def _tabulate(self, ports: tuple[Port, ...]) -> Devices:
        network, demand = self._network, self._demand
        ones = 2 * len(demand.p)
        # Models 6 and 7 keep their reactive power whatever the multiplier.
        rows = [
            (row, ones if load.model in (6, 7) else len(demand.p) + row)
            for load, row in zip(network.loads, demand.load_rows.tolist(), strict=True)
        ]
        feeding = [unit.port for unit in network.generators] + list(ports)
        rows += [(ones + 1 + 2 * i, ones + 2 + 2 * i) for i in range(len(feeding))]
        loads = [*network.loads, *(Load("", port, -1.0, -1.0) for port in feeding)]
        starts = np.cumsum([0, *(len(load.port.pairs) for load in loads)])[len(loads) - len(ports) :]
        return Devices(*tabulate(loads, rows, network.base_volts), starts)

    def solve(self, injections: Injections, detail: Detail = Detail.NONE) -> FlowResult:
        candidates, steps = len(injections.sites), len(self._states)
        sites = np.ascontiguousarray(injections.sites, dtype=np.int64)
        kw, kvar = (np.require(x, float, ["C", "W"]) for x in (injections.p_kw, injections.q_kvar))
        # The kernel checks no bounds.
        if not kw.shape == kvar.shape == (*sites.shape, steps):
            raise ValueError(f"powers of shape {kw.shape} do not fit sites {sites.shape} and {steps} steps")
        if sites.size and not 0 <= sites.min() <= sites.max() < len(injections.ports):
            raise ValueError("a site is not among the ports")
        self.power_flows += candidates * steps
        if self._balanced:
            with suppress(NotBalancedError):
                one_phase = replace(injections, ports=self._one_phase_ports(tuple(injections.ports)))
                return self._balanced[0].result(self._balanced[1].solve(one_phase, detail))
        devices = self._devices(tuple(injections.ports))
        output = self._output(candidates * steps, detail)
        members = self._members
        threads = max(min(self._workers, candidates * steps * self._network.grid.size // _WORK_PER_THREAD), 1)
        shared = (devices, self._watched, self._conditions, Batteries(sites, kw, kvar))
        pending: deque[Future[None]] = deque()
        for state, its_steps in members.items():
            cases, system = (steps * np.arange(candidates)[:, None] + its_steps).ravel(), self._system(state)
            # Split between whole blocks, so that no result depends on the number of threads.
            size = WIDTH * max(-(-len(cases) // (WIDTH * threads)), 1)
            for first in range(0, len(cases), size):
                arguments = (system, *shared, cases[first : first + size], output)
                if threads == 1 or (len(members) == 1 and first + size >= len(cases)):
                    solve_cases(*arguments)
                else:
                    pending.append(_pool(threads).submit(solve_cases, *arguments))
            while len(pending) > 4 * threads:  # each holds a factorisation
                pending.popleft().result()
        for job in pending:
            job.result()
        return _result(output, candidates, steps)

    def _output(self, cases: int, detail: Detail) -> Output:
        return Output(
            np.empty((len(FIGURES), cases)),
            np.empty((cases, len(self._network.bus_phases) * (Detail.BUSES in detail))),
            np.empty((cases, self._network.grid.size * (Detail.NODES in detail)), np.complex128),
            Detail.LOADING in detail,
            Detail.UNBALANCE in detail,
        )


def _by_state(states: list[Hashable]) -> dict[Hashable, Ints]:
    """The steps at each state of the controls."""
    members: dict[Hashable, list[int]] = {}
    for step, state in enumerate(states):
        members.setdefault(state, []).append(step)
    return {state: np.array(steps) for state, steps in members.items()}


def _result(output: Output, candidates: int, steps: int) -> FlowResult:
    figures: dict[str, Floats] = dict(zip(FIGURES, output.figures.reshape(-1, candidates, steps), strict=True))
    if not output.loading:
        del figures["loading_max_pct"], figures["loading_sum_pct"]
    if not output.unbalance:
        del figures["unbalance_pct"]
    return FlowResult(
        converged=figures.pop("converged") > 0,
        bus_voltage_pu=output.buses.reshape(candidates, steps, -1) if output.buses.size else None,
        node_voltage_pu=output.nodes.reshape(candidates, steps, -1) if output.nodes.size else None,
        **figures,
    )
