"""What the planner needs of anything whose power it chooses."""

from enum import IntEnum, auto
from math import inf
from typing import Any, NamedTuple, Protocol

from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats


class PowerKind(IntEnum):
    """What is chosen at each step."""

    ACTIVE = auto()
    """The kW that a battery feeds in."""
    REACTIVE = auto()
    """The kvar that it feeds in."""
    CURTAILED = auto()
    """The kW that PV withholds."""


class OpenPower(NamedTuple):
    """A power that is to be chosen, with the bounds on its rating."""

    kind: PowerKind
    least_rating: float
    most_rating: float
    ceiling: Floats | float = inf
    """By step, the most that it can be whatever its rating."""


class Asset(Protocol):
    """In a list of assets the batteries come first, so that an asset's `number` is its battery's in a design."""

    def open_powers(self) -> list[OpenPower]:
        """What is chosen for it at each step."""

    def schedule_in(self, design: Design, number: int, kind: PowerKind) -> Floats:
        """By step, one of its powers in a design."""

    def install(self, plans: Plans, number: int, kind: PowerKind, powers: Floats, steps: Any) -> Plans:
        """The batch with one of its powers set to `powers` [candidate, step]. The batch is of these `steps`."""
