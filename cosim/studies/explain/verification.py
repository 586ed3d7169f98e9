"""The checks that come with every run: our time steps against OpenDSS's own, and the batch engine against OpenDSS."""

import logging
from dataclasses import replace

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.money.objective import Objective
from cosim.flow.batch import BatchEngine, default_workers
from cosim.problem.screening import voltage_error
from cosim.runs.feeder import NativeCheck, Verification
from cosim.scenario.case import Case
from cosim.scenario.resolve.demand import build_demand
from cosim.scenario.schema.loads import LoadSettings
from cosim.scenario.timeline import Timeline
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.native import against_native
from cosim_adapters.results import Demand

_log = logging.getLogger(__name__)

VOLTAGE_TOLERANCE_PU = 2e-4
"""Two power flows agree if no voltage differs by more."""
IMPORT_TOLERANCE = 1e-3
"""Likewise for the import, as a share of the largest import or of the feeder's load."""
_NODE_STEPS = 60_000
"""Nodes × steps that are solved again in OpenDSS's own time mode, which keeps the check quick."""
_FEWEST_STEPS = 8
_MOST_STEPS = 48
_LEAST_COST = 1e-9
"""Keeps a cost of 0 from being divided by."""
_NO_POWER_KVA = 1e-3
"""Far below any load, and above the rounding noise in a stiff source's power."""


def verify(recording: Recording, workers: int | None) -> Verification:
    """Both checks, with a sentence for each doubt that they raise. `workers` are the threads of the batch engine."""
    native = _against_native(recording.case)
    batch = _against_batch(recording, workers)
    doubts = []
    if native and not native.agrees:
        element = f" {native.element} differs most, by {native.element_kva:,.4g} kVA." if native.element else ""
        doubts.append(
            f"This result is not to be trusted: cosim's time steps differ from OpenDSS's own {native.mode} mode, by "
            f"{native.max_voltage_error_pu:.2g} pu at node {native.node} at {native.time}, and by "
            f"{native.max_import_error_kva:,.4g} kVA of import.{element}"
        )
    if (batch.max_voltage_error_pu or 0.0) > VOLTAGE_TOLERANCE_PU:
        moves = list(recording.history.switchings)
        cause = f" {moves[0]}, which may be why." if moves else ""
        doubts.append(
            "This result is not to be trusted: a second power flow, in the batch engine, differs from OpenDSS by "
            f"{batch.max_voltage_error_pu:.2g} pu at node {batch.max_voltage_error_node}.{cause}"
        )
    for doubt in doubts:
        _log.warning(doubt)
    batch.native = native
    batch.doubts = doubts
    return batch


def _against_batch(recording: Recording, workers: int | None) -> Verification:
    """Solve a replay again in the batch engine, at its taps and powers. Figures are None where it cannot."""
    case = recording.case
    outcome = recording.outcome
    unchecked = Verification(max_voltage_error_pu=None, max_voltage_error_node=None, objective_relative_error=None)
    if case.network.unsupported or not _carries_power(recording):
        return unchecked
    engine = BatchEngine(case.network, case.demand, recording.history, workers or default_workers())
    error_pu, node = voltage_error(engine, case, recording.history)
    if not np.isfinite(error_pu):
        return unchecked

    objective = Objective(case)
    flow = engine.solve(outcome.plans.injections, objective.detail)
    # The batch engine knows nothing of outages, or of PV under a controller.
    left_out = [*case.interruptions, *recording.history.pv_commanded]
    for name, values in flow.arrays().items():
        values[:, left_out] = getattr(outcome.flow, name)[:, left_out]
    batch_cost = float(objective.value(replace(outcome, flow=flow))[0])
    opendss_cost = float(objective.value(outcome)[0])
    return Verification(
        max_voltage_error_pu=error_pu,
        max_voltage_error_node=node,
        objective_relative_error=abs(batch_cost - opendss_cost) / max(abs(opendss_cost), _LEAST_COST),
    )


def _carries_power(recording: Recording) -> bool:
    """If nothing draws or feeds power, the cost is rounding noise, and two engines have nothing to agree on."""
    network = recording.case.network
    outcome = recording.outcome
    has_devices = network.load_kw or network.generators or outcome.plans.injections.p_kw.any()
    largest_kva = np.hypot(outcome.flow.import_kw, outcome.flow.import_kvar).max()
    return bool(has_devices) and not largest_kva < _NO_POWER_KVA


def feeder_alone(case: Case, timeline: Timeline) -> tuple[FeederModel, Demand]:
    """The case's feeder at these steps, under its own shapes and without the scenario's devices."""
    assert case.untouched is not None
    scenario = case.scenario.model_copy(update={"loads": LoadSettings(), "pv": [], "wind": [], "ev": []})
    built = build_demand(scenario, case.untouched, timeline, {})
    return built.model, built.demand


def _against_native(case: Case) -> NativeCheck | None:
    """Over the first steps, and some spread through the run. None where nothing follows the feeder's own data."""
    network = case.network
    timeline = case.timeline.run
    if case.scenario.loads.profile is not None and not network.generators:
        return None
    count = int(np.clip(_NODE_STEPS // network.grid.size, _FEWEST_STEPS, _MOST_STEPS))
    spread = np.linspace(0, len(timeline) - 1, count // 2 + 1).astype(int)
    steps = np.union1d(np.arange(min(count // 2, len(timeline))), spread)
    model, demand = feeder_alone(case, timeline.at(steps))
    found = against_native(model, demand)
    if found is None:
        return None
    import_agrees = found.import_kw <= IMPORT_TOLERANCE * max(found.largest_import_kw, network.load_kw, 1.0)
    return NativeCheck(
        mode=model.timing.mode,
        steps=found.steps,
        agrees=found.voltage_pu <= VOLTAGE_TOLERANCE_PU and import_agrees,
        max_voltage_error_pu=found.voltage_pu,
        node=found.node,
        time=timeline.label(int(steps[found.step])),
        max_import_error_kva=found.import_kw,
        element=found.element or None,
        element_kva=found.element_kva,
    )
