"""Fill in what a scenario leaves open, and say what was assumed."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from math import inf, sqrt
from typing import Any

import numpy as np
import pandas as pd

from cosim.scenario.costs.base import Cost
from cosim.scenario.costs.ownership import Replacement, ScheduledReplacement
from cosim.scenario.resolve.demand import peak_day
from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.schema.batteries import Ageing, Battery
from cosim.scenario.schema.feeder import FeederSettings
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.schema.series import MAX_STEPS, TimeSettings
from cosim.scenario.timeline import Timeline
from cosim.series.file import SeriesFile
from cosim.series.zones import is_regional
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.timing import TIMED

_YEAR = 2026
_LEAP_YEAR = 2028
"""A run that nothing gives a date is in one of these."""
_MOST_MINUTES = 50 * 366 * 24 * 60
"""A run is limited to 50 years."""
_ROUNDING_STEPS = 1e-6
"""A span that falls short of a whole number of steps by no more than this has that many."""
_SAME_INTERVAL = 0.999
"""A shape whose interval is this share of a step, or more, loses no point."""
_SAME_BASE = 0.002
"""120 V is 208 V / √3 to within this share."""


def choose_timeline(time: TimeSettings, profiles: Profiles, model: FeederModel) -> tuple[Timeline, str]:
    """What `[time]` leaves open is the finest step of the files, over the span that those with dates share.

    Returns:
        The run's steps, and a note on them, which is empty if `[time]` has said it all.
    """
    files = list(profiles.files.values())
    unusable_h = {file: profiles.unusable_hours(file) for file in files}
    origins = {
        file: file.origin + pd.Timedelta(hours=unusable_h[file][0]).round("ms")
        for file in files
        if file.origin is not None
    }
    leading = list(origins) or files
    minutes = time.step_minutes or 60 * min((file.interval_h for file in files if file.interval_h), default=1.0)
    zone = time.timezone or _most_telling_zone(origins.values())
    why = f" (from {', '.join(dict.fromkeys(file.table.path.name for file in leading))})" if files else ""

    def local(moment: pd.Timestamp) -> pd.Timestamp:
        if zone and moment.tz is None:
            return moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        return moment.tz_convert(zone) if time.timezone or is_regional(zone) else moment

    if time.start is not None:
        start = local(pd.Timestamp(time.start))
    elif origins:
        latest = max(map(local, origins.values()))
        start = latest.tz_convert(zone) if zone else latest
    elif files:
        start = local(_start_without_dates(files))
    else:
        day = peak_day(model)
        start = local(pd.Timestamp(_YEAR, 1, 1) + pd.Timedelta(days=day))
        if day:
            why = " (the day of peak load in the feeder's shapes)"

    def steps_in(file: SeriesFile) -> int:
        if file.span_h is None or file.interval_h is None:
            return len(file.table)
        skipped_minutes = _minutes_between(local(origins[file]), start) if file in origins else 0.0
        span_minutes = 60 * (file.span_h - sum(unusable_h[file]))
        return int((span_minutes - skipped_minutes) / minutes + _ROUNDING_STEPS)

    if time.steps is not None:
        steps = time.steps
    elif origins:
        steps = min(map(steps_in, origins))
    elif files:
        steps = max(map(steps_in, files))
    else:
        steps = round(24 * 60 / minutes)
    if steps > MAX_STEPS or steps * minutes > _MOST_MINUTES:
        raise InputError(f"time: a run is limited to {MAX_STEPS:,} steps and 50 years. Set fewer steps.")
    timeline = Timeline.regular(start, minutes, max(steps, 1))
    if None not in (time.start, time.step_minutes, time.steps):
        return timeline, ""
    return timeline, f"Time: {len(timeline)} steps of {minutes:g} minutes from {timeline.label(0)}{why}."


def _most_telling_zone(origins: Iterable[pd.Timestamp]) -> tzinfo | None:
    """A region's zone says the most about the local clock, a bare offset less, and UTC the least."""
    zones = [origin.tz for origin in origins if origin.tz]
    return min(zones, key=lambda zone: (not is_regional(zone), str(zone) == "UTC"), default=None)


