"""The `[[battery]]` and `[plan]` tables."""

from collections.abc import Mapping
from math import ceil, inf
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, Strict, ValidationError, model_validator

from cosim.scenario.schema.controllers import AnyController, Chain, Optimal, Own
from cosim.scenario.schema.fields import (
    Bus,
    Checked,
    Count,
    Efficiency,
    Fraction,
    NonNegative,
    Number,
    Parameters,
    Phases,
    Positive,
    Range,
    Reference,
    Section,
    Switch,
    Window,
)
from cosim_adapters.arrays import Floats

_ROUNDING = 1e-9
LEAST_KWH_PER_KVA = 1e-4
"""An inverter with less capacity than this, which is a third of a second at full power, has no cells."""


def has_cells(kwh: float, kva: float) -> bool:
    """False for an inverter that is there for its vars alone."""
    return bool(kwh > LEAST_KWH_PER_KVA * kva)


class Ageing(Section):
    """How cells wear out. The defaults are typical of lithium iron phosphate."""

    cycles: Positive = 6000.0
    """To the end of life, at `at_depth`, if time did no harm."""
    at_depth: Efficiency = 0.8
    """The swing in state of charge of such a cycle."""
    depth_exponent: Annotated[Number, Field(ge=0.5, le=4)] = 1.3
    """A cycle's wear goes with its depth to this power."""
    calendar_years: Positive = 25.0
    """To the end of life, without cycling."""
    end_of_life: Annotated[Number, Field(gt=0, lt=1)] = 0.8
    """The share of capacity that is left then."""

    def cycles_at(self, depth: float) -> float:
        """To the end of life, with this swing in the state of charge, if time did no harm."""
        return self.cycles * (self.at_depth / depth) ** self.depth_exponent

    def capacity_left(self, life_used: Floats) -> Floats:
        """The share of their capacity that cells have, once they have used this share of their life."""
        return 1 - (1 - self.end_of_life) * life_used.clip(max=1)


class Technology(Section):
    """What installed and planned batteries share."""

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
    auxiliary_kw_per_kwh: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    """What its cooling and controls draw from the feeder at all times, per kWh of capacity."""
    priority: Literal["active", "reactive"] = "active"
    """Which power comes first at the kVA limit."""
    measurement_delay_steps: Annotated[int, Strict(), Field(ge=0, le=10_000)] = 0
    """How old its controller's measurements are. At 0, controller and feeder settle within each step."""
    ageing: Ageing = Ageing()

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
    """Limit on apparent power. The default is `kw`."""
    controller: Chain = [Optimal()]
    """What drives it: a table with a `kind` or a `class`, or a list of them. The default is "optimal", or "fleet"
    beside a `[fleet]`."""


def _size(value: Any) -> Any:
    parts = value if isinstance(value, list) and len(value) == 2 else [value]
    if not all(type(part) in (int, float) and 0 < part < 1e12 for part in parts):
        raise ValueError("give kW, or [kW, kWh], above 0")
    return value


def tuned(chain: list[AnyController], values: Mapping[str, float]) -> list[AnyController]:
    """A chain of controllers with other settings.

    With each value in the first link that has such a setting, or else among the parameters of one's own.
    """
    chain = list(chain)
    for key, value in values.items():
        takers = [i for i, link in enumerate(chain) if key in type(link).model_fields]
        takers += [i for i, link in enumerate(chain) if isinstance(link, Own)]
        if not takers:
            raise ValueError(f"tune: no controller in plan.controller has a setting '{key}'")
        link = chain[takers[0]]
        is_parameter = key not in type(link).model_fields and isinstance(link, Own)
        change = {"parameters": link.parameters | {key: value}} if is_parameter else {key: value}  # type: ignore[union-attr]
        chain[takers[0]] = type(link).model_validate(dict(link) | change, by_name=True)
    return chain


class Backup(Section):
    """Keep enough charge, at every step, to carry some loads through an outage of the supply. All others are shed."""

    hours: Annotated[Positive, Field(le=336)]
    """The length of the outage."""
    loads: list[str] = []
    """Names of loads, in which * and ? are wildcards."""
    buses: list[Bus] = []
    """All loads at these."""
    kw: NonNegative = 0.0
    """A constant load as well."""
    share: Efficiency = 1.0
    """The share of all that which must be carried."""

    @model_validator(mode="after")
    def _carries_something(self) -> Self:
        if not (self.loads or self.buses or self.kw):
            raise ValueError('say what to carry: loads = ["*"] for all, some loads or buses, or a constant kw')
        return self


