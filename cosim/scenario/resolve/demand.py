"""Add a scenario's devices to its feeder, and work out what every load does at every step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import acos, copysign, tan
from typing import NamedTuple

import numpy as np

from cosim.scenario.resolve.load_groups import assign_profiles
from cosim.scenario.schema.scenario import Charging, Device, Scenario, Solar
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError
from cosim_adapters.inverters import available_kw
from cosim_adapters.network import Generator, Inverter, Load, Network, Port
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.results import Demand

MAX_VALUES = 50_000_000
GROWTH = "load growth"
"""Among the series of a case over several years, the factor on all that grows."""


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
        self.model, self.timeline, self.series = model, timeline, series
        self.loads: list[Load] = []
        self.load_rows: list[int] = []
        self.rows: dict[Row, int] = {}
        self.grows = False
        """Whether the rows that are made from now on grow over the years."""

    def row(self, profile: str | float | None = None, shape: str = "", p: float = 1.0, q: float = 1.0) -> int:
        """The row that is a profile, else a shape of the feeder, else 1; times `p` and `q`."""
        if isinstance(profile, int | float):
            return self.row(None, "", p * profile, q * profile)
        active, reactive = self._series_of(shape)[:2] if shape and not profile else (profile or "",) * 2
        return self.rows.setdefault(Row(active, reactive, p, q, self.grows), len(self.rows))

    def _series_of(self, shape: str) -> Row:
        """As in OpenDSS, a step takes the shape's value at its end."""
        curve, active = self.model.shapes[shape], f"loadshape.{shape}"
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
        return Row(active, reactive, 1.0, 1.0)

    def add(self, load: Load, row: int) -> None:
        self.loads.append(load)
        self.load_rows.append(row)

    def add_own(self, load: Load, profile: str | float | None, scale: float, total_kw: float | None) -> None:
        """`total_kw` is that of all the loads that share a profile in kW."""
        if total_kw is not None:
            self.add(load, self.row(profile, "", scale / total_kw, scale / total_kw))
            return
        shape = "" if load.fixed or profile is not None else load.shape
        if not shape or not self.model.shapes[shape].actual:
            timing = self.model.timing  # in yearly mode, OpenDSS exempts no load from the multiplier
            multiplier = timing.load_multiplier if load.exempt and timing.mode == "yearly" else load.multiplier
            factor = scale * multiplier * load.growth
            self.add(load, self.row(profile, shape, factor, factor))
            return
        # The shape is in kW and kvar. Where it has no kvar, a power factor that the load was given sets them.
        row, ratio = self._series_of(shape), load.kvar_per_shape_kw
        kw, reactive = self.series[row.p_series], row.q_series
        if reactive != row.p_series and ratio and not self.series[reactive].all():
            reactive = f"{reactive}.{ratio:.9g}"
            self.series[reactive] = np.where(self.series[row.q_series] == 0, ratio * kw, self.series[row.q_series])
        load = replace(load, kw=load.kw or 1.0, kvar=load.kvar or 1.0)
        per_kvar = (ratio if reactive == row.p_series else 1.0) * scale / load.kvar
        row = Row(row.p_series, reactive, scale / load.kw, per_kvar, self.grows)
        self.add(load, self.rows.setdefault(row, len(self.rows)))

    def generator_row(self, unit: Generator) -> int:
        """Under a shape in kW alone, it gives no kvar."""
        no_kvar = unit.shape and self.model.shapes[unit.shape].actual and self.model.shapes[unit.shape].q is None
        return self.row(shape=unit.shape, q=0.0 if no_kvar else 1.0)

    def add_charging(self, name: str, ev: Charging, port: Port, kw: float, row: int) -> None:
        model = 4 if any(ev.voltage_exponents) else 1
        self.add(Load(name, port, kw, kw * _kvar_per_kw(ev), model, exponents=ev.voltage_exponents, customers=0), row)


