"""Run a scenario's `[fleet]` controller."""

from collections.abc import Mapping
from copy import copy

from cosim.scenario.case import Case
from cosim.scenario.plugins.loading import private_copy
from cosim.scenario.schema.controllers import ControllerCode
from cosim.storage.actions import Request, read_action
from cosim.storage.controllers import load_controller
from cosim.storage.fleet_control import FleetController, FleetObservation
from cosim.storage.inverter import Power
from cosim.storage.measurements import Measurements, Telemetry
from cosim.storage.observing import Observer
from cosim.storage.operation import Operation, naming


def observe_fleet(
    observer: Observer, step: int, operations: Mapping[str, Operation], measured: Measurements, log: dict[str, float]
) -> FleetObservation:
    """What is seen of these batteries and of the feeder at the start of `step`.

    Args:
        observer: Knows what the controller may measure and forecast.
        step: Counted from the start of the run.
        operations: The batteries, by name.
        measured: The latest measurements that have reached the controller.
        log: Takes the values that the controller logs.
    """
    batteries = {
        name: observer.observe(step, operation.battery, operation.model, requested=Power(), measured=measured, log=log)
        for name, operation in operations.items()
    }
    return FleetObservation(step, batteries, measured, observer, log)


class Fleet:
    """The controller, with its own link to the meters. Like any other, it waits until there are measurements."""

    def __init__(self, case: Case, settings: ControllerCode) -> None:
        self._case = case
        self._label = f"the fleet's controller {settings.code}"
        self._controller = load_controller(settings, FleetController)
        self.observer = Observer(case, settings, buses=self._controller.buses, lines=self._controller.lines)
        delays = [
            battery.measurement_delay_steps
            for battery in case.scenario.battery
            if battery.controller[0].kind == "fleet"
        ]
        least_delay = 0 if self._controller.feedback else 1  # without feedback, it sees the step before
        self.telemetry = Telemetry(case, "fleet", delay_steps=max([least_delay, *delays]))
        self.log: dict[str, float] = {}
        self._seen: FleetObservation | None = None

    def fork(self) -> "Fleet":
        """A copy that can be run ahead without a trace here."""
        twin = copy(self)
        twin._controller = private_copy(self._controller, self._label)
        twin.telemetry = copy(self.telemetry)
        twin.log = {}
        return twin

    def decide(self, step: int, operations: Mapping[str, Operation], measured: Measurements | None) -> Request:
        """What the controller asks of the batteries among `operations` that follow it, and of other devices."""
        if measured is None:
            return Request()
        members = {name: operation for name, operation in operations.items() if operation.follows_fleet}
        self._seen = observe_fleet(self.observer, step, members, measured=measured, log=self.log)
        with naming(self._case, self._label, step):
            return read_action(self._controller.control(self._seen), self._case, members)

    def finish_step(self, step: int, measured: Measurements | None) -> None:
        """Close a step, and put its measurements on their way to the controller."""
        seen = self._seen
        self._seen = None
        if seen is not None:
            with naming(self._case, self._label, step):
                self._controller.finish_step(seen)
        if measured:
            self.telemetry.send(measured)
