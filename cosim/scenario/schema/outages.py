"""The `[reliability]` table."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator

from cosim.scenario.schema.fields import Checked, NonNegative, Positive, Section


def _lines_or(*words: str) -> Checked:
    def check(value: Any) -> Any:
        if value not in words and not (isinstance(value, list) and all(isinstance(name, str) for name in value)):
            raise ValueError("give a list of line names in quotes, or " + " or ".join(f'"{word}"' for word in words))
        return value

    return Checked(check)


def _customers(value: Any) -> Any:
    counts = isinstance(value, dict) and all(type(count) is int and count >= 0 for count in value.values())
    if not counts and value not in ("per_bus", "feeder"):
        raise ValueError('give "per_bus", "feeder", or whole numbers by bus, such as { "18" = 40 }')
    return value


def _rising(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if any(later[0] <= earlier[0] or later[1] < earlier[1] for earlier, later in pairwise(points)):
        raise ValueError("give [hours, cost per kW] pairs in which both rise")
    return points


class LineOutages(Section):
    """One line's own figures."""

    failures_per_year: NonNegative | None = None
    """Replaces the feeder's rates."""
    repair_hours: Positive | None = None
    """Replaces the feeder's repair time."""


class Reliability(Section):
    """Line faults, and how the feeder recovers from them. Transformers and the source do not fail."""

    failures_per_year: NonNegative = 0.0
    """Of each line that is not a switch."""
    failures_per_km_year: NonNegative = 0.0
    """Added for each km of a line. The feeder must give units for its lengths."""
    repair_hours: Positive
    """From the fault until the line is back."""
    switching_hours: NonNegative = 1.0
    """To isolate a fault, close a tie, or start an island on its batteries."""
    protection: Annotated[Literal["every_line", "feeder"] | list[str], _lines_or("every_line", "feeder")] = "feeder"
    """Lines with a breaker or fuse at their upstream end, beside the source's. "feeder" takes the feeder's own fuses,
    reclosers and relays."""
    switches: Annotated[Literal["every_line", "feeder"] | list[str], _lines_or("every_line", "feeder")] = "feeder"
    """Lines that can be opened at their upstream end, beside the protected ones. "feeder" takes the feeder's own
    switches. With "every_line", each line opens at both ends."""
    ties: Annotated[Literal["open_lines"] | list[str], _lines_or("open_lines")] = []
    """Open or disabled lines that may be closed to restore supply. They are taken to carry any load."""
    customers: Annotated[Literal["per_bus", "feeder"] | dict[str, int], Checked(_customers)] = "per_bus"
    """One at each bus with load ("per_bus"), the loads' NumCust ("feeder"), or a table by bus that amends the first."""
    damage_per_kw: Annotated[list[tuple[Positive, NonNegative]], AfterValidator(_rising)] = []
    """The customer damage function, as [hours, cost per kW interrupted] points on a line from 0. Its last slope
    goes on."""
    lines: dict[str, LineOutages] = {}
    """By line name."""
