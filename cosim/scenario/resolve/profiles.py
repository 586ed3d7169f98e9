"""A scenario's named series: from `[series.*]`, from the columns of `[profiles]`, or built in."""

from collections.abc import Mapping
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
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.tables import key


@dataclass(frozen=True)
class _Column:
    file: SeriesFile
    index: int
    use: Use
    unit: Unit | None
    running_total: bool


class Profiles:
    """Opens a scenario's files of series.

    `expected` are the names that the scenario asks for. `zone` is that of `[time]`.
    """

    def __init__(
        self, table: ProfileSettings | None, series: Mapping[str, SeriesSettings], zone: str | None, expected: list[str]
    ) -> None:
        self._table, self._series, self._columns = table, series, dict[str, _Column]()
        options = {"": _options(table, "[profiles]", expected)} if table else {}
        options |= {
            name: _options(source, f"[series.{name}]", [source.column or ""]) for name, source in series.items()
        }
        self.files = _open(options, zone)
        self.file = self.files.get("")
        self.summaries: dict[str, SeriesSummary] = {}
        """What was understood of each series that has been read from a file."""

    def declare(self, name: str, use: Use) -> None:
        """Check that there is such a series, and settle its unit."""
        built_in = [*builtins.profiles(), *builtins.SYNTHETIC_YEAR]
        if name in built_in:
            return
        file = self.files[name] if name in self._series else self.file
        index = self._only_column(name) if name in self._series else file.table.find(name) if file else None
        if file is None or index is None:
            where = (
                f"{file.table.path.name} has no such column"
                if file
                else "there is no [profiles] file, and no such series"
            )
            raise InputError(f"{where}. {suggest(name, [*self._series, *(file.names if file else ()), *built_in])}")
        unit, known = self._unit(name, file, index, use), self._columns.get(name)
        if known and use != "as_is" != known.use and _scale(known.unit) != _scale(unit):
            raise InputError(
                f"it serves as a {known.use} too, which reads its unit otherwise. Give each use a [series.NAME]."
            )
        total = self._series[name].running_total if name in self._series else None
        if total and not (unit and unit.is_energy):
            raise InputError(
                'a running total is of energy, and gives kW. Set its unit, and unit = "kw" where it is used.'
            )
        total = bool(unit and unit.is_energy and file.is_running_total(index)) if total is None else total
        if not known or use != "as_is":
            self._columns[name] = _Column(file, index, use, unit, total)

    def _only_column(self, name: str) -> int:
        file, wanted = self.files[name], self._series[name].column
        if wanted is not None:
            if (index := file.table.find(wanted)) is None:
                raise InputError(f"{file.table.path} has no column '{wanted}'. {suggest(wanted, file.names)}")
            return index
        picked, table = set(map(key, file.options.where)), file.table
        sample = [table.rows[row] for row in range(min(len(table.rows), 50))]
        numeric = [
            index
            for index, column in enumerate(table.names)
            if column in file.names and key(column) not in picked and any(_is_number(row[index]) for row in sample)
        ]
        if len(numeric) != 1:
            names = ", ".join(f'"{table.names[index]}"' for index in numeric[:12])
            raise InputError(
                f"{table.path} holds {len(numeric)} series ({names}). Set column in [series.{name}] to one."
            )
        return numeric[0]

    def _unit(self, name: str, file: SeriesFile, index: int, use: Use) -> Unit | None:
        by_column = {key(column): unit for column, unit in (self._table.units if self._table else {}).items()}
        given = self._series[name].unit if name in self._series else by_column.get(key(name))
        if use == "multiplier" or (use == "as_is" and name not in self._series and not given):
            return None
        uses: tuple[Use, ...] = ("power", "price") if use == "as_is" else (use,)
        found = (parse_unit(given, kind) if given else stated_unit(file.table, index, kind) for kind in uses)
        if (unit := next(filter(None, found), None)) is None and given and use != "as_is":
            known = '"EUR/MWh", "$/kWh" or "ct/kWh"' if use == "price" else '"W", "kW", "MW", "Wh", "kWh" or "MWh"'
            raise InputError(f'its unit "{given}" is not that of a {use}. Give one such as {known}.')
        return unit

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
        file, unit = column.file, column.unit
        read = file.resample(column.index, timeline, unit, column.running_total)
        self.summaries[name] = SeriesSummary(
            name=name,
            file=file.table.path.name,
            column=file.table.names[column.index],
            use=column.use,
            unit=unit
            and unit.name + (" as a running total" if column.running_total else " per interval" * unit.is_energy),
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
        notes = [
            f"{file.table.path.name}: {file.clock}." for file in self.files.values() if file.clock != "local times"
        ]
        for name, summary in self.summaries.items():
            if summary.unit not in (None, "kW", "per kWh"):
                notes.append(f"{name} is read as {summary.unit}, and converted.")
            if summary.filled:
                notes.append(
                    f"{name}: {summary.filled:,} missing values were filled "
                    f"({self._columns[name].file.options.fill}). "
                    f"The longest gap is {summary.longest_gap_hours:g} hours."
                )
        notes = list(dict.fromkeys(notes))
        return notes[:12] + [f"And {len(notes) - 12} more such notes: see cosim check."] * (len(notes) > 12)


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
    files, failures = {}, {}
    for name, file_options in options.items():
        try:
            files[name] = SeriesFile(file_options, zone)
        except InputError as error:
            failures[name] = error
    origins = {name: file.origin for name, file in files.items() if file.origin is not None}
    named = [str(origin.tz) for origin in origins.values() if "/" in str(origin.tz)]
    for name in [*failures, *origins] if named and not zone else ():
        with suppress(InputError):
            files[name] = SeriesFile(options[name], named[0])
            failures.pop(name, None)
    if failures:
        raise InputError(*(problem for error in failures.values() for problem in error.problems))
    clocks = {str(file.origin.tz): file.table.path.name for file in files.values() if file.origin is not None}
    if clocks.keys() == {"None", "UTC"}:
        raise InputError(
            f"{clocks['UTC']} is in UTC, and {clocks['None']} in local time. Set timezone in [time] to line them up."
        )
    return files
