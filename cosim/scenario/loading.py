"""Read a target into a `Case`, and list all its problems at once."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from cosim.scenario import builtins
from cosim.scenario.case import Case
from cosim.scenario.costs.bill import Coincident
from cosim.scenario.files.messages import describe, show
from cosim.scenario.files.problems import Problems
from cosim.scenario.files.source import Source, Target, read_source
from cosim.scenario.resolve.coincident import coincident_price
from cosim.scenario.resolve.defaults import choose_timeline, complete
from cosim.scenario.resolve.demand import build_demand
from cosim.scenario.resolve.feeder_limits import exempt_gauges, with_supply
from cosim.scenario.resolve.holidays import holidays_of
from cosim.scenario.resolve.load_groups import load_names, loads_among
from cosim.scenario.resolve.measured import allocate, measured_warnings
from cosim.scenario.resolve.meters import Match, MeterMap, match_meters, read_meter_map, read_meters
from cosim.scenario.resolve.plausibility import Plausibility
from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.resolve.records import recorded_parts
from cosim.scenario.resolve.reinforcements import model_with, script_with
from cosim.scenario.resolve.series_uses import Mention, mentions
from cosim.scenario.resolve.sites import site_settings
from cosim.scenario.schema.calendar import Holidays
from cosim.scenario.schema.feeder import FeederSettings
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.schema.series import ProfileSettings, SeriesSettings, TimeSettings
from cosim.scenario.schema.wires import Reinforcement, check_relations, with_needs
from cosim.scenario.table_checks import check_battery_names, check_days, check_tables
from cosim.scenario.tariff_warnings import tariff_warnings
from cosim.scenario.timeline import Timeline
from cosim.scenario.urdb import with_urdb
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import hashing_reads
from cosim_adapters.formats.any_feeder import as_script, translate
from cosim_adapters.levels import match_level
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import read_script

_log = logging.getLogger(__name__)


def load_feeder(source: Source) -> FeederModel | None:
    """The compiled feeder with the reinforcements that are built, or None if `[feeder]` is too wrong to name one."""
    model = _feeder_of_files(source)
    try:
        options = TypeAdapter(list[Reinforcement]).validate_python(source.tables.get("reinforcement", []))
        check_relations(options)
    except ValueError:  # the whole scenario's validation names the fault
        return model
    if model is None or not options:
        return model
    script_with(model.script, options, source.label)  # this tries every option's commands on the guards
    built = with_needs(options, [option for option in options if option.built])
    return model_with(model, built, source.tables["feeder"].get("operated", []), source.label)


def _feeder_of_files(source: Source) -> FeederModel | None:
    table = source.tables["feeder"] if isinstance(source.tables.get("feeder"), dict) else {}
    path = table.get("path")
    name = table.get("name")
    if isinstance(path, str):
        if not Path(path).is_file():
            raise InputError(f"{source.label}: feeder.path: there is no file {path}. Correct the path.")
        settings = FeederSettings.model_validate(
            {key: table[key] for key in ("path", "kv", "loads", "source", "decimal", "operated") if key in table}
        )
        translated = translate(
            Path(path),
            kv=settings.kv,
            loads=Path(settings.loads) if settings.loads else None,
            sources=settings.source,
            decimal=settings.decimal,
        )
        return FeederModel.compile(as_script(Path(path), translated), settings.operated)
    if isinstance(name, str):
        if name not in builtins.feeders():
            hint = suggest(name, builtins.feeders())
            raise InputError(f"{source.label}: feeder.name = {show(name)}: no such built-in feeder. {hint}")
        operated = TypeAdapter(list[str]).validate_python(table.get("operated", []))
        return FeederModel.compile(read_script(builtins.feeders()[name]), operated)
    return None


def load_case(target: Target | Source, changes: Mapping[str, Any] | None = None) -> Case:
    """Read a target, check it, and resolve it against its feeder and its series.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.
        changes: Amendments to its tables.

    Raises:
        InputError: With all problems at once.
    """
    source = read_source(target, changes)
    with hashing_reads() as hashes:
        case = _checked_case(source)
    hashes = {path: value for path, value in hashes.items() if not builtins.holds(Path(path))}
    _log.info(
        "Read %s: %d nodes, %d steps, from %s",
        case.label,
        case.network.grid.size,
        len(case.timeline),
        list(hashes) or "built-ins",
    )
    changed = [Path(path).name for path, value in hashes.items() if source.hashes.get(path, value) != value]
    warnings = tuple(f"{name} has changed since this scenario was stored with its run." for name in changed)
    return replace(case, input_hashes=hashes, changed_inputs=warnings)


@dataclass
class _Inputs:
    """What could be read of the files that a scenario names. A part is None if a problem has kept it from that."""

    model: FeederModel | None = None
    profiles: Profiles | None = None
    timeline: Timeline | None = None
    time_note: str = ""
    meter_map: MeterMap = field(default_factory=list)
    matches: list[Match] = field(default_factory=list)
    read: list[Mention] = field(default_factory=list)
    """The places whose series could be read."""
    series: dict[str, Floats] = field(default_factory=dict)


def _checked_case(source: Source) -> Case:
    problems = Problems(source.label)
    rate = None
    with problems.collect("tariff.urdb"):
        tables, rate = with_urdb(source.tables)
        source = replace(source, tables=tables)
    scenario = _validated(source.tables, problems)
    # These checks read the raw tables, so that they run whatever else is wrong.
    inputs = _read_inputs(source, scenario, problems)
    check_tables(source.tables, inputs.model.network if inputs.model else None, inputs.timeline, problems)
    if scenario and inputs.timeline and scenario.typical_days:
        check_days(inputs.timeline, scenario.typical_days, problems)
    check_battery_names(source.tables, problems)
    problems.stop_if_any()
    assert scenario
    case = _resolved(source, scenario, inputs=inputs, problems=problems)
    notes = [f"Tariff: {rate.name}, from the Utility Rate Database."] if rate else []
    warnings = [*rate.warnings, *rate.on_export] if rate else []
    return replace(case, notes=(*case.notes, *notes), warnings=(*case.warnings, *warnings, *tariff_warnings(case)))


def _validated(tables: dict[str, Any], problems: Problems) -> Scenario | None:
    try:
        return Scenario.model_validate(tables)
    except ValidationError as error:
        for problem in describe(error, tables):
            problems.add(problem)
        return None


def _read_inputs(source: Source, scenario: Scenario | None, problems: Problems) -> _Inputs:
    """Compile the feeder, open the files of series, and bring those that are named onto the run's steps."""
    tables = source.tables
    inputs = _Inputs()
    with problems.collect():
        inputs.model = load_feeder(source)
    named = list(mentions(tables))
    usable = []
    meters: list[str] = []
    if scenario and inputs.model and scenario.loads.follows_meters:
        meters = load_names(inputs.model.network)
        if scenario.loads.map:
            with problems.collect("loads.map"):
                inputs.meter_map = read_meter_map(Path(scenario.loads.map))
                meters = [entry.meter for entry in inputs.meter_map]
    with problems.collect():
        time = TimeSettings.model_validate(tables.get("time", {}))
        inputs.profiles = Profiles(
            table=ProfileSettings.model_validate(tables["profiles"]) if "profiles" in tables else None,
            series=TypeAdapter(dict[str, SeriesSettings]).validate_python(tables.get("series", {})),
            time=time,
            named=named,
            meters=meters,
        )
        for mention in named:
            with problems.collect(mention.place):
                inputs.profiles.declare(mention.name, mention.use)
                usable.append(mention)
        if scenario and inputs.model and (inputs.meter_map or scenario.loads.by_name):
            with problems.collect("loads.map" if scenario.loads.map else "loads.by_name"):
                inputs.matches = match_meters(scenario.loads, inputs.meter_map, inputs.model.network, inputs.profiles)
        if inputs.model:
            inputs.timeline, inputs.time_note = choose_timeline(time, inputs.profiles, inputs.model)
    if not (inputs.profiles and inputs.timeline and inputs.model):
        return inputs
    for mention in usable:
        with problems.collect():
            inputs.series[mention.name] = inputs.profiles.series(mention.name, inputs.timeline)
            inputs.read.append(mention)
    if scenario:
        judge = Plausibility(scenario, inputs.model.network, inputs.profiles, inputs.timeline)
        for mention in inputs.read:
            if why := judge.refusal(mention, inputs.series[mention.name]):
                problems.add(f"{mention.place}: {why}")
    return inputs


