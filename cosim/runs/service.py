"""What a result says of a plan in other years."""

from typing import Literal

from cosim.runs.record import Record


class Percentiles(Record):
    """Over the drawn years."""

    p10: float
    """Nine in ten are above this."""
    p50: float
    """The median."""
    p90: float
    """One in ten is above this."""


class WorstDraw(Record):
    """The drawn year that breaks the limits most, or else earns least, replayed in OpenDSS."""

    draw: int
    """Its row in `draws.csv`."""
    keeps_limits: bool
    """In OpenDSS."""
    npv: float | None
    """Likewise."""
    agrees: bool
    """Whether the search's engine says the same of the limits, and gives the gross saving to 2 %."""
    breaches: list[str] = []
    """A sentence on each kind of limit that it breaks."""


class UncertaintyResult(Record):
    """The plan's batteries under the controller without foresight, in years that are drawn from yours."""

    draws: int
    """Their number. None of them played a part in the sizes."""
    real_years: int
    """That they are drawn from."""
    npv: Percentiles | None
    """Null without batteries, or without a `capital` term."""
    share_within_limits: float
    """Of the draws, in which the limits hold throughout."""
    share_interval: tuple[float, float]
    """In which the true share lies, at 90 % confidence (Clopper-Pearson)."""
    share_without_batteries: float
    """Of the draws, in which the limits need none."""
    unsolved_draws: int
    """In which a power flow has no solution. They count as breaking the limits, and have no net present value."""
    confidence: float | None
    """The share that was asked for."""
    engine: str
    """The power flow under the draws."""
    worst: WorstDraw | None
    """Null if its replay failed."""


class Margin(Record):
    """How much more a plan takes before a limit breaks."""

    of: Literal["load", "pv"]
    """What is raised: all loads, or all PV."""
    holds_pct: float
    """The most that was tried and holds."""
    breaks_pct: float | None
    """The least that was tried and breaks a limit. Null if none did."""
    with_foresight: bool
    """False if that is under the controller without foresight. True if only a schedule with foresight keeps them."""
    of_best_size: bool = False
    """Whether it is that of `economics.without_foresight.best_size`, and not of the plan's own batteries."""