class Product(Section):
    """A battery that is bought in whole units. Give one table, or a list from which each site takes one."""

    name: Annotated[str, Field(min_length=1)] | None = None
    """For the result. The default is its size."""
    kw: Positive
    """Of one unit."""
    kwh: Positive
    """Of one unit."""
    price: NonNegative | None = None
    """Of one unit, in place of `per_kw` and `per_kwh` in `[costs.capital]`."""

    @property
    def label(self) -> str:
        return self.name or f"{self.kw:g} kW / {self.kwh:g} kWh"


class Site(Section):
    """What sets one candidate site apart from the others."""

    bus: Bus
    """The site."""
    exclude: Switch = False
    """Whether no battery may stand there."""
    max_kw: Positive | None = None
    """The largest rating there, and the largest inverter."""
    max_kwh: Positive | None = None
    """The largest capacity there."""
    per_battery: NonNegative | None = None
    """The cost of connecting there, in place of `per_battery` in `[costs.capital]`."""


def _one_or_several(value: Any) -> Any:
    if not isinstance(value, Mapping | Section | list | tuple):
        raise ValueError("give a table, or a list of tables")
    return [value] if isinstance(value, Mapping | Section) else value


class PlannedPv(Section):
    """A PV plant to size beside the batteries. It may be curtailed, and is paid off over the project."""

    name: Annotated[str, Field(min_length=1)] | None = None
    """The default is planned_pv1, planned_pv2, ... One that a `[[pv]]` has counts as built, as in `plan.toml`."""
    bus: Bus
    """Where it connects."""
    phases: Phases | None = None
    """Nodes to connect to. The default is all that the bus has."""
    kw: Range[NonNegative]
    """The smallest and the largest size."""
    profile: str = "builtin:pv"
    """Its output for each kW of its size."""
    per_kw: NonNegative
    """The investment."""
    per_kw_year: NonNegative = 0.0
    """Upkeep."""

    @model_validator(mode="after")
    def _may_be_built(self) -> Self:
        if not self.kw[1]:
            raise ValueError("kw allows no plant. Raise its upper bound, or remove the table")
        return self


