"""A scenario with its feeder compiled and its series on the run's steps."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from cosim.scenario.meter import Meter
from cosim.scenario.resolve.demand import Row, build_demand, curtailed, multipliers
from cosim.scenario.resolve.events import Interruption, interruptions, steps_of
from cosim.scenario.resolve.holidays import holidays_of
from cosim.scenario.schema.batteries import Battery, PlannedPv
from cosim.scenario.schema.calendar import CalendarWindow, Holidays, shares
from cosim.scenario.schema.controllers import AnyController, Schedule
from cosim.scenario.schema.coupling import OutageEvent, RecordSettings
from cosim.scenario.schema.scenario import Scenario, Solar
from cosim.scenario.schema.tariff import Price, Tariff, TariffPeriod, TierBasis
from cosim.scenario.timeline import Timeline
from cosim.series.resampling import average
from cosim.series.summary import SeriesSummary
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.inverters import available_kw
from cosim_adapters.levels import buses_behind_meter
from cosim_adapters.network import Network, Port
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.results import Demand


@dataclass(eq=False)
class Tape:
    """What other simulators fed in. One that is connected to serves a single run, so later runs replay this."""

    times: pd.DatetimeIndex | None = None
    """Of that run, once it has ended."""
    kva: dict[Port, Complexes] = field(default_factory=dict)
    """By step."""
    set_points: dict[str, Complexes] = field(default_factory=dict)
    """Likewise, the kVA that they asked of each battery, by its name."""


@dataclass(frozen=True, eq=False)
class Case:
    """A scenario, resolved against its feeder and its series."""

    label: str
    scenario: Scenario
    model: FeederModel
    timeline: Timeline
    demand: Demand
    series: dict[str, Floats]
    """By step, every profile that the scenario names and every shape that the feeder uses."""
    rows: tuple[Row, ...]
    """How the demand follows from the series."""
    row_kw: dict[str, Floats]
    notes: tuple[str, ...]
    """What was assumed."""
    metered_so_far_kw: Floats | None = None
    """For a stretch within a run: by step of the whole run, the metered power that is billed in any case."""
    untouched: FeederModel | None = None
    """The feeder without the scenario's changes."""
    inputs: tuple[SeriesSummary, ...] = ()
    """What was understood of each series from a file."""
    upgrade_year: int = 0
    """The limit of the scenario's upgrade must hold in the planned years before this one."""
    input_hashes: Mapping[str, str] = field(default_factory=dict)
    """By absolute path, the SHA-256 of each of the user's files that was read."""
    changed_inputs: tuple[str, ...] = ()
    """A warning for each that is not as a stored scenario remembers it."""
    warnings: tuple[str, ...] = ()
    """About what the scenario's files say and the run leaves out."""
    unsized_pv: tuple[PlannedPv, ...] = ()
    """The network's last inverters stand for these. See `planned_pv.for_sizing`."""
    excess_before_pv: Floats | None = None
    """By check of the limits, its element's worst before planned PV was put in. A plan must bring it back to that."""
    whole_run_kw: Floats | None = None
    """For some steps of a run whose tariff has tiers: see `usual_metered_kw`."""
    tape: Tape = field(default_factory=Tape)
    """All variants of the case share it."""

    @property
    def network(self) -> Network:
        return self.model.network

    @property
    def meter(self) -> Meter:
        """The flow that the tariff bills."""
        return Meter("meter_kw") if self.scenario.tariff.meter else Meter()

    def price(self, given: Price | None) -> Floats:
        """A price by step. None is the tariff's import price."""
        if given is None:
            return self._tariff("import_per_kwh")
        if isinstance(given, str):
            return self.series[given]
        hourly = np.broadcast_to(np.asarray(given, dtype=float), 24)
        return average(np.arange(25.0), hourly, self.timeline.clock_hours, self.timeline.step_hours)

    def export_price(self) -> Floats:
        """What export earns per kWh, by step."""
        if self.scenario.tariff.export_per_kwh is None:
            return self._tariff("import_per_kwh", "export_per_kwh")
        return self._tariff("export_per_kwh")

    def _tariff(self, *keys: str) -> Floats:
        """The tariff's price of the first key, overlaid with its periods' prices of each key in turn."""
        tariff = self.scenario.tariff
        price = self.price(getattr(tariff, keys[0]))
        given = [(period, getattr(period, key)) for key in keys for period in tariff.period]
        periods = [period for period, value in given if value is not None]
        if not periods:
            return price
        covered = self._shares(periods)
        instead = np.array([self.price(value) for _, value in given if value is not None])
        return (1 - covered.sum(axis=0)) * price + (covered * instead).sum(axis=0)

    def _shares(self, windows: Sequence[CalendarWindow]) -> Floats:
        timeline = self.timeline
        if (timeline.step_of >= 0).sum() > len(timeline):  # typical days
            return timeline.from_run(shares(windows, timeline.run, self.holidays))
        return shares(windows, timeline, self.holidays)

    @cached_property
    def holidays(self) -> Holidays:
        return holidays_of(self.scenario.tariff, self.timeline)

    def tier_prices(self) -> dict[tuple[float, TierBasis], Floats]:
        """For each threshold of the tariff, what a kWh beyond it costs more than one before it, by step."""
        tariff = self.scenario.tariff
        periods = [period for period in tariff.period if period.import_per_kwh is not None]
        covered = self._shares(periods)
        sections: list[Tariff | TariffPeriod] = [tariff, *periods]
        further: dict[tuple[float, TierBasis], Floats] = {}
        for section, share in zip(sections, [1 - covered.sum(axis=0), *covered], strict=True):
            below: Floats | float = self.price(section.import_per_kwh) if section.tier else 0.0
            for tier in section.tier:
                threshold = tier.above_kwh, tier.per
                further[threshold] = further.get(threshold, 0.0) + share * (tier.import_per_kwh - below)
                below = tier.import_per_kwh
        return further

    @property
    def usual_metered_kw(self) -> Floats:
        """By step of the whole run, the loads less the plants. It stands in for the steps that the case lacks."""
        if self.whole_run_kw is not None and self.timeline.whole is not None:
            return self.whole_run_kw
        if not self.network.grid.meter:
            return self.total_kw("load_kw") - self.total_kw("pv_kw") - self.total_kw("wind_kw")
        behind = set(buses_behind_meter(self.network))
        kw = np.array([load.kw * (load.port.bus in behind) for load in self.network.loads])
        return kw @ self.demand.p[self.demand.load_rows]

    def schedule(self, given: Schedule) -> tuple[Floats, Floats]:
        """A schedule's kW and kvar by step."""
        p_kw = self.series[given.profile] if given.profile else self.timeline.repeated(given.p_kw or [0.0])
        return p_kw, self.timeline.repeated(given.q_kvar or [0.0])

    def offers_kw(self, given: Schedule) -> Floats:
        """[service, step] of a schedule."""
        return np.array(
            [self.timeline.repeated(given.offers_kw.get(each.name, [0.0])) for each in self.scenario.service]
        )

    @cached_property
    def service_prices(self) -> Floats:
        """[service, step]: per kW and hour. It is 0 where a service is not bought."""
        prices = np.zeros((len(self.scenario.service), len(self.timeline)))
        for by_step, service in zip(prices, self.scenario.service, strict=True):
            by_step[:] = self.price(service.price) * (
                self._shares([service.available])[0] if service.available else 1.0
            )
        return prices

    def battery(self, name: str | None) -> Battery:
        """An installed battery by its name."""
        known = {str(battery.name): battery for battery in self.scenario.battery}
        if str(name) not in known:
            raise InputError(f"{self.label} has no battery named '{name}'. {suggest(str(name), known)}")
        return known[str(name)]

    def total_kw(self, kind: str) -> Floats:
        """The total "load_kw", "pv_kw" or "wind_kw" by step, at nominal voltage."""
        return self.row_kw[kind] @ self.demand.p

    def load_kw(self, buses: Collection[str], step: int) -> float:
        """The load at some buses in a step, at nominal voltage and without generation."""
        loads = zip(self.network.loads, self.demand.p[self.demand.load_rows, step].tolist(), strict=True)
        return sum(max(load.kw * factor, 0.0) for load, factor in loads if load.port.bus in buses)

    @cached_property
    def interruptions(self) -> dict[int, Interruption]:
        return interruptions(self.scenario.outage, self.timeline, self.network)

    def rebuilt(self, scenario: Scenario, untouched: FeederModel) -> "Case":
        """With the devices of another scenario on a feeder, over the same steps and series."""
        series = dict(self.series)
        built = build_demand(scenario, untouched, timeline=self.timeline, series=series)
        return replace(
            self,
            scenario=scenario,
            model=built.model,
            demand=built.demand,
            series=series,
            rows=built.rows,
            row_kw=built.row_kw,
            untouched=untouched,
        )

    def at(self, steps: Ints, series: Mapping[str, Floats]) -> "Case":
        """Some steps, with other series on them."""
        p, q = multipliers(self.rows, series, len(steps))
        demand = replace(self.demand.at(steps), p=p, q=q)
        demand = curtailed(self.network, demand, demand.curtailed_kw)
        usual_kw = self.usual_metered_kw if self.scenario.tariff.has_tiers else None
        return replace(
            self, timeline=self.timeline.at(steps), demand=demand, series=dict(series), whole_run_kw=usual_kw
        )

    @cached_property
    def curtailment_prices(self) -> Floats:
        """The price of curtailment for each of the network's inverters. NaN where its plant may not be curtailed."""
        return np.array([plant.curtailment_per_kwh for plant in self.scenario.pv if plant.gives_way], dtype=float)

    @cached_property
    def available_pv_kw(self) -> Floats:
        """[inverter, step]: what each plant that can give way could feed in."""
        return available_kw(self.network, self.demand)

    @property
    def may_curtail(self) -> bool:
        return bool(np.isfinite(self.curtailment_prices).any())

    def with_curtailment(self, curtailed_kw: Floats | None) -> "Case":
        """The case with this schedule [inverter, step] for the plants that have a price. None clears theirs.

        A plant that is being sized is then not built.
        """
        if not self.may_curtail:
            return self
        priced = np.isfinite(self.curtailment_prices)
        plants = list(self.scenario.pv)
        given = np.where(priced[:, None], 0.0 if curtailed_kw is None else curtailed_kw, self.curtailed_kw)
        if curtailed_kw is None and self.unsized_pv:
            given[-len(self.unsized_pv) :] = np.inf
        case = replace(self, demand=curtailed(self.network, self.demand, given))
        inverters = [index for index, plant in enumerate(plants) if plant.gives_way]
        for index, schedule in compress(zip(inverters, case.curtailed_kw.tolist(), strict=True), priced):
            plants[index] = plants[index].model_copy(
                update={"curtailed_kw": None if curtailed_kw is None else schedule}
            )
        return replace(case, scenario=self.scenario.model_copy(update={"pv": plants}))

    @property
    def curtailed_kw(self) -> Floats:
        """[inverter, step], as scheduled."""
        return np.zeros((0, len(self.timeline))) if self.demand.curtailed_kw is None else self.demand.curtailed_kw

    def without_outages(self) -> "Case":
        return replace(self, scenario=self.scenario.model_copy(update={"outage": []}))

    def with_batteries(self, batteries: list[Battery]) -> "Case":
        """The case with these batteries. Unless one of them follows the fleet's controller, that goes too."""
        followed = any(battery.controller[0].kind == "fleet" for battery in batteries)
        changes = {"battery": batteries, "fleet": self.scenario.fleet if followed else None}
        return replace(self, scenario=self.scenario.model_copy(update=changes))

    def without_batteries(self) -> "Case":
        """The baseline: no batteries, no fleet, no records, and no curtailment that has a price."""
        case = self.with_batteries([]).with_curtailment(None)
        return replace(case, scenario=case.scenario.model_copy(update={"record": RecordSettings()}))

    def excerpt(self, first: int, count: int) -> "Case":
        """Some consecutive steps as a run of their own, which stands for a year as any run does."""
        if count == len(self.timeline):
            return self
        steps = np.arange(first, first + count)
        scenario = self.scenario
        whole = self.timeline
        timeline = Timeline.regular(whole.times[first], 60 * whole.step_hours, count)

        def cut(link: AnyController) -> AnyController:
            if not isinstance(link, Schedule):
                return link
            p_kw, q_kvar = (values[steps].tolist() for values in self.schedule(link))
            return Schedule(p_kw=p_kw, q_kvar=q_kvar)

        def cut_plant(plant: Solar) -> Solar:
            if not plant.curtailed_kw:
                return plant
            return plant.model_copy(update={"curtailed_kw": whole.repeated(plant.curtailed_kw)[steps].tolist()})

        changes = {
            "time": scenario.time.model_copy(update={"start": timeline.times[0].to_pydatetime(), "steps": count}),
            "battery": [b.model_copy(update={"controller": list(map(cut, b.controller))}) for b in scenario.battery],
            "pv": list(map(cut_plant, scenario.pv)),
            "outage": self._outages_within(steps),
        }
        series = {name: values[steps] for name, values in self.series.items()}
        case = replace(self, timeline=timeline, demand=self.demand.at(steps), series=series, inputs=())
        return replace(case, scenario=scenario.model_copy(update=changes))

    def _outages_within(self, steps: Ints) -> list[OutageEvent]:
        """The part of each outage that falls into these consecutive steps, if any does."""
        outages = []
        for event in self.scenario.outage:
            within = np.intersect1d(steps_of(event, self.timeline), steps)
            if len(within):
                start = self.timeline.times[within[0]].to_pydatetime()
                hours = len(within) * self.timeline.step_hours
                outages.append(event.model_copy(update={"start": start, "hours": hours}))
        return outages
