"""How a controller's command reaches its device: late, or not at all."""

from collections import deque
from copy import copy
from typing import Generic, TypeVar
from zlib import crc32

import numpy as np

from cosim.scenario.case import Case

T = TypeVar("T")


class CommandLink(Generic[T]):
    """The link to one device, which is known by `name`. That holds the last command it got, and at first `idle`."""

    def __init__(self, case: Case, name: str, idle: T) -> None:
        settings = case.scenario.commands
        self._delay_steps = settings.delay_steps
        random = np.random.default_rng([case.scenario.seed, crc32(f"to {name}".encode())])
        self._is_lost = random.random(len(case.timeline)) < settings.dropout
        self._on_the_way: deque[tuple[int, T]] = deque()
        self._held = idle

    def is_live(self, step: int) -> bool:
        """Whether the command of this step comes through within it."""
        return not (self._delay_steps or self._is_lost[step])

    @property
    def in_force(self) -> T:
        """In a step that is not live."""
        if self._delay_steps and len(self._on_the_way) == self._delay_steps:
            sent, command = self._on_the_way[0]
            if not self._is_lost[sent]:
                return command
        return self._held

    def send(self, step: int, command: T) -> None:
        """Take the command of a step that has ended."""
        self._held = command if self.is_live(step) else self.in_force
        self._on_the_way.append((step, command))
        if len(self._on_the_way) > self._delay_steps:
            self._on_the_way.popleft()

    def __copy__(self) -> "CommandLink[T]":
        twin = object.__new__(CommandLink)
        vars(twin).update(vars(self), _on_the_way=copy(self._on_the_way))
        return twin
