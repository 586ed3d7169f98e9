"""Fill in what a scenario leaves open, and say what was assumed."""

from collections.abc import Iterator
from math import inf, sqrt
from typing import Any

import numpy as np
import pandas as pd

from cosim.scenario.resolve.demand import peak_day
from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.schema.batteries import Ageing
from cosim.scenario.schema.scenario import MAX_STEPS, Scenario, TimeSettings
from cosim.scenario.timeline import Timeline
from cosim.series.file import SeriesFile
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.timing import TIMED

_YEAR, _LEAP_YEAR = 2026, 2028
_SAME_BASE = 0.002
"""120 V is 208 V / √3 to within this share."""


def choose_timeline(time: TimeSettings, profiles: Profiles, model: FeederModel) -> tuple[Timeline, str]:
    """What `[time]` leaves open is the finest step of the files, over the span that those with dates share."""
    files = list(profiles.files.values())
    dated = {file: file.origin for file in files if file.origin is not None}
    minutes = time.step_minutes or 60 * min((file.interval_h for file in files if file.interval_h), default=1.0)
    why = f" (from {', '.join(dict.fromkeys(file.table.path.name for file in dated or files))})" if files else ""
    zones = sorted(
        (origin.tz for origin in dated.values() if origin.tz),
        key=lambda zone: ("/" not in str(zone), str(zone) == "UTC"),
    )
    zone = time.timezone or next(iter(zones), None)

    def local(moment: pd.Timestamp) -> pd.Timestamp:
        if zone and moment.tz is None:
            return moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        return moment.tz_convert(zone) if time.timezone or "/" in str(zone) else moment

    if time.start is not None:
        start = local(pd.Timestamp(time.start))
    elif dated:
        start = max(map(local, dated.values()))
        start = start.tz_convert(zone) if zone else start
    else:
        day, hours = (
            0 if files else peak_day(model),
            max((file.stamps.hours.min() for file in files if file.stamps), default=0),
        )
        leap = any(file.stamps and file.stamps.origin and file.stamps.origin.is_leap_year for file in files)
        start = local(pd.Timestamp(_LEAP_YEAR if leap else _YEAR, 1, 1) + pd.Timedelta(days=day, hours=hours))
        why = " (the day of peak load in the feeder's shapes)" if day else why

    def steps_in(file: SeriesFile) -> int:
        if file.span_h is None or file.interval_h is None:
            return len(file.table.rows)
        origin = local(dated[file]) if file in dated else start
        skipped = start - origin if start.tz and origin.tz else start.tz_localize(None) - origin.tz_localize(None)
        return int(
            (60 * (file.span_h - profiles.lost_rows(file) * file.interval_h) - skipped.total_seconds() / 60) / minutes
            + 1e-6
        )

    steps = time.steps
    if steps is None and files:
        steps = min(map(steps_in, dated)) if dated else max(map(steps_in, files))
    elif steps is None:
        steps = round(1440 / minutes)
    if steps > MAX_STEPS or steps * minutes > 50 * 527_040:
        raise InputError(f"time: a run is limited to {MAX_STEPS:,} steps and 50 years. Set fewer steps.")
    timeline = Timeline.regular(start, minutes, max(steps, 1))
    complete = None not in (time.start, time.step_minutes, time.steps)
    note = f"Time: {len(timeline)} steps of {minutes:g} minutes from {timeline.label(0)}{why}."
    return timeline, "" if complete else note


def _timing_notes(scenario: Scenario, timeline: Timeline, model: FeederModel) -> Iterator[str]:
    network, timing = model.network, model.timing
    used = {unit.shape for unit in network.generators}
    used |= {load.shape for load in network.loads if not load.fixed and scenario.loads.profile is None}
    finest = min((model.shapes[name].interval_h or inf for name in used - {""}), default=inf)
    if finest < 0.999 * timeline.step_hours:
        yield (
            f"The feeder's shapes have a point every {60 * finest:g} minutes. As in OpenDSS, a step takes the one at "
            f"its end, and passes over the others. To use them all, set step_minutes = {60 * finest:g} in [time]."
        )
    if timing.control_mode >= TIMED:
        yield "Regulators and capacitors wait for their delays, as in OpenDSS's time control mode."


def _supply_notes(network: Network) -> Iterator[str]:
    """Where the customer's voltage is not the one that OpenDSS would report."""
    supply = network.supply
    between_phases = supply.between_phases & (supply.references != GROUND)
    to_neutral = ~between_phases & (supply.references != GROUND)
    ways = [
        f"{way} at {np.count_nonzero(nodes):,} nodes"
        for way, nodes in (("to the neutral wire", to_neutral), ("between phases", between_phases))
        if nodes.any()
    ]
    opendss_base = network.base_volts[supply.nodes] * np.where(between_phases, sqrt(3), 1.0)
    rebased = np.abs(supply.nominal_volts / opendss_base - 1) > _SAME_BASE
    if rebased.any():
        bases = " or ".join(f"{volts:,.0f} V" for volts in np.unique(supply.nominal_volts[rebased].round()))
        ways.append(f"on a base of {bases} at {np.count_nonzero(rebased):,} nodes, where OpenDSS has another")
    if ways:
        yield f"Voltages are those at the customer's terminals: {'; '.join(ways)}."


