"""What every asset has in the programme."""

from typing import Protocol

from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme, Solution
from cosim.problem.assets.asset import PowerKind
from cosim.storage.design import Design


class AssetVariables(Protocol):
    """An asset's variables. Making them adds its own constraints."""

    def power(self, kind: PowerKind) -> Affine:
        """By step, one of its open powers."""

    def add_costs(self, programme: Programme) -> float:
        """Pay for what it costs of itself, apart from its effect on the feeder. Returns about how far that varies."""

    def extents(self) -> list[Affine]:
        """How large it is and how much it does, each up to about 1 in all. Of two equal plans, the lesser is taken."""

    def read(self, solution: Solution, design: Design) -> Design:
        """The design, with this asset's size and schedule from a solution."""
