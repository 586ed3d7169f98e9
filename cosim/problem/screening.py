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
"""The batch engine may search if none of its voltages is further from OpenDSS's."""
_ELEMENTS_NAMED = 3


def screening_engine(case: Case, history: History, workers: int | None) -> tuple[Engine, list[str]]:
    """The engine that the scenario asks for, or else OpenDSS. Its controls are live.

    Args:
        case: What will be searched.
        history: Of a run of that case in OpenDSS, which the batch engine must reproduce.
        workers: The batch engine's threads, or None for the default.

    Returns:
        The engine, and a note for the user if it is not the one that was asked for.
    """
    if case.scenario.plan.engine == "opendss":
        return OpenDSSEngine(case.model, case.demand), []
    unsupported = case.network.unsupported
    if unsupported:
        named = ", ".join(unsupported[:_ELEMENTS_NAMED])
        if len(unsupported) > _ELEMENTS_NAMED:
            named += f" and {len(unsupported) - _ELEMENTS_NAMED} more"
        return _opendss_instead(case, f"it does not model {named}")

    engine = BatchEngine(case.network, case.demand, history, workers or default_workers())
    error_pu, _ = voltage_error(engine, case, history)
    if not np.isfinite(error_pu):
        return _opendss_instead(case, "it does not converge here")
    if error_pu > _AGREEMENT_PU:
        return _opendss_instead(case, f"it is {error_pu:.1e} pu off OpenDSS here")
    _log.info("The batch engine is within %.1e pu of OpenDSS", error_pu)
    return engine.live(), []


def _opendss_instead(case: Case, reason: str) -> tuple[Engine, list[str]]:
    note = f"The search ran in OpenDSS, which is slower, and not in the batch engine: {reason}."
    _log.warning(note)
    return OpenDSSEngine(case.model, case.demand), [note]


def voltage_error(engine: BatchEngine, case: Case, history: History) -> tuple[float, str]:
    """The largest difference in pu from the voltages that the history kept, and the name of its node.

    Steps with an outage, or with PV under a controller, are left out. The difference is infinite if no step is left,
    or if the engine does not converge.
    """
    left_out = history.pv_commanded | case.interruptions.keys()
    known = {step: volts for step, volts in history.voltages_pu.items() if step not in left_out}
    if not known:
        return np.inf, ""
    steps = np.array(list(known))
    flow = engine.window(steps).solve(history.injections().at(steps), Detail.NODES)
    if flow.node_voltage_pu is None or not flow.converged.all():
        return np.inf, ""
    nodes = case.network.phase_nodes
    errors_pu = np.abs(flow.node_voltage_pu[0] - np.array(list(known.values())))[:, nodes].max(axis=0)
    return float(errors_pu.max()), case.network.grid.node_names[nodes[errors_pu.argmax()]]
