"""The recorder: it keeps what feeder and batteries settled on at each step."""

from collections.abc import Callable
from typing import Any

from cosim.agents.agent import Agent, Inputs, Model, latest
from cosim.agents.recording import Recording


class Recorder(Agent):
    def init(self, sid: str, time_resolution: float, recording: Recording, progress: Callable[[float], None]) -> Any:
        self._recording, self._progress = recording, progress
        return self.declare(recording.case, {"Log": Model(params=["battery"], inputs=["_reading", "_state"])})

    def make(self, model: str, **params: Any) -> tuple[str, Any]:
        return str(params["battery"]), params["battery"]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        values = {self.entity(eid): latest(attrs) for eid, attrs in inputs.items()}
        reading = values.pop(None)["_reading"]
        self._recording.put(time, reading, [values[k]["_state"] for k in range(len(values))])
        self._progress((time + 1) / len(self.case.timeline))
        return time + 1
