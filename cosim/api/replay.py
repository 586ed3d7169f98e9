"""Run a case in the co-simulation, and set the batch engine beside it."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.agents.world import cosimulate
from cosim.assessment.limits import Limits
from cosim.assessment.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.flow.batch import BatchEngine, default_workers
from cosim.scenario.case import Case
from cosim.search.dispatch import Dispatcher
from cosim.search.problem import Progress
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Engine

_MOST_BUS_VOLTAGES = 30_000_000
_AGREEMENT_PU = 1e-5


def replay(case: Case, stage: str, progress: Progress, dispatcher: Dispatcher | None = None) -> Recording:
    detail = Detail.LOADING | Detail.UNBALANCE | Objective(case).detail
    if len(case.timeline) * len(case.network.bus_phases) <= _MOST_BUS_VOLTAGES:
        detail |= Detail.BUSES
    recording = Recording(case)
    cosimulate(recording, detail, lambda done: progress(stage, done), dispatcher)
    return recording


def replay_installed(case: Case, workers: int | None, progress: Progress) -> Recording:
    """The case as it stands, with its batteries under their own controllers."""
    dispatcher = None
    if _has_optimal(case):
        empty = replay(case.with_batteries([]), "Simulating without batteries", progress)
        dispatcher, _ = dispatcher_for(case, empty, workers)
    return replay(case, "Simulating the feeder as it is", progress, dispatcher)


def _has_optimal(case: Case) -> bool:
    return any(battery.controller.kind == "optimal" for battery in case.scenario.battery)


def screening_engine(baseline: Recording, workers: int | None) -> tuple[Engine, list[str]]:
    """The engine that the scenario asks for. The batch engine must first reproduce OpenDSS's baseline."""
    case, notes = baseline.case, []
    if case.scenario.plan.engine == "batch":
        if unsupported := case.network.unsupported:
            more = f" and {len(unsupported) - 3} more" if len(unsupported) > 3 else ""
            reason = f"it does not model {', '.join(unsupported[:3])}{more}"
        else:
            engine = BatchEngine(case.network, case.demand, baseline.history, workers or default_workers())
            error = _voltage_error(engine, baseline)
            if error <= _AGREEMENT_PU:
                return engine, []
            reason = f"it is {error:.1e} pu off OpenDSS here" if np.isfinite(error) else "it does not converge here"
        notes.append(f"The search ran in OpenDSS, which is slower, and not in the batch engine: {reason}.")
    return OpenDSSEngine(case.model, case.demand), notes


def dispatcher_for(case: Case, empty: Recording, workers: int | None) -> tuple[Dispatcher | None, list[str]]:
    """For the case's batteries whose controller is "optimal". `empty` is the run without batteries."""
    if not _has_optimal(case):
        return None, []
    engine, notes = screening_engine(empty, workers)
    limits = Limits.of(case).no_worse_than(empty.outcome.flow, case.scenario.plan.limits)
    return Dispatcher(case, engine, limits), notes


def _voltage_error(engine: BatchEngine, recording: Recording) -> float:
    known = recording.history.voltages_pu
    steps = np.array(list(known))
    flow = engine.window(steps).solve(recording.outcome.plans.at(steps).injections, Detail.NODES)
    if flow.node_voltage_pu is None or not flow.converged.all():
        return np.inf
    nodes = recording.case.network.phase_nodes
    return float(np.abs(flow.node_voltage_pu[0][:, nodes] - np.array(list(known.values()))[:, nodes]).max())


def verify(recording: Recording, workers: int | None) -> dict[str, Any]:
    """The batch engine against OpenDSS, at the taps and powers of a replay. None where it cannot solve that."""
    case, outcome = recording.case, recording.outcome
    voltage = cost = None
    if not case.network.unsupported:
        engine, objective = (BatchEngine(case.network, case.demand, recording.history, workers or 1), Objective(case))
        if np.isfinite(error := _voltage_error(engine, recording)):
            screened: Outcome = replace(outcome, flow=engine.solve(outcome.plans.injections, objective.detail))
            ours, theirs = float(objective.value(screened)[0]), float(objective.value(outcome)[0])
            voltage, cost = error, abs(ours - theirs) / max(abs(theirs), 1e-9)
    return {"max_voltage_error_pu": voltage, "objective_relative_error": cost}
