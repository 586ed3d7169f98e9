"""Wire the agents into a mosaik world, and run it.

The forecaster sends series to the optimizer, the optimizer schedules to the controller, and the controller
set-points to the feeder. Measurements go back to the controller within the step, and to the optimizer a
step later. The recorder takes what they settle on.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mosaik.async_scenario import AsyncWorld

from cosim.agents.controller import IMPORTS, LINE_FLOWS, POWERS, SCHEDULES, VOLTAGES
from cosim.agents.external import FeederEntities, attach, starters
from cosim.agents.feeder import FeederSimulator
from cosim.agents.recording import Recording
from cosim.planning.dispatch import Dispatcher
from cosim.scenario.case import Case
from cosim.scenario.plugins import blame
from cosim.storage.operation import Operation
from cosim_adapters.errors import ComputationError, CosimError, InputError
from cosim_adapters.readings import Reading

_SIMULATORS: Any = {
    "Forecaster": {"python": "cosim.agents.forecaster:ForecastSimulator"},
    "Optimizer": {"python": "cosim.agents.optimizer:OptimizerAgent"},
    "Controller": {"python": "cosim.agents.controller:ControllerAgent"},
    "Feeder": {"python": "cosim.agents.feeder:FeederSimulator"},
    "Recorder": {"python": "cosim.agents.recorder:Recorder"},
}


def cosimulate(recording: Recording, progress: Callable[[float], None], dispatcher: Dispatcher | None = None) -> None:
    """Run the recording's case into it. If the run fails, the recording holds the steps that were done."""

    with _outside_event_loop(), asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(_run(recording, progress, dispatcher))


def simulate_feeder(recording: Recording, progress: Callable[[float], None]) -> None:
    """The same simulator on its own, for a baseline with no battery and no attached simulator."""
    feeder, timeline = FeederSimulator(), recording.case.timeline

    def take(reading: Reading) -> None:
        recording.finish_step(reading)
        progress(recording.steps_done / steps)

    steps = len(timeline)
    feeder.init("Feeder", 3600 * timeline.step_hours, recording.case, _history=recording.history)
    feeder._run_alone(take)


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


async def _run(recording: Recording, progress: Callable[[float], None], dispatcher: Dispatcher | None) -> None:
    case, run = recording.case, asyncio.current_task()

    def stepped(done: float) -> None:
        if run and run.cancelling():  # Ctrl-C cancels the run, which is lost on a simulator whose wait has just ended
            raise asyncio.CancelledError
        progress(done)

    operations = [Operation(case, battery) for battery in case.scenario.battery]
    feedback = any(operation.measures for operation in operations)
    # Other people's simulators mostly count in seconds.
    seconds = 3600 * case.timeline.step_hours
    ticks = round(seconds) if abs(seconds - round(seconds)) < 1e-6 else 1
    world: Any = AsyncWorld(
        _SIMULATORS | starters(case),
        time_resolution=round(seconds / ticks, 6),
        max_loop_iterations=case.scenario.settling.max_rounds + 10,
        cache=False,
    )
    try:
        with world.group() if feedback else nullcontext():
            feeder = FeederEntities(
                await world.start(
                    "Feeder",
                    scenario=case,
                    feedback=bool(feedback or case.scenario.connection),
                    _history=recording.history,
                )
            )
            controller = operations and await world.start("Controller", scenario=case, feedback=feedback)
        recorder = await world.start("Recorder", recording=recording, progress=stepped)
        world.connect(await feeder.get("Feeder"), await recorder.Log(battery=None), "_reading")
        units = [await _connect_battery(world, controller, feeder, operation) for operation in operations]
        for index, unit in enumerate(units):
            world.connect(unit, await recorder.Log(battery=index), "_state")
        await _connect_optimizer(world, case, units, feeder, dispatcher, ticks)
        await attach(world, case, feeder, ticks)
        await world.run(ticks * len(case.timeline), print_progress=False)
    except CosimError:
        raise
    except Exception as error:
        if not case.scenario.simulators:
            raise
        raise ComputationError(f"{case.label}: an attached simulator failed. {blame(error)}") from error
    finally:
        await world.shutdown()
    if recording.steps_done < len(case.timeline):  # mosaik only logs the failure of another process
        raise ComputationError(
            f"{case.label}: an attached simulator stopped the run in step {recording.steps_done + 1}."
        )


async def _connect_battery(world: Any, controller: Any, feeder: FeederEntities, operation: Operation) -> Any:
    battery = operation.battery
    unit, bus = (
        await controller.Battery(name=battery.name),
        await feeder.get("Bus", name=battery.bus, phases=battery.phases),
    )
    totals = ["P_gen[MW]", "Q_gen[MVar]"]
    world.connect(unit, bus, *([attr for attr in POWERS if attr not in totals] if operation.by_phase else totals))
    if operation.measures:
        world.connect(bus, unit, *VOLTAGES, weak=True)
        world.connect(await feeder.get("Feeder"), unit, *IMPORTS, weak=True)
        for model, names, attrs in (("Bus", operation.buses, VOLTAGES), ("Line", operation.lines, LINE_FLOWS)):
            for name in names:
                try:
                    source = await feeder.get(model, name=name)
                except InputError as error:
                    raise InputError(
                        f"The controller of battery {battery.name} asks for a measurement, but {error}"
                    ) from error
                world.connect(
                    source, await controller.Probe(battery=battery.name, **{model.lower(): name}), *attrs, weak=True
                )
    return unit


async def _connect_optimizer(
    world: Any, case: Case, units: list[Any], feeder: FeederEntities, dispatcher: Dispatcher | None, ticks: int
) -> None:
    optimizer = forecast = None
    for battery, unit in zip(case.scenario.battery, units, strict=True):
        if battery.controller[0].kind not in ("schedule", "optimal"):
            continue
        optimizer = optimizer or await world.start("Optimizer", scenario=case, _dispatcher=dispatcher)
        schedule = await optimizer.Schedule(name=battery.name)
        world.connect(schedule, unit, *SCHEDULES)
        if battery.controller[0].kind == "optimal":
            world.connect(unit, schedule, "soc", time_shifted=ticks, initial_data={"soc": battery.soc_initial})
            if forecast is None:
                forecast = await (await world.start("Forecaster", scenario=case)).Forecast()
                world.connect(forecast, schedule, "forecast")
                grid, attr = await feeder.get("Feeder"), "P_import[MW]"
                world.connect(grid, schedule, attr, time_shifted=ticks, initial_data={attr: 0.0})
