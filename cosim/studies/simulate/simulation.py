"""A whole simulation: the run, its baseline, its checks and its result."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

from cosim.agents.recording import Recording
from cosim.flow.batch import default_workers
from cosim.problem.progress import Progress, silent
from cosim.problem.workers import Workers, collect, stop_processes
from cosim.runs.data import RunData
from cosim.runs.frames import records
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.studies.curtailment import with_best_curtailment
from cosim.studies.explain.hosting import hosting_capacity
from cosim.studies.explain.summary import summarise
from cosim.studies.replay import dispatcher_for, replay
from cosim.studies.simulate.side_by_side import compare_controllers
from cosim.studies.simulate.streaming import Stream

# From this many node-steps, the baseline takes longer than it takes to start a process for it.
_WORTH_A_PROCESS = 2_000_000
_WITHOUT = "Simulating without batteries"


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


def simulate_case(case: Case, stream: Stream, progress: Progress, against_optimum: bool = False) -> RunData:
    """All that `cosim simulate` does with a case, short of storing it. `[controllers]` implies `against_optimum`."""
    against_optimum |= bool(case.scenario.controllers)
    started, empty = perf_counter(), case.without_batteries()
    # The run with batteries is the one worth keeping, so it goes first unless an optimiser needs the other.
    reference = dispatcher = None
    if case.scenario.optimal or against_optimum:
        reference = replay(empty.without_outages(), _WITHOUT, progress)
        dispatcher = dispatcher_for(case, reference, None)
    run_case = partial(replay, case, "Simulating", progress, dispatcher, stream.follow)
    if reference and not case.interruptions:
        recording, baseline = run_case(), reference
    elif case.scenario.battery or case.scenario.fleet:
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
        evaluations=dispatcher.tally.evaluations if dispatcher else 0,
        power_flows=dispatcher.tally.power_flows if dispatcher else 0,
        seconds=perf_counter() - started,
    )
    run = report_simulation(recording, baseline, search, progress)
    run.study.warnings += dispatcher.notes if dispatcher else []
    if reference and against_optimum:
        tables, warnings = compare_controllers(recording, baseline, reference, progress)
        run.tables |= tables
        run.study.controllers = records(tables["controllers"])
        run.study.warnings += warnings
    return run


def report_simulation(recording: Recording, baseline: Recording, search: Search, progress: Progress) -> RunData:
    """The result of a run, checked and set beside its baseline."""
    run = summarise("simulate", recording, baseline, search)
    run.study.hosting_capacity = hosting_capacity(recording, baseline, None, progress)
    return run