def _resolved(source: Source, scenario: Scenario, inputs: _Inputs, problems: Problems) -> Case:
    """The case of a scenario whose tables and files are sound. What does not fit its feeder is raised here."""
    assert inputs.model
    assert inputs.profiles
    assert inputs.timeline
    profiles = inputs.profiles
    timeline = inputs.timeline
    series = inputs.series

    model = inputs.model.in_steps_of(timeline.step_hours)
    with problems.collect("feeder"):
        model = with_supply(model, scenario.feeder)
    _check_limits_and_sites(scenario, model.network, problems)
    if scenario.upgrade and scenario.upgrade.element:
        with problems.collect(f"costs.upgrade.element = {show(scenario.upgrade.element)}"):
            model = model.monitoring(scenario.upgrade.element)
    if scenario.tariff.meter:
        with problems.collect(f"tariff.meter = {show(scenario.tariff.meter)}"):
            model = model.metering(scenario.tariff.meter)
    with problems.collect("record"):
        recorded_parts(scenario.record, model.network, len(timeline))
    with problems.collect("plan.backup"):
        backup = scenario.plan.backup
        if backup and not loads_among(model.network, backup.loads, backup.buses) and not backup.kw:
            raise InputError("these buses have no load. Give loads by name, or buses that have some.")

    scenario, notes = complete(scenario, timeline, model=model, bare=source.bare)
    _check_own_prices(scenario, problems)
    devices: list[Any] = [scenario.loads, *scenario.pv, *scenario.wind, *scenario.ev, scenario.hosting_capacity]
    for device in filter(None, [*devices, *scenario.plan.pv]):
        if isinstance(device.profile, str) and device.profile not in series:  # a default has named it
            series[device.profile] = profiles.series(device.profile, timeline)
    judge = Plausibility(scenario, model.network, profiles, timeline)
    warnings = [warning for mention in inputs.read for warning in judge.warnings(mention, series[mention.name])]
    if scenario.loads.follows_meters:
        with problems.collect("loads.map" if scenario.loads.map else "loads.by_name"):
            meters = read_meters(
                scenario.loads,
                inputs.meter_map,
                inputs.matches,
                network=model.network,
                profiles=profiles,
                timeline=timeline,
            )
            series |= meters.series
            notes.append(meters.note)
            warnings += meters.warnings
    if scenario.loads.measured:
        problems.stop_if_any()
        with problems.collect("loads.measured"):
            # What was built since has changed the losses, and so the import.
            as_measured = _feeder_of_files(source) if any(each.built for each in scenario.reinforcement) else model
            assert as_measured
            allocation = allocate(scenario, as_measured, timeline, series)
            series |= allocation.series
            notes.append(allocation.note)
            warnings += [*allocation.warnings, *measured_warnings(scenario.loads, timeline, series)]
        problems.stop_if_any()
    _add_coincident_prices(scenario, timeline, series, problems)
    with problems.collect("loads"):
        built = build_demand(scenario, model, timeline=timeline, series=series)
    problems.stop_if_any()
    return Case(
        label=source.label,
        scenario=scenario,
        model=built.model,
        timeline=timeline,
        demand=built.demand,
        series=series,
        rows=built.rows,
        row_kw=built.row_kw,
        notes=tuple(note for note in (*model.notes, inputs.time_note, *profiles.notes(), *notes) if note),
        untouched=model,
        inputs=tuple(profiles.summaries.values()),
        warnings=tuple(dict.fromkeys([*profiles.doubts(timeline), *warnings])),
    )