class Plan(Technology):
    """The batteries to find."""

    batteries: Annotated[Count, Field(le=200)] = 1
    """At most this many. One that does not pay is left out."""
    kw: Range[NonNegative] | None = None
    """Bounds on each rating. The default is from 0 to half of the peak import."""
    kwh: Range[NonNegative] | None = None
    """Bounds on each capacity. The default is from 0 to six hours (or the longest of `hours`) at the largest rating."""
    kva: Range[NonNegative] | None = None
    """Bounds on each inverter, which is then sized apart from the cells, and dispatches reactive power."""
    buses: Annotated[list[Bus], Field(min_length=1)] | None = None
    """Candidate sites. The default is every bus of the primary: the levels that distribute the load."""
    levels_kv: Annotated[list[Positive], Field(min_length=1)] | None = None
    """Instead of `buses`: every bus of these voltage levels, as `cosim check` lists them."""
    three_phase_sites: Switch = False
    """Whether only buses with three phases are candidates."""
    site: Annotated[list[Site], BeforeValidator(_one_or_several)] = []
    product: Annotated[list[Product], BeforeValidator(_one_or_several), Field(max_length=20)] = []
    pv: Annotated[list[PlannedPv], BeforeValidator(_one_or_several), Field(max_length=4)] = []
    effort: Literal["quick", "normal", "thorough"] = "normal"
    """How hard the default planner searches. "quick" has a fifth of the budgets, and "thorough" five times them."""
    limits: Literal["meet", "no_worse"] | None = None
    """Where the feeder already breaks a limit: "meet" it, or make it "no_worse". The default is to meet the
    limits that the scenario gives, and to make no other element worse."""
    fade: Switch | None = None
    """Whether to size for cells that lose capacity over the years, by their `ageing`. The default is to do so where
    `[plan.ageing]` is given beside growth, escalation or an upgrade."""
    staged: Switch | None = None
    """Whether, as the loads grow, each battery and each reinforcement is built in the year that is cheapest. The
    default is to do so where there are reinforcements to choose. Otherwise all is built at the start."""
    backup: Backup | None = None
    without_foresight: Switch = True
    """Whether to run the plan under a controller that cannot see the future, too."""
    hours: Annotated[list[Positive], Field(min_length=1, max_length=20)] | None = None
    """The storage durations on offer, in kWh per kW. The default is any."""
    reactive: Switch = False
    """Whether to dispatch reactive power too. Without `kva`, the kVA rating equals the kW. It takes "lp"."""
    single_phase: Switch = False
    """Whether each battery is on one phase, which the search then picks too."""
    sizing: Literal["individual", "uniform"] = "individual"
    """Whether all batteries have the same size."""
    dispatch: Literal["fourier", "steps", "lp", "snapshot"] = "fourier"
    """With "snapshot", each battery injects its rating throughout and never recharges. The others say how a
    metaheuristic schedules: by an energy curve, by a power for each step, or as the default planner does."""
    siting: Literal["list", "every_bus", "sweep"] = "list"
    """How a metaheuristic picks sites: a bus for each battery, on or off at every bus, or one whole search at
    each bus in turn."""
    first_step_kw: Positive | None = None
    """Site the batteries at this rating first, and then size them. The default is both at once."""
    allocation: dict[str, Annotated[float | list[float], Checked(_size)]] | None = None
    """Search for nothing, but dispatch and price these batteries: by bus, [kW, kWh], or kW for any kWh allowed."""
    controller: Chain | None = None
    """Size for this controller: a rule or a class, for which every candidate is co-simulated, or
    `{ kind = "optimal", forecast = "measured" }`. The default is an ideal schedule."""
    tune: dict[str, Range[Number]] = {}
    """Settings or parameters of that controller to find as well, each with its bounds."""
    algorithm: Reference = "lp"
    """The search: "lp", a metaheuristic's name, "file.py:Class" or "module:Class"."""
    options: dict[str, Parameters] = {}
    """By algorithm, or by the name of your own class, the keywords for its class."""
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

    @property
    def is_measured(self) -> bool:
        """Whether the batteries are sized for cosim's own controller without foresight."""
        first = self.controller[0] if self.controller else None
        return isinstance(first, Optimal) and first.forecast == "measured"

    @property
    def has_rule(self) -> bool:
        """Whether they are sized for any other controller, which takes a co-simulation for each candidate."""
        return bool(self.controller) and not self.is_measured

    def options_for(self, algorithm: str) -> dict[str, Any]:
        """The keywords for an algorithm. A user's own is known by its whole reference, or else by its name."""
        by_name = {key.rpartition(":")[2]: options for key, options in self.options.items()}
        return self.options.get(algorithm, by_name.get(algorithm.rpartition(":")[2], {}))

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        first = self.controller[0] if self.controller else None
        if self.has_rule and first and first.kind in ("schedule", "optimal", "fleet", "external"):
            raise ValueError(
                'controller must be a rule, a class of your own, or { kind = "optimal", forecast = "measured" }. '
                "Leave it out for an ideal schedule"
            )
        if isinstance(first, Optimal) and (self.controller != [first] or self.tune or first.paid_peak_kw):
            raise ValueError(
                'the "measured" controller is sized for as it is. Remove tune, paid_peak_kw and further links'
            )
        if isinstance(first, Optimal) and first.reactive and not (self.reactive or self.kva):
            raise ValueError("for a controller that gives vars, set reactive = true in [plan] itself")
        for end in (0, 1):
            try:
                tuned(self.controller or [], {key: span[end] for key, span in self.tune.items()})
            except ValidationError as error:
                raise ValueError(f"tune: {error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}") from error
        if self.kva and (not self.kva[1] or (self.kw and self.kw[0] > self.kva[1])):
            raise ValueError("the upper bound of kva must be above 0, and no less than the lower bound of kw")
        if self.buses and self.levels_kv:
            raise ValueError("buses and levels_kv both give the candidate sites. Leave one out")
        if self.single_phase and self.allocation:
            raise ValueError("an allocation has no phases to pick. Give phases = [1] instead of single_phase")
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

    @model_validator(mode="after")
    def _products_fit(self) -> Self:
        for key in ("hours", "kva", "first_step_kw"):
            if self.product and getattr(self, key):
                raise ValueError(f"product sets each unit's size, so {key} cannot. Leave one out")
        (least_kw, most_kw), (least_kwh, most_kwh) = self.kw or (0.0, inf), self.kwh or (0.0, inf)
        for product in self.product:
            units = max(ceil(max(least_kw / product.kw, least_kwh / product.kwh) - _ROUNDING), 1)
            if units > min(most_kw / product.kw, most_kwh / product.kwh) + _ROUNDING:
                raise ValueError(f"no whole number of {product.label} lies within kw and kwh. Widen them")
        return self
