"""A scenario's named series: from `[series.*]`, from the columns of `[profiles]`, or built in."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cosim.scenario import builtins
from cosim.scenario.resolve.synthetic import year
from cosim.scenario.schema.scenario import FileSettings, ProfileSettings, SeriesSettings
from cosim.scenario.timeline import Timeline
from cosim.series.file import SeriesFile
from cosim.series.options import FileOptions, Use
from cosim.series.resampling import average
from cosim.series.summary import SeriesSummary
from cosim.series.units import Unit, parse_unit, stated_unit
from cosim.series.zones import is_regional
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.tables import key

_PROFILES = ""
"""Among the files, the key of that of `[profiles]`. Any other has the name of its series."""
_SAMPLE_ROWS = 50
"""Enough to tell a column of numbers from one of labels."""
_MOST_LISTED = 12
"""Of columns in a message, and of notes on series."""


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
        zone: That of `[time]`.
        expected: The names that the scenario asks for.
    """

    def __init__(
        self, table: ProfileSettings | None, series: Mapping[str, SeriesSettings], zone: str | None, expected: list[str]
    ) -> None:
        self._table = table
        self._series = series
        self._columns: dict[str, _Column] = {}
        options = {_PROFILES: _options(table, "[profiles]", expected)} if table else {}
        for name, source in series.items():
            options[name] = _options(source, f"[series.{name}]", [source.column or ""])
        self.files = _open(options, zone)
        self.file = self.files.get(_PROFILES)
        self.summaries: dict[str, SeriesSummary] = {}
        """What was understood of each series that has been read from a file."""

    def declare(self, name: str, use: Use) -> None:
        """Check that there is such a series, and settle its unit."""
        if name in _built_in_names():
            return
        file, index = self._find(name)
        unit = self._unit(name, file, index=index, use=use)
        known = self._columns.get(name)
        if known and "as_is" not in (use, known.use) and _scale(known.unit) != _scale(unit):
            raise InputError(
                f"it serves as a {known.use} too, which reads its unit otherwise. Give each use a [series.NAME]."
            )
        is_energy = unit is not None and unit.is_energy
        running_total = self._series[name].running_total if name in self._series else None
        if running_total is None:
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
            return self.files[name], self._only_column(name)
        if self.file is None:
            hint = suggest(name, [*self._series, *_built_in_names()])
            raise InputError(f"there is no [profiles] file, and no such series. {hint}")
        index = self.file.table.find(name)
        if index is None:
            hint = suggest(name, [*self._series, *self.file.names, *_built_in_names()])
            raise InputError(f"{self.file.table.path.name} has no such column. {hint}")
        return self.file, index

    def _only_column(self, name: str) -> int:
        """The column that a `[series.NAME]` names, or else its file's one column of numbers."""
        file = self.files[name]
        table = file.table
        wanted = self._series[name].column
        if wanted is not None:
            index = table.find(wanted)
            if index is None:
                raise InputError(f"{table.path} has no column '{wanted}'. {suggest(wanted, file.names)}")
            return index
        picked = set(map(key, file.options.where))
        sample = [table.rows[row] for row in range(min(len(table.rows), _SAMPLE_ROWS))]
        numeric = [
            index
            for index, column in enumerate(table.names)
            if column in file.names and key(column) not in picked and any(_is_number(row[index]) for row in sample)
        ]
        if len(numeric) != 1:
            names = ", ".join(f'"{table.names[index]}"' for index in numeric[:_MOST_LISTED])
            raise InputError(
                f"{table.path} holds {len(numeric)} series ({names}). Set column in [series.{name}] to one."
            )
        return numeric[0]

    def _given_unit(self, name: str) -> str | None:
        """As the scenario writes it."""
        if name in self._series:
            return self._series[name].unit
        units = self._table.units if self._table else {}
        return {key(column): unit for column, unit in units.items()}.get(key(name))

    def _unit(self, name: str, file: SeriesFile, index: int, use: Use) -> Unit | None:
        """The one that the scenario gives, or else the one that the file states."""
        given = self._given_unit(name)
        if use == "multiplier" or (use == "as_is" and name not in self._series and not given):
            return None
        uses: tuple[Use, ...] = ("power", "price") if use == "as_is" else (use,)
        for kind in uses:
            unit = parse_unit(given, kind) if given else stated_unit(file.table, index, kind)
            if unit:
                return unit
        if given and use != "as_is":
            known = '"EUR/MWh", "$/kWh" or "ct/kWh"' if use == "price" else '"W", "kW", "MW", "Wh", "kWh" or "MWh"'
            raise InputError(f'its unit "{given}" is not that of a {use}. Give one such as {known}.')
        return None

    def lost_rows(self, file: SeriesFile) -> int:
        """A running total has one interval fewer than it has readings."""
        return int(any(column.running_total and column.file is file for column in self._columns.values()))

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
        read = file.resample(column.index, timeline, unit=column.unit, running_total=column.running_total)
        self.summaries[name] = SeriesSummary(
            name=name,
            file=file.table.path.name,
            column=file.table.names[column.index],
            use=column.use,
            unit=column.unit_in_words,
            step_minutes=60 * (file.interval_h or timeline.step_hours),
            start=None if file.origin is None else file.origin.isoformat(),
            span_hours=file.span_h or len(file.table.rows) * timeline.step_hours,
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
        for name, summary in self.summaries.items():
            if self._columns[name].is_converted:
                notes.append(f"{name} is read as {summary.unit}, and converted.")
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


def _built_in_names() -> list[str]:
    return [*builtins.profiles(), *builtins.SYNTHETIC_YEAR]


def _scale(unit: Unit | None) -> tuple[float, bool]:
    return (unit.factor, unit.is_energy) if unit else (1.0, False)


def _is_number(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and not any(letter.isalpha() and letter not in "eE" for letter in cell)


def _options(settings: FileSettings, table: str, expected: list[str]) -> FileOptions:
    return FileOptions(
        **settings.model_dump(include=set(FileSettings.model_fields)),
        table=table,
        expected=tuple(expected),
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
        raise InputError(*(problem for error in failures.values() for problem in error.problems))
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
