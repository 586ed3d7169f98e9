"""What the adapter of another power-flow tool offers."""

from typing import NamedTuple, Protocol

from cosim_adapters.arrays import Complexes
from cosim_adapters.controls import Positions
from cosim_adapters.network import Load


class NodeSolution(NamedTuple):
    """One power flow of another tool."""

    volts: Complexes
    """To earth, at each of the grid's nodes. It is 0 at one that the tool lacks."""
    import_kva: complex
    """At the source's terminals."""


class Solver(Protocol):
    """A feeder's lines and transformers in another tool."""

    shunts: list[Load]
    """Impedances that belong to its transformers, and that it needs as loads."""

    def solve(self, drawn_kva: Complexes, positions: Positions) -> NodeSolution | None:
        """From the power that each node draws to earth, at these taps. None if it does not converge."""

    def close(self) -> None:
        """Let go of the tool."""
