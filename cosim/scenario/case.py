"""A scenario with its feeder compiled and its series on the run's steps."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from cosim.scenario import builtins
from cosim.scenario.batteries import Battery, Schedule
from cosim.scenario.defaults import choose_timeline, complete
from cosim.scenario.demand import build_demand
from cosim.scenario.fields import Phases
from cosim.scenario.plugins import load_plugin
from cosim.scenario.problems import describe, key_path, show
from cosim.scenario.profiles import ProfileFile, Profiles
from cosim.scenario.resampling import average
from cosim.scenario.schema import ProfileSettings, Scenario, TimeSettings, TypicalDays
from cosim.scenario.source import Location, Source, Target, read_source, walk
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import read_script
from cosim_adapters.results import Demand

MAX_MULTIPLIER = 20


@dataclass(frozen=True, eq=False)
class Case:
    label: str
    scenario: Scenario
    model: FeederModel
    timeline: Timeline
    demand: Demand
    series: dict[str, Floats]
    """Every profile that the scenario names, by step."""
    notes: tuple[str, ...]
    """What was assumed."""

    @property
    def network(self) -> Network:
        return self.model.network

    def price(self, given: float | list[float] | str | None) -> Floats:
        """A price by step. None is the tariff's import price."""
        given = self.scenario.tariff.import_per_kwh if given is None else given
        if isinstance(given, str):
            return self.series[given]
        hourly = np.broadcast_to(np.asarray(given, dtype=float), 24)
        return average(np.arange(25.0), hourly, self.timeline.clock_hours, self.timeline.step_hours)

    def schedule(self, given: Schedule) -> tuple[Floats, Floats]:
        """Its kW and kvar by step."""
        steps = len(self.timeline)
        p_kw = self.series[given.profile] if given.profile else np.resize(np.array(given.p_kw), steps)
        return p_kw, np.resize(np.array(given.q_kvar or [0.0]), steps)

    def battery(self, name: str | None) -> Battery:
        known = {str(battery.name): battery for battery in self.scenario.battery}
        if str(name) not in known:
            raise InputError(f"{self.label} has no battery named '{name}'. {suggest(str(name), known)}")
        return known[str(name)]

    def at(self, steps: Ints) -> "Case":
        series = {name: values[steps] for name, values in self.series.items()}
        return replace(self, timeline=self.timeline.at(steps), demand=self.demand.at(steps), series=series)

    def with_batteries(self, batteries: list[Battery]) -> "Case":
        return replace(self, scenario=self.scenario.model_copy(update={"battery": batteries}))


class _Problems:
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
    """The compiled feeder, or None if `[feeder]` is too wrong to name one."""
    table = source.tables.get("feeder")
    path, name = (table.get("path"), table.get("name")) if isinstance(table, dict) else (None, None)
    if isinstance(path, str):
        if not Path(path).is_file():
            raise InputError(f"{source.label}: feeder.path: there is no file {path}. Correct the path.")
        return FeederModel.compile(read_script(Path(path)))
    if isinstance(name, str):
        if name not in builtins.feeders():
            hint = suggest(name, builtins.feeders())
            raise InputError(f"{source.label}: feeder.name = {show(name)}: no such built-in feeder. {hint}")
        return FeederModel.compile(read_script(builtins.feeders()[name]))
    return None


