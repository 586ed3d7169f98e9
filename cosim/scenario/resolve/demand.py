"""Add a scenario's devices to its feeder, and work out what every load does at every step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import acos, copysign, tan
from typing import NamedTuple

import numpy as np

from cosim.scenario.resolve.load_groups import assign_profiles
from cosim.scenario.resolve.sharing import Share, Sharing
from cosim.scenario.schema.loads import LoadSettings
from cosim.scenario.schema.scenario import Charging, Device, Scenario, Solar
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.inverters import available_kw
from cosim_adapters.network import Generator, Inverter, Load, Network, Port
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.results import Demand

MAX_VALUES = 50_000_000
"""Of series times steps, which is 400 MB."""
GROWTH = "load growth"
"""Among the series of a case over several years, the factor on all that grows."""

# OpenDSS's numbers for its load models.
_CONSTANT_POWER_MODEL = 1
_EXPONENTIAL_MODEL = 4
_ZIP_MODEL = 8


def _kvar_per_kw(device: Device) -> float:
    return copysign(tan(acos(abs(device.power_factor))), device.power_factor)


class Row(NamedTuple):
    """Multipliers of active and reactive power: two of the case's series, or 1 for "", times two factors."""

    p_series: str
    q_series: str
    p: float
    q: float
    grows: bool = False


def multipliers(rows: Sequence[Row], series: Mapping[str, Floats], steps: int) -> tuple[Floats, Floats]:
    """The active and the reactive multipliers, each [row, step]."""
    ones = np.ones(steps)
    factors = [series.get(GROWTH, ones) if row.grows else ones for row in rows]
    p = np.array([row.p * factor * series.get(row.p_series, 1.0) for row, factor in zip(rows, factors, strict=True)])
    q = np.array([row.q * factor * series.get(row.q_series, 1.0) for row, factor in zip(rows, factors, strict=True)])
    return p, q


class Built(NamedTuple):
    """The feeder with the scenario's devices, and their demand."""

    model: FeederModel
    demand: Demand
    rows: tuple[Row, ...]
    row_kw: dict[str, Floats]
    """For "load_kw", "pv_kw" and "wind_kw": the kW that follow each row."""


