"""A simulation whose steps the caller drives."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, overload

from cosim.interactive.stepping import Stepper, load_driven_case
from cosim.problem.progress import silent
from cosim.report.run import Run
from cosim.runs.claim import Location
from cosim.scenario.files.source import Target
from cosim.scenario.schema.controllers import Forecasting
from cosim.storage.fleet_control import Action, FleetObservation
from cosim.storage.observing import Observer
from cosim.studies.replay import dispatcher_for, replay
from cosim_adapters.errors import InputError


class Session:
    """A simulation that you step yourself, on the feeder, battery and cost code of `simulate`.

    A battery that an action leaves out follows its own controller, or rests if the scenario gives it none.

    Args:
        target: The scenario, as for `simulate`.
        changes: Settings that replace the scenario's, as for `simulate`.
        buses: Those whose voltages the observations have.
        lines: Those whose flows the observations have.
    """

    def __init__(
        self,
        target: Target,
        *,
        changes: Mapping[str, Any] | None = None,
        buses: Sequence[str] = (),
        lines: Sequence[str] = (),
    ) -> None:
        case = load_driven_case(target, changes)
        self._case = case
        self._observer = Observer(case, Forecasting(), list(map(str, buses)), list(map(str, lines)))
        self._dispatcher = None
        if case.scenario.optimal:
            reference = replay(case.without_batteries().without_outages(), "", silent)
            self._dispatcher = dispatcher_for(case, reference, None)
        self._run: Stepper | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def steps(self) -> int:
        """The length of the run."""
        return len(self._case.timeline)

    @property
    def done(self) -> bool:
        """Whether all steps have been taken."""
        return self._run is not None and self._run.recording.steps_done == self.steps

    def reset(self) -> FleetObservation:
        """Start anew. The observation has the measurements of the first step with all batteries at rest."""
        self._run = None  # so that its circuits serve again
        self._run = Stepper(self._case, self._observer, self._dispatcher)
        return self._run.begin()

    def step(self, action: Action | None = None) -> FleetObservation:
        """Take a step. The observation has its measurements, and the charge and the price for the next one.

        If the action is wrong, or leaves the power flow without a solution, the session is where it was.
        """
        return self._running().step(action)

    @overload
    def what_if(self, action: Action | None = None) -> FleetObservation: ...

    @overload
    def what_if(self, action: Sequence[Action | None]) -> list[FleetObservation]: ...

    def what_if(self, action: Any = None) -> FleetObservation | list[FleetObservation]:
        """What `step` would return, without noise or delay, and without a trace. A list looks several steps ahead."""
        if isinstance(action, list | tuple):
            return self._running().look_ahead(action)
        return self._running().look_ahead([action])[0]

    def result(self, out: Location | None = None, *, force: bool = False) -> Run:
        """The steps so far as a run of `simulate`, stored in `out` if that is given. The session may go on."""
        return self._running().result(out, force)

    def close(self) -> None:
        """Give up the run and its circuits. `reset` starts another."""
        self._run = None

    def _running(self) -> Stepper:
        if self._run is None:
            raise InputError("The session has not begun, or has been closed. Call reset first.")
        return self._run
