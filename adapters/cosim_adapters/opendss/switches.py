"""The conductors that switch controls, fuses, reclosers and relays open and close."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from cosim_adapters.opendss.extract import each
from cosim_adapters.opendss.script import quoted

PROTECTION = ("fuse", "recloser", "relay")
SwitchStates = tuple[tuple[bool, ...], ...]
"""For each switched element, whether each phase is open."""


class Move(NamedTuple):
    """A control has opened or closed an element."""

    control: str
    element: str
    opened: bool

    @property
    def is_trip(self) -> bool:
        return self.opened and self.control.startswith(PROTECTION)

    def __str__(self) -> str:
        return f"{self.control.capitalize()} {'opened' if self.opened else 'closed'} {self.element}"


class Switches:
    """The switchable terminals of one live circuit."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        value = dss.Properties.Value
        found = [
            ((value("switchedobj") or value("monitoredobj")).lower(), int(value("switchedterm")), name)
            for name in each(dss, "swtcontrol", *PROTECTION)
        ]
        self._terminals = [entry for entry in found if entry[0] and dss.Circuit.SetActiveElement(entry[0]) >= 0]

    def read(self) -> SwitchStates:
        """Which of their conductors are open."""
        element = self._dss.CktElement
        states = []
        for name, terminal, _ in self._terminals:
            self._dss.Circuit.SetActiveElement(name)
            states.append(tuple(element.IsOpen(terminal, phase + 1) for phase in range(element.NumPhases())))
        return tuple(states)

    def write(self, states: SwitchStates) -> None:
        """Open and close their conductors to match `states`."""
        element = self._dss.CktElement
        for (name, terminal, _), now, wanted in zip(self._terminals, self.read(), states, strict=True):
            for phase, is_open in enumerate(wanted if wanted != now else (), 1):
                self._dss.Circuit.SetActiveElement(name)
                (element.Open if is_open else element.Close)(terminal, phase)

    def commands(self, states: SwitchStates) -> list[str]:
        """What `write` does, as commands."""
        return [
            f"{'Open' if is_open else 'Close'} {quoted(name)} {terminal} {phase}"
            for (name, terminal, _), phases in zip(self._terminals, states, strict=True)
            for phase, is_open in enumerate(phases, 1)
        ]

    def moves(self, before: SwitchStates, after: SwitchStates) -> list[Move]:
        """Each change between two states."""
        return [
            Move(control, name, opened=sum(new) > sum(old))
            for (name, _, control), old, new in zip(self._terminals, before, after, strict=True)
            if old != new
        ]


@contextmanager
def disabled(dss: Any, *kinds: str) -> Iterator[None]:
    """Keep the controls of these classes from acting on a solve that is no part of the run."""
    names = list(each(dss, *kinds))

    def enable(enabled: bool) -> None:
        for name in names:
            dss.Circuit.SetActiveElement(name)
            dss.CktElement.Enabled(enabled)

    enable(False)
    try:
        yield
    finally:
        enable(True)
