"""The recorder: it keeps what feeder and batteries settled on at each step."""

from collections.abc import Callable
from typing import Any

from cosim.agents.agent import Agent, Inputs, Model
from cosim.agents.recording import Recording


class Recorder(Agent):
    def init(self, sid: str, time_resolution: float, recording: Recording, progress: Callable[[float], None]) -> Any:
        self._recording, self._progress = recording, progress
        model = Model(params=["battery"], inputs=["_reading", "_state"])
        return self._declare(recording.case, time_resolution, {"Log": model})

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        return str(params["battery"]), params["battery"]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        step, recording = self._step_at(time), self._recording
        for eid, attrs in inputs.items():
            if "_state" in attrs:
                recording.put_battery(self._entity(eid), step, *next(iter(attrs["_state"].values())))
        recording.finish_step(*inputs["Log-None"]["_reading"].values())
        self._progress((step + 1) / self._steps)
        return time + self._ticks
