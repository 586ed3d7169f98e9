"""Run a case in the co-simulation."""

import logging
from collections.abc import Callable
from functools import partial

from cosim.agents.recording import Recording
from cosim.agents.world import cosimulate
from cosim.assessment.money.objective import Objective
from cosim.control.dispatch import Dispatcher
from cosim.problem.progress import Progress
from cosim.scenario.case import Case
from cosim.studies.curtailment import with_best_curtailment
from cosim_adapters.errors import InputError
from cosim_adapters.gauges import Gauging
from cosim_adapters.results import Detail

_log = logging.getLogger(__name__)
_MOST_BUS_VOLTAGES = 6_000_000


def replay(
    case: Case,
    stage: str,
    progress: Progress,
    dispatcher: Dispatcher | None = None,
    follow: Callable[[Recording], None] | None = None,
    gauging: Gauging | None = None,
) -> Recording:
    """Co-simulate a case. `follow` is called at the start and after every step."""
    if dispatcher and case.scenario.optimal and dispatcher.curtailed_kw is not None:
        case = case.with_curtailment(dispatcher.curtailed_kw)
    recording = new_recording(case, gauging)
    steps = len(case.timeline)

    def stepped() -> None:
        if follow:
            follow(recording)
        progress(stage, recording.steps_done / steps)

    if not case.scenario.fleet and any(battery.controller[0].kind == "fleet" for battery in case.scenario.battery):
        raise InputError(f'{case.label}: a battery with the controller "fleet" needs a [fleet], or a cosim.Session.')
    if follow:
        follow(recording)
    _log.info("%s: %d steps, %d batteries", stage or "Simulating", steps, len(case.scenario.battery))
    cosimulate(recording, stepped, dispatcher)
    return recording


def new_recording(case: Case, gauging: Gauging | None = None) -> Recording:
    """An empty one, with the detail that a run's result needs."""
    detail = Detail.LOADING | Detail.UNBALANCE | Objective(case).detail
    if len(case.timeline) * len(case.network.bus_phases) <= _MOST_BUS_VOLTAGES:
        detail |= Detail.BUSES
    return Recording(case, detail, gauging)


def replay_installed(case: Case, workers: int | None, progress: Progress) -> Recording:
    """The case as it stands, with its batteries under their own controllers and its PV curtailed where that pays."""
    case, dispatcher = case.with_curtailment(None), None
    if case.scenario.optimal:
        dispatcher = dispatcher_for(
            case, replay(case.without_batteries(), "Simulating without batteries", progress), workers
        )
    run = partial(replay, stage="Simulating the feeder as it is", progress=progress, dispatcher=dispatcher)
    return with_best_curtailment(run(case), workers, run)


def dispatcher_for(case: Case, reference: Recording, workers: int | None) -> Dispatcher | None:
    """Set up the optimiser.

    For the case's "optimal" batteries, if it has any. `reference` is a run without them and without outages.
    """
    if not case.scenario.optimal:
        return None
    return Dispatcher(case, reference.history, reference.outcome.flow, reference.outcome.plans.background, workers)
