"""Read a target into a `Case`, and list all its problems at once."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from cosim.scenario import builtins
from cosim.scenario.case import Case
from cosim.scenario.costs.bill import Coincident
from cosim.scenario.costs.energy import Peak
from cosim.scenario.files.messages import describe, key_path, show
from cosim.scenario.files.objects import Location
from cosim.scenario.files.source import Source, Target, path_entries, read_source, walk
from cosim.scenario.plugins.loading import load_plugin
from cosim.scenario.resolve.coincident import coincident_price
from cosim.scenario.resolve.defaults import choose_timeline, complete
from cosim.scenario.resolve.demand import build_demand
from cosim.scenario.resolve.events import steps_of
from cosim.scenario.resolve.feeder_limits import exempt_gauges, with_supply
from cosim.scenario.resolve.holidays import holidays_of
from cosim.scenario.resolve.load_groups import load_names, loads_among, matching
from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.resolve.records import recorded_parts
from cosim.scenario.resolve.reinforcements import model_with, script_with
from cosim.scenario.resolve.series_uses import MAX_MULTIPLIER, mentions, misfit
from cosim.scenario.resolve.sites import site_settings
from cosim.scenario.schema.calendar import Holidays
from cosim.scenario.schema.coupling import OutageEvent
from cosim.scenario.schema.feeder import FeederSettings
from cosim.scenario.schema.fields import Phases
from cosim.scenario.schema.scenario import ProfileSettings, Scenario, SeriesSettings, TimeSettings, TypicalDays
from cosim.scenario.schema.wires import Reinforcement, check_relations, with_needs
from cosim.scenario.timeline import Timeline
from cosim.scenario.urdb import with_urdb
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.files import hashing_reads
from cosim_adapters.formats.any_feeder import as_script, translate
from cosim_adapters.levels import buses_behind_meter, match_level
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import read_script

_log = logging.getLogger(__name__)


class _Problems:
    """The problems that have been found so far, each once and in order."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._found: dict[str, None] = {}

    def add(self, problem: str) -> None:
        self._found[f"{self._label}: {problem}"] = None

    @contextmanager
    def collect(self, key: str = "") -> Iterator[None]:
        """Note an InputError and go on. Without a `key`, its message already names its file."""
        try:
            yield
        except InputError as error:
            self._found |= dict.fromkeys(f"{self._label}: {key}: {p}" if key else p for p in error.problems)
        except ValidationError:
            pass  # the whole scenario's validation has listed it

    def stop_if_any(self) -> None:
        if self._found:
            raise InputError(*self._found)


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
    series: dict[str, Floats] = field(default_factory=dict)


def _checked_case(source: Source) -> Case:
    problems = _Problems(source.label)
    rate = None
    with problems.collect("tariff.urdb"):
        tables, rate = with_urdb(source.tables)
        source = replace(source, tables=tables)
    scenario = _validated(source.tables, problems)
    # These checks read the raw tables, so that they run whatever else is wrong.
    inputs = _read_inputs(source, scenario, problems)
    _check_tables(source.tables, inputs, problems)
    if scenario and inputs.timeline and scenario.typical_days:
        _check_days(inputs.timeline, scenario.typical_days, problems)
    _check_battery_names(source.tables, problems)
    problems.stop_if_any()
    assert scenario
    case = _resolved(source, scenario, inputs=inputs, problems=problems)
    notes = [f"Tariff: {rate.name}, from the Utility Rate Database."] if rate else []
    warnings = [*rate.warnings, *rate.on_export] if rate else []
    return replace(
        case, notes=(*case.notes, *notes), warnings=(*warnings, *_coarse_steps(case), *_sites_past_the_meter(case))
    )


def _sites_past_the_meter(case: Case) -> Iterator[str]:
    plan = case.scenario.plan
    if not case.network.grid.meter:
        return
    behind = buses_behind_meter(case.network)
    named = [*(plan.allocation or plan.buses or ()), *(plant.bus for plant in plan.pv)]
    if outside := [str(bus) for bus in named if case.network.port(bus).bus not in behind]:
        yield f"Bus {outside[0]} is not behind tariff.meter, so what is built there hardly changes the bill."


def _coarse_steps(case: Case) -> Iterator[str]:
    step_minutes = 60 * case.timeline.step_hours
    peaks = [cost for cost in case.scenario.costs.values() if isinstance(cost, Peak) and cost.weight]
    shortest = min((cost.interval_minutes or step_minutes for cost in peaks), default=step_minutes)
    if step_minutes > shortest * (1 + 1e-9):
        yield (
            f"Demand is billed over {shortest:g} minutes, and the steps are of {step_minutes:g}. They hide the "
            "shorter peaks, so the demand charges come out too low."
        )


