"""Wire the agents into a mosaik world, and run it.

optimizer ─schedule─► controller ─set-point─► feeder ─► recorder
    ▲─── soc, import ─────┘ ▲──── measurements ───┘
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mosaik.async_scenario import AsyncWorld

from cosim.agents.recording import Recording
from cosim.agents.settling import MAX_ROUNDS
from cosim.search.dispatch import Dispatcher
from cosim.storage.controllers import make_controller
from cosim_adapters.results import Detail

_SIMULATORS: Any = {
    "Optimizer": {"python": "cosim.agents.optimizer:OptimizerAgent"},
    "Controller": {"python": "cosim.agents.controller:ControllerAgent"},
    "Feeder": {"python": "cosim.agents.feeder:FeederSimulator"},
    "Recorder": {"python": "cosim.agents.recorder:Recorder"},
}


def cosimulate(
    recording: Recording, detail: Detail, progress: Callable[[float], None], dispatcher: Dispatcher | None = None
) -> None:
    """Run the recording's case into it. If the run fails, the recording holds the steps that were done."""

    with _outside_event_loop(), asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(_run(recording, detail, progress, dispatcher))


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


async def _run(
    recording: Recording, detail: Detail, progress: Callable[[float], None], dispatcher: Dispatcher | None
) -> None:
    case, batteries = recording.case, recording.case.scenario.battery
    feedback = any(make_controller(battery.controller).feedback for battery in batteries)
    seconds = 3600 * case.timeline.step_hours
    world: Any = AsyncWorld(_SIMULATORS, time_resolution=seconds, max_loop_iterations=MAX_ROUNDS + 10, cache=False)
    try:
        with world.group() if feedback else nullcontext():
            feeder = await world.start("Feeder", scenario=case, _detail=detail, _history=recording.history)
            if batteries:
                controller = await world.start("Controller", scenario=case, feedback=feedback)
        recorder = await world.start("Recorder", recording=recording, progress=progress)
        grid = await feeder.Feeder()
        world.connect(grid, await recorder.Log(battery=None), "_reading")
        if batteries:
            optimizer = await world.start("Optimizer", scenario=case, _dispatcher=dispatcher)
        buses = {}
        for index, battery in enumerate(batteries):
            site = (battery.bus, *(battery.phases or ()))
            if site not in buses:
                buses[site] = await feeder.Bus(name=battery.bus, phases=battery.phases)
            unit, schedule = (await controller.Battery(name=battery.name), await optimizer.Schedule(name=battery.name))
            world.connect(schedule, unit, "P_schedule[MW]", "Q_schedule[MVar]")
            world.connect(unit, buses[site], "P_gen[MW]", "Q_gen[MVar]")
            world.connect(unit, await recorder.Log(battery=index), "_state")
            if battery.controller.kind == "optimal":
                world.connect(unit, schedule, "soc", time_shifted=True, initial_data={"soc": battery.soc_initial})
                world.connect(grid, schedule, "P_import[MW]", time_shifted=True, initial_data={"P_import[MW]": 0.0})
            if feedback:
                world.connect(grid, unit, "P_import[MW]", weak=True)
        await world.run(len(case.timeline), print_progress=False)
    finally:
        await world.shutdown()
