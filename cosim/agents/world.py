"""Wire the agents into a mosaik world, and run it.

The forecaster sends series to the optimizer, the optimizer schedules to the controller, and the controller
set-points to the feeder. Measurements go back to the controller, and to the optimizer a step later.
mosaik's time goes with the number of simulators and connections, so the world has only those that the case needs.
"""

import asyncio
from collections.abc import Callable
from contextlib import nullcontext, suppress
from traceback import walk_stack
from types import FrameType
from typing import Any

from mosaik.async_scenario import AsyncWorld
from mosaik_api_v3 import Simulator

from cosim.agents.control_room import ControlRoom
from cosim.agents.event_loop import run_in_new_loop
from cosim.agents.external import Outside, OwnEntities, starters
from cosim.agents.feeder import FeederRun
from cosim.agents.feeds import no_power
from cosim.agents.interrupts import deferring_interrupts
from cosim.agents.live_feeder import LiveFeeder, Orders
from cosim.agents.old_mosaik import counting_steps_under_way
from cosim.agents.recording import Recording
from cosim.agents.schedules import Schedules
from cosim.agents.wiring import links_of
from cosim.control.dispatch import Dispatcher
from cosim.scenario.case import Case, Tape
from cosim.scenario.plugins.loading import blame
from cosim_adapters.errors import ComputationError, CosimError, InputError

_SIMULATORS: Any = {
    "Forecaster": {"python": "cosim.agents.forecaster:ForecastSimulator"},
    "Optimizer": {"python": "cosim.agents.optimizer:OptimizerAgent"},
    "Controller": {"python": "cosim.agents.control_agent:ControlRoomAgent"},
    "ScheduleController": {"python": "cosim.agents.control_agent:ScheduleAgent"},
    "SeriesFeeder": {"python": "cosim.agents.feeder:SeriesFeederSimulator"},
    "Feeder": {"python": "cosim.agents.feeder:FeederSimulator"},
    "FedFeeder": {"python": "cosim.agents.feeder:FedFeederSimulator"},
}
_WHOLE_SECOND_TOLERANCE = 1e-6
"""In seconds. A step that is nearer than this to a whole number of them is off only by rounding."""
_SPARE_LOOP_ITERATIONS = 10
"""mosaik's limit on the rounds within a step must lie beyond ours, since it ends the run where ours only warns."""


def cosimulate(recording: Recording, stepped: Callable[[], None], dispatcher: Dispatcher | None = None) -> None:
    """Co-simulate a case.

    Args:
        recording: Names the case, and takes the results. After a failure it holds the steps that were done.
        stepped: Called between steps, and after the last.
        dispatcher: Finds the schedules of the batteries under optimal control.
    """
    scenario = recording.case.scenario
    if scenario.battery or scenario.fleet or scenario.simulators:
        _WorldRun(recording, stepped, dispatcher).run()
        return
    feeder = LiveFeeder(recording.case, recording)  # with nothing connected, mosaik has nothing to schedule
    for step in range(len(recording.case.timeline)):
        feeder.solve(step, Orders())
        feeder.finish_step()
        stepped()


