"""What a result says of money."""

from cosim.runs.batteries import InverterSize
from cosim.runs.record import Record


class ObjectiveResult(Record):
    """The cost that a plan minimises. Over years that differ, each term is levelised."""

    value: float
    """With the batteries."""
    baseline: float
    """Without them."""
    unit: str
    """Of both."""
    years: float = 1
    """Over which both are summed."""
    terms: dict[str, float]
    """By cost term, its part of `value`."""
    baseline_terms: dict[str, float]
    """And of `baseline`."""
    kinds: dict[str, str] = {}
    """By cost term, its kind."""
    after_tax: bool = False
    """Whether all of these are."""

    @property
    def saving(self) -> float:
        """The baseline less the value."""
        return self.baseline - self.value


class Deferral(Record):
    """The best batteries for deferring the upgrade by some years, by the screening."""

    years: int
    """Of deferral."""
    kw: float
    """In all."""
    kwh: float
    """In all."""
    npv: float
    """Against building the upgrade when it is due."""
    keeps_limits: bool
    """Whether they manage it."""


class UpgradeResult(Record):
    """The upgrade of `[costs.upgrade]`, without and with the batteries."""

    price: float
    """In the year in which it is built."""
    trigger: str
    """What sets it off: "the import", or an element's loading."""
    unit: str
    """Of the next two."""
    limit: float
    """On that."""
    worst: float
    """What that reaches within the project if nothing is done."""
    due_year: int | None
    """At whose start it is built without batteries. Null if not within the project."""
    built_year: int | None
    """Likewise, with them."""
    present_cost: float
    """Of building it when it is due."""
    deferrals: list[Deferral]


class SizeTried(Record):
    """Batteries at the plan's sites, under the controller that cannot see the future."""

    batteries: list[InverterSize]
    is_the_plans: bool
    """Whether these are the plan's own sizes. The figures of any other are from the search's engine."""
    investment: float | None
    """Null if a power flow has no solution. Likewise the next two."""
    npv: float | None
    """Their net present value."""
    deferral_years: int | None
    """By which they defer the upgrade."""
    keeps_limits: bool
    """As in `without_foresight`."""


class WithoutForesight(Record):
    """The same batteries under a controller that cannot see the future."""

    npv: float | None
    """Their net present value then."""
    annual_saving: float
    """Their gross saving then."""
    share_of_ideal: float | None
    """Of the gross saving with foresight."""
    irr: float | None
    """Their internal rate of return then."""
    deferral_years: int | None
    """By which they defer the upgrade then."""
    keeps_limits: bool
    """Whether the limits and the backup hold as well as with foresight."""
    engine: str
    """The power flow that these figures are from: "opendss", or "batch" on a large feeder."""
    has_surprises: bool
    """False for a run of one day, which repeats, so that its past tells its future."""
    is_sized_for_it: bool = False
    """Whether `plan.controller` asked for that. All the result's figures are then without foresight."""
    sizes: list[SizeTried] = []
    best_size: SizeTried | None = None


class Economics(Record):
    """The business case. Each figure comes from `cash_flow.csv`, and is null where it does not apply."""

    investment: float
    """Before any incentive."""
    annual_saving: float
    """The gross saving, levelised: before capital, upkeep and new cells."""
    payback_years: float | None = None
    """The investment over that."""
    net_payback_years: float | None = None
    """When the sum of the net cash flow turns positive for good."""
    npv: float | None = None
    """The net present value, with perfect foresight unless a controller was given."""
    years: int | None = None
    """Of the project."""
    discount_rate: float | None = None
    """Per year."""
    npv_of_pv_alone: float | None = None
    """Of the planned PV at the same size, without the batteries."""
    irr: float | None = None
    """The internal rate of return."""
    irr_is_unique: bool = True
    """False where several rates bring the present value to 0, as a deferred payment can."""
    cost_per_kwh_delivered: float | None = None
    """The discounted cost of owning the batteries over their discounted discharge. Charging is not in it."""
    lifetime_years: float | None = None
    """Until the most worn battery's cells reach their end of life, by cycles and by time."""
    break_even_per_kwh: float | None = None
    """The `capital.per_kwh` at which this plan just pays, or at which the first battery would."""
    deferral_years: int | None = None
    """By which the batteries defer the upgrade."""
    planned_years: list[int] | None = None
    """That were run step by step. The others lie on straight lines between them."""
    upgrade: UpgradeResult | None = None
    without_foresight: WithoutForesight | None = None