def _validated(tables: dict[str, Any], problems: _Problems) -> Scenario | None:
    try:
        return Scenario.model_validate(tables)
    except ValidationError as error:
        for problem in describe(error, tables):
            problems.add(problem)
        return None


def _read_inputs(source: Source, scenario: Scenario | None, problems: _Problems) -> _Inputs:
    """Compile the feeder, open the files of series, and bring those that are named onto the run's steps."""
    tables = source.tables
    inputs = _Inputs()
    with problems.collect():
        inputs.model = load_feeder(source)
    named = list(mentions(tables))
    usable = []
    with problems.collect():
        time = TimeSettings.model_validate(tables.get("time", {}))
        inputs.profiles = Profiles(
            table=ProfileSettings.model_validate(tables["profiles"]) if "profiles" in tables else None,
            series=TypeAdapter(dict[str, SeriesSettings]).validate_python(tables.get("series", {})),
            zone=time.timezone,
            expected=[mention.name for mention in named],
        )
        for mention in named:
            with problems.collect(mention.place):
                inputs.profiles.declare(mention.name, mention.use)
                usable.append(mention)
        if inputs.model:
            inputs.timeline, inputs.time_note = choose_timeline(time, inputs.profiles, inputs.model)
    if not (inputs.profiles and inputs.timeline and inputs.model):
        return inputs
    for mention in usable:
        with problems.collect():
            values = inputs.profiles.series(mention.name, inputs.timeline)
            inputs.series[mention.name] = values
            if scenario is None:
                continue
            summary = inputs.profiles.summaries.get(mention.name)
            largest = float(abs(values).max())
            if why := misfit(mention, largest, summary=summary, scenario=scenario, network=inputs.model.network):
                problems.add(f"{mention.place}: {why}")
    return inputs


def _check_tables(tables: dict[str, Any], inputs: _Inputs, problems: _Problems) -> None:
    """The buses, the schedules, the outages and the code that any table names."""
    timeline = inputs.timeline
    for location, table in walk(tables):
        if inputs.model:
            _check_feeder_names(inputs.model.network, location, table=table, problems=problems)
        if timeline and (table.get("kind") == "schedule" or location[:1] == ("pv",)):
            _check_lengths(timeline, location, table=table, problems=problems)
        if timeline and location[:1] == ("outage",):
            with problems.collect(key_path(location)):
                steps_of(OutageEvent.model_validate(table), timeline)
        for key in sorted({"function", "class", "python"} & table.keys()):
            with problems.collect(key_path((*location, key))):
                load_plugin(table[key] if isinstance(table[key], str) else str(table[key]))
    for holder, place, kind in path_entries(tables):
        if kind == "code":
            with suppress(InputError):  # this only reads the files; whoever uses the code names its faults
                load_plugin(holder[place])


def _check_battery_names(tables: dict[str, Any], problems: _Problems) -> None:
    names = [table.get("name") or f"b{location[1] + 1}" for location, table in walk(tables) if _is_battery(location)]
    for index, name in enumerate(names):
        if name in names[:index]:
            problems.add(f"battery: two are named {show(name)}. Give each its own name.")


def _resolved(source: Source, scenario: Scenario, inputs: _Inputs, problems: _Problems) -> Case:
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
    with problems.collect("loads.by_name"):
        if scenario.loads.by_name:
            notes.append(_series_by_name(scenario, model.network, profiles=profiles, timeline=timeline, series=series))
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
    )


def _add_coincident_prices(
    scenario: Scenario, timeline: Timeline, series: dict[str, Floats], problems: _Problems
) -> None:
    holidays: Holidays = ()
    with problems.collect("tariff.holiday_country"):
        holidays = holidays_of(scenario.tariff, timeline)
    for name, cost in scenario.costs.items():
        if isinstance(cost, Coincident) and cost.weight:
            with problems.collect(f"costs.{name}"):
                series[cost.series_name] = coincident_price(cost, timeline, series, holidays)


def _check_limits_and_sites(scenario: Scenario, network: Network, problems: _Problems) -> None:
    for pattern in scenario.feeder.exempt:
        with problems.collect("feeder.exempt"):
            exempt_gauges(network, [pattern])
    for kv in scenario.plan.levels_kv or ():
        with problems.collect(f"plan.levels_kv = {kv:g}"):
            match_level(network, kv)
    with problems.collect("plan.site"):
        site_settings(scenario, network)


