"""The batch engine: many candidates and steps at once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import cache, lru_cache, partial
from math import ceil
from typing import Any, NamedTuple

import numba
import numpy as np

from cosim.flow.balanced import NotBalancedError, OnePhase
from cosim.flow.compensation import Compensation
from cosim.flow.control_tables import COGENERATE, ControlTables
from cosim.flow.inputs import conditions_of, demand_rows, devices_of, plants_of, watched_of, watches_of
from cosim.flow.kernel import CONVERGED, FIGURES, Batteries, Cases, Conditions, Output, Regulators, solve_cases
from cosim.flow.lanes import WIDTH, check_support
from cosim.flow.live import LiveControls
from cosim.flow.system import build_system
from cosim_adapters.arrays import Arrays, Bools, Floats, Ints
from cosim_adapters.gauges import Gauging
from cosim_adapters.grid import Grid
from cosim_adapters.history import History
from cosim_adapters.network import Network
from cosim_adapters.results import Demand, Detail, FlowResult, Injections

_WORK_PER_THREAD = 30_000
"""In nodes × cases. With less, handing work to a thread takes longer than the work."""
_NUDGE = 1e-3
"""Of a tap's ratio, to measure its effect: far above the solver's tolerance, and well below a step."""
_LEAST_EFFECT = 0.2
"""Of a tap on its own voltage, as a share of the nominal effect. With less, the measurement is not trusted."""
_PORT_SETS_KEPT = 8
"""A search comes back to the same few sets of ports, so their tables are kept."""


class ControlMode(Enum):
    """What the feeder's regulators and capacitors do."""

    HELD = auto()
    """They stay where the history has them."""
    LIVE = auto()
    """They act as in OpenDSS."""
    SMOOTH = auto()
    """Taps move without steps, to hold the voltages of a reference run. Capacitors stay as in that run."""


class Reference(NamedTuple):
    """A run with live controls, by step."""

    states: Floats
    volts: Floats
    """[step, regulator]."""


def default_workers() -> int:
    """The number of cores that this process may use, unless NUMBA_NUM_THREADS gives another."""
    return numba.config.NUMBA_NUM_THREADS


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="cosim")