def _start_without_dates(files: list[SeriesFile]) -> pd.Timestamp:
    """The first hour of a year at which all files have begun. It is a leap year if one of them is of such a year."""
    stamps = [file.stamps for file in files if file.stamps]
    is_leap = any(each.origin and each.origin.is_leap_year for each in stamps)
    hours = max((each.hours.min() for each in stamps), default=0)
    return pd.Timestamp(_LEAP_YEAR if is_leap else _YEAR, 1, 1) + pd.Timedelta(hours=hours)


def _minutes_between(first: pd.Timestamp, second: pd.Timestamp) -> float:
    """Unless both have a zone, they are read on the same local clock."""
    if not (first.tz and second.tz):
        first = first.tz_localize(None)
        second = second.tz_localize(None)
    return (second - first).total_seconds() / 60


def _timing_notes(scenario: Scenario, timeline: Timeline, model: FeederModel) -> Iterator[str]:
    network = model.network
    used = {unit.shape for unit in network.generators}
    used |= {load.shape for load in network.loads if not load.fixed and scenario.loads.profile is None}
    finest = min((model.shapes[name].interval_h or inf for name in used - {""}), default=inf)
    if finest < _SAME_INTERVAL * timeline.step_hours:
        yield (
            f"The feeder's shapes have a point every {60 * finest:g} minutes. As in OpenDSS, a step takes the one at "
            f"its end, and passes over the others. To use them all, set step_minutes = {60 * finest:g} in [time]."
        )
    if model.timing.control_mode >= TIMED:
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
    """Fill in what a scenario leaves open.

    Args:
        scenario: As it was written.
        timeline: The steps that were chosen for it.
        model: Its feeder.
        bare: Whether the target is a feeder without a scenario.

    Returns:
        The scenario, and a note on each default that was used.
    """
    notes: list[str] = []
    changes: dict[str, Any] = {}
    clock = {"start": timeline.times[0].to_pydatetime(), "step_minutes": 60 * timeline.step_hours}
    changes["time"] = scenario.time.model_copy(update=clock | {"steps": len(timeline)})
    changes |= _complete_loads(scenario, model.network, bare=bare, notes=notes)
    notes += _timing_notes(scenario, timeline, model)
    changes |= _complete_devices(scenario, notes)
    if scenario.changes_over_years and scenario.plan.fade is None:
        changes["plan"] = scenario.plan.model_copy(update={"fade": not scenario.plan.assumed("ageing")})
    changes["costs"] = _complete_costs(scenario)
    changes["battery"] = [
        _complete_battery(battery, number, notes) for number, battery in enumerate(scenario.battery, 1)
    ]
    notes += _voltage_limit_notes(scenario.feeder)
    notes += _supply_notes(model.network)
    notes += _ageing_and_reliability_notes(scenario)
    completed = scenario.model_copy(update=changes)
    notes += _cost_notes(completed)
    return completed, notes


def _complete_costs(scenario: Scenario) -> dict[str, Cost]:
    """New cells follow `[plan.ageing]` where it is given, unless the scenario says itself when they are due."""
    has_ageing = not scenario.plan.assumed("ageing")
    has_schedule = any(isinstance(cost, ScheduledReplacement) and cost.weight for cost in scenario.costs.values())
    costs: dict[str, Cost] = dict(scenario.costs)
    for name, cost in costs.items():
        if isinstance(cost, Replacement) and cost.follows_ageing is None:
            follows_ageing = has_ageing and not has_schedule and bool(cost.assumed("cycle_life"))
            costs[name] = cost.model_copy(update={"follows_ageing": follows_ageing})
    return costs


def _complete_loads(scenario: Scenario, network: Network, bare: bool, notes: list[str]) -> dict[str, Any]:
    """The changes to the scenario. It adds to `notes`."""
    loads = scenario.loads
    if loads.profile is not None or loads.phase_kw:
        return {}
    shaped = [load for load in network.loads if load.shape and not load.fixed]
    if loads.group or loads.by_name or loads.map:
        notes.append("Loads without a profile of their own follow the feeder's shapes, or else stay constant.")
    elif shaped:
        notes.append(f"Loads: {len(shaped)} of {len(network.loads)} follow the feeder's own shapes.")
    elif bare:
        notes.append('Loads: the feeder has no load shapes, so all follow the synthetic day "builtin:load".')
        return {"loads": loads.model_copy(update={"profile": "builtin:load"})}
    else:
        notes.append("Loads: constant, since [loads] names no profile and the feeder has no load shapes.")
    return {}


