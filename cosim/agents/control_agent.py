"""The controller agent in cosim's own world, where one entity and one connection serve all batteries."""

from collections.abc import Generator
from typing import Any

from cosim.agents.agent import Agent, Inputs, Model, latest
from cosim.agents.control_room import ControlRoom
from cosim.agents.external import Outside
from cosim.agents.live_feeder import Orders
from cosim.agents.recording import Recording
from cosim.agents.schedules import Schedules
from cosim.storage.inverter import Power

STEPS_PER_SERIES = 96
"""mosaik takes about as long over one exchange as OpenDSS over a small feeder's power flow."""
_BATTERY = Model(
    params=["name"],
    outputs={
        "soc": lambda operation: float(operation.model.soc_after(operation.applied.p_kw)),
        "P_gen[MW]": lambda operation: float(operation.fed_in.p_kw) / 1000,
        "Q_gen[MVar]": lambda operation: float(operation.fed_in.q_kvar) / 1000,
    },
)
"""What a scenario's connections can read of one battery. Its charge is that at the end of the step."""


class ControlRoomAgent(Agent):
    """Runs all batteries.

    It takes `_schedules` from the optimizer agent and `_snapshot` from the feeder, and sends `_orders`.
    """

    def init(
        self,
        sid: str,
        time_resolution: float,
        room: ControlRoom,
        recording: Recording,
        schedules: Schedules,
        outside: Outside,
    ) -> Any:
        self._room = room
        self._recording = recording
        self._in_step = False
        self._schedules = schedules
        self._outside = outside
        self._orders: Orders | list[Any] | None = None
        outputs = {"_orders": lambda agent: agent._orders, "_socs": ControlRoomAgent._socs}
        model = Model(inputs=["_schedules", "_snapshot"], triggers=["_snapshot"], events=["_orders"], outputs=outputs)
        models = {"Batteries": model, "Battery": _BATTERY}
        return self._declare(recording.case, time_resolution, models, hybrid=room.iterates)

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        if model == "Battery":
            return params["name"], self._room.operations[params["name"]]
        return "0", self

    def _socs(self) -> dict[str, float]:
        return {name: item.model.soc_after(item.applied.p_kw) for name, item in self._room.operations.items()}

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Generator[Any, Any, int]:
        """Begin a step, or answer the feeder's snapshot within it."""
        step = self._step_at(time)
        room = self._room
        received = latest(inputs.get("Batteries-0", {}))
        if self._in_step and "_snapshot" in received:
            room.measure(received["_snapshot"])
        if step != room.step:
            self.finalize()
            self._schedules = received.get("_schedules", self._schedules)
            self._schedules.hand_to(room.operations, step)
            yield from self._outside.to_batteries.deliver(step)
            for name, kva in self._outside.tape.set_points.items():
                if name in room.operations and room.operations[name].is_external:
                    room.operations[name].scheduled = Power(kva[step].real, kva[step].imag)
            room.begin(step)
            is_sending = True
        else:
            self._in_step = False  # until the controllers have answered without a fault
            is_sending = room.reconsider()
        self._orders = room.orders() if is_sending else None
        self._in_step = True
        if not (is_sending and room.iterates):
            room.record(self._recording)
        return (step + 1) * self._ticks

    def finalize(self) -> None:
        """Close the step that ran last, if its set-points stand."""
        was_in_step = self._in_step
        self._in_step = False
        if was_in_step and self._recording.steps_settled > self._room.step:
            self._room.finish(self._recording)


class ScheduleAgent(ControlRoomAgent):
    """For batteries that only follow schedules. Nothing flows back, so its `_orders` are a series of several steps."""

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Generator[Any, Any, int]:
        first = self._step_at(time)
        series = []
        for step in range(first, min(first + STEPS_PER_SERIES, self._steps)):
            yield from super().step(step * self._ticks, inputs, max_advance)
            series.append(self._orders)
        self._orders = series
        return (first + len(series)) * self._ticks