def _check_own_prices(scenario: Scenario, problems: _Problems) -> None:
    plan = scenario.plan
    prices = [product.price for product in plan.product] + [site.per_battery for site in plan.site]
    has_own_prices = any(price is not None for price in prices)
    if has_own_prices and not any(cost.kind == "capital" for cost in scenario.costs.values()):
        problems.add("plan: the price of a product or a site is part of [costs.capital]. Add that table.")


def _series_by_name(
    scenario: Scenario, network: Network, profiles: Profiles, timeline: Timeline, series: dict[str, Floats]
) -> str:
    """Add to `series` each column of `[profiles]` that is named after a load. Returns a note on how many."""
    in_kw = scenario.loads.unit == "kw"
    count = 0
    for name in load_names(network):
        for column in (name, f"load.{name}"):
            if profiles.file is None or profiles.file.table.find(column) is None:
                continue
            profiles.declare(column, "power" if in_kw else "multiplier")
            values = profiles.series(column, timeline)
            series[f"load.{name}"] = values
            count += 1
            if not in_kw and abs(values).max() > MAX_MULTIPLIER:
                raise InputError(f'column {column} is too large for a multiplier. If it is in kW, set unit = "kw".')
    if not count:
        raise InputError(f"no column of the profile file is named after a load. {suggest('', load_names(network), 8)}")
    return f"Loads: {count} of {len(network.loads)} follow the column of their own name."


def _is_battery(location: Location) -> bool:
    return len(location) == 2 and location[0] == "battery" and isinstance(location[1], int)


def _listed(value: Any) -> list[Any]:
    """The items of a list. For a value of any other type there are none, since validation has named that."""
    return value if isinstance(value, list) else []


def _named_buses(table: dict[str, Any]) -> Iterator[tuple[str, str | int]]:
    """Each bus that a table names, after the key that it stands under."""
    for key in ("bus", "buses", "allocation", "customers"):
        given = table.get(key)
        if isinstance(given, list | dict):
            yield from ((key, bus) for bus in given if type(bus) in (str, int))
        elif key == "bus" and type(given) in (str, int):
            yield key, table[key]


def _check_feeder_names(network: Network, location: Location, table: dict[str, Any], problems: _Problems) -> None:
    """That the feeder has the buses, the loads and the lines that a table names."""
    for key, bus in _named_buses(table):
        with problems.collect(f"{key_path((*location, key))} = {show(bus)}"):
            network.port(str(bus), TypeAdapter(Phases | None).validate_python(table.get("phases")))
    if location[:2] == ("loads", "group"):
        for name in _listed(table.get("names")):
            with problems.collect(f"{key_path(location)}.names = {show(name)}"):
                matching(str(name), load_names(network))
    lines = _listed(table.get("lines")) if "class" in table else [table.get("line")]
    for line in lines:
        if isinstance(line, str):
            with problems.collect(key_path(location)):
                if not network.grid.branch(line).closed:
                    raise InputError(f"line '{line}' is open in the feeder. Choose a closed one.")


def _has_whole_days(timeline: Timeline) -> bool:
    """Whether a day is a whole number of steps."""
    return bool(np.isclose(timeline.steps_per_day * timeline.step_hours, 24))


def _check_lengths(timeline: Timeline, location: Location, table: dict[str, Any], problems: _Problems) -> None:
    lists = {key: table.get(key) for key in ("p_kw", "q_kvar", "curtailed_kw", "cycled_kw")}
    if isinstance(table.get("offers_kw"), dict):
        lists |= {f"offers_kw.{name}": values for name, values in table["offers_kw"].items()}
    for key, values in lists.items():
        if not isinstance(values, list):
            continue
        count = len(values)
        repeats_daily = _has_whole_days(timeline) and count == timeline.steps_per_day < len(timeline)
        if count != len(timeline) and not repeats_daily:
            problems.add(
                f"{key_path((*location, key))}: there are {count} values for {len(timeline)} steps. "
                "Give one for each step, or for each step of one day."
            )


def _check_days(timeline: Timeline, settings: TypicalDays, problems: _Problems) -> None:
    days = len(timeline) // timeline.steps_per_day
    needed_days = settings.count + 1 if settings.keep_peak else settings.count
    if not _has_whole_days(timeline):
        problems.add("typical_days: a day must be a whole number of steps. Change step_minutes in [time].")
    elif days < needed_days:
        problems.add(f"typical_days.count = {settings.count}: the run has only {days} days. Lengthen it in [time].")
