"""The scenario file. Each key's unit, default and meaning stand here once."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from cosim.scenario.costs.kinds import DEFAULT_COSTS, AnyCost
from cosim.scenario.costs.ownership import Upgrade
from cosim.scenario.schema.batteries import Battery, Plan, PlannedPv
from cosim.scenario.schema.controllers import Chain, ControllerCode, Curve, Optimal, Schedule, VoltVar, VoltWatt
from cosim.scenario.schema.coupling import (
    CommandSettings,
    Connection,
    ExternalSimulator,
    MeasurementSettings,
    OutageEvent,
    RecordSettings,
    SettlingSettings,
)
from cosim.scenario.schema.feeder import FeederSettings
from cosim.scenario.schema.fields import Bus, Count, NonNegative, Number, Phases, Positive, Profile, Section, Switch
from cosim.scenario.schema.loads import LoadSettings, Unit
from cosim.scenario.schema.outages import Reliability
from cosim.scenario.schema.series import ProfileSettings, SeriesSettings, TimeSettings
from cosim.scenario.schema.services import GridService
from cosim.scenario.schema.tariff import ObjectiveSettings, Price, Tariff
from cosim.scenario.schema.tax import Tax
from cosim.scenario.schema.uncertainty import Uncertainty
from cosim.scenario.schema.wires import MAX_OPTIONS, PriceList, Reinforcement, check_relations

FORMAT = 1


class Device(Section):
    """What PV, wind and EV charging share."""

    phases: Phases | None = None
    """Nodes to connect to. The default is all that the bus has."""
    power_factor: Annotated[Number, Field(ge=-1, le=1)] = 1.0
    """Positive if reactive power flows the same way as active power."""
    existing: Switch = True
    """Whether it was running when `loads.measured` was recorded. If not, its power comes on top of that."""

    @model_validator(mode="after")
    def _has_active_power(self) -> Self:
        if self.power_factor == 0:
            raise ValueError("power_factor cannot be 0")
        return self


class Plant(Device):
    """A plant that feeds in constant power."""

    bus: Bus
    """Where it connects."""
    kw: NonNegative
    """Output where the profile is 1."""
    profile: Profile | None = None
    """Multiplies `kw`: a profile's name, or a constant. The default is "builtin:pv" or "builtin:wind"."""
    unit: Unit = "pu"
    """With "kw", the profile is the output itself."""


