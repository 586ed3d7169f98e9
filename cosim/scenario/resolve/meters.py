"""Loads that follow their own meters in `[profiles]`: by name, or through `loads.map`."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.scenario.resolve.load_groups import load_names
from cosim.scenario.resolve.profiles import MAX_MULTIPLIER, Profiles
from cosim.scenario.schema.loads import LoadSettings
from cosim.scenario.timeline import Timeline
from cosim.series.columns import numeric_columns
from cosim.series.file import SeriesFile
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, some, suggest
from cosim_adapters.network import Network
from cosim_adapters.tables.named import read_list
from cosim_adapters.tables.table import key

_EXPORT = re.compile(r"(?i)export|received|inject|\bB\d$")
"""The last is NEM12's."""
_ABSURD_TIMES = 50
"""Meters that add up to this many times their loads' kW are in W or Wh."""


class Entry(NamedTuple):
    """A meter, or one of its registers, on a load."""

    meter: str
    load: str
    register: str = ""
    factor: float = 1.0


MeterMap = list[Entry]
Match = tuple[Entry, str]
"""An entry, and the name of its series."""


class Meters(NamedTuple):
    """What the loads follow, and what the user should know of that."""

    series: dict[str, Floats]
    """By the load's full name."""
    note: str
    warnings: list[str]


def read_meter_map(path: Path) -> MeterMap:
    table = read_list(path, required=("meter", "load"))
    meter, load, register, factor = map(table.find, ("meter", "load", "register", "factor"))
    assert meter is not None
    assert load is not None
    if factor is None and (unread := numeric_columns(table, [meter, load, *table.all_named("register")])):
        raise InputError(
            f"{path}: column '{table.names[unread[0]]}' holds numbers, and would be passed over. "
            "If they multiply the readings, name it factor. Else add a column factor, which may be empty."
        )
    registers = [""] * len(table) if register is None else table.cells(register)
    factors = np.ones(len(table)) if factor is None else np.nan_to_num(table.numbers(factor), nan=1.0)
    entries: dict[tuple[str, str, str], Entry] = {}
    for row, cells in enumerate(zip(table.cells(meter), table.cells(load), registers, strict=True)):
        entry = Entry(cells[0].lstrip("'"), cells[1].lower().removeprefix("load."), cells[2], float(factors[row]))
        if not entry.meter:
            raise InputError(f"{table.place(row, meter)}: the meter is missing. Fill it in, or delete the row.")
        if entry[:3] in entries:
            raise InputError(f"{table.place(row, meter)}: {entry.meter} is on {entry.load} twice. Delete one row.")
        entries[entry[:3]] = entry
    return list(entries.values())


def match_meters(settings: LoadSettings, meter_map: MeterMap, network: Network, profiles: Profiles) -> list[Match]:
    """Find each meter's series, and settle its unit. A load that the map names follows the map alone."""
    file = profiles.file
    if file is None:
        raise InputError("the meters' readings go into [profiles]. Add that table, with their file.")
    if settings.map and settings.unit != "kw":
        raise InputError('meters give power or energy. Add unit = "kw" to [loads].')
    loads = load_names(network)
    mapped = {entry.load for entry in meter_map}
    by_name = [Entry(name, name) for name in loads if settings.by_name and name not in mapped]
    columns = _Columns(file)
    known_loads = set(loads)
    matches = [
        (entry, name)
        for entry in (*meter_map, *by_name)
        if entry.load in known_loads and (name := columns.name_of(entry))
    ]
    if not matches:
        raise InputError(_no_match(settings, meter_map, loads, file))
    for _, name in matches:
        profiles.declare(name, "power" if settings.unit == "kw" else "multiplier")
    return matches


