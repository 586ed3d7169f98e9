"""Power that other simulators send to our buses and batteries, as its mean over each of our steps.

A mean needs the sender's values up to the end of the step, and a mosaik connection gives none after its start. So the
sender is connected to an `Averager`, which runs ahead, and our simulators wait for that outside mosaik's graph.
"""

from asyncio import Event
from collections.abc import Iterator
from math import isfinite
from numbers import Real
from typing import Any

import mosaik_api_v3
import numpy as np

from cosim.agents.agent import Inputs
from cosim_adapters.arrays import Complexes
from cosim_adapters.errors import ComputationError, InputError

VALUE = "value"


def checked(value: Any, source: str, attr: str, step: int) -> float:
    if not isinstance(value, float | Real) or not isfinite(value):
        raise ComputationError(f"{source} sent {attr} = {value!r} in step {step + 1}: it must be a number.")
    return float(value)


class Feed:
    """One connection into a bus or a battery. A value holds until the next.

    Args:
        into: The kVA by step that it adds to. None for a phase that the bus lacks.
        kva_per_unit: What a value of 1 feeds in, with the connection's scale.
        names: Its source's and its target's, for messages.
        initial: What arrives in the first step, if the connection is delayed.
    """

    def __init__(self, into: Complexes | None, kva_per_unit: complex, names: tuple[str, str], initial: float | None):
        self._into = into
        self._kva_per_unit = kva_per_unit
        self._names = names
        self.delay_steps = 0 if initial is None else 1
        self._means = {} if initial is None else {0: initial}
        self._value = 0.0
        self._since = 0
        self._area = 0.0
        """Of the values in this step, up to the tick `_since`."""
        self.closed = Event()

    def take(self, value: Any, tick: int, step: int) -> None:
        self._area += self._value * (tick - self._since)
        self._since = tick
        self._value = checked(value, *self._names, step)

    def close(self, step: int, ticks: int) -> None:
        """The last tick of a step has come."""
        end = (step + 1) * ticks
        is_steady = self._since <= end - ticks
        mean = self._value if is_steady else (self._area + self._value * (end - self._since)) / ticks
        self._means[step + self.delay_steps] = mean
        self._area = 0.0
        self._since = end
        self.closed.set()

    def deliver(self, step: int) -> Iterator[Any]:
        """Wait for a step's mean, and add it."""
        while step not in self._means:
            self.closed.clear()
            yield self.closed.wait()
        mean = self._means.pop(step)
        if self._into is not None:
            self._into[step] += self._kva_per_unit * mean
        elif mean:
            raise InputError(f"{self._names[0]} sends to {self._names[1]}, and that bus lacks the phase.")


class Feeds(list[Feed]):
    """Those that one of our simulators waits for."""

    _step = -1

    def deliver(self, step: int) -> Iterator[Any]:
        """What to await before a step. It does nothing in a step's later rounds."""
        if step != self._step:
            self._step = step
            for feed in self:
                yield from feed.deliver(step)


def no_power(steps: int) -> Complexes:
    return np.zeros(steps, np.complex128)


class _Receiver(mosaik_api_v3.Simulator):  # type: ignore[misc]
    """Its entities are numbered from 0, and each new input wakes it."""

    def __init__(self) -> None:
        model = {"public": True, "params": [], "attrs": [VALUE, "sum"], "trigger": [VALUE], "non-persistent": []}
        super().__init__({"type": "hybrid", "models": {"Input": model}})

    def create(self, num: int, model: str) -> Any:
        return [{"eid": str(number), "type": model} for number in range(num)]


def _received(inputs: Inputs) -> Iterator[tuple[int, Any]]:
    for eid, attrs in inputs.items():
        yield from ((int(eid), value) for value in attrs[VALUE].values() if value is not None)


class Averager(_Receiver):
    """Takes the values of one simulator, with an entity for each of its `feeds`."""

    def init(self, sid: str, time_resolution: float, feeds: list[Feed], ticks: int) -> Any:
        self._feeds = feeds
        self._ticks = ticks
        self._closed = -1
        return self.meta

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        step, tick = divmod(time, self._ticks)
        for index, value in _received(inputs):
            self._feeds[index].take(value, time, step)
        last_tick = (step + 1) * self._ticks - 1
        if tick < self._ticks - 1:
            return last_tick
        if step != self._closed:
            self._closed = step
            for feed in self._feeds:
                feed.close(step, self._ticks)
        return last_tick + self._ticks


class Adder(_Receiver):
    """Puts out the `sum` of its entities' values. mosaik keeps only one value of each entity for an input."""

    def init(self, sid: str, time_resolution: float) -> Any:
        self._values: dict[int, Any] = {}
        return self.meta

    def step(self, time: int, inputs: Inputs, max_advance: int) -> None:
        self._values |= dict(_received(inputs))

    def get_data(self, outputs: dict[str, list[str]]) -> Any:
        return {eid: {"sum": sum(self._values.values())} for eid in outputs}
