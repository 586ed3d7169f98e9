"""A scenario's named series: from `[series.*]`, from the columns of `[profiles]`, or built in."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache

import numpy as np

from cosim.scenario import builtins
from cosim.scenario.resolve.series_uses import Mention
from cosim.scenario.resolve.synthetic import year
from cosim.scenario.schema.series import FileSettings, ProfileSettings, SeriesSettings, TimeSettings
from cosim.scenario.timeline import Timeline
from cosim.series.advice import explained
from cosim.series.columns import loosely_named, only_column
from cosim.series.file import SeriesFile
from cosim.series.options import FileOptions, Use
from cosim.series.resampling import average
from cosim.series.summary import SeriesSummary
from cosim.series.units import Unit, other_quantity, parse_unit, stated_unit
from cosim.series.zones import is_regional
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, Unsettled, some, suggest
from cosim_adapters.tables.table import key

MAX_MULTIPLIER = 20
"""A series that goes beyond it is in kW, in W/m² or in percent."""
_PROFILES = ""
"""Among the files, the key of that of `[profiles]`. Any other has the name of its series."""
_MOST_LISTED = 12
"""Of notes on series."""
_NOTABLE_FILL = 0.1
_SHORT_GAP_H = 2
"""If more than that share of a run is filled, with gaps longer than this, a note is not enough."""
_KNOWN_UNITS = {
    "price": '"EUR/MWh", "$/kWh" or "ct/kWh"',
    "power": '"W", "kW", "MW", "Wh", "kWh" or "MWh"',
    "reactive": '"var", "kvar", "Mvar" or "kvarh"',
}


@dataclass(frozen=True)
class _Column:
    file: SeriesFile
    index: int
    use: Use
    unit: Unit | None
    running_total: bool

    @property
    def is_converted(self) -> bool:
        """Whether its unit is another than kW or a price per kWh."""
        return _scale(self.unit) != _scale(None)

    @property
    def unit_in_words(self) -> str | None:
        if self.unit is None:
            return None
        if self.running_total:
            return f"{self.unit.name} as a running total"
        return f"{self.unit.name} per interval" if self.unit.is_energy else self.unit.name


class Profiles:
    """Opens a scenario's files of series. Each series must be declared before it is read.

    Args:
        table: `[profiles]`, if there is one.
        series: Each `[series.NAME]`, by its name.
        time: What `[time]` states.
        named: The places at which the scenario names a series.
        meters: Further names that `[profiles]` may hold.
    """

    def __init__(
        self,
        table: ProfileSettings | None,
        series: Mapping[str, SeriesSettings],
        time: TimeSettings,
        named: Sequence[Mention] = (),
        meters: Sequence[str] = (),
    ) -> None:
        self._table = table
        self._series = series
        self._columns: dict[str, _Column] = {}
        uses = {mention.name: mention.use for mention in named}
        options = {}
        if table:
            options[_PROFILES] = replace(
                _options(table, "[profiles]", time),
                holds_many=True,
                name_columns=table.name_columns,
                value_column=table.value_column,
                expected=(*(name for name in uses if name not in series), *meters),
            )
        for name, source in series.items():
            options[name] = replace(
                _options(source, f"[series.{name}]", time),
                column=source.column,
                unit=source.unit,
                use=uses.get(name),
                expected=(source.column,) if isinstance(source.column, str) else (),
            )
        self.files = _open(options, time.timezone)
        self.file = self.files.get(_PROFILES)
        self._units = {key(column): unit for column, unit in table.units.items()} if table else {}
        self._check_unit_keys()
        self.summaries: dict[str, SeriesSummary] = {}
        """What was understood of each series that has been read from a file."""

    def _check_unit_keys(self) -> None:
        if not (self._table and self.file):
            return
        table = self.file.table
        for name in self._table.units:
            has_match = loosely_named(table, name) is not None or any(_fits(other, key(name)) for other in table.keys)
            if not has_match:
                raise InputError(
                    f"{table.path} has no series '{name}', which units in [profiles] names. "
                    f"{suggest(name, self.file.names)}"
                )

    def declare(self, name: str, use: Use) -> None:
        """Check that there is such a series, and settle its unit."""
        if name in _built_in_names():
            return
        with _explaining(self.files.get(name)):
            file, index = self._find(name)
        unit = self._unit(name, file, index=index, use=use)
        known = self._columns.get(name)
        if known and "as_is" not in (use, known.use) and _scale(known.unit) != _scale(unit):
            raise InputError(
                f"it serves as a {known.use} too, which reads its unit otherwise. Give each use a [series.NAME]."
            )
        is_energy = unit is not None and unit.is_energy
        running_total = self._series[name].running_total if name in self._series else None
        if self._table and name not in self._series and is_energy:
            running_total = self._table.running_total
        if running_total is None:
            with _explaining(file):
                running_total = is_energy and file.is_running_total(index)
        elif running_total and not is_energy:
            raise InputError(
                'a running total is of energy, and gives kW. Set its unit, and unit = "kw" where it is used.'
            )
        if not known or use != "as_is":
            self._columns[name] = _Column(file, index, use=use, unit=unit, running_total=running_total)

    def _find(self, name: str) -> tuple[SeriesFile, int]:
        """The file and the column of a series."""
        if name in self._series:
            file = self.files[name]
            return file, only_column(file.table, file.timed.time_columns, file.options)
        if self.file is None:
            hint = suggest(name, [*self._series, *_built_in_names()])
            raise InputError(f"there is no [profiles] file, and no such series. {hint}")
        index = loosely_named(self.file.table, name)
        if index is None:
            hint = suggest(name, [*self._series, *self.file.names, *_built_in_names()])
            raise InputError(f"{self.file.table.path.name} has no such column. {hint}")
        return self.file, index

    def _given_unit(self, name: str, header: str) -> str | None:
        """As the scenario writes it."""
        if name in self._series:
            return self._series[name].unit
        narrowest = max((pattern for pattern in self._units if _fits(header, pattern)), key=len, default="")
        return self._units.get(key(name)) or self._units.get(header) or self._units.get(narrowest)

    def _is_named_exactly(self, name: str, header: str) -> bool:
        return name in self._series or key(name) in self._units or header in self._units

    def _unit(self, name: str, file: SeriesFile, index: int, use: Use) -> Unit | None:
        """The one that the scenario gives, or else the one that the file states."""
        table = file.table
        given = self._given_unit(name, table.keys[index])
        if given and not self._is_named_exactly(name, table.keys[index]):
            stated = stated_unit(table, index, use)
            if not parse_unit(given, use) or (stated and not stated.doubt) or other_quantity(table, index):
                given = None  # a wildcard is for the series of which nothing else is known
        if use == "multiplier":
            sun = parse_unit(given, use) if given else stated_unit(table, index, use)
            with _explaining(file):
                return sun if sun and (given or (file.readings(index) > MAX_MULTIPLIER).any()) else None
        if use == "as_is" and name not in self._series and not given:
            return None
        uses: tuple[Use, ...] = ("power", "price") if use == "as_is" else (use,)
        if use == "power" and not given and (other := other_quantity(table, index)):
            advice = (
                'Leave out unit = "kw" where it is used: it then multiplies the plant\'s kW, as a share of full sun.'
            )
            raise InputError(
                f"{table.path.name} has it in {other}, which is no power. "
                + (advice if "/m" in other else f"If that is wrong, set {self.unit_key(name, 'kW')}.")
            )
        for kind in uses:
            unit = parse_unit(given, kind) if given else stated_unit(table, index, kind)
            if unit:
                return unit._replace(doubt="") if given else unit
        if given and use != "as_is":
            quantity = "reactive power" if use == "reactive" else use
            raise InputError(f'its unit "{given}" is not that of a {quantity}. Give one such as {_KNOWN_UNITS[use]}.')
        return None

    def unit_key(self, name: str, unit: str) -> str:
        """How the scenario would give a series this unit."""
        if name in self._series:
            return f'unit = "{unit}" in [series.{name}]'
        return f'units = {{ "{name}" = "{unit}" }} in [profiles]'

    def file_of(self, name: str) -> SeriesFile:
        return self._columns[name].file

    def doubts(self, timeline: Timeline) -> Iterator[str]:
        """A warning for each thing that the files leave open, and for each file that nothing uses."""
        used = {id(column.file) for column in self._columns.values()}
        for name, file in self.files.items():
            path = file.table.path.name
            stamps = file.stamps
            is_in_utc = stamps and stamps.origin and str(stamps.origin.tz) == "UTC"
            yield from (f"{path}: {doubt}" for doubt in (stamps.doubts if stamps else ()))
            if id(file) not in used:
                what = f'"{name}"' if name else "one of its columns"
                yield f"Nothing uses {path}. Name {what} as a profile or a price, or delete {file.options.table}."
            elif is_in_utc and not (file.zone or file.options.timezone or is_regional(timeline.times.tz)):
                yield f"{path} is in UTC, which is taken for the local clock too. Set timezone in [time]."
        for name, summary in self.summaries.items():
            filled_h = summary.filled * summary.step_minutes / 60
            if filled_h > _NOTABLE_FILL * timeline.hours and summary.longest_gap_hours > _SHORT_GAP_H:
                yield f"{name}: {filled_h / timeline.hours:.0%} of the run had no values, and was filled in."
        doubted: dict[Unit, list[str]] = {}
        for name, column in self._columns.items():
            if column.unit and column.unit.doubt:
                doubted.setdefault(column.unit, []).append(name)
        for unit, names in doubted.items():
            settled = self.unit_key(names[0], unit.name if "per" not in unit.name else "$/MWh")
            yield f"{some(names)}: read as {unit.name}, {unit.doubt}. To settle that, set a unit, as {settled}."

    def unusable_hours(self, file: SeriesFile) -> tuple[float, float]:
        """At a file's start and end: blank rows, and the interval that a running total lacks."""
        columns = [column for column in self._columns.values() if column.file is file]
        with _explaining(file):
            at_start_h, at_end_h = file.hours_without_values([column.index for column in columns])
        lost_h = (file.interval_h or 0.0) if any(column.running_total for column in columns) else 0.0
        if file.stamps and file.stamps.ending:
            return at_start_h + lost_h, at_end_h
        return at_start_h, at_end_h + lost_h

    def series(self, name: str, timeline: Timeline) -> Floats:
        """A named series on the steps of a run."""
        if name in builtins.SYNTHETIC_YEAR:
            values = year()[builtins.SYNTHETIC_YEAR[name]]
            return average(np.arange(len(values) + 1.0), values, timeline.clock_hours, timeline.step_hours)
        if name in builtins.profiles():
            file = SeriesFile(FileOptions(str(builtins.profiles()[name])))
            return file.resample(file.table.names.index("value"), timeline).values
        column = self._columns[name]
        file = column.file
        with _explaining(file):
            read = file.resample(column.index, timeline, unit=column.unit, running_total=column.running_total)
        self.summaries[name] = SeriesSummary(
            name=name,
            file=file.table.path.name,
            column=file.table.names[column.index],
            use=column.use,
            unit=column.unit_in_words,
            step_minutes=60 * (file.interval_h or timeline.step_hours),
            start=None if file.origin is None else file.origin.isoformat(),
            span_hours=file.span_h or len(file.table) * timeline.step_hours,
            clock=file.clock,
            peak=float(read.values.max()),
            mean=float(read.values.mean()),
            energy_kwh=float(read.values.sum() * timeline.step_hours) if column.use == "power" else None,
            filled=read.filled,
            longest_gap_hours=read.longest_gap_h,
        )
        return read.values

    def notes(self) -> list[str]:
        """Whatever was not simply as written."""
        notes = [f"{file.table.path.name}: {file.clock}." for file in self.files.values() if not file.has_plain_clock]
        notes += [f"{file.table.path.name}: {note}." for file in self.files.values() for note in file.timed.notes]
        converted: dict[str | None, list[str]] = {}
        for name, summary in self.summaries.items():
            if self._columns[name].is_converted:
                converted.setdefault(summary.unit, []).append(name)
        for unit, names in converted.items():
            named = f"{names[0]} is" if len(names) == 1 else f"{some(names)} are"
            notes.append(f"{named} read as {unit}, and converted.")
        for name, summary in self.summaries.items():
            if summary.filled:
                notes.append(
                    f"{name}: {summary.filled:,} missing values were filled "
                    f"({self._columns[name].file.options.fill}). "
                    f"The longest gap is {summary.longest_gap_hours:g} hours."
                )
        notes = list(dict.fromkeys(notes))
        if len(notes) <= _MOST_LISTED:
            return notes
        return [*notes[:_MOST_LISTED], f"And {len(notes) - _MOST_LISTED} more such notes: see cosim check."]


