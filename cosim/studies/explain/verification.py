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
from cosim.scenario.schema.scenario import LoadSettings
from cosim.scenario.timeline import Timeline
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.native import against_native
from cosim_adapters.results import Demand

_log = logging.getLogger(__name__)

VOLTAGE_TOLERANCE_PU, IMPORT_TOLERANCE = 2e-4, 1e-3
_NODE_STEPS, _SAMPLED_STEPS = 60_000, (8, 48)
_NO_POWER_KVA = 1e-3
"""Far below any load, and above the rounding noise in a stiff source's power."""


def verify(recording: Recording, workers: int | None) -> Verification:
    """Both checks, with a sentence for each doubt that they raise."""
    native = _against_native(recording.case)
    batch = _against_batch(recording, workers)
    doubts = []
    if native and not native.agrees:
        element = f" {native.element} differs most, by {native.element_kva:,.4g} kVA." * bool(native.element)
        doubts.append(
            f"This result is not to be trusted: cosim's time steps differ from OpenDSS's own {native.mode} mode, by "
            f"{native.max_voltage_error_pu:.2g} pu at node {native.node} at {native.time}, and by "
            f"{native.max_import_error_kva:,.4g} kVA of import.{element}"
        )
    if (batch.max_voltage_error_pu or 0.0) > VOLTAGE_TOLERANCE_PU:
        moves = "".join(f" {move}, which may be why." for move in list(recording.history.switchings)[:1])
        doubts.append(
            "This result is not to be trusted: a second power flow, in the batch engine, differs from OpenDSS by "
            f"{batch.max_voltage_error_pu:.2g} pu at node {batch.max_voltage_error_node}.{moves}"
        )
    for doubt in doubts:
        _log.warning(doubt)
    batch.native, batch.doubts = native, doubts
    return batch


def _against_batch(recording: Recording, workers: int | None) -> Verification:
    """Solve a replay again in the batch engine, at its taps and powers. Figures are None where it cannot."""
    case, outcome = recording.case, recording.outcome
    voltage = node = cost = None
    if not case.network.unsupported and _carries_power(recording):
        engine = BatchEngine(case.network, case.demand, recording.history, workers or default_workers())
        error, worst = voltage_error(engine, case, recording.history)
        if np.isfinite(error):
            objective, outages = Objective(case), [*case.interruptions, *recording.history.pv_commanded]
            flow = engine.solve(outcome.plans.injections, objective.detail)
            for name, values in flow.arrays().items():  # it knows nothing of outages, or of PV under a controller
                values[:, outages] = getattr(outcome.flow, name)[:, outages]
            ours, theirs = (float(objective.value(compared)[0]) for compared in (replace(outcome, flow=flow), outcome))
            voltage, node, cost = error, worst, abs(ours - theirs) / max(abs(theirs), 1e-9)
    return Verification(max_voltage_error_pu=voltage, max_voltage_error_node=node, objective_relative_error=cost)


def _carries_power(recording: Recording) -> bool:
    """If nothing draws or feeds power, the cost is rounding noise, and two engines have nothing to agree on."""
    network, outcome = recording.case.network, recording.outcome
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
    network, timeline = case.network, case.timeline.run
    if case.scenario.loads.profile is not None and not network.generators:
        return None
    count = int(np.clip(_NODE_STEPS // network.grid.size, *_SAMPLED_STEPS))
    spread = np.linspace(0, len(timeline) - 1, count // 2 + 1).astype(int)
    steps = np.union1d(np.arange(min(count // 2, len(timeline))), spread)
    model, demand = feeder_alone(case, timeline.at(steps))
    if (found := against_native(model, demand)) is None:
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
