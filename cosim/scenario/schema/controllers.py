"""A battery's `controller`: one table, or a list of them in which each amends the set-point of the one before."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cosim.scenario.schema.fields import (
    Bus,
    Count,
    Fraction,
    NonNegative,
    Number,
    Parameters,
    Positive,
    Reference,
    Section,
    Switch,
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
    offers_kw: dict[str, list[NonNegative]] = {}
    """By the name of a `[[service]]`, what is offered, in that form. `p_kw` then includes the share that is called."""
    cycled_kw: list[NonNegative] | None = None
    """What those calls both charge and discharge within a step. It loses energy, and wears the cells."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.p_kw is None) == (self.profile is None):
            raise ValueError("give either p_kw or profile")
        return self


class Forecasting(Section):
    """What a controller may know of the future."""

    forecast: Literal["perfect", "persistence", "noise"] = "perfect"
    """Only "perfect" sees the future. "persistence" repeats the day before, and "noise" is that with seeded errors."""
    forecast_noise: Fraction | None = None
    """Relative standard deviation of errors added to any forecast. The default is 0.1 for "noise", else 0."""


class Optimal(Forecasting):
    """The optimizer agent minimises the objective over a horizon, and ends it at the battery's first charge."""

    kind: Literal["optimal"] = "optimal"
    forecast: Literal["perfect", "persistence", "noise", "measured"] = "perfect"  # type: ignore[assignment]
    """Only "perfect" sees the future. "persistence" repeats the day before, and "noise" is that with seeded errors.
    "measured" decides each step from what it measures then and has measured before: limits first, then the bill."""
    horizon_hours: Positive | None = None
    """How far it looks ahead. The default is the whole run if the forecast is perfect, the algorithm is "lp" and
    `every_steps` is not given. Else it is to the end of the day."""
    every_steps: Count | None = None
    """How often it optimises anew. The default is every step with `horizon_hours`, else once a day."""
    algorithm: Reference = "lp"
    """As in `[plan]`."""
    population: Annotated[Count, Field(ge=4, le=10_000)] = 40
    """Of a metaheuristic."""
    iterations: Annotated[Count, Field(le=1_000_000)] = 100
    """Of a metaheuristic, each time that it runs."""
    reactive: Switch = False
    """Whether it schedules reactive power too. This takes "lp"."""
    paid_peak_kw: NonNegative = 0.0
    """A peak that will be paid for in any case, so that no battery is spent on shaving below it."""

    @property
    def sees_whole_run(self) -> bool:
        """Whether one schedule serves the whole run. Under "measured", each of its steps is still decided in turn."""
        exact = self.forecast in ("perfect", "measured") and not self.forecast_noise and self.algorithm == "lp"
        return exact and self.horizon_hours is None and self.every_steps is None

    @model_validator(mode="after")
    def _reactive_by_programme(self) -> Self:
        if self.forecast == "measured" and not self.sees_whole_run:
            raise ValueError(
                'forecast = "measured" has its own method and horizon. '
                "Remove algorithm, horizon_hours, every_steps and forecast_noise"
            )
        if self.reactive and self.algorithm != "lp":
            raise ValueError('reactive = true needs algorithm = "lp"')
        return self


class Metered(Section):
    """A rule that watches one flow."""

    line: str | None = None
    """Watch the power into this line at its first bus, instead of the feeder's import."""


class PeakShaving(Metered):
    """Discharge to hold the import at a limit, and recharge below it."""

    kind: Literal["peak_shaving"] = "peak_shaving"
    limit_kw: Number
    """The import to hold."""
    charge_below_kw: Number | None = None
    """Recharge only up to this import. The default is `limit_kw`."""


class ExportLimit(Metered):
    """Charge to hold the export at a limit, and discharge below it to make room."""

    kind: Literal["export_limit"] = "export_limit"
    limit_kw: NonNegative
    """The export to hold."""


class SelfConsumption(Metered):
    """Store what would be exported, and give it back instead of importing."""

    kind: Literal["self_consumption"] = "self_consumption"
    export_limit_kw: NonNegative = 0.0
    """Export up to this is let through."""


