"""`cosim simulate`."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from time import perf_counter
from typing import Any

from cosim.agents.recording import Recording
from cosim.assessment.reliability import reliability_of
from cosim.flow.batch import default_workers
from cosim.report.run import Run, publish
from cosim.runs.data import RunData
from cosim.runs.folder import check_folder
from cosim.runs.frames import records
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim.scenario.source import Target, planned
from cosim.search.problem import Progress, silent
from cosim.search.workers import Workers, collect, stop_processes
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.hosting import hosting_capacity
from cosim.studies.replay import dispatcher_for, replay
from cosim.studies.side_by_side import compare_controllers
from cosim.studies.streaming import Stream
from cosim.studies.summary import summarise
from cosim.studies.verification import verify
from cosim_adapters.errors import ComputationError

# From this many node-steps, the baseline takes longer than it takes to start a process for it.
_WORTH_A_PROCESS = 2_000_000
_WITHOUT = "Simulating without batteries"


def simulate(
    target: Target,
    *,
    out: str | os.PathLike[str] | None = None,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Co-simulate a scenario's batteries and controllers, beside the same feeder without batteries.

    The arguments are those of `plan`. If the run fails or is interrupted, the steps that were done are
    in `out`, and in the exception's `partial`.
    """
    folder = check_folder(out, force)
    case = load_case(planned(target), changes)
    reliability_of(case)  # it may refuse the feeder, and should before any long run
    stream = Stream(folder, case)
    try:
        run = _simulate(case, stream, progress or silent)
    except (ComputationError, KeyboardInterrupt) as error:
        error.partial = publish(stream.cut_short(error), None)  # type: ignore[union-attr]
        raise
    published = publish(run, folder)
    stream.finish()
    return published


def _baseline(case: Case, _: None) -> Recording:
    return replay(case, "", silent)


def _with_baseline(run_case: Callable[[], Recording], empty: Case, progress: Progress) -> tuple[Recording, Recording]:
    """The run, and that of `empty`. A long one goes beside the first, in a process of its own."""
    long = len(empty.timeline) * empty.network.grid.size > _WORTH_A_PROCESS
    if not long or empty.scenario.simulators or default_workers() == 1:
        return run_case(), replay(empty, _WITHOUT, progress)
    beside = Workers().submit(_baseline, empty, None)
    try:
        recording = run_case()
    except BaseException:
        stop_processes(beside)
        raise
    progress(_WITHOUT, 0.0)
    return recording, collect(beside)


def _curtailed(
    recording: Recording, baseline: Recording, run: Callable[[Case], Recording]
) -> tuple[Recording, Recording]:
    """Both with their best curtailment. A schedule that the scenario gives stands, but is for its batteries alone."""
    plants = [plant for plant in recording.case.scenario.pv if plant.curtailment_per_kwh is not None]
    given = any(plant.curtailed_kw for plant in plants)
    curtailed = recording if given else with_best_curtailment(recording, None, run)
    return curtailed, curtailed if baseline is recording else with_best_curtailment(baseline, None, run)


def _simulate(case: Case, stream: Stream, progress: Progress) -> RunData:
    started, empty = perf_counter(), case.with_batteries([]).with_curtailment(None)
    # The run with batteries is the one worth keeping, so it goes first unless an optimiser needs the other.
    reference = dispatcher = None
    if case.scenario.optimal or case.scenario.controllers:
        reference = replay(empty.without_outages(), _WITHOUT, progress, follow=stream.follow)
        dispatcher = dispatcher_for(case, reference, None)
    run_case = partial(replay, case, "Simulating", progress, dispatcher, stream.follow)
    if reference and not case.interruptions:
        recording, baseline = run_case(), reference
    elif case.scenario.battery:
        recording, baseline = _with_baseline(run_case, empty, progress)
    else:
        recording = baseline = run_case()
    recording, baseline = _curtailed(
        recording,
        baseline,
        partial(replay, stage="Simulating with curtailment", progress=progress, dispatcher=dispatcher),
    )
    search = Search(
        algorithm=case.scenario.optimal.algorithm if case.scenario.optimal else None,
        evaluations=dispatcher.evaluations if dispatcher else 0,
        power_flows=dispatcher.power_flows if dispatcher else 0,
        seconds=perf_counter() - started,
    )
    run = summarise("simulate", recording, baseline, search, verify(recording, None))
    run.study.hosting_capacity = hosting_capacity(recording, baseline, None, progress)
    run.study.warnings += dispatcher.notes if dispatcher else []
    if reference and case.scenario.controllers:
        tables, warnings = compare_controllers(recording, baseline, reference, progress)
        run.tables |= tables
        run.study.controllers = records(tables["controllers"])
        run.study.warnings += warnings
    return run