def complete(scenario: Scenario, timeline: Timeline, model: FeederModel, bare: bool) -> tuple[Scenario, list[str]]:
    """Fill in what a scenario leaves open. Returns it, and a note on each default that was used."""
    notes: list[str] = []
    changes: dict[str, Any] = {}
    clock = {"start": timeline.times[0].to_pydatetime(), "step_minutes": 60 * timeline.step_hours}
    changes["time"] = scenario.time.model_copy(update=clock | {"steps": len(timeline)})
    if scenario.loads.profile is None and (scenario.loads.group or scenario.loads.by_name):
        notes.append("Loads without a profile of their own follow the feeder's shapes, or else stay constant.")
    elif scenario.loads.profile is None:
        shaped = sum(bool(load.shape) and not load.fixed for load in model.network.loads)
        if bare and not shaped:
            changes["loads"] = scenario.loads.model_copy(update={"profile": "builtin:load"})
            notes.append('Loads: the feeder has no load shapes, so all follow the synthetic day "builtin:load".')
        elif shaped:
            notes.append(f"Loads: {shaped} of {len(model.network.loads)} follow the feeder's own shapes.")
        else:
            notes.append("Loads: constant, since [loads] names no profile and the feeder has no load shapes.")
    notes += _timing_notes(scenario, timeline, model)
    for kind in ("pv", "wind", "ev"):
        changes[kind] = list(getattr(scenario, kind))
        for index, device in enumerate(changes[kind]):
            if device.profile is None and device.bus is not None:
                changes[kind][index] = device.model_copy(update={"profile": f"builtin:{kind}"})
                notes.append(f'{kind}[{index + 1}] follows the synthetic day "builtin:{kind}".')
    for index, plant in enumerate(scenario.pv):
        if plant.volt_var and plant.kva is None:
            notes.append(f"pv[{index + 1}] has an inverter of kva = {plant.kw:g}, at which reactive power comes first.")
    if (hosting := scenario.hosting_capacity) and hosting.profile is None:
        profile = next((plant.profile for plant in changes["pv"] if plant.unit == "pu"), "builtin:pv")
        changes["hosting_capacity"] = hosting.model_copy(update={"profile": profile})
        notes.append(f'Hosting capacity: the new PV follows "{profile}".')
    if scenario.changes_over_years and scenario.plan.fade is None:
        changes["plan"] = scenario.plan.model_copy(update={"fade": not scenario.plan.assumed("ageing")})
    changes["battery"] = []
    for index, battery in enumerate(scenario.battery):
        name = battery.name or f"b{index + 1}"
        soc = sum(battery.soc_limits) / 2 if battery.soc_initial is None else battery.soc_initial
        assumed = battery.assumed("soc_limits", "round_trip_efficiency")
        if battery.assumed("controller"):
            assumed.append('controller = "optimal"')
        if any(link.kind in ("optimal", "custom") and link.assumed("forecast") for link in battery.controller):
            assumed.append('forecast = "perfect"')
        if battery.soc_initial is None:
            assumed.append(f"soc_initial = {soc:g}")
        if assumed:
            notes.append(f"Battery {name}: {', '.join(assumed)}.")
        changes["battery"].append(battery.model_copy(update={"name": name, "soc_initial": soc}))
    if scenario.fleet and scenario.fleet.assumed("forecast"):
        notes.append('Fleet: forecast = "perfect".')
    if scenario.feeder.assumed("voltage_limits_pu"):
        elsewhere = any(level.voltage_limits_pu for level in scenario.feeder.level)
        low, high = scenario.feeder.voltage_limits_pu
        notes.append(f"Voltage limits{' at the other levels' * elsewhere}: {low} to {high} pu.")
    notes += _supply_notes(model.network)
    if assumed := next((keys for b in scenario.battery if (keys := b.ageing.assumed(*Ageing.model_fields))), []):
        notes.append(f"Ageing: {', '.join(assumed)}.")
    if scenario.reliability and (
        assumed := scenario.reliability.assumed("switching_hours", "protection", "switches", "ties", "customers")
    ):
        notes.append(f"Reliability: {', '.join(assumed)}.")
    uses_tariff = False
    for name, cost in scenario.costs.items():
        if cost.weight:
            uses_tariff |= cost.kind == "energy" or any(
                key.endswith("per_kwh") and value is None for key, value in cost
            )
            numbers = [key for key, value in cost if key != "weight" and type(value) in (int, float)]
            if assumed := cost.assumed(*numbers):
                notes.append(f"Cost of {name}: {', '.join(assumed)}.")
    if uses_tariff and scenario.tariff.assumed("import_per_kwh"):
        notes.append("Tariff per kWh: 0.08 from 23:00 to 7:00, 0.20 from 17:00 to 21:00, else 0.12.")
    return scenario.model_copy(update=changes), notes
