"""The feeder as it is, which a search needs first and the report needs last.

On a large feeder, OpenDSS takes longer over it than the whole search does. There it runs in a process of its own, and
the search starts from the batch engine's account of the same run.
"""

from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.strain import strain_in
from cosim.flow.batch import BatchEngine, Reference, default_workers
from cosim.problem.progress import Progress, silent
from cosim.problem.screening import screening_engine
from cosim.problem.workers import Workers, collect, stop_processes
from cosim.scenario.case import Case
from cosim.storage.design import Design
from cosim.studies.replay import replay_installed
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Engine

_WORTH_A_PROCESS = 10_000_000
"""In node-steps."""
_SAMPLED_STEPS = 48
"""At which the batch engine must agree with OpenDSS before it stands in for it."""


class Baseline:
    """The run without new batteries. With a `pool`, it may go on beside the caller, who must then `close` it."""

    def __init__(self, case: Case, workers: int | None, progress: Progress, pool: Workers | None) -> None:
        self._progress = progress
        self._pending: Any = None
        self.reference: Reference | None = None
        self.engine: Engine
        if pool and _can_run_beside(case) and self._start_beside(case, workers, pool):
            return
        self._recording = replay_installed(case, workers, progress)
        self.case = self._recording.case
        self.plans = self._recording.outcome.plans
        self.strain, self.flow, _ = self._recording.judged
        progress("Preparing the power flow (the first run compiles it)", 0.0)
        self.engine, self.warnings = screening_engine(self.case, self._recording.history, workers)

    def _start_beside(self, case: Case, workers: int | None, pool: Workers) -> bool:
        """Start OpenDSS in a process, if the batch engine can tell the whole run meanwhile. Returns whether it can."""
        self._progress("Sampling the feeder as it is", 0.0)
        engine, warnings = screening_engine(case, _sampled_history(case), workers)
        if not isinstance(engine, BatchEngine):
            return False
        plans = Design(len(case.timeline)).alone()
        reference = engine.reference(plans.injections)
        held = engine.held_at(reference)
        flow = held.solve(plans.injections)
        if not flow.converged.all():
            return False
        self.case = case
        self.plans = plans
        self.flow = flow
        self.warnings = warnings
        self.reference = reference
        self.engine = held.live()
        self._pending = pool.submit(_simulate, case, None)
        self.strain = strain_in(held, case, plans.injections)
        return True

    def recording(self) -> Recording:
        """The run in OpenDSS, once it has ended."""
        if self._pending:
            self._progress("Simulating the feeder as it is", 0.0)
            self._recording = collect(self._pending)
            self._pending = None
        return self._recording

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_progress": silent}

    def close(self) -> None:
        """End the process, if it is still at work."""
        if self._pending:
            stop_processes(self._pending)


def _can_run_beside(case: Case) -> bool:
    """Whether it pays, and the batch engine can tell the whole run from the scenario alone."""
    scenario = case.scenario
    network = case.network
    if scenario.battery or scenario.simulators or network.generators or network.unsupported or case.may_curtail:
        return False
    if case.timeline.has_years or scenario.plan.engine != "batch":
        return False
    return len(case.timeline) * network.grid.size > _WORTH_A_PROCESS and default_workers() > 1


def _simulate(case: Case, _: None) -> Recording:
    return replay_installed(case, 1, silent)


def _sampled_history(case: Case) -> History:
    """OpenDSS at a few steps, each of which stands for those that follow it."""
    count = len(case.timeline)
    steps = np.unique(np.linspace(0, count - 1, _SAMPLED_STEPS).astype(int))
    sample = History()
    OpenDSSEngine(case.model, case.demand.at(steps)).solve(Design(len(steps)).alone().injections, history=sample)
    latest = np.searchsorted(steps, np.arange(count), side="right") - 1
    voltages = {int(steps[index]): volts for index, volts in sample.voltages_pu.items()}
    return History([sample.positions[index] for index in latest], voltages_pu=voltages)