def build_demand(scenario: Scenario, model: FeederModel, timeline: Timeline, series: dict[str, Floats]) -> Built:
    """Add the scenario's devices to the feeder, and find each load's multipliers.

    `series` holds the scenario's profiles, and gains the feeder's own shapes.
    """
    network, builder = model.network, _Builder(model, timeline, series)
    builder.grows = bool(scenario.loads.growth_per_year)
    for load, (profile, total_kw) in zip(network.loads, assign_profiles(scenario.loads, network, series), strict=True):
        if scenario.loads.zip:
            load = replace(load, model=8, zipv=(*scenario.loads.zip, *scenario.loads.zip, 0.0))
        builder.add_own(load, profile, scenario.loads.scale, total_kw)
    feeder_loads = list(zip(builder.loads, builder.load_rows, strict=True))
    inverters, schedules, builder.grows = [], [], False
    for kind, plants in (("pv", scenario.pv), ("wind", scenario.wind)):
        for index, plant in enumerate(plants):
            port, kvar = network.port(plant.bus, plant.phases), plant.kw * _kvar_per_kw(plant)
            load = Load(f"load.cosim_{kind}_{index}", port, -plant.kw, -kvar, customers=0)
            if isinstance(plant, Solar) and plant.gives_way:
                kva = plant.kva or (plant.kw if plant.volt_var else None)
                inverters.append(
                    Inverter(len(builder.loads), kva, tuple(plant.volt_var or ()), tuple(plant.volt_watt or ()))
                )
                schedules.append(timeline.repeated(plant.curtailed_kw or [0.0]))
            per_unit = 1 / (plant.kw or 1.0) if plant.unit == "kw" else 1.0
            builder.add(load, builder.row(plant.profile, "", per_unit, per_unit))
    for index, ev in enumerate(scenario.ev):
        name = f"load.cosim_ev_{index}"
        if ev.bus is not None and ev.kw is not None:
            builder.add_charging(name, ev, network.port(ev.bus, ev.phases), ev.kw, builder.row(ev.profile))
        for number, (load, row) in enumerate(feeder_loads):
            if ev.share_of_load and load.kw > 0:
                row = row if ev.profile is None else builder.row(ev.profile)
                builder.add_charging(f"{name}_{number}", ev, load.port, ev.share_of_load * load.kw, row)
    generator_rows = np.array([builder.generator_row(unit) for unit in network.generators], dtype=np.int64)
    builder.row()  # so that a feeder with no load has a row
    rows, load_rows = tuple(builder.rows), np.array(builder.load_rows, dtype=np.int64)
    if len(rows) * len(timeline) > MAX_VALUES:
        raise InputError(
            f"{len(rows):,} profiles of {len(timeline):,} steps are over the limit of {MAX_VALUES:,} values. "
            "Take longer steps."
        )
    end_hours = timeline.clock_hours + timeline.step_hours
    demand = Demand(
        load_rows, generator_rows, *multipliers(rows, series, len(timeline)), end_hours, timeline.step_hours
    )
    row_kw = {name: np.zeros(len(rows)) for name in ("load_kw", "pv_kw", "wind_kw")}
    for load, row in zip(builder.loads, builder.load_rows, strict=True):
        kind = next((kind for kind in ("pv", "wind") if load.name.startswith(f"load.cosim_{kind}_")), "load")
        row_kw[f"{kind}_kw"][row] += load.kw if kind == "load" else -load.kw
    for unit, row in zip(network.generators, generator_rows, strict=True):
        row_kw["pv_kw"][row] += model.kw_per_multiplier(unit) * unit.name.startswith("pvsystem.")
    model = model.with_loads(builder.loads, inverters)
    return Built(model, curtailed(model.network, demand, np.array(schedules)), rows, row_kw)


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
            weights[load.shape] = weights.get(load.shape, 0) + (1 if model.shapes[load.shape].actual else load.kw)
    days = min(max((round(model.shapes[name].hours[-1] / 24) for name in weights), default=1), 365)
    total = np.zeros(24 * max(days, 1))
    for name, weight in weights.items():
        shape = model.shapes[name]
        total += weight * shape.at(shape.p, np.arange(1, len(total) + 1, dtype=float))
    return int(total.argmax()) // 24