class TimeOfUse(Forecasting):
    """Charge while the import price is low, and discharge while it is high."""

    kind: Literal["time_of_use"] = "time_of_use"
    charge_below: Number | None = None
    """Charge at or below this price. The default is the lowest tenth of the next 24 hours' range."""
    discharge_above: Number | None = None
    """Discharge at or above this price. The default is the highest tenth."""
    power_kw: Positive | None = None
    """The default is the battery's rating."""


class PvSmoothing(Section):
    """Make up the difference between the feeder's PV output and its moving average."""

    kind: Literal["pv_smoothing"] = "pv_smoothing"
    window_minutes: Positive = 60.0
    """Of the average."""
    restore_hours: Positive | None = None
    """The time constant with which it also steers back to its first charge. The default is not to."""


def _curve(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if len(points) < 2 or any(later[0] <= earlier[0] for earlier, later in pairwise(points)):
        raise ValueError("give two or more [voltage, share] points, with the voltage rising")
    return points


Curve = Annotated[list[tuple[Positive, Annotated[Number, Field(ge=-1, le=1)]]], AfterValidator(_curve)]


class VoltVar(Section):
    """Set reactive power by the mean voltage of the battery's phases."""

    kind: Literal["volt_var"] = "volt_var"
    curve: Curve = [(0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)]
    """[pu, share of kVA fed in] points. The default is that of IEEE 1547-2018, category B."""


class VoltWatt(Section):
    """Cap active power by the mean voltage of the battery's phases. On its own, it discharges up to the cap."""

    kind: Literal["volt_watt"] = "volt_watt"
    curve: Curve = [(1.06, 1.0), (1.10, 0.0)]
    """[pu, share of kW] points. The default is that of IEEE 1547-2018. A negative share forces charging."""


class PowerFactor(Section):
    """Set reactive power in proportion to active power."""

    kind: Literal["power_factor"] = "power_factor"
    power_factor: Annotated[Number, Field(ge=-1, le=1)]
    """Positive if reactive power flows the same way as active power."""

    @model_validator(mode="after")
    def _has_active_power(self) -> Self:
        if self.power_factor == 0:
            raise ValueError("power_factor cannot be 0")
        return self


class PhaseBalancing(Metered):
    """Shift power between the battery's phases, so that the import is the same on each."""

    kind: Literal["phase_balancing"] = "phase_balancing"


class ControllerCode(Forecasting):
    """One controller of your own for several batteries, which may set PV, taps and capacitors too."""

    code: Reference = Field(alias="class")
    """As "file.py:Class" or "module:Class"."""
    parameters: Parameters = {}
    """Passed to the class as keywords."""
    buses: list[Bus] = []
    """Further buses to measure, beside those that the class lists."""
    lines: list[str] = []
    """Lines to measure, likewise."""
    profiles: list[str] = []
    """Columns of the profile file to forecast, beside those that the scenario uses."""


class Own(ControllerCode):
    """Your own controller."""

    kind: Literal["custom"] = "custom"


class FollowsFleet(Section):
    """Follow the controller of `[fleet]`, or the caller of a `cosim.Session`."""

    kind: Literal["fleet"] = "fleet"


class External(Section):
    """Follow the set-point that a `[[connection]]` brings. It is the default for a battery that has one."""

    kind: Literal["external"] = "external"


AnyController = Annotated[
    Schedule
    | Optimal
    | PeakShaving
    | ExportLimit
    | SelfConsumption
    | TimeOfUse
    | PvSmoothing
    | VoltVar
    | VoltWatt
    | PowerFactor
    | PhaseBalancing
    | FollowsFleet
    | External
    | Own,
    Field(discriminator="kind"),
]


def _as_list(value: Any) -> Any:
    def with_kind(table: Any) -> Any:
        if isinstance(table, str):
            return {"kind": "custom", "class": table} if ":" in table else {"kind": table}
        return {"kind": "custom"} | table if isinstance(table, dict) and "class" in table else table

    return [with_kind(table) for table in (value if isinstance(value, list) else [value])]


def _schedules_first(chain: list[Any]) -> list[Any]:
    if any(isinstance(link, Schedule | Optimal | FollowsFleet | External) for link in chain[1:]):
        raise ValueError('"schedule", "optimal", "fleet" and "external" can only come first in a list')
    return chain


Chain = Annotated[list[AnyController], BeforeValidator(_as_list), Field(min_length=1), AfterValidator(_schedules_first)]
