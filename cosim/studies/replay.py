"""Run a case in the co-simulation."""

from collections.abc import Callable
from functools import partial

from cosim.agents.recording import Recording
from cosim.agents.world import cosimulate, simulate_feeder
from cosim.assessment.objective import Objective
from cosim.planning.dispatch import Dispatcher
from cosim.scenario.case import Case
from cosim.search.problem import Progress
from cosim.studies.curtailment import with_best_curtailment
from cosim_adapters.results import Detail

_MOST_BUS_VOLTAGES = 6_000_000


def replay(
    case: Case,
    stage: str,
    progress: Progress,
    dispatcher: Dispatcher | None = None,
    follow: Callable[[Recording], None] | None = None,
) -> Recording:
    """`follow` is called after every step."""
    detail = Detail.LOADING | Detail.UNBALANCE | Objective(case).detail
    if len(case.timeline) * len(case.network.bus_phases) <= _MOST_BUS_VOLTAGES:
        detail |= Detail.BUSES
    recording = Recording(case, detail)

    def stepped(done: float) -> None:
        if follow:
            follow(recording)
        progress(stage, done)

    if follow:
        follow(recording)
    if case.scenario.battery or case.scenario.simulators:
        cosimulate(recording, stepped, dispatcher)
    else:
        simulate_feeder(recording, stepped)
    return recording


def replay_installed(case: Case, workers: int | None, progress: Progress) -> Recording:
    """The case as it stands, with its batteries under their own controllers and its PV curtailed where that pays."""
    case, dispatcher = case.with_curtailment(None), None
    if case.scenario.optimal:
        dispatcher = dispatcher_for(
            case, replay(case.with_batteries([]), "Simulating without batteries", progress), workers
        )
    run = partial(replay, stage="Simulating the feeder as it is", progress=progress, dispatcher=dispatcher)
    return with_best_curtailment(run(case), workers, run)


def dispatcher_for(case: Case, reference: Recording, workers: int | None) -> Dispatcher | None:
    """For the case's "optimal" batteries, if it has any. `reference` is a run without them and without outages."""
    if not case.scenario.optimal:
        return None
    return Dispatcher(case, reference.history, reference.outcome.flow, reference.outcome.plans.background, workers)
