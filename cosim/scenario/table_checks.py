"""Checks on a scenario's raw tables, which run whatever else is wrong with it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from cosim.scenario.files.messages import key_path, show
from cosim.scenario.files.objects import Location
from cosim.scenario.files.problems import Problems
from cosim.scenario.files.source import path_entries, walk
from cosim.scenario.plugins.loading import load_plugin
from cosim.scenario.resolve.events import steps_of
from cosim.scenario.resolve.load_groups import load_names, matching
from cosim.scenario.schema.coupling import OutageEvent
from cosim.scenario.schema.fields import Phases
from cosim.scenario.schema.scenario import TypicalDays
from cosim.scenario.timeline import Timeline
from cosim_adapters.errors import InputError
from cosim_adapters.network import Network


def check_tables(
    tables: dict[str, Any], network: Network | None, timeline: Timeline | None, problems: Problems
) -> None:
    """The buses, the schedules, the outages and the code that any table names."""
    for location, table in walk(tables):
        if network:
            _check_feeder_names(network, location, table=table, problems=problems)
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


def check_battery_names(tables: dict[str, Any], problems: Problems) -> None:
    names = [table.get("name") or f"b{location[1] + 1}" for location, table in walk(tables) if _is_battery(location)]
    for index, name in enumerate(names):
        if name in names[:index]:
            problems.add(f"battery: two are named {show(name)}. Give each its own name.")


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


def _check_feeder_names(network: Network, location: Location, table: dict[str, Any], problems: Problems) -> None:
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


def _check_lengths(timeline: Timeline, location: Location, table: dict[str, Any], problems: Problems) -> None:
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


def check_days(timeline: Timeline, settings: TypicalDays, problems: Problems) -> None:
    days = len(timeline) // timeline.steps_per_day
    needed_days = settings.count + 1 if settings.keep_peak else settings.count
    if not _has_whole_days(timeline):
        problems.add("typical_days: a day must be a whole number of steps. Change step_minutes in [time].")
    elif days < needed_days:
        problems.add(f"typical_days.count = {settings.count}: the run has only {days} days. Lengthen it in [time].")