class _Builder:
    def __init__(self, model: FeederModel, timeline: Timeline, series: dict[str, Floats]) -> None:
        self.model = model
        self.timeline = timeline
        self.series = series
        self.loads: list[Load] = []
        self.load_rows: list[int] = []
        self.load_kinds: list[str] = []
        """For each, "load", "pv" or "wind". A plant is a load of negative kW."""
        self.inverters: list[Inverter] = []
        self.curtailed_kw: list[Floats] = []
        """For each inverter, by step."""
        self.rows: dict[Row, int] = {}
        self.grows = False
        """Whether the rows that are made from now on grow over the years."""

    def row(self, profile: str | float | None = None, shape: str = "", p: float = 1.0, q: float = 1.0) -> int:
        """The row that is a profile, else a shape of the feeder, else 1; times `p` and `q`."""
        if isinstance(profile, int | float):
            return self.row(p=p * profile, q=q * profile)
        if shape and not profile:
            active, reactive = self._series_of(shape)
        else:
            active = reactive = profile or ""
        return self._index(Row(active, reactive, p=p, q=q, grows=self.grows))

    def _index(self, row: Row) -> int:
        """Loads that do the same share one row."""
        return self.rows.setdefault(row, len(self.rows))

    def _series_of(self, shape: str) -> tuple[str, str]:
        """The names of its active and its reactive series. As in OpenDSS, a step takes the value at its end."""
        curve = self.model.shapes[shape]
        active = f"loadshape.{shape}"
        if active not in self.series:
            if len(self.series) * len(self.timeline) > MAX_VALUES:
                raise InputError(
                    f"The feeder's shapes over this many steps are over the limit of {MAX_VALUES:,} "
                    "values. Take longer steps."
                )
            ends = self.timeline.clock_hours + self.timeline.step_hours
            self.series[active] = curve.at(curve.p, ends)
            if (values := curve.reactive_at(ends)) is not None:
                self.series[f"{active}.q"] = values
        reactive = f"{active}.q" if f"{active}.q" in self.series else active
        return active, reactive

    def add(self, load: Load, row: int, kind: str = "load") -> None:
        self.loads.append(load)
        self.load_rows.append(row)
        self.load_kinds.append(kind)

    def add_feeder_loads(self, settings: LoadSettings) -> None:
        network = self.model.network
        self.grows = bool(settings.growth_per_year)
        assignments = assign_profiles(settings, network, self.series)
        loads = list(network.loads)
        if settings.zip:
            loads = [replace(load, model=_ZIP_MODEL, zipv=(*settings.zip, *settings.zip, 0.0)) for load in loads]
        common = [load for load, assignment in zip(loads, assignments, strict=True) if not assignment.has_its_own]
        sharing = Sharing(settings, network, common) if settings.measured or settings.kvar else None
        parts: list[Share] = []
        for load, assignment in zip(loads, assignments, strict=True):
            if sharing and not assignment.has_its_own:
                whole, *by_phase = sharing.shares(load)
                self._add_share(whole, settings.scale)
                parts += by_phase
            else:
                self._add_own(load, assignment.profile, scale=settings.scale, total_kw=assignment.total_kw)
        for part in parts:
            self._add_share(part, settings.scale)
        self.grows = False

    def _add_share(self, share: Share, scale: float) -> None:
        row = Row(share.kw_series, share.kvar_series, p=scale * share.p, q=scale * share.q, grows=self.grows)
        self.add(share.load, self._index(row))

    def _add_own(self, load: Load, profile: str | float | None, scale: float, total_kw: float | None) -> None:
        """`total_kw` is that of all the loads that share a profile in kW."""
        if total_kw is not None:
            self.add(load, self.row(profile, p=scale / total_kw, q=scale / total_kw))
            return
        shape = "" if load.fixed or profile is not None else load.shape
        if shape and self.model.shapes[shape].actual:
            self._add_with_shape_in_kw(load, scale)
            return
        timing = self.model.timing  # in yearly mode, OpenDSS exempts no load from the multiplier
        multiplier = timing.load_multiplier if load.exempt and timing.mode == "yearly" else load.multiplier
        factor = scale * multiplier * load.growth
        self.add(load, self.row(profile, shape, p=factor, q=factor))

    def _add_with_shape_in_kw(self, load: Load, scale: float) -> None:
        """Where the shape has no kvar, a power factor that the load was given sets them."""
        active, reactive = self._series_of(load.shape)
        kvar_per_kw = load.kvar_per_shape_kw
        if reactive == active:
            kvar_scale = kvar_per_kw * scale
        else:
            kvar_scale = scale
            kvar = self.series[reactive]
            if kvar_per_kw and not kvar.all():
                reactive = f"{reactive}.{kvar_per_kw:.9g}"
                self.series[reactive] = np.where(kvar == 0, kvar_per_kw * self.series[active], kvar)
        load = replace(load, kw=load.kw or 1.0, kvar=load.kvar or 1.0)
        self.add(
            load, self._index(Row(active, reactive, p=scale / load.kw, q=kvar_scale / load.kvar, grows=self.grows))
        )

    def add_plants(self, scenario: Scenario) -> None:
        for kind, plants in (("pv", scenario.pv), ("wind", scenario.wind)):
            for index, plant in enumerate(plants):
                port = self.model.network.port(plant.bus, plant.phases)
                kvar = plant.kw * _kvar_per_kw(plant)
                load = Load(f"load.cosim_{kind}_{index}", port, kw=-plant.kw, kvar=-kvar, customers=0)
                if isinstance(plant, Solar) and plant.gives_way:
                    self._add_inverter(plant)
                per_unit = 1 / (plant.kw or 1.0) if plant.unit == "kw" else 1.0
                self.add(load, self.row(plant.profile, p=per_unit, q=per_unit), kind)

    def _add_inverter(self, plant: Solar) -> None:
        """For the load that is added next."""
        kva = plant.kva or (plant.kw if plant.volt_var else None)
        volt_var = tuple(plant.volt_var or ())
        volt_watt = tuple(plant.volt_watt or ())
        self.inverters.append(Inverter(len(self.loads), kva, volt_var=volt_var, volt_watt=volt_watt))
        self.curtailed_kw.append(self.timeline.repeated(plant.curtailed_kw or [0.0]))

    def add_charging(self, name: str, ev: Charging) -> None:
        """At a bus of its own, or as a share of each of the feeder's loads."""
        network = self.model.network
        model = _EXPONENTIAL_MODEL if any(ev.voltage_exponents) else _CONSTANT_POWER_MODEL

        def charger(name: str, port: Port, kw: float) -> Load:
            kvar = kw * _kvar_per_kw(ev)
            return Load(name, port, kw=kw, kvar=kvar, model=model, exponents=ev.voltage_exponents, customers=0)

        if ev.bus is not None and ev.kw is not None:
            self.add(charger(name, network.port(ev.bus, ev.phases), ev.kw), self.row(ev.profile))
        for number, load in enumerate(self.loads[: len(network.loads)]):
            if ev.share_of_load and load.kw > 0:
                row = self.load_rows[number] if ev.profile is None else self.row(ev.profile)
                self.add(charger(f"{name}_{number}", load.port, ev.share_of_load * load.kw), row)

    def generator_row(self, unit: Generator) -> int:
        """Under a shape in kW alone, it gives no kvar."""
        no_kvar = unit.shape and self.model.shapes[unit.shape].actual and self.model.shapes[unit.shape].q is None
        return self.row(shape=unit.shape, q=0.0 if no_kvar else 1.0)

    def row_kw(self, generator_rows: Ints) -> dict[str, Floats]:
        """See `Built.row_kw`."""
        row_kw = {name: np.zeros(len(self.rows)) for name in ("load_kw", "pv_kw", "wind_kw")}
        for load, row, kind in zip(self.loads, self.load_rows, self.load_kinds, strict=True):
            row_kw[f"{kind}_kw"][row] += load.kw if kind == "load" else -load.kw
        for unit, row in zip(self.model.network.generators, generator_rows, strict=True):
            if unit.name.startswith("pvsystem."):  # OpenDSS's class of the element
                row_kw["pv_kw"][row] += self.model.kw_per_multiplier(unit)
        return row_kw


