"""Wire the agents into a mosaik world, and run it.

The forecaster sends series to the optimizer, the optimizer schedules to the controller, and the controller
set-points to the feeder. Measurements go back to the controller, and to the optimizer a step later.
mosaik's time goes with the number of simulators and connections, so the world has only those that the case needs.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from traceback import walk_stack
from types import FrameType
from typing import Any

from mosaik.async_scenario import AsyncWorld
from mosaik_api_v3 import Simulator

from cosim.agents.control_room import ControlRoom
from cosim.agents.external import FeederEntities, attach, starters
from cosim.agents.feeder import FeederRun
from cosim.agents.interrupts import deferring_interrupts
from cosim.agents.live_feeder import LiveFeeder, Orders
from cosim.agents.recording import Recording
from cosim.agents.schedules import Schedules
from cosim.control.dispatch import Dispatcher
from cosim.scenario.case import Case
from cosim.scenario.plugins.loading import blame
from cosim_adapters.errors import ComputationError, CosimError, InputError

_SIMULATORS: Any = {
    "Forecaster": {"python": "cosim.agents.forecaster:ForecastSimulator"},
    "Optimizer": {"python": "cosim.agents.optimizer:OptimizerAgent"},
    "Controller": {"python": "cosim.agents.control_agent:ControlRoomAgent"},
    "Feeder": {"python": "cosim.agents.feeder:FeederSimulator"},
}


def cosimulate(recording: Recording, stepped: Callable[[], None], dispatcher: Dispatcher | None = None) -> None:
    """Run the recording's case into it, and call `stepped` between steps. After a failure it holds those done."""
    scenario = recording.case.scenario
    if scenario.battery or scenario.fleet or scenario.simulators:
        _WorldRun(recording, stepped, dispatcher).run()
        return
    feeder = LiveFeeder(recording.case, recording)  # with nothing connected, mosaik has nothing to schedule
    for step in range(len(recording.case.timeline)):
        feeder.solve(step, Orders())
        feeder.finish_step()
        stepped()


@contextmanager
def _outside_event_loop() -> Iterator[None]:
    """Step out of the running loop, if there is one, as in a notebook: a loop cannot run inside another.

    A thread would do too, but the notebook could not interrupt it.
    """
    outer = asyncio._get_running_loop()
    task = outer and asyncio.current_task()
    if outer and task:
        asyncio._leave_task(outer, task)
    asyncio._set_running_loop(None)
    try:
        yield
    finally:
        asyncio._set_running_loop(outer)
        if outer and task:
            asyncio._enter_task(outer, task)


class _WorldRun:
    def __init__(self, recording: Recording, stepped: Callable[[], None], dispatcher: Dispatcher | None) -> None:
        self._recording, self._case, self._stepped = recording, recording.case, stepped
        self._schedules = Schedules(self._case, dispatcher)
        self._room = ControlRoom(self._case, self._case.scenario.battery)
        self._room.iterates = self._room.measures_at_once
        self._caught_up = asyncio.Event()
        self._task: asyncio.Task[Any] | None = None
        self._interrupt: KeyboardInterrupt | None = None
        # Other people's simulators mostly count in seconds.
        self._seconds = 3600 * self._case.timeline.step_hours
        self._ticks = round(self._seconds) if abs(self._seconds - round(self._seconds)) < 1e-6 else 1

    def run(self) -> None:
        with (
            deferring_interrupts(self._defer),
            _outside_event_loop(),
            asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner,
            suppress(asyncio.CancelledError),
        ):
            runner.run(self._main())
        if self._interrupt:
            raise self._interrupt
        if (done := self._recording.steps_done) < len(self._case.timeline):  # mosaik only logs another's failure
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
        if self._recording.steps_settled - self._recording.steps_done <= 1:
            self._caught_up.set()
        self._stepped()

    async def _main(self) -> None:
        case, self._task = self._case, asyncio.current_task()
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: None)  # the first failure is raised
        replays, outside_kva = _replays_tape(case), dict(case.tape.kva)
        world: Any = AsyncWorld(
            _SIMULATORS | starters(case),
            time_resolution=round(self._seconds / self._ticks, 6),
            max_loop_iterations=case.scenario.settling.max_rounds + 10,
            cache=False,
        )
        try:
            feeder = await self._wire(
                world, FeederRun(self._recording, self._room.lines, self._between_steps, outside_kva)
            )
            if not replays:
                await attach(world, case, feeder, self._ticks)
            await world.run(
                self._ticks * len(case.timeline), print_progress=False, lazy_stepping=not self._follows_schedules
            )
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
        if any(simulator.connect for simulator in case.scenario.simulators.values()):
            case.tape.times, case.tape.kva = case.timeline.times, outside_kva

    async def _wire(self, world: Any, run: FeederRun) -> FeederEntities:
        case, room = self._case, self._room
        is_controlled = bool(room.operations or room.fleet)
        with world.group() if room.iterates else nullcontext():
            feedback = room.iterates or (bool(case.scenario.connection) and case.tape.times is None)
            feeder = FeederEntities(await world.start("Feeder", scenario=case, feedback=feedback, _run=run))
            parts = {
                "room": room,
                "recording": self._recording,
                "schedules": self._schedules,
                "caught_up": self._caught_up,
            }
            controller = is_controlled and await world.start("Controller", **parts)
        if not controller:
            return feeder
        grid, batteries, self._recording.steps_settled = await feeder.get("Feeder"), await controller.Batteries(), 0
        world.connect(batteries, grid, "_orders")
        if room.iterates:
            world.connect(grid, batteries, "_snapshot", weak=True)
        elif room.measures:
            world.connect(grid, batteries, "_snapshot", time_shifted=self._ticks, initial_data={"_snapshot": None})
        if case.scenario.optimal:
            optimizer = await (await world.start("Optimizer", scenario=case, _schedules=self._schedules)).Batteries()
            world.connect(await (await world.start("Forecaster", scenario=case)).Forecast(), optimizer, "forecast")
            world.connect(optimizer, batteries, "_schedules")
            for source, attr in ((batteries, "_socs"), (grid, "P_import[MW]")) if self._schedules.recedes else ():
                world.connect(source, optimizer, attr, time_shifted=self._ticks, initial_data={attr: None})
        return feeder


def _replays_tape(case: Case) -> bool:
    """Whether the attached simulators have had their one run."""
    if case.tape.times is not None and not case.tape.times.equals(case.timeline.times):
        raise InputError(
            f"{case.label}: a simulator with connect = serves one run, and this study needs runs over different "
            "steps. Start it with python =, or leave out [typical_days] and the growth over the years."
        )
    return case.tape.times is not None
