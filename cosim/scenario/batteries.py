"""The `[[battery]]` and `[plan]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cosim.scenario.fields import (
    Bus,
    Count,
    Efficiency,
    Fraction,
    NonNegative,
    Number,
    Phases,
    Positive,
    Range,
    Section,
    Window,
)


class Schedule(Section):
    """Follow given powers, as far as the battery can."""

    kind: Literal["schedule"] = "schedule"
    p_kw: list[Number] | None = None
    """One value per step, or per step of a day that repeats. Positive discharges."""
    profile: str | None = None
    """A profile in kW, instead of `p_kw`."""
    q_kvar: list[Number] | None = None
    """Reactive power fed in, in the same form as `p_kw`."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.p_kw is None) == (self.profile is None):
            raise ValueError("give either p_kw or profile")
        return self


class Optimal(Section):
    """The optimizer agent finds the cheapest schedule for each day ahead."""

    kind: Literal["optimal"] = "optimal"


class PeakShaving(Section):
    """Discharge to hold the feeder's import at a limit, and recharge below it."""

    kind: Literal["peak_shaving"] = "peak_shaving"
    limit_kw: Number
    """The import to hold."""


AnyController = Annotated[Schedule | Optimal | PeakShaving, Field(discriminator="kind")]


class Technology(Section):
    phases: Phases | None = None
    """Nodes to connect to. The default is all that the bus has."""
    soc_limits: Window[Fraction] = (0.1, 0.9)
    """The window in which the state of charge stays."""
    soc_initial: Fraction | None = None
    """At the start. The default is the middle of the window; a plan chooses it."""
    round_trip_efficiency: Efficiency = 0.9
    """Split equally between charging and discharging."""
    charge_efficiency: Efficiency | None = None
    """Replaces the square root of `round_trip_efficiency`."""
    discharge_efficiency: Efficiency | None = None
    """Replaces the square root of `round_trip_efficiency`."""
    self_discharge_per_hour: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """Share of the stored energy lost in an hour."""

    @model_validator(mode="after")
    def _starts_in_window(self) -> Self:
        low, high = self.soc_limits
        if self.soc_initial is not None and not low <= self.soc_initial <= high:
            raise ValueError(f"soc_initial = {self.soc_initial} must lie within soc_limits = [{low}, {high}]")
        return self


class Battery(Technology):
    """An installed battery."""

    name: Annotated[str, Field(min_length=1)] | None = None
    """Names its columns in the results. The default is b1, b2, ..."""
    bus: Bus
    """Where it connects."""
    kw: Positive
    """Limit on active power, in either direction."""
    kwh: Positive
    """Capacity, at a state of charge of 1."""
    kva: Positive | None = None
    """Limit on apparent power. Active power comes first. The default is `kw`."""
    controller: AnyController = Optimal()
    """What drives it."""


class Plan(Technology):
    """The batteries to find."""

    batteries: Annotated[Count, Field(le=200)] = 1
    """At most this many. One that does not pay is left out."""
    kw: Range[NonNegative] | None = None
    """Bounds on each rating. The default is from 0 to half of the peak import."""
    kwh: Range[NonNegative] | None = None
    """Bounds on each capacity. The default is from 0 to six hours at the largest rating."""
    buses: Annotated[list[Bus], Field(min_length=1)] | None = None
    """Candidate sites. The default is every bus of the primary voltage level."""
    limits: Literal["meet", "no_worse"] | None = None
    """Where the feeder already breaks a limit: "meet" it, or make it "no_worse". The default is to meet the
    limits that the scenario gives, and not to worsen the default voltage limits."""
    algorithm: str = "lp"
    """The search: "lp" or "pso"."""
    engine: Literal["batch", "opendss"] = "batch"
    """The power flow under the search."""
    population: Annotated[Count, Field(ge=4, le=10_000)] = 60
    """Of a metaheuristic."""
    iterations: Annotated[Count, Field(le=1_000_000)] = 250
    """Of a metaheuristic."""
    harmonics: Count = 8
    """Per day, in the Fourier series that gives a metaheuristic its energy curve."""