def build_demand(scenario: Scenario, model: FeederModel, timeline: Timeline, series: dict[str, Floats]) -> Built:
    """Add the scenario's devices to the feeder, and find each load's multipliers.

    Args:
        scenario: With its defaults filled in.
        model: The feeder as its files have it.
        timeline: The run's steps.
        series: The scenario's profiles, by step. It gains the feeder's own shapes.
    """
    builder = _Builder(model, timeline, series)
    builder.add_feeder_loads(scenario.loads)
    builder.add_plants(scenario)
    for index, ev in enumerate(scenario.ev):
        builder.add_charging(f"load.cosim_ev_{index}", ev)
    generator_rows = np.array([builder.generator_row(unit) for unit in model.network.generators], dtype=np.int64)
    builder.row()  # so that a feeder with no load has a row
    rows = tuple(builder.rows)
    if len(rows) * len(timeline) > MAX_VALUES:
        raise InputError(
            f"{len(rows):,} profiles of {len(timeline):,} steps are over the limit of {MAX_VALUES:,} values. "
            "Take longer steps."
        )
    p, q = multipliers(rows, series, len(timeline))
    demand = Demand(
        load_rows=np.array(builder.load_rows, dtype=np.int64),
        generator_rows=generator_rows,
        p=p,
        q=q,
        end_hours=timeline.clock_hours + timeline.step_hours,
        step_hours=timeline.step_hours,
    )
    model = model.with_loads(builder.loads, builder.inverters)
    demand = curtailed(model.network, demand, np.array(builder.curtailed_kw))
    return Built(model, demand, rows=rows, row_kw=builder.row_kw(generator_rows))


def curtailed(network: Network, demand: Demand, curtailed_kw: Floats | None) -> Demand:
    """The demand with this curtailment [inverter, step], but no more than is available."""
    if curtailed_kw is None or not network.inverters:
        return demand
    return replace(demand, curtailed_kw=np.clip(curtailed_kw, 0, np.maximum(available_kw(network, demand), 0)))


def peak_day(model: FeederModel) -> int:
    """The day of the year (from 0) in which the feeder's own shapes add up to the most."""
    weights: dict[str, float] = {}
    for load in model.network.loads:
        if load.shape and not load.fixed:
            kw_per_value = 1 if model.shapes[load.shape].actual else load.kw
            weights[load.shape] = weights.get(load.shape, 0) + kw_per_value
    days = min(max((round(model.shapes[name].hours[-1] / 24) for name in weights), default=1), 365)
    total = np.zeros(24 * max(days, 1))
    for name, weight in weights.items():
        shape = model.shapes[name]
        total += weight * shape.at(shape.p, np.arange(1, len(total) + 1, dtype=float))
    return int(total.argmax()) // 24