@cache
def _built_in_names() -> tuple[str, ...]:
    return (*builtins.profiles(), *builtins.SYNTHETIC_YEAR)


def _scale(unit: Unit | None) -> tuple[float, bool]:
    return (unit.factor, unit.is_energy) if unit else (1.0, False)


def _fits(header: str, pattern: str) -> bool:
    """Only * and ? are wildcards, since a header may have brackets."""
    return fnmatchcase(header, pattern.replace("[", "[[]"))


@contextmanager
def _explaining(file: SeriesFile | None) -> Iterator[None]:
    try:
        yield
    except Unsettled as error:
        raise explained(error, file.options, file.zone) if file else error from None


def _options(settings: FileSettings, table: str, time: TimeSettings) -> FileOptions:
    return FileOptions(
        **settings.model_dump(include=set(FileSettings.model_fields)),
        table=table,
        run_start=time.start,
        text=getattr(settings.file, "text", None),
    )


def _open(options: Mapping[str, FileOptions], zone: str | None) -> dict[str, SeriesFile]:
    """Open the files. Without a `zone`, a file that shows a local one lends it to the others."""
    files: dict[str, SeriesFile] = {}
    failures: dict[str, InputError] = {}
    for name, file_options in options.items():
        try:
            files[name] = SeriesFile(file_options, zone)
        except InputError as error:
            failures[name] = error
    origins = {name: file.origin for name, file in files.items() if file.origin is not None}
    regional = [str(origin.tz) for origin in origins.values() if is_regional(origin.tz)]
    if regional and not zone:
        for name in (*failures, *origins):
            with suppress(InputError):  # it does not fit that zone, so its first reading or its first error stands
                files[name] = SeriesFile(options[name], regional[0])
                failures.pop(name, None)
    if failures:
        errors = [
            explained(error, options[name], zone or next(iter(regional), None)) for name, error in failures.items()
        ]
        raise InputError(*(problem for error in errors for problem in error.problems))
    _check_clocks(files.values())
    return files


def _check_clocks(files: Iterable[SeriesFile]) -> None:
    """Refuse UTC beside local time, where no file shows how far they are apart."""
    by_zone: dict[str | None, str] = {}
    for file in files:
        if file.origin is not None:
            zone = None if file.origin.tz is None else str(file.origin.tz)
            by_zone[zone] = file.table.path.name
    if by_zone.keys() == {None, "UTC"}:
        raise InputError(
            f"{by_zone['UTC']} is in UTC, and {by_zone[None]} in local time. Set timezone in [time] to line them up."
        )