def _complete_devices(scenario: Scenario, notes: list[str]) -> dict[str, Any]:
    """The changes that give PV, wind, EVs and the hosting capacity their profiles. It adds to `notes`."""
    changes: dict[str, Any] = {}
    for kind in ("pv", "wind", "ev"):
        devices = list(getattr(scenario, kind))
        for index, device in enumerate(devices):
            if device.profile is None and device.bus is not None:
                devices[index] = device.model_copy(update={"profile": f"builtin:{kind}"})
                notes.append(f'{kind}[{index + 1}] follows the synthetic day "builtin:{kind}".')
        changes[kind] = devices
    for number, plant in enumerate(scenario.pv, 1):
        if plant.volt_var and plant.kva is None:
            notes.append(f"pv[{number}] has an inverter of kva = {plant.kw:g}, at which reactive power comes first.")
    for number, planned in enumerate(scenario.plan.pv, 1):
        if planned.assumed("profile"):
            notes.append(f'plan.pv[{number}] follows the synthetic day "builtin:pv".')
    hosting = scenario.hosting_capacity
    if hosting and hosting.profile is None:
        profile = next((plant.profile for plant in changes["pv"] if plant.unit == "pu"), "builtin:pv")
        changes["hosting_capacity"] = hosting.model_copy(update={"profile": profile})
        notes.append(f'Hosting capacity: the new PV follows "{profile}".')
    return changes


def _complete_battery(battery: Battery, number: int, notes: list[str]) -> Battery:
    """The battery with a name and a first state of charge. It adds to `notes`."""
    name = battery.name or f"b{number}"
    assumed = battery.assumed("soc_limits", "round_trip_efficiency")
    if battery.assumed("controller"):
        assumed.append('controller = "optimal"')
    if any(link.kind == "optimal" and link.assumed("forecast") for link in battery.controller):
        assumed.append('forecast = "perfect"')
    soc = battery.soc_initial
    if soc is None:
        soc = sum(battery.soc_limits) / 2
        assumed.append(f"soc_initial = {soc:g}")
    if assumed:
        notes.append(f"Battery {name}: {', '.join(assumed)}.")
    return battery.model_copy(update={"name": name, "soc_initial": soc})


def _voltage_limit_notes(feeder: FeederSettings) -> Iterator[str]:
    if feeder.assumed("voltage_limits_pu"):
        where = " at the other levels" if any(level.voltage_limits_pu for level in feeder.level) else ""
        low, high = feeder.voltage_limits_pu
        yield f"Voltage limits{where}: {low} to {high} pu."


def _ageing_and_reliability_notes(scenario: Scenario) -> Iterator[str]:
    for battery in scenario.battery:
        if assumed := battery.ageing.assumed(*Ageing.model_fields):
            yield f"Ageing: {', '.join(assumed)}."
            break  # all have the same defaults
    if scenario.reliability:
        assumed = scenario.reliability.assumed("switching_hours", "protection", "switches", "ties", "customers")
        if assumed:
            yield f"Reliability: {', '.join(assumed)}."


def _cost_notes(scenario: Scenario) -> Iterator[str]:
    uses_tariff = False
    for name, cost in scenario.costs.items():
        if not cost.weight:
            continue
        leaves_price_open = any(key.endswith("per_kwh") and value is None for key, value in cost)
        if cost.kind == "energy" or leaves_price_open:
            uses_tariff = True
        numbers = [key for key, value in cost if key != "weight" and type(value) in (int, float)]
        if assumed := cost.assumed(*numbers):
            yield f"Cost of {name}: {', '.join(assumed)}."
    if tax := scenario.tax:
        assumed = tax.assumed("bonus", "inflation")
        assumed += ["depreciation in a straight line over the project"] if tax.depreciation is None else []
        yield (
            f"Tax: {', '.join([f'{100 * tax.rate:g} %', *assumed])}. The costs and the net present value are after "
            "tax. The gross saving, the bill and the cash flow's other columns are before tax."
        )
    if uses_tariff and scenario.tariff.assumed("import_per_kwh"):
        yield "Tariff per kWh: 0.08 from 23:00 to 7:00, 0.20 from 17:00 to 21:00, else 0.12."