def _falling(curve: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if any(later[1] > earlier[1] for earlier, later in pairwise(curve)):
        raise ValueError("the shares must not rise with the voltage")
    return curve


def _switched(default: list[tuple[float, float]]) -> BeforeValidator:
    return BeforeValidator(lambda value: (default if value else None) if isinstance(value, bool) else value)


class Solar(Plant):
    """A PV plant. It feeds in all that is available, unless its inverter gives way."""

    name: Annotated[str, Field(min_length=1)] | None = None
    """By which a controller sets it, if it has a `kva` or may be curtailed. The default is pv1, pv2, ..."""
    curtailment_per_kwh: NonNegative | None = None
    """With this, it may be curtailed to keep the limits or to save. The price is on top of the lost energy's worth."""
    curtailed_kw: list[NonNegative] | None = None
    """What it withholds, for each step or for each step of a day that repeats. `plan.toml` holds the plan's."""
    volt_var: Annotated[Annotated[Curve, AfterValidator(_falling)] | None, _switched(VoltVar().curve)] = None
    """`true` for the curve of IEEE 1547-2018, category B, or [pu, share of kVA fed in] points."""
    volt_watt: Annotated[Annotated[Curve, AfterValidator(_falling)] | None, _switched(VoltWatt().curve)] = None
    """`true` for the curve of IEEE 1547-2018, or [pu, share of `kw` allowed] points."""
    kva: Positive | None = None
    """The inverter's rating, at which reactive power comes first. The default is `kw` with `volt_var`, else none."""

    @property
    def gives_way(self) -> bool:
        settings = (self.curtailment_per_kwh, self.curtailed_kw, self.volt_var, self.volt_watt, self.kva)
        return self.kw > 0 and any(setting is not None for setting in settings)

    @model_validator(mode="after")
    def _fits_an_inverter(self) -> Self:
        if self.volt_var and abs(self.power_factor) < 1:
            raise ValueError("volt_var and power_factor both set the reactive power. Leave one out")
        if any(share < 0 for _, share in self.volt_watt or ()):
            raise ValueError("PV cannot draw power, so no share of volt_watt may be below 0")
        return self


class HostingCapacity(Section):
    """Find how much further PV the feeder takes within its limits, without and with the batteries."""

    buses: Annotated[list[Bus], Field(min_length=1, max_length=200)] | None = None
    """Each is tried on its own. The default is the batteries' buses."""
    phases: Phases | None = None
    """Nodes to connect to. The default is all that the bus has."""
    profile: Profile | None = None
    """Multiplies the new plant's kW. The default is that of the first `[[pv]]`, or else "builtin:pv"."""


class Charging(Device):
    """EV charging, at one bus or beside every load."""

    bus: Bus | None = None
    """Where it connects, with `kw`."""
    kw: NonNegative | None = None
    """Demand where the profile is 1."""
    share_of_load: NonNegative | None = None
    """Instead of `bus` and `kw`: this share of each load's kW, at that load."""
    profile: Profile | None = None
    """Multiplies the demand. The default is "builtin:ev" at one bus, else each load's own."""
    voltage_exponents: tuple[Annotated[Number, Field(ge=0, le=8)], Annotated[Number, Field(ge=0, le=8)]] = (0, 0)
    """Active and reactive power vary as voltage to these powers."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = (self.bus is not None, self.kw is not None, self.share_of_load is not None)
        if given not in ((True, True, False), (False, False, True)) or (given[2] and self.phases):
            raise ValueError("give either bus and kw (and perhaps phases), or share_of_load")
        return self


class TypicalDays(Section):
    """Plan on a few days that stand for the whole run, and then replay the plan on all of it."""

    count: Annotated[Count, Field(le=100)] = 4
    """Clusters."""
    keep_peak: Switch = True
    """Whether the day of the highest net load stays as it is, beside the clusters."""
    fuzziness: Annotated[Number, Field(gt=1, le=5)] = 1.3
    """The exponent m. With days as points, the usual 2 pulls all centres towards the mean."""
    seed: Annotated[int, Strict(), Field(ge=0)] = 1
    """Of the clustering alone, so that searches with other seeds solve the same problem."""


class Scenario(Section):
    """The top level."""

    format: Literal[1] = 1
    """Version of this file format."""
    title: str = ""
    """Shown with the results."""
    seed: Annotated[int, Strict(), Field(ge=0)] = 1
    """For everything random."""
    currency: Annotated[str, Field(min_length=1, max_length=8)] = "$"
    """Of all prices, as a sign or a code such as "EUR". Nothing is converted."""
    feeder: FeederSettings
    time: TimeSettings = TimeSettings()
    profiles: ProfileSettings | None = None
    series: dict[str, SeriesSettings] = {}
    loads: LoadSettings = LoadSettings()
    pv: list[Solar] = []
    wind: list[Plant] = []
    ev: list[Charging] = []
    battery: list[Battery] = []
    plan: Plan = Plan()
    reinforcement: Annotated[list[Reinforcement], Field(max_length=MAX_OPTIONS)] = []
    price_list: PriceList | None = None
    tariff: Tariff = Tariff()
    objective: ObjectiveSettings = ObjectiveSettings()
    costs: dict[str, AnyCost] = {}
    service: Annotated[list[GridService], Field(max_length=8)] = []
    tax: Tax | None = None
    reliability: Reliability | None = None
    typical_days: TypicalDays | None = None
    uncertainty: Uncertainty | None = None
    hosting_capacity: HostingCapacity | None = None

    controllers: dict[str, Chain] = {}
    """To compare: `simulate` also runs all batteries under each of these, and with perfect foresight."""
    fleet: ControllerCode | None = None
    settling: SettlingSettings = SettlingSettings()
    measurements: MeasurementSettings = MeasurementSettings()
    commands: CommandSettings = CommandSettings()
    record: RecordSettings = RecordSettings()
    outage: list[OutageEvent] = []
    simulators: dict[str, ExternalSimulator] = {}
    connection: list[Connection] = []

    @property
    def optimal(self) -> Optimal | None:
        """The settings of the optimizer agent, if any battery uses it."""
        return next((b.controller[0] for b in self.battery if isinstance(b.controller[0], Optimal)), None)

    @property
    def upgrade(self) -> Upgrade | None:
        return next((cost for cost in self.costs.values() if isinstance(cost, Upgrade) and cost.weight), None)

    @property
    def upgrade_name(self) -> str:
        """That of the cost term which is the `upgrade`."""
        return next(name for name, cost in self.costs.items() if cost is self.upgrade)

    @property
    def changes_over_years(self) -> bool:
        """Whether one year cannot stand for all the years of the project."""
        return bool(self.loads.growth_per_year or self.tariff.escalation_per_year or self.upgrade or self.plan.fade)

    @property
    def weighs_wires(self) -> bool:
        """Whether a plan has reinforcements to choose among, or the years in which to build."""
        has_options = any(not option.built for option in self.reinforcement)
        return bool(has_options or self.price_list or (self.plan.staged and self.loads.growth_per_year))

    @property
    def planned_pv(self) -> dict[str, PlannedPv]:
        """`[[plan.pv]]`, by name."""
        return {plant.name or f"planned_pv{number}": plant for number, plant in enumerate(self.plan.pv, 1)}

    @property
    def open_pv(self) -> dict[str, PlannedPv]:
        """Those of them that are not built yet."""
        built = {plant.name for plant in self.pv}
        return {name: plant for name, plant in self.planned_pv.items() if name not in built}

    @property
    def sizes_for_service(self) -> bool:
        """Whether a plan is sized under the controller without foresight, in its own year or in drawn ones."""
        return self.plan.is_measured or bool(self.uncertainty and self.uncertainty.confidence)

    @property
    def inverter_names(self) -> list[str]:
        """The names of the PV plants that can give way, in the order of the network's inverters."""
        return [plant.name or f"pv{number}" for number, plant in enumerate(self.pv, 1) if plant.gives_way]

    def prices(self) -> list[Price]:
        """Every price per kWh that the tariff or a cost term gives."""
        sections = (self.tariff, *self.tariff.period, *self.costs.values())
        return [
            value for section in sections for key, value in section if key.endswith("per_kwh") and value is not None
        ]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if any(
            isinstance(b.controller[0], Optimal) and b.controller[0].model_dump() != self.optimal.model_dump()
            for b in self.battery
            if self.optimal
        ):
            raise ValueError(
                'battery: one optimizer agent serves all "optimal" controllers, so give them the same settings'
            )
        names = [*self.inverter_names, *(b.name or f"b{number}" for number, b in enumerate(self.battery, 1))]
        if twice := [name for name in self.inverter_names if names.count(name) > 1]:
            raise ValueError(f'pv: the name "{twice[0]}" is taken. Give the plant another')
        for plant in self.pv:
            if plant.name in self.planned_pv and str(self.planned_pv[plant.name].bus) != str(plant.bus):
                raise ValueError(f'plan.pv: a [[pv]] at another bus has the name "{plant.name}". Give one another')
        self._check_services()
        self._check_connections()
        if len(self.planned_pv) < len(self.plan.pv):
            raise ValueError("plan.pv: two plants have the same name. Give each its own")
        if self.controllers and not self.battery:
            raise ValueError("controllers: there is no battery for them to drive. Add a [[battery]]")
        if sum(isinstance(cost, Upgrade) and bool(cost.weight) for cost in self.costs.values()) > 1:
            raise ValueError("costs: a plan can defer only one upgrade. Keep the one that is due first")
        if sum(cost.kind == "minimum" and bool(cost.weight) for cost in self.costs.values()) > 1:
            raise ValueError("costs: a bill has only one minimum. Give its per_month and per_year in one term")
        for name, cost in self.costs.items():
            if cost.kind == "outage" and cost.weight and self.reliability is None:
                raise ValueError(f"costs.{name} prices outages, so add a [reliability] table")
        check_relations(self.reinforcement)
        return self

    def _check_connections(self) -> None:
        if "battery" in self.simulators:
            return  # an end that starts so is that simulator's
        kinds = {b.name or f"b{number}": b.controller[0].kind for number, b in enumerate(self.battery, 1)}
        ends = [link.batteries for link in self.connection]
        for number, (read, driven) in enumerate(ends, 1):
            if unknown := {read, driven} - {None, *kinds}:
                raise ValueError(f"connection[{number}]: there is no battery '{unknown.pop()}'")
            if driven and kinds[driven] != "external":
                raise ValueError(f'connection[{number}]: give {driven} the controller "external", so that it follows')
        for name, kind in kinds.items():
            if kind == "external" and name not in (driven for _, driven in ends):
                raise ValueError(f'battery: {name} is "external", so add a [[connection]] to its P_schedule[MW]')

    def _check_services(self) -> None:
        names = [service.name for service in self.service]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f'service: two are named "{twice[0]}". Give each its own name')
        for number, battery in enumerate(self.battery, 1):
            link = battery.controller[0]
            for name in link.offers_kw if isinstance(link, Schedule) else ():
                if name not in names:
                    raise ValueError(f'battery[{number}]: offers_kw names "{name}", and no [[service]] has that name')

    @model_validator(mode="before")
    @classmethod
    def _join_fleet(cls, data: Any) -> Any:
        """Beside a `[fleet]`, a battery without a controller follows that."""
        if "fleet" not in data or not isinstance(data.get("battery"), list):
            return data
        return data | {"battery": [{"controller": "fleet"} | b if isinstance(b, dict) else b for b in data["battery"]]}

    @model_validator(mode="before")
    @classmethod
    def _follow_connections(cls, data: Any) -> Any:
        """A battery without a controller follows a connection that leads to it."""
        if not (isinstance(data.get("connection"), list) and isinstance(data.get("battery"), list)):
            return data
        targets = {str(link.get("to")).rpartition(".")[0] for link in data["connection"] if isinstance(link, dict)}

        def following(number: int, battery: Any) -> Any:
            is_driven = isinstance(battery, dict) and f"battery.{battery.get('name') or f'b{number}'}" in targets
            return {"controller": "external"} | battery if is_driven else battery

        return data | {"battery": [following(number, battery) for number, battery in enumerate(data["battery"], 1)]}

    @model_validator(mode="before")
    @classmethod
    def _name_costs(cls, data: Any) -> Any:
        """Add the default terms, and let a term's name stand for its kind."""
        costs, objective = data.get("costs", {}), data.get("objective", {})
        if not isinstance(costs, dict) or not isinstance(objective, dict):
            return data
        if objective.get("default_costs", True):
            has_meter = isinstance(data.get("tariff"), dict) and data["tariff"].get("meter")
            unpaid = {"loss": {"weight": 0.0}} if has_meter else {}  # the feeder's losses are not the customer's
            costs = {name: {} for name in DEFAULT_COSTS} | unpaid | costs
        plants = data["pv"] if isinstance(data.get("pv"), list) else []
        if any(isinstance(plant, dict) and plant.get("curtailment_per_kwh") is not None for plant in plants):
            costs = costs | {"curtailment": costs.get("curtailment", {})}
        if isinstance(data.get("plan"), dict) and data["plan"].get("pv"):
            costs = costs | {name: costs.get(name, {}) for name in ("pv_capital", "pv_upkeep")}
        if data.get("service"):
            costs = costs | {"services": costs.get("services", {})}
        if _has_tiers(data.get("tariff")):
            costs = costs | {"tiers": costs.get("tiers", {})}
        named = {
            name: {"kind": "custom" if "function" in term else name} | term if isinstance(term, dict) else term
            for name, term in costs.items()
        }
        return data | {"costs": named}


def _has_tiers(tariff: Any) -> bool:
    """From a table that has not been checked yet."""
    if not isinstance(tariff, dict):
        return False
    periods = tariff.get("period")
    return bool(tariff.get("tier")) or (isinstance(periods, list) and any(map(_has_tiers, periods)))