def _add_coincident_prices(
    scenario: Scenario, timeline: Timeline, series: dict[str, Floats], problems: Problems
) -> None:
    holidays: Holidays = ()
    with problems.collect("tariff.holiday_country"):
        holidays = holidays_of(scenario.tariff, timeline)
    for name, cost in scenario.costs.items():
        if isinstance(cost, Coincident) and cost.weight:
            with problems.collect(f"costs.{name}"):
                series[cost.series_name] = coincident_price(cost, timeline, series, holidays)


def _check_limits_and_sites(scenario: Scenario, network: Network, problems: Problems) -> None:
    for pattern in scenario.feeder.exempt:
        with problems.collect("feeder.exempt"):
            exempt_gauges(network, [pattern])
    for kv in scenario.plan.levels_kv or ():
        with problems.collect(f"plan.levels_kv = {kv:g}"):
            match_level(network, kv)
    with problems.collect("plan.site"):
        site_settings(scenario, network)


def _check_own_prices(scenario: Scenario, problems: Problems) -> None:
    plan = scenario.plan
    prices = [product.price for product in plan.product] + [site.per_battery for site in plan.site]
    has_own_prices = any(price is not None for price in prices)
    if has_own_prices and not any(cost.kind == "capital" for cost in scenario.costs.values()):
        problems.add("plan: the price of a product or a site is part of [costs.capital]. Add that table.")
