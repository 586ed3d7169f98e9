"""Read a target into a `Case`, and list all its problems at once."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from cosim.scenario import builtins
from cosim.scenario.case import Case
from cosim.scenario.files.messages import describe, key_path, show
from cosim.scenario.files.objects import Location
from cosim.scenario.files.source import Source, Target, path_entries, read_source, walk
from cosim.scenario.plugins.loading import load_plugin
from cosim.scenario.resolve.defaults import choose_timeline, complete
from cosim.scenario.resolve.demand import build_demand
from cosim.scenario.resolve.events import steps_of
from cosim.scenario.resolve.feeder_limits import exempt_gauges, with_supply
from cosim.scenario.resolve.load_groups import load_names, loads_among, matching
from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.resolve.records import recorded_parts
from cosim.scenario.resolve.series_uses import MAX_MULTIPLIER, mentions, misfit
from cosim.scenario.resolve.sites import site_settings
from cosim.scenario.schema.coupling import OutageEvent
from cosim.scenario.schema.feeder import FeederSettings
from cosim.scenario.schema.fields import Phases
from cosim.scenario.schema.scenario import ProfileSettings, Scenario, SeriesSettings, TimeSettings, TypicalDays
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, UnknownKeyError, suggest
from cosim_adapters.files import hashing_reads
from cosim_adapters.formats.any_feeder import as_script, translate
from cosim_adapters.levels import match_level
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import read_script

_log = logging.getLogger(__name__)


class _Problems:
    def __init__(self, label: str) -> None:
        self._label = label
        self._found: dict[str, None] = {}
        self.has_unknown_key = False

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
            raise (UnknownKeyError if self.has_unknown_key else InputError)(*self._found)


def load_feeder(source: Source) -> FeederModel | None:
    """The compiled feeder, or None if `[feeder]` is too wrong to name one."""
    table = source.tables["feeder"] if isinstance(source.tables.get("feeder"), dict) else {}
    path, name = table.get("path"), table.get("name")
    if isinstance(path, str):
        if not Path(path).is_file():
            raise InputError(f"{source.label}: feeder.path: there is no file {path}. Correct the path.")
        settings = FeederSettings.model_validate(
            {key: table[key] for key in ("path", "kv", "loads", "source", "decimal", "operated") if key in table}
        )
        translated = translate(
            Path(path), settings.kv, Path(settings.loads) if settings.loads else None, settings.source, settings.decimal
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
    """Read and check a target. `changes` amend its tables. All problems are raised at once."""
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


def _checked_case(source: Source) -> Case:
    tables, problems = source.tables, _Problems(source.label)
    scenario = model = profiles = timeline = None
    try:
        scenario = Scenario.model_validate(tables)
    except ValidationError as error:
        problems.has_unknown_key = any(item["type"] == "extra_forbidden" for item in error.errors())
        for problem in describe(error, tables):
            problems.add(problem)
    # The checks below read the raw tables, so that they run whatever else is wrong.
    with problems.collect():
        model = load_feeder(source)
    named, usable = list(mentions(tables)), []
    with problems.collect():
        time = TimeSettings.model_validate(tables.get("time", {}))
        settings = ProfileSettings.model_validate(tables["profiles"]) if "profiles" in tables else None
        apart = TypeAdapter(dict[str, SeriesSettings]).validate_python(tables.get("series", {}))
        profiles = Profiles(settings, apart, time.timezone, [mention.name for mention in named])
        for mention in named:
            with problems.collect(mention.place):
                profiles.declare(mention.name, mention.use)
                usable.append(mention)
        if model:
            timeline, time_note = choose_timeline(time, profiles, model)
    series: dict[str, Floats] = {}
    for mention in usable:
        with problems.collect():
            if profiles and timeline and model:
                values = series[mention.name] = profiles.series(mention.name, timeline)
                summary = profiles.summaries.get(mention.name)
                if scenario and (why := misfit(mention, float(abs(values).max()), summary, scenario, model.network)):
                    problems.add(f"{mention.place}: {why}")
    for location, table in walk(tables):
        if model:
            _check_buses(model.network, location, table, problems)
        if timeline and (table.get("kind") == "schedule" or location[:1] == ("pv",)):
            _check_lengths(timeline, location, table, problems)
        if timeline and location[:1] == ("outage",):
            with problems.collect(key_path(location)):
                steps_of(OutageEvent.model_validate(table), timeline)
        for key in sorted({"function", "class", "python"} & table.keys()):
            with problems.collect(key_path((*location, key))):
                load_plugin(table[key] if isinstance(table[key], str) else str(table[key]))
    for holder, place, _ in (entry for entry in path_entries(tables) if entry.kind == "code"):
        with suppress(InputError):  # this only reads the files; whoever uses the code names its faults
            load_plugin(holder[place])
    if scenario and timeline and scenario.typical_days:
        _check_days(timeline, scenario.typical_days, problems)
    names = [table.get("name") or f"b{at[1] + 1}" for at, table in walk(tables) if _is_battery(at)]
    for name in (name for index, name in enumerate(names) if name in names[:index]):
        problems.add(f"battery: two are named {show(name)}. Give each its own name.")
    problems.stop_if_any()
    assert scenario
    assert model
    assert profiles
    assert timeline

    model = model.in_steps_of(timeline.step_hours)
    with problems.collect("feeder"):
        model = with_supply(model, scenario.feeder)
    for pattern in scenario.feeder.exempt:
        with problems.collect("feeder.exempt"):
            exempt_gauges(model.network, [pattern])
    for kv in scenario.plan.levels_kv or ():
        with problems.collect(f"plan.levels_kv = {kv:g}"):
            match_level(model.network, kv)
    with problems.collect("plan.site"):
        site_settings(scenario, model.network)
    own_prices = [product.price for product in scenario.plan.product] + [s.per_battery for s in scenario.plan.site]
    has_own_prices = any(price is not None for price in own_prices)
    if scenario.upgrade and scenario.upgrade.element:
        with problems.collect(f"costs.upgrade.element = {show(scenario.upgrade.element)}"):
            model = model.monitoring(scenario.upgrade.element)
    with problems.collect("record"):
        recorded_parts(scenario.record, model.network, len(timeline))
    with problems.collect("plan.backup"):
        backup = scenario.plan.backup
        if backup and not loads_among(model.network, backup.loads, backup.buses) and not backup.kw:
            raise InputError("these buses have no load. Give loads by name, or buses that have some.")
    scenario, notes = complete(scenario, timeline, model, source.bare)
    if has_own_prices and not any(cost.kind == "capital" for cost in scenario.costs.values()):
        problems.add("plan: the price of a product or a site is part of [costs.capital]. Add that table.")
    devices: list[Any] = [scenario.loads, *scenario.pv, *scenario.wind, *scenario.ev]
    for device in filter(None, [*devices, scenario.hosting_capacity]):
        if isinstance(device.profile, str) and device.profile not in series:
            series[device.profile] = profiles.series(device.profile, timeline)
    with problems.collect("loads.by_name"):
        if scenario.loads.by_name:
            notes.append(_series_by_name(scenario, model.network, profiles, timeline, series))
    with problems.collect("loads"):
        built = build_demand(scenario, model, timeline, series)
    problems.stop_if_any()
    all_notes = tuple(note for note in (*model.notes, time_note, *profiles.notes(), *notes) if note)
    return Case(
        source.label,
        scenario,
        built.model,
        timeline,
        built.demand,
        series,
        built.rows,
        built.row_kw,
        all_notes,
        untouched=model,
        inputs=tuple(profiles.summaries.values()),
    )


def _series_by_name(
    scenario: Scenario, network: Network, profiles: Profiles, timeline: Timeline, series: dict[str, Floats]
) -> str:
    count = 0
    for name in load_names(network) if profiles.file else ():
        for column in (name, f"load.{name}"):
            if profiles.file and profiles.file.table.find(column) is not None:
                profiles.declare(column, "power" if scenario.loads.unit == "kw" else "multiplier")
                series[f"load.{name}"], count = profiles.series(column, timeline), count + 1
                if scenario.loads.unit == "pu" and abs(series[f"load.{name}"]).max() > MAX_MULTIPLIER:
                    raise InputError(f'column {column} is too large for a multiplier. If it is in kW, set unit = "kw".')
    if not count:
        raise InputError(f"no column of the profile file is named after a load. {suggest('', load_names(network), 8)}")
    return f"Loads: {count} of {len(network.loads)} follow the column of their own name."


def _is_battery(location: Location) -> bool:
    return len(location) == 2 and location[0] == "battery" and isinstance(location[1], int)


def _check_buses(network: Network, location: Location, table: dict[str, Any], problems: _Problems) -> None:
    for key in ("bus", "buses", "allocation", "customers"):
        given = table.get(key)
        for bus in given if isinstance(given, list | dict) else [given] * (key == "bus"):
            if type(bus) in (str, int):
                with problems.collect(f"{key_path((*location, key))} = {show(bus)}"):
                    network.port(str(bus), TypeAdapter(Phases | None).validate_python(table.get("phases")))
    for name in table["names"] if location[:2] == ("loads", "group") and isinstance(table.get("names"), list) else ():
        with problems.collect(f"{key_path(location)}.names = {show(name)}"):
            matching(str(name), load_names(network))
    lines = table.get("lines") if "class" in table else [table.get("line")]
    for line in lines if isinstance(lines, list) else ():
        if isinstance(line, str):
            with problems.collect(key_path(location)):
                if not network.grid.branch(line).closed:
                    raise InputError(f"line '{line}' is open in the feeder. Choose a closed one.")


def _check_lengths(timeline: Timeline, location: Location, table: dict[str, Any], problems: _Problems) -> None:
    whole_day = np.isclose(timeline.steps_per_day * timeline.step_hours, 24)
    for key in ("p_kw", "q_kvar", "curtailed_kw"):
        count = len(table[key]) if isinstance(table.get(key), list) else len(timeline)
        if count != len(timeline) and not (whole_day and count == timeline.steps_per_day < len(timeline)):
            problems.add(
                f"{key_path((*location, key))}: there are {count} values for {len(timeline)} steps. "
                "Give one for each step, or for each step of one day."
            )


def _check_days(timeline: Timeline, settings: TypicalDays, problems: _Problems) -> None:
    days = len(timeline) // timeline.steps_per_day
    if not np.isclose(timeline.steps_per_day * timeline.step_hours, 24):
        problems.add("typical_days: a day must be a whole number of steps. Change step_minutes in [time].")
    elif days < settings.count + settings.keep_peak:
        problems.add(f"typical_days.count = {settings.count}: the run has only {days} days. Lengthen it in [time].")
