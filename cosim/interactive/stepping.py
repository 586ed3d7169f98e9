"""One run whose steps a caller drives: what a session and an environment share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

from cosim.agents.control_room import ControlRoom
from cosim.agents.live_feeder import LiveFeeder, Orders
from cosim.agents.recording import Recording
from cosim.agents.schedules import Schedules
from cosim.assessment.reliability.model import reliability_of
from cosim.control.dispatch import Dispatcher
from cosim.problem.progress import silent
from cosim.report.run import Run, publish
from cosim.runs.claim import Location, claim_folder
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.scenario.files.source import Target, planned, read_source
from cosim.scenario.loading import load_case
from cosim.scenario.schema.batteries import Battery
from cosim.scenario.schema.controllers import FollowsFleet, Schedule
from cosim.storage.actions import Request, read_action
from cosim.storage.fleet import observe_fleet
from cosim.storage.fleet_control import Action, FleetObservation
from cosim.storage.inverter import Power
from cosim.storage.measurements import Measurements, Telemetry, with_noise
from cosim.storage.observing import Observer
from cosim.studies.replay import new_recording, replay_installed
from cosim.studies.simulate.simulation import report_simulation
from cosim_adapters.errors import InputError
from cosim_adapters.gauges import Gauging


def load_driven_case(target: Target, changes: Mapping[str, Any] | None) -> Case:
    """A case in which a battery without a controller waits for the caller."""
    source = read_source(planned(target), changes)
    batteries = source.tables.get("battery")
    if isinstance(batteries, list):  # `load_case` refuses any other shape
        for battery in batteries:
            if isinstance(battery, dict):
                battery.setdefault("controller", "fleet")
    case = load_case(source)
    if case.scenario.simulators:
        raise InputError(f"{case.label}: only cosim.simulate can step other mosaik simulators. Remove [simulators].")
    reliability_of(case)  # it may refuse the feeder, and should before any step
    return case


class Stepper:
    """Drives the feeder and the batteries as their mosaik agents do. `observer` is what the caller measures."""

    def __init__(
        self, case: Case, observer: Observer, dispatcher: Dispatcher | None = None, gauging: Gauging | None = None
    ) -> None:
        self._case = case
        self._observer = observer
        self._schedules = Schedules(case, dispatcher)
        self.recording = new_recording(case, gauging)
        self._started = perf_counter()
        self._room = ControlRoom(case, case.scenario.battery)
        self._feeder = LiveFeeder(case, self.recording, [*observer.lines, *self._room.lines])
        self._telemetry = Telemetry(case, "session")
        self._state = self._feeder.circuit.state()
        self._driven: set[str] = set()
        self._set_more_than_totals = False

    def begin(self) -> FleetObservation:
        """The first observation, from the first step with all batteries at rest."""
        self._feeder.twin.solve(0, Orders())
        snapshot = with_noise(self._feeder.twin.snapshot(), self._case, 0)
        self._telemetry.received = Measurements(0, snapshot, dict.fromkeys(self._room.operations, Power()))
        return self._prepare_next(0.0)

    def step(self, action: Action | None) -> FleetObservation:
        """Take a step, and record it."""
        step = self.recording.steps_done
        room = self._room
        request = self._read(step, action)
        self._settle(room, self._feeder, step, request)
        room.record(self.recording)
        self._feeder.finish_step()
        self._state = self._feeder.circuit.state()
        self._driven.update(request.powers)
        if request.commands or any(power.p_apart for power in request.powers.values()):
            self._set_more_than_totals = True
        measured = room.measured()
        if measured:
            self._telemetry.send(measured)
        room.finish(self.recording)
        return self._prepare_next(self._feeder.reading().metered_kw(self._case.network.grid))

    def _prepare_next(self, import_kw: float) -> FleetObservation:
        step = self.recording.steps_done
        operations = self._room.operations
        log = _Log(self.recording)
        if self._schedules.socs and step < len(self._case.timeline):
            self._schedules.update(step, {name: item.model.soc for name, item in operations.items()}, import_kw, {})
        assert self._telemetry.received is not None
        return observe_fleet(self._observer, step, operations, self._telemetry.received, log)

    def look_ahead(self, actions: Sequence[Action | None]) -> list[FleetObservation]:
        """Take some steps with copies of the batteries, in a second circuit."""
        first = self.recording.steps_done
        twin = self._feeder.twin
        seen = []
        requests = [self._read(step, action) for step, action in enumerate(actions, first)]
        driven = [name for name in self._room.operations if all(name in request.powers for request in requests)]
        room = self._room.fork(driven)
        twin.restore(self._state)
        for step, request in enumerate(requests, first):
            self._settle(room, twin, step, request)
            powers = {name: operation.fed_in for name, operation in room.operations.items()}
            measured = Measurements(step, twin.snapshot(), powers)
            twin.finish_step()
            room.finish(None)
            seen.append(observe_fleet(self._observer, step + 1, room.operations, measured, {}))
        return seen

    def _read(self, step: int, action: Action | None) -> Request:
        if step >= len(self._case.timeline):
            raise InputError(f"The run ends after {step} steps. Call result or reset, or add steps in [time].")
        try:
            return read_action(action, self._case, self._room.operations)
        except (TypeError, ValueError) as error:
            raise InputError(f"The action for step {step + 1}: {error}") from error

    def _settle(self, room: ControlRoom, feeder: LiveFeeder, step: int, request: Request) -> None:
        self._schedules.hand_to(room.operations, step)
        room.begin(step, request)
        while True:
            feeder.solve(step, room.orders())
            room.measure(feeder.snapshot())
            if not room.reconsider():
                return

    def result(self, out: Location | None, force: bool) -> Run:
        """The steps so far as a run of `simulate`."""
        if not self.recording.steps_done:
            raise InputError("No step has been taken. Call result after step.")
        with claim_folder(out, force) as folder:
            case = self._as_scheduled()
            recording = self.recording.so_far(case)
            baseline = replay_installed(case.without_batteries(), None, silent)
            search = Search(algorithm=None, evaluations=0, power_flows=0, seconds=perf_counter() - self._started)
            run = report_simulation(recording, baseline, search, silent)
            if self._set_more_than_totals:
                run.study.not_stored = ["actions on single phases, PV, taps or capacitors"]
            if case.may_curtail:
                run.study.assumptions += ["PV is curtailed only where an action says so."]
            return publish(run, folder, case)

    def _as_scheduled(self) -> Case:
        """The case of the steps so far, in which each battery that the caller drove has its powers as a schedule."""
        done = self.recording.steps_done
        case = self._case.excerpt(0, done)
        states = self.recording.batteries

        def scheduled(index: int, battery: Battery) -> Battery:
            waits_for_caller = not case.scenario.fleet and battery.controller == [FollowsFleet()]
            if not (battery.name in self._driven or waits_for_caller):
                return battery
            schedule = Schedule(
                p_kw=states["p_kw"][index, :done].tolist(), q_kvar=states["q_kvar"][index, :done].tolist()
            )
            return battery.model_copy(update={"controller": [schedule]})

        batteries = [scheduled(index, battery) for index, battery in enumerate(case.scenario.battery)]
        return replace(case, scenario=case.scenario.model_copy(update={"battery": batteries}))


class _Log(dict[str, float]):
    """What the caller logs on an observation belongs to the step that it is for."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._step = recording.steps_done

    def update(self, values: Any) -> None:  # type: ignore[override]
        if self._step < len(self._recording.case.timeline):
            self._recording.put_log(self._step, values)