class BatchEngine:
    """Solves a feeder for many candidates and steps at once.

    Args:
        network: The feeder.
        demand: Its loads, by step.
        history: A run of OpenDSS under that demand. The generators follow it, and at first so do the controls.
        workers: The most threads to solve in.
    """

    name = "batch"

    def __init__(self, network: Network, demand: Demand, history: History, workers: int = 1) -> None:
        self.mode = ControlMode.HELD
        self._network = network
        self._demand = demand
        self._history = history
        self._workers = workers
        self._balanced: tuple[OnePhase, BatchEngine] | None = None
        with suppress(NotBalancedError):  # then all phases are solved
            one = OnePhase(network, history)
            self._balanced = one, BatchEngine(one.network, demand, one.history, workers)
            self._one_phase_ports = lru_cache(_PORT_SETS_KEPT)(lambda ports: tuple(map(one.port, ports)))

        compensation = Compensation(network)
        self._controls = ControlTables(network.controls, compensation)
        self._system = build_system(network, compensation, self._controls.probes)
        self._watched = watched_of(network)
        self._conditions = conditions_of(network, demand, history, compensation)
        self._devices = lru_cache(_PORT_SETS_KEPT)(partial(devices_of, network, demand))
        self._plants = plants_of(network, demand)

        table = self._controls.regulators
        positions = np.array([network.controls.initial, *history.positions]).reshape(demand.steps + 1, -1)
        states = np.pad(positions, ((0, 0), (0, len(table))))  # no regulator is reversed
        self._states_before = states[:-1]
        self._states = states[1:]
        clock = np.zeros(demand.steps) if demand.end_hours is None else demand.end_hours
        self._hours = np.where(clock > 24, 24 - -clock % 24, clock)  # to OpenDSS, midnight is 24
        self._regulators = Regulators(table, np.diag(1 / table["ratio_per_volt"]), np.arange(len(table)))
        if len(table):
            self._regulators = self._measure_coupling()

    def _measure_coupling(self) -> Regulators:
        """Nudge each tap in turn, at the first step. Where that fails, the nominal coupling stands."""
        table, nominal, _ = self._regulators
        count = len(table) + 1  # the first case has no nudge
        states = np.tile(self._states[0], (count, 1))
        states[np.arange(1, count), table["tap"]] += _NUDGE
        cases = Cases(
            number=np.zeros(count, int),
            states=states,
            probes=np.empty((count, 0), np.complex128),
            regulated=np.empty((count, len(table), 2)),
        )
        no_batteries = Injections.single([], np.zeros((0, 1)))
        solve, _ = self.window(np.arange(1))._prepare(no_batteries, Detail.NONE)
        converged = solve(cases).all()
        coupling = (cases.regulated[1:, :, 0] - cases.regulated[0, :, 0]).T / _NUDGE
        if not converged or not (coupling.diagonal() / nominal.diagonal() > _LEAST_EFFECT).all():
            return self._regulators
        # The further a regulator is from the source, the more taps move its voltage.
        upstream = np.abs(coupling / coupling.diagonal()[:, None]).sum(axis=1)
        return Regulators(table, np.ascontiguousarray(coupling), np.argsort(upstream, kind="stable"))

    def __getstate__(self) -> tuple[Any, ...]:
        """Of the whole engine, and never of a window."""
        controls = self.mode, self._states_before, self._states, self._conditions.held_volts
        return self._network, self._demand, self._history, *controls

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        BatchEngine.__init__(self, *state[:3])
        self.mode, self._states_before, self._states, held_volts = state[3:]
        self._conditions = self._conditions._replace(held_volts=held_volts)

    def _copy(self) -> "BatchEngine":
        twin = object.__new__(BatchEngine)  # copy() would build everything anew
        vars(twin).update(vars(self))
        return twin

    def window(self, steps: Ints, demand: Demand | None = None) -> "BatchEngine":
        """An engine for the `steps` with these numbers, which shares this one's factorisation.

        `demand` has just those steps, and replaces this engine's.
        """
        part = self._copy()
        whole = self._conditions
        part._conditions = Conditions(
            multipliers=whole.multipliers[steps],
            guess_of_step=whole.guess_of_step[steps],
            guesses=whole.guesses,
            held_volts=whole.held_volts[steps],
        )
        if demand:
            rows = demand_rows(self._network, demand)
            part._conditions.multipliers[:, : rows.shape[1]] = rows
        part._states_before = self._states_before[steps]
        part._states = self._states[steps]
        part._hours = self._hours[steps]
        if self._balanced:
            one, engine = self._balanced
            part._balanced = one, engine.window(steps, demand)
        return part

    def live(self) -> "BatchEngine":
        """The same engine, with regulators and capacitors that act."""
        twin = self._copy()
        twin.mode = ControlMode.LIVE if self._network.controls else ControlMode.HELD
        return twin

    def reference(self, injections: Injections) -> Reference:
        """What the live controls do for one candidate."""
        solve, _ = self._prepare(injections, Detail.NONE)
        return Reference(*LiveControls(self._controls, solve, self._hours).run(1, self._states_before))

    def held_at(self, reference: Reference) -> "BatchEngine":
        """The same engine, with the controls held as in `reference`."""
        twin = self._copy()
        twin.mode = ControlMode.HELD
        twin._states = reference.states
        twin._states_before = np.vstack([self._states_before[:1], reference.states[:-1]])
        return twin

    def smooth(self, reference: Reference, band_edges: Floats | float = 0.0) -> "BatchEngine":
        """The same engine with smooth taps, which hold the voltages of `reference`.

        `band_edges`, for all steps or by step, moves those to the top (1) or the bottom (−1) of their bands.
        """
        twin = self.held_at(reference)
        held_volts = _volts_to_hold(self._controls.regulators, reference, band_edges)
        twin.mode = ControlMode.SMOOTH
        twin._conditions = self._conditions._replace(held_volts=np.ascontiguousarray(held_volts))
        return twin

    def solve(self, injections: Injections, detail: Detail = Detail.NONE, gauging: Gauging | None = None) -> FlowResult:
        """Solve every step of every candidate. The result's arrays lead with [candidate, step].

        Args:
            injections: What each candidate's batteries feed in.
            detail: Which results to give beyond the totals.
            gauging: Bounds on voltages and currents, whose excess is then given.
        """
        candidates = len(injections.sites)
        steps = len(self._states)
        if self._balanced:
            with suppress(NotBalancedError):  # a battery on fewer phases needs the whole feeder
                one_phase = replace(injections, ports=self._one_phase_ports(tuple(injections.ports)))
                one, engine = self._balanced
                return one.result(engine.solve(one_phase, detail, gauging and one.gauging(gauging)))
        solve, output = self._prepare(injections, detail, gauging)
        if self.mode is ControlMode.LIVE:
            states, _ = LiveControls(self._controls, solve, self._hours).run(candidates, self._states_before)
        else:
            count = candidates * steps
            states = np.tile(self._states, (candidates, 1))
            no_probes = np.empty((count, 0), np.complex128)
            solve(Cases(number=np.arange(count), states=states, probes=no_probes, regulated=np.empty((count, 0, 2))))
        flow = _result(output, candidates, steps, grid=self._network.grid)
        return self._with_controls(flow, states.reshape(candidates, steps, -1), detail) if states.size else flow

    def solve_step(
        self, step: int, injections: Injections, states: Floats | None, detail: Detail, gauging: Gauging | None
    ) -> tuple[FlowResult, Floats]:
        """One step with live controls, from each candidate's control `states`, or else from the feeder's own.

        Returns the flows, and the states that they leave for the next step.
        """
        engine = self.window(np.array([step]))
        count = len(injections.sites)
        controls = self._network.controls
        if not controls:
            return engine.solve(injections, detail, gauging), np.zeros((count, 0))
        solve, output = engine._prepare(injections, detail, gauging)
        before = np.tile(self._states_before[0], (count, 1)) if states is None else states
        after, _ = LiveControls(self._controls, solve, engine._hours).run(count, before[:, None])
        positions = np.stack([after if states is None else before, after], axis=1)[..., : len(controls.initial)]
        moves: Arrays = {name: values[:, 1:] for name, values in controls.operations(positions).items()}
        flow = _result(output, candidates=count, steps=1, grid=self._network.grid)
        return replace(flow, **moves), after

    def _with_controls(self, flow: FlowResult, states: Floats, detail: Detail) -> FlowResult:
        controls = self._network.controls
        regulators = self._controls.regulators
        positions = states[..., : len(controls.initial)]
        smooth = self.mode is ControlMode.SMOOTH
        if smooth and Detail.TAPS not in detail:
            return flow
        more: Arrays = controls.operations(positions)
        if smooth:
            off_centre = np.nan_to_num(regulators["volts"][:, 0] - self._conditions.held_volts)
            ratios = positions[..., regulators["tap"]] + off_centre * regulators["ratio_per_volt"]
            more["centred_taps"] = ratios / regulators["step"]
        return replace(flow, positions=positions, **more)

    def _prepare(
        self, injections: Injections, detail: Detail, gauging: Gauging | None = None
    ) -> tuple[Callable[[Cases], Bools], Output]:
        """A function that solves some cases into the output, and returns which of them converged."""
        steps = len(self._states)
        batteries = _checked_batteries(injections, len(self._network.inverters), steps)
        watches = watches_of(gauging, steps)
        output = _empty_output(self._network, detail, cases=len(batteries.sites) * steps, watches=len(watches.signs))
        feeder = (self._system, self._devices(tuple(injections.ports)), self._plants, self._regulators)
        kernel = partial(solve_cases, *feeder, self._watched, self._conditions, watches, batteries)

        def solve(cases: Cases) -> Bools:
            first, *others = self._split(cases)
            pending = [_pool(self._workers).submit(kernel, part, output) for part in others]
            try:
                kernel(first, output)
            except Exception:
                check_support()  # the first call compiles the kernel, which a new Numba may be unable to do
                raise
            for job in pending:
                job.result()
            return output.figures[CONVERGED, cases.number] > 0

        return solve, output

    def _split(self, cases: Cases) -> list[Cases]:
        """A part for each thread. They are whole blocks, so that no result depends on the number of threads."""
        count = len(cases.number)
        threads = min(self._workers, count * self._network.grid.size // _WORK_PER_THREAD)
        if threads <= 1:
            return [cases]
        size = WIDTH * ceil(count / (WIDTH * threads))
        return [Cases._make(array[first : first + size] for array in cases) for first in range(0, count, size)]


def _volts_to_hold(regulators: Any, reference: Reference, band_edges: Floats | float) -> Floats:
    """[step, regulator], with NaN where a smooth tap is to stay."""
    backwards = reference.states[:, regulators["reversed"]] > 0
    ratios = reference.states[:, regulators["tap"]]
    centre = np.where(backwards, regulators["volts"][:, 1], regulators["volts"][:, 0])
    band = np.where(backwards, regulators["band"][:, 1], regulators["band"][:, 0])
    # A tap at its limit stays there until its voltage is back in the band.
    at_limit = np.isclose(ratios[..., None], regulators["limits"]).any(axis=2)
    volts = np.where(at_limit, np.clip(reference.volts, centre - band / 2, centre + band / 2), reference.volts)
    edges = np.asarray(band_edges)[..., None]
    volts = volts + np.abs(edges) * (centre + np.sign(edges) * band / 2 - volts)
    # In reverse, most regulators turn to a voltage that they can do little about.
    acts_in_reverse = (regulators["on_reverse_power"] == COGENERATE) & (regulators["neutral_in_reverse"] == 0)
    acts = (~backwards | acts_in_reverse) & (regulators["most_steps"] > 0)
    return np.where(acts, volts, np.nan)


def _checked_batteries(injections: Injections, inverters: int, steps: int) -> Batteries:
    """The injections as the kernel takes them. It checks no bounds, so this does."""
    sites = np.ascontiguousarray(injections.sites, dtype=np.int64)
    curtailed = np.zeros((0, inverters, steps)) if injections.curtailed_kw is None else injections.curtailed_kw
    kw, kvar, curtailed = (np.require(x, float, ["C", "W"]) for x in (injections.p_kw, injections.q_kvar, curtailed))
    if not kw.shape == kvar.shape == (*sites.shape, steps) or curtailed.shape[1:] != (inverters, steps):
        raise ValueError(f"powers of shape {kw.shape} do not fit sites {sites.shape} and {steps} steps")
    if sites.size and not 0 <= sites.min() <= sites.max() < len(injections.ports):
        raise ValueError("a site is not among the ports")
    return Batteries(sites=sites, kw=kw, kvar=kvar, curtailed_kw=curtailed)


def _empty_output(network: Network, detail: Detail, cases: int, watches: int) -> Output:
    """Room for the results. Those that `detail` does not ask for have no columns."""
    buses = len(network.bus_phases) if Detail.BUSES in detail else 0
    nodes = network.grid.size if Detail.NODES in detail else 0
    gauges = len(network.phase_nodes) + len(network.grid.ammeters) if Detail.GAUGES in detail else 0
    return Output(
        figures=np.empty((len(FIGURES), cases)),
        buses=np.empty((cases, buses)),
        nodes=np.empty((cases, nodes), np.complex128),
        gauges=np.empty((cases, gauges), np.complex128),
        excess=np.empty((cases, watches, 2)),
        curtailed_kw=np.empty((cases, len(network.inverters))),
        loading=Detail.LOADING in detail,
        unbalance=Detail.UNBALANCE in detail,
    )


def _result(output: Output, candidates: int, steps: int, grid: Grid) -> FlowResult:
    figures: Arrays = dict(zip(FIGURES, output.figures.reshape(-1, candidates, steps), strict=True))
    if not output.loading:
        del figures["loading_max_pct"], figures["loading_sum_pct"]
    if not (output.loading and grid.monitored):
        del figures["monitored_loading_pct"]
    if not grid.meter:
        del figures["meter_kw"], figures["meter_kvar"]
    if not output.unbalance:
        del figures["unbalance_pct"]
    wide = {
        "bus_voltage_pu": output.buses,
        "node_voltage_pu": output.nodes,
        "curtailed_kw": output.curtailed_kw,
        "gauges": output.gauges,
        "worst_excess": output.excess[..., 0],
        "summed_excess": output.excess[..., 1],
    }
    arrays: Arrays = {name: values.reshape(candidates, steps, -1) for name, values in wide.items() if values.size}
    return FlowResult(converged=figures.pop("converged") > 0, **figures, **arrays)