def load_case(target: Target, changes: Mapping[str, Any] | None = None) -> Case:
    """Read and check a target. `changes` amend its tables. All problems are raised at once."""
    source = read_source(target, changes)
    tables, problems = source.tables, _Problems(source.label)
    scenario = model = profiles = timeline = None
    try:
        scenario = Scenario.model_validate(tables)
    except ValidationError as error:
        for problem in describe(error):
            problems.add(problem)
    # The checks below read the raw tables, so that they run whatever else is wrong.
    with problems.collect():
        model = load_feeder(source)
    with problems.collect():
        time = TimeSettings.model_validate(tables.get("time", {}))
        settings = ProfileSettings.model_validate(tables["profiles"]) if "profiles" in tables else None
        profiles = Profiles(ProfileFile(settings, time.timezone) if settings else None)
        if model:
            timeline, time_note = choose_timeline(time, profiles.file, model)
    series: dict[str, Floats] = {}
    for location, table in walk(tables):
        if model:
            _check_buses(model.network, location, table, problems)
        if profiles:
            series |= _read_series(profiles, timeline, location, table, problems)
        if timeline and table.get("kind") == "schedule":
            _check_lengths(timeline, location, table, problems)
        for key in ("function", "class") & table.keys():
            with problems.collect(key_path((*location, key))):
                load_plugin(str(table[key]))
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

    scenario, notes = complete(scenario, timeline, model, source.bare)
    if file := profiles.file:
        notes.append(
            file.stamps.note if file.stamps else f"{file.table.path.name} has no time column: one row is one step."
        )

    def multiplier(name: str) -> Floats:
        return series[name] if name in series else series.setdefault(name, profiles.series(name, timeline))

    model, demand = build_demand(scenario, model, timeline, multiplier)
    all_notes = tuple(note for note in (*model.notes, time_note, *notes) if note)
    return Case(source.label, scenario, model, timeline, demand, series, all_notes)


def _is_battery(location: Location) -> bool:
    return len(location) == 2 and location[0] == "battery" and isinstance(location[1], int)


def _check_buses(network: Network, location: Location, table: dict[str, Any], problems: _Problems) -> None:
    for key in ("bus", "buses", "allocation", "customers"):
        given = table.get(key)
        for bus in given if isinstance(given, list | dict) else [given] * (key == "bus"):
            if type(bus) in (str, int):
                with problems.collect(f"{key_path((*location, key))} = {show(bus)}"):
                    network.port(str(bus), TypeAdapter(Phases | None).validate_python(table.get("phases")))


def _read_series(
    profiles: Profiles, timeline: Timeline | None, location: Location, table: dict[str, Any], problems: _Problems
) -> dict[str, Floats]:
    series = {}
    for key, name in table.items():
        is_price = key.endswith("per_kwh") and location[:1] in (("tariff",), ("costs",))
        if not isinstance(name, str) or not (key == "profile" or is_price):
            continue
        place, known = f"{key_path((*location, key))} = {show(name)}", False
        with problems.collect(place):
            profiles.check(name)
            known = True
        if known and timeline:
            with problems.collect():
                series[name] = values = profiles.series(name, timeline)
                if location[:1] in (("loads",), ("pv",), ("wind",), ("ev",)) and abs(values).max() > MAX_MULTIPLIER:
                    problems.add(
                        f"{place}: it reaches {abs(values).max():g}, but it multiplies the kW, so it should be "
                        "near 1. Divide it by its peak."
                    )
    return series


def _check_lengths(timeline: Timeline, location: Location, table: dict[str, Any], problems: _Problems) -> None:
    whole_day = np.isclose(timeline.steps_per_day * timeline.step_hours, 24)
    for key in ("p_kw", "q_kvar"):
        count = len(table[key]) if isinstance(table.get(key), list) else len(timeline)
        if count != len(timeline) and not (whole_day and count == timeline.steps_per_day < len(timeline)):
            problems.add(
                f"{key_path((*location, key))}: there are {count} values for {len(timeline)} steps. "
                "Give one for each step, or for each step of one day."
            )


def _check_days(timeline: Timeline, settings: TypicalDays, problems: _Problems) -> None:
    days, rest = divmod(len(timeline), timeline.steps_per_day)
    if rest or not np.isclose(timeline.steps_per_day * timeline.step_hours, 24):
        problems.add("typical_days: the run must be whole days, each of whole steps. Change [time].")
    elif days < settings.count + settings.keep_peak:
        problems.add(f"typical_days.count = {settings.count}: the run has only {days} days. Lengthen it in [time].")
