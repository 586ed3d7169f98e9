"""Pick the engine for a search. The batch engine must first reproduce a run of OpenDSS."""

import logging

import numpy as np

from cosim.flow.batch import BatchEngine, default_workers
from cosim.scenario.case import Case
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Engine

_log = logging.getLogger(__name__)
_AGREEMENT_PU = 1e-5


def screening_engine(case: Case, history: History, workers: int | None) -> tuple[Engine, list[str]]:
    """The engine that the scenario asks for, or OpenDSS with the reason why. Its controls are live."""
    if case.scenario.plan.engine == "opendss":
        return OpenDSSEngine(case.model, case.demand), []
    if unsupported := case.network.unsupported:
        more = f" and {len(unsupported) - 3} more" if len(unsupported) > 3 else ""
        reason = f"it does not model {', '.join(unsupported[:3])}{more}"
    else:
        engine = BatchEngine(case.network, case.demand, history, workers or default_workers())
        if (error := voltage_error(engine, case, history)[0]) <= _AGREEMENT_PU:
            _log.info("The batch engine is within %.1e pu of OpenDSS", error)
            return engine.live(), []
        reason = f"it is {error:.1e} pu off OpenDSS here" if np.isfinite(error) else "it does not converge here"
    note = f"The search ran in OpenDSS, which is slower, and not in the batch engine: {reason}."
    _log.warning(note)
    return OpenDSSEngine(case.model, case.demand), [note]


def voltage_error(engine: BatchEngine, case: Case, history: History) -> tuple[float, str]:
    """The largest difference from the voltages that the history kept, outside outages, and its node."""
    unknown = history.pv_commanded | case.interruptions.keys()
    known = {step: volts for step, volts in history.voltages_pu.items() if step not in unknown}
    if not known:
        return np.inf, ""
    steps, nodes = np.array(list(known)), case.network.phase_nodes
    flow = engine.window(steps).solve(history.injections().at(steps), Detail.NODES)
    if flow.node_voltage_pu is None or not flow.converged.all():
        return np.inf, ""
    gaps = np.abs(flow.node_voltage_pu[0] - np.array(list(known.values())))[:, nodes].max(axis=0)
    return float(gaps.max()), case.network.grid.node_names[nodes[gaps.argmax()]]