class _WorldRun:
    def __init__(self, recording: Recording, stepped: Callable[[], None], dispatcher: Dispatcher | None) -> None:
        self._recording = recording
        self._case = recording.case
        self._stepped = stepped
        self._schedules = Schedules(self._case, dispatcher)
        self._room = ControlRoom(self._case, self._case.scenario.battery)
        self._room.iterates = self._room.measures_at_once
        self._task: asyncio.Task[Any] | None = None
        self._interrupt: KeyboardInterrupt | None = None
        # Other people's simulators mostly count in seconds.
        self._seconds = 3600 * self._case.timeline.step_hours
        is_whole = abs(self._seconds - round(self._seconds)) < _WHOLE_SECOND_TOLERANCE
        self._ticks = round(self._seconds) if is_whole else 1

    def run(self) -> None:
        with deferring_interrupts(self._defer), suppress(asyncio.CancelledError):
            run_in_new_loop(self._main)
        if self._interrupt:
            raise self._interrupt
        done = self._recording.steps_done
        if done < len(self._case.timeline):  # mosaik only logs another's failure
            raise ComputationError(f"{self._case.label}: an attached simulator stopped the run in step {done + 1}.")
        self._stepped()

    @property
    def _follows_schedules(self) -> bool:
        """Whether nothing flows back to the batteries, so that they need not wait for the feeder at every step."""
        scenario = self._case.scenario
        scheduled = all(
            link.kind in ("schedule", "optimal") for battery in scenario.battery for link in battery.controller
        )
        return scheduled and not (scenario.fleet or scenario.simulators or self._schedules.recedes)

    def _defer(self, interrupt: KeyboardInterrupt, frame: FrameType | None) -> bool:
        """Raised within a simulator, an interrupt ends even a call that hangs. Within asyncio it could lose a task."""
        in_simulator = any(isinstance(caller.f_locals.get("self"), Simulator) for caller, _ in walk_stack(frame))
        if in_simulator or self._interrupt or not self._task or self._task.done():
            return False
        self._interrupt = interrupt
        self._task.get_loop().call_soon_threadsafe(self._task.cancel)
        return True

    def _between_steps(self) -> None:
        if self._interrupt:  # mosaik loses a cancellation that finds a simulator whose wait has just ended
            raise asyncio.CancelledError
        self._stepped()

    async def _main(self) -> None:
        case = self._case
        self._task = asyncio.current_task()
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: None)  # the first failure is raised
        replays = _replays_tape(case)
        links, simulators = ([], []) if replays else links_of(case, batteries_wait=self._room.iterates)
        outside = Outside(case, case.tape if replays else _new_tape(case), self._ticks)
        world: Any = AsyncWorld(
            _SIMULATORS | starters(case),
            time_resolution=round(self._seconds / self._ticks, 6),
            max_loop_iterations=case.scenario.settling.max_rounds + _SPARE_LOOP_ITERATIONS,
            cache=False,
        )
        try:
            own = await self._wire(world, outside, is_fed=bool(links))
            await outside.attach(world, own, links, simulators)
            # A simulator whose mean we wait for must be free to run ahead of those that read it.
            is_lazy = not links
            with counting_steps_under_way() if links else nullcontext():
                await world.run(self._ticks * len(case.timeline), print_progress=False, lazy_stepping=is_lazy)
        except KeyboardInterrupt as interrupt:
            self._interrupt = interrupt
        except CosimError:
            raise
        except Exception as error:
            if not case.scenario.simulators:
                raise
            raise ComputationError(f"{case.label}: an attached simulator failed. {blame(error)}") from error
        finally:
            await world.shutdown()
        if any(case.scenario.simulators[name].connect for name in simulators):
            case.tape.times = case.timeline.times
            case.tape.kva = outside.tape.kva
            case.tape.set_points = outside.tape.set_points

    async def _wire(self, world: Any, outside: Outside, is_fed: bool) -> OwnEntities:
        """Start cosim's own simulators, and connect them."""
        case = self._case
        room = self._room
        is_controlled = bool(room.operations or room.fleet)
        in_series = is_controlled and self._follows_schedules
        run = FeederRun(self._recording, room.lines, self._between_steps, outside.tape.kva, feeds=outside.to_buses)
        with world.group() if room.iterates else nullcontext():
            kind = "SeriesFeeder" if in_series else "FedFeeder" if is_fed else "Feeder"
            own = OwnEntities(
                await world.start(kind, sim_id="Feeder-0", scenario=case, feedback=room.iterates, _run=run)
            )
            if not is_controlled:
                return own
            own.controller = await world.start(
                "ScheduleController" if in_series else "Controller",
                room=room,
                recording=self._recording,
                schedules=self._schedules,
                outside=outside,
            )
        grid = await own.get("Feeder")
        batteries = await own.controller.Batteries()
        self._recording.steps_settled = 0
        world.connect(batteries, grid, "_orders")
        if room.iterates:
            world.connect(grid, batteries, "_snapshot", weak=True)
        elif room.measures:
            self._connect_a_step_later(world, grid, batteries, "_snapshot")
        if case.scenario.optimal:
            await self._wire_optimizer(world, grid, batteries)
        return own

    async def _wire_optimizer(self, world: Any, grid: Any, batteries: Any) -> None:
        optimizer_simulator = await world.start("Optimizer", scenario=self._case, _schedules=self._schedules)
        optimizer = await optimizer_simulator.Batteries()
        forecast_simulator = await world.start("Forecaster", scenario=self._case)
        world.connect(await forecast_simulator.Forecast(), optimizer, "forecast")
        world.connect(optimizer, batteries, "_schedules")
        if self._schedules.recedes:
            self._connect_a_step_later(world, batteries, optimizer, "_socs")
            billed = ("P_meter[MW]", "P_import[MW]")
            world.connect(grid, optimizer, billed, time_shifted=self._ticks, initial_data={"P_meter[MW]": None})

    def _connect_a_step_later(self, world: Any, source: Any, target: Any, attr: str) -> None:
        world.connect(source, target, attr, time_shifted=self._ticks, initial_data={attr: None})


def _external_batteries(case: Case) -> list[str]:
    return [str(battery.name) for battery in case.scenario.battery if battery.controller[0].kind == "external"]


def _new_tape(case: Case) -> Tape:
    return Tape(set_points={name: no_power(len(case.timeline)) for name in _external_batteries(case)})


def _replays_tape(case: Case) -> bool:
    """Whether the attached simulators have had their one run."""
    if case.tape.times is not None and not case.tape.times.equals(case.timeline.times):
        raise InputError(
            f"{case.label}: a simulator with connect = serves one run, and this study needs runs over different "
            "steps. Start it with python =, or leave out [typical_days] and the growth over the years."
        )
    if case.tape.times is not None and set(_external_batteries(case)) - case.tape.set_points.keys():
        raise InputError(
            f"{case.label}: a simulator with connect = serves one run, and that was one without the batteries. "
            'Start it with python =, or leave out [controllers] and the "optimal" batteries.'
        )
    return case.tape.times is not None