def read_meters(
    settings: LoadSettings,
    meter_map: MeterMap,
    matches: list[Match],
    network: Network,
    profiles: Profiles,
    timeline: Timeline,
) -> Meters:
    """Each load's series, and what has no match."""
    file = profiles.file
    assert file is not None
    series: dict[str, Floats] = {}
    rows: Counter[str] = Counter(name for _, name in matches)
    shares: dict[str, float] = defaultdict(float)
    for entry, name in matches:
        values = entry.factor * profiles.series(name, timeline)
        if settings.unit != "kw" and abs(values).max() > MAX_MULTIPLIER:
            raise InputError(f'column {name} is too large for a multiplier. If it is in kW, set unit = "kw".')
        series[f"load.{entry.load}"] = series.get(f"load.{entry.load}", 0) + values
        shares[name] += abs(entry.factor)

    loads = load_names(network)
    unknown = sorted({entry.load for entry in meter_map} - {*loads, ""})
    matched = {entry for entry, _ in matches}
    unread = [entry.meter for entry in meter_map if entry not in matched and entry.load not in (*unknown, "")]
    numeric = (file.table.names[column] for column in numeric_columns(file.table, file.timed.time_columns))
    spare = [name for name in numeric if name not in profiles.summaries]
    bare = [name for name in loads if f"load.{name}" not in series]
    twice = [name for name, share in shares.items() if share > 1 and rows[name] > 1]
    exports = [name for entry, name in matches if entry.factor > 0 and _EXPORT.search(name) and " " in name]
    path = file.table.path.name
    lists = (
        (unread, f"Meters of the map that {path} does not have"),
        (unknown, "Loads of the map that the feeder does not have"),
        (spare, f"Series of {path} that are on no load"),
        (exports, "Registers of export that count as load, unless their factor is -1"),
        (twice, "Meters that count in full on several loads, unless a factor shares them out"),
    )
    warnings = [f"{what}: {len(names):,} ({some(names)})." for names, what in lists if names]
    without = f" Without a meter are {some(bare)}." if bare else ""
    how = "their meters" if settings.map else "the column of their own name"
    if settings.map and bare:
        warnings.append(f"Loads without a meter: {len(bare):,} ({some(bare)}).")
    if settings.unit == "kw":
        warnings += _assumed_unit(list(shares), series, network, profiles)
    return Meters(series, f"Loads: {len(series):,} of {len(loads):,} follow {how}.{without}", warnings)


class _Columns:
    """Finds a meter among a file's series."""

    def __init__(self, file: SeriesFile) -> None:
        self._table = file.table
        self._registers = defaultdict(list)
        self._without_zeros = defaultdict(list)
        for name in file.names:
            meter, *register = name.split()
            self._without_zeros[key(name).lstrip("0")].append(name)
            if register:
                self._registers[key(meter)].append(name)

    def name_of(self, entry: Entry) -> str | None:
        """A spreadsheet drops the zeros in front of a meter's number, in the map or in the readings."""
        wanted = f"{entry.meter} {entry.register}".strip()
        for name in (wanted, f"load.{wanted}"):
            if (column := self._table.find(name)) is not None:
                return self._table.names[column]
        if len(alike := self._without_zeros.get(key(wanted).lstrip("0"), [])) == 1:
            return alike[0]
        registers = [] if entry.register else self._registers.get(key(entry.meter), [])
        if len(registers) > 1:
            raise InputError(
                f"meter {entry.meter} has several series: {some(registers)}. In loads.map, give each a row "
                "with its register, and with factor -1 if it is of export."
            )
        return next(iter(registers), None)


def _no_match(settings: LoadSettings, meter_map: MeterMap, loads: list[str], file: SeriesFile) -> str:
    if not settings.map:
        return f"no column of the profile file is named after a load. {suggest('', loads, 8)}"
    return (
        f"no row has both a meter of {file.table.path.name} and a load of the feeder. Its first is "
        f"{meter_map[0].meter} on {meter_map[0].load}. The series are {some(file.names)}, and the loads {some(loads)}."
    )


def _assumed_unit(meters: list[str], series: dict[str, Floats], network: Network, profiles: Profiles) -> list[str]:
    """A warning for the meters without a unit, where that matters."""
    assumed = [name for name in meters if not profiles.summaries[name].unit]
    if not assumed:
        return []
    rated_kw = sum(abs(load.kw) for load in network.loads if load.name in series)
    peak_kw = float(np.abs(np.sum(list(series.values()), axis=0)).max())
    minutes = profiles.summaries[assumed[0]].step_minutes
    if peak_kw > _ABSURD_TIMES * rated_kw:
        reason = f"Together they reach {peak_kw:,.0f} kW, on loads of {rated_kw:,.0f} kW."
    elif not np.isclose(minutes, 60) and profiles.file_of(assumed[0]).options.text is None:
        reason = f"As kWh in {minutes:g} minutes, they would be {60 / minutes:.3g} times that."
    else:
        return []
    return [
        f"{some(assumed)}: without a unit, these are read as kW. {reason} "
        f"To settle that, set their unit, as {profiles.unit_key('*', 'kW')}."
    ]
