"""What a result says of reinforcements."""

from typing import Literal

from cosim.runs.batteries import Size
from cosim.runs.record import Record

Kind = Literal["nothing", "wires", "batteries", "mix"]


class NamedYear(Record):
    """An option, and when it is built."""

    name: str
    """The option's."""
    year: int
    """Of the project, at whose start it is built."""


class ReinforcementResult(NamedYear):
    """An option that the plan builds."""

    price: float
    """In that year."""
    years: float
    """Its life."""
    annual_cost: float
    """Its price, spread over its life."""
    commands: list[str]
    """For OpenDSS."""
    elements: list[str]
    """The lines, transformers, capacitors and loads that it adds, changes or removes."""
    buses: list[list[str]]
    """For each of those, its buses."""


class SizeInYear(Size):
    """A battery, and when it is built."""

    year: int
    """Of the project, at whose start it is built."""


class Alternative(Record):
    """The best that was found of one kind of plan."""

    kind: Kind
    """What it may build. The last is the result's own plan."""
    reinforcements: list[NamedYear]
    batteries: list[SizeInYear]
    investment: float
    """Their prices, summed over the years."""
    objective: float
    """As the result's."""
    present_cost: float
    """Beyond doing nothing, with the value that is left at the end. It is negative for a gain."""
    loss_kwh_per_year: float
    """The mean over the project."""
    meets_limits: bool
    """As the result's."""
    failing: int
    """The number of elements that are not as they were asked to be."""
    worst_failure: str | None
    """A sentence on one of those."""
    engine: str
    """The power flow that its figures are from."""


class WiresResult(Record):
    """How the reinforcements were chosen. `options.csv` lists all that were on offer."""

    options: int
    """Their number."""
    networks_tried: int
    """Sets of them that were compiled and solved."""
    proven: bool
    """Whether no other set gives a cheaper plan that keeps the limits. With batteries, that is under the sampled model
    of each network, and to half a percent."""
    why_not_proven: str | None
    """Null if it is."""
    shown_year: int
    """Of the project: the one that the metrics, the time series, `plan.toml` and `plan.dss` are of."""
    alternatives: list[Alternative]
