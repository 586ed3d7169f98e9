"""The `[[battery]]` and `[plan]` tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cosim.scenario.fields import (
    Bus,
    Checked,
    Count,
    Efficiency,
    Fraction,
    NonNegative,
    Number,
    Phases,
    Positive,
    Range,
    Section,
    Switch,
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
    reactive: Switch = False
    """Whether it schedules reactive power too."""
    paid_peak_kw: NonNegative = 0.0
    """A peak that will be paid for in any case, so that no battery is spent on shaving below it."""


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


def _size(value: Any) -> Any:
    parts = value if isinstance(value, list) and len(value) == 2 else [value]
    if not all(type(part) in (int, float) and 0 < part < 1e12 for part in parts):
        raise ValueError("give kW, or [kW, kWh], above 0")
    return value


class Plan(Technology):
    """The batteries to find."""

    batteries: Annotated[Count, Field(le=200)] = 1
    """At most this many. One that does not pay is left out."""
    kw: Range[NonNegative] | None = None
    """Bounds on each rating. The default is from 0 to half of the peak import."""
    kwh: Range[NonNegative] | None = None
    """Bounds on each capacity. The default is from 0 to six hours (or the longest of `hours`) at the largest rating."""
    buses: Annotated[list[Bus], Field(min_length=1)] | None = None
    """Candidate sites. The default is every bus of the primary voltage level."""
    limits: Literal["meet", "no_worse"] | None = None
    """Where the feeder already breaks a limit: "meet" it, or make it "no_worse". The default is to meet the
    limits that the scenario gives, and not to worsen the default voltage limits."""
    hours: Annotated[list[Positive], Field(min_length=1, max_length=20)] | None = None
    """The storage durations on offer, in kWh per kW. The default is any."""
    reactive: Switch = False
    """Whether to dispatch reactive power too, within a kVA rating equal to the kW. It takes a linear programme."""
    sizing: Literal["individual", "uniform"] = "individual"
    """Whether all batteries have the same size."""
    dispatch: Literal["fourier", "steps", "lp", "snapshot"] = "fourier"
    """With "snapshot", each battery injects its rating throughout and never recharges. The others say how a
    metaheuristic schedules: by an energy curve, by a power for each step, or by an inner linear programme."""
    siting: Literal["list", "every_bus", "sweep"] = "list"
    """How a metaheuristic picks sites: a bus for each battery, on or off at every bus, or one whole search at
    each bus in turn."""
    first_step_kw: Positive | None = None
    """Site the batteries at this rating first, and then size them. The default is both at once."""
    allocation: dict[str, Annotated[float | list[float], Checked(_size)]] | None = None
    """Search for nothing, but dispatch and price these batteries: by bus, [kW, kWh], or kW for any kWh allowed."""
    algorithm: str = "lp"
    """The search: "lp", a metaheuristic's name, "file.py:Class" or "module:Class"."""
    options: dict[str, dict[str, Any]] = {}
    """By algorithm, the keywords for its class."""
    penalty: Positive | None = None
    """Rank a metaheuristic's plans by cost plus this much for each broken limit. The default is feasible first."""
    engine: Literal["batch", "opendss"] = "batch"
    """The power flow under the search."""
    population: Annotated[Count, Field(ge=4, le=10_000)] = 60
    """Of a metaheuristic."""
    iterations: Annotated[Count, Field(le=1_000_000)] = 250
    """Of a metaheuristic. It may evaluate `population` times this many plans."""
    harmonics: Count = 8
    """Per day, in the Fourier series of the energy curve."""

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.siting == "sweep" and self.batteries > 1:
            raise ValueError('siting = "sweep" places one battery. Set batteries = 1, or another siting')
        if (
            self.hours
            and self.kw
            and self.kwh
            and not any(self.kw[0] * hours <= self.kwh[1] and self.kwh[0] <= self.kw[1] * hours for hours in self.hours)
        ):
            raise ValueError("none of hours fits both kw and kwh. Widen one of them")
        return self
