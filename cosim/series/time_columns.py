"""Find the columns of a table that tell the time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.series import notes, zones
from cosim.series.options import FileOptions
from cosim.series.spellings import CLOCK, Written, date_in_parts, seconds_of, starts, written
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.tables.table import Table, key

HOUR_NAMES = (
    *("hour", "hours", "hr", "h", "he", "hour_ending", "hour_beginning", "delivery_hour", "deliveryhour", "hourending"),
    *("hr_end", "opr_hr", "hora", "ora", "heure", "stunde", "uur", "godzina", "timme", "tunti"),
)
_TIME_NAMES = (
    *HOUR_NAMES,
    *("time", "date", "datetime", "date_time", "date/time", "timestamp", "time_stamp", "epoch", "unix_time"),
)
_PARTS = {
    "year": ("year", "yr", "jahr", "año", "ano", "année", "anno", "jaar", "rok"),
    "month": ("month", "mo", "monat", "mes", "mês", "mois", "mese", "maand"),
    "day": ("day", "dy", "tag", "día", "dia", "jour", "giorno", "dag"),
}
_MINUTE_NAMES = ("minute", "min", "minuto")
_ENDING = re.compile(
    r"(?<![a-z])(end|ending|ende|he|to|bis|until|stop|fin|fim|fine|hasta|tot|til|till|slutt?|einde?)(?![a-z])"
    r"|hourending|intervalend|end(time|date)|(period|time|date)end|^settlementdate$"
)
"""The last is the Australian market's name for the end of an interval."""
_STARTING = re.compile(r"start|begin|(?<![a-z])(from|von|ab|van|fra|från|desde|d[eé]but|in[ií][cz]io|hb)(?![a-z])")
COUNTER = re.compile(r"(?i)(?:he?|hr|hour|p)?[ _]?(\d{1,4})(?:\.0|h|[x*ab])?")
"""An hour or a period by its number, perhaps with the mark of the hour that comes twice."""
PERIODS_PER_DAY = (24, 48, 96, 144, 288)
"""Of 60, 30, 15, 10 and 5 minutes."""
_PARTS_OF_AN_HOUR = [set(range(1, count // 24 + 1)) for count in PERIODS_PER_DAY[1:]]
_SAMPLE_ROWS = 1200
"""From the top, and as many again from all over. They hold more than a day of five minutes."""
_WIDEST_SEARCH = 40
"""Columns at either side of a table. A wider one has nothing but series in its middle."""
_NEARLY_ALL = 0.9
"""A column that tells this share of the times of another is as good: a local clock repeats an hour."""


def bare(name: str) -> str:
    """A header's key, without a unit or a zone in brackets."""
    return key(re.sub(r"[(\[].*", "", name)).strip("_")


class TimeNames:
    """The names that mark a table's header row."""

    def __contains__(self, name: object) -> bool:
        text = bare(str(name))
        return text in _TIME_NAMES or bool(
            re.fullmatch(r"datetime_\w+|delivery_?date|mtu|interval_(start|end)(_\w+)?", text)
        )


@dataclass(frozen=True)
class TimeColumns:
    """The columns that give a row its time. Those that a table lacks are None."""

    main: int | None = None
    """With a date, a clock or both."""
    parts: tuple[int, ...] = ()
    """In place of that: the year if there is one, the month and the day."""
    number: int | None = None
    """Or else a plain number that counts the time."""
    formatted: tuple[int, ...] = ()
    """Or else those that `time_format` describes."""
    clock: int | None = None
    counter: int | None = None
    """In place of a clock: the number of the hour or period within the day."""
    minute: int | None = None
    quarter: int | None = None
    """The number of the interval within the hour, from 1."""
    utc: int | None = None
    """The same time in UTC, beside a local one."""
    offset: int | None = None
    """Such as "EST" or "+01:00"."""
    repeat_flag: int | None = None
    """It marks the second pass through the hour that comes twice."""
    others: tuple[int, ...] = ()
    """They tell a time too, such as the interval's end, and so are no series."""

    @property
    def read(self) -> list[int]:
        """The columns that the time is made of, with the date first and the finest last."""
        single = (self.main, self.number, self.clock, self.counter, self.minute, self.quarter)
        return [*self.parts, *self.formatted, *(column for column in single if column is not None)]

    @property
    def telling(self) -> list[int]:
        """Those, and the ones that tell two passes through an hour apart."""
        return [*self.read, *(column for column in (self.utc, self.offset, self.repeat_flag) if column is not None)]

    @property
    def every(self) -> list[int]:
        return list(dict.fromkeys([*self.telling, *self.others]))

    def renumbered(self) -> "TimeColumns":
        """For a table that starts with just the `telling` columns, in their order."""
        place = {column: index for index, column in enumerate(self.telling)}
        moved: dict[str, Any] = {
            role: tuple(map(place.get, given)) if isinstance(given, tuple) else place.get(given)
            for role, given in vars(replace(self, others=())).items()
        }
        return TimeColumns(**moved)


def names_end(header: str) -> bool:
    """Whether a header says that its times end their intervals."""
    return bool(_ENDING.search(header)) and not names_start(header)


def names_start(header: str) -> bool:
    return bool(_STARTING.search(header))


def zone_of(table: Table, column: int) -> str | None:
    """The time zone that a column's name, or a note on it, states."""
    return zones.zone_in_header(table.names[column]) or notes.zone_of_column(table, column)


def column_index(table: Table, name: str | int, setting: str) -> int:
    """Of a column that a scenario gives by its name, or by its number from 1."""
    if isinstance(name, int):
        if name > len(table.names):
            raise InputError(f"{table.path} has {len(table.names)} columns, and no column {name}. Correct {setting}.")
        return name - 1
    index = table.find(name)
    if index is None:
        raise InputError(f"{table.path} has no column '{name}' for {setting}. {suggest(name, table.names)}")
    return index


def find_time_columns(table: Table, options: FileOptions) -> TimeColumns | None:
    """None if the table has none."""
    stated = [column_index(table, name, "time_columns") for name in options.time_columns or ()]
    if options.time_format and stated:
        dated = _Sample(table, range(len(table.names))).dated
        return TimeColumns(formatted=tuple(stated), others=tuple(dated))
    if options.time_columns == []:
        return None
    sample = _Sample(table, stated or range(len(table.names)))
    candidates = list(sample.candidates(is_stated=bool(stated)))
    if not candidates:
        if stated:
            raise InputError(
                f"{table.place(0, stated[0])}: '{table.cell(0, stated[0])}' is not a time as far as can be told. "
                f'Set time_format in {options.table}, such as "%d/%m/%Y %H:%M".'
            )
        return None
    counts = [sample.count_times(candidate) for candidate in candidates]
    chosen = next(each for each, count in zip(candidates, counts, strict=True) if count >= _NEARLY_ALL * max(counts))
    if options.time_format:
        return TimeColumns(formatted=tuple(chosen.read), others=tuple(sample.dated))
    everything = _Sample(table, range(len(table.names))) if stated else sample
    return everything.completed(chosen, may_pair_with_utc=not stated)


class _Sample:
    """Some rows of the columns that could tell the time."""

    def __init__(self, table: Table, columns: list[int] | range) -> None:
        self._table = table
        spread = np.random.default_rng(0).integers(len(table), size=_SAMPLE_ROWS)
        rows = np.union1d(np.arange(min(len(table), _SAMPLE_ROWS)), spread)
        columns = list(dict.fromkeys([*columns[:_WIDEST_SEARCH], *columns[-_WIDEST_SEARCH:]]))
        sampled = replace(table, columns=[table.columns[column] for column in columns]).only(rows)
        self._cells = {column: sampled.cells(place) for place, column in enumerate(columns)}
        self._names = {column: bare(table.names[column]) for column in columns}
        self._written = {column: self._what_is_written(column) for column in columns}
        self.dated = [column for column in columns if self._written[column]]

    def _what_is_written(self, column: int) -> Written:
        """A clock that stays at midnight is only a program's way to write a date."""
        cells = list(dict.fromkeys(self._cells[column]))
        found = written(next(filter(None, cells[:3]), ""))
        if cells[0].isdigit() and not all(map(written, filter(None, cells[:_WIDEST_SEARCH]))):
            return Written.NOTHING  # a number that only looks like a date
        if not found:
            return found
        clocks = [clock for cell in starts(cells)[0] if (clock := CLOCK.search(cell))]
        if any(map(seconds_of, clocks)) and Written.DATE in found:
            return Written.BOTH
        return Written.DATE if Written.DATE in found else found

    def _having(self, what: Written) -> list[int]:
        """The start comes before the end, and local time before UTC."""
        table = self._table
        columns = [column for column in self.dated if self._written[column] == what]
        return sorted(columns, key=lambda column: (names_end(table.keys[column]), zone_of(table, column) == "UTC"))

    def _named(self, names: tuple[str, ...]) -> int | None:
        """The first column of whole numbers with one of these names."""
        found = (column for column, name in self._names.items() if name in names)
        return next((column for column in found if COUNTER.fullmatch(self._cells[column][0])), None)

    def candidates(self, is_stated: bool) -> Iterator[TimeColumns]:
        """Each way to tell the time, the likeliest first."""
        for column in self._having(Written.BOTH):
            yield TimeColumns(main=column)
        dates = [TimeColumns(main=column) for column in self._having(Written.DATE)]
        if parts := self._parts():
            dates.append(TimeColumns(parts=parts))
        clocks = self._having(Written.CLOCK)
        for date in dates:
            for clock in clocks:
                yield replace(date, clock=clock)
            yield self._with_counter(date)
        if not dates:
            yield from (TimeColumns(main=clock) for clock in clocks)
        if not (dates or self.dated):
            named = [column for column, name in self._names.items() if name in _TIME_NAMES or is_stated]
            for column in named[:1]:
                is_text = re.search(r"[^-+.,\de]", self._cells[column][0])
                if not (is_text and is_stated):
                    yield TimeColumns(main=column) if is_text else TimeColumns(number=column)

    def _parts(self) -> tuple[int, ...]:
        year, month, day = (self._named(names) for names in _PARTS.values())
        if month is not None and day is not None:
            return (month, day) if year is None else (year, month, day)
        columns = list(self._cells)
        places = {date_in_parts([self._cells[column][row] for column in columns]) for row in (0, -1)}
        place = places.pop()
        return () if places or place is None else tuple(columns[place : place + 3])

    def _numbers(self, column: int) -> set[int] | None:
        """Its different values, if all are whole numbers."""
        matches = [COUNTER.fullmatch(cell) for cell in set(self._cells[column]) if cell]
        return {int(match[1]) for match in matches if match} if matches and all(matches) else None

    def _with_counter(self, date: TimeColumns) -> TimeColumns:
        """With the column that numbers the hours or periods of a day, if there is one."""
        free = [column for column in self._cells if column not in (*date.read, *self.dated)]
        counter = self._named((*HOUR_NAMES, "time"))
        if counter is None:
            counter = next((column for column in free if self._counts_through_a_day(column)), None)
        if counter is None:
            return date
        minute = self._named(_MINUTE_NAMES)
        quarter = self._named(("interval", "delivery_interval", "deliveryinterval", "quarter"))
        if minute is None and counter + 1 in free and self._numbers(counter + 1) in ({0, 30}, {0, 15, 30, 45}):
            minute = counter + 1
        if quarter is not None and (minute is not None or self._numbers(quarter) not in _PARTS_OF_AN_HOUR):
            quarter = None
        return replace(date, counter=counter, minute=minute, quarter=quarter)

    def _counts_through_a_day(self, column: int) -> bool:
        numbers = self._numbers(column)
        if not numbers or min(numbers) > 100:
            return False
        if max(numbers) >= 2300 and max(numbers) <= 2400:  # a clock without its colon
            return all(number % 100 < 60 and number % 5 == 0 for number in numbers)
        # A day on which the clock changes has an hour more or less.
        fits_a_day = any(abs(max(numbers) - count) <= count // 24 for count in PERIODS_PER_DAY)
        return fits_a_day and min(numbers) <= 1 and len(numbers) > _NEARLY_ALL * max(numbers)

    def count_times(self, candidate: TimeColumns) -> int:
        return len(set(zip(*(self._cells[column] for column in candidate.read), strict=True)))

    def completed(self, chosen: TimeColumns, may_pair_with_utc: bool) -> TimeColumns:
        """With the columns that tell its zone, and with all the others that are no series."""
        table = self._table
        utc = None
        if may_pair_with_utc and chosen.read == [chosen.main] and zone_of(table, chosen.read[0]) != "UTC":
            is_end = names_end(table.keys[chosen.read[0]])
            twins = (column for column in self._having(Written.BOTH) if zone_of(table, column) == "UTC")
            utc = next((column for column in twins if names_end(table.keys[column]) == is_end), None)
        offsets = [column for column, cells in self._cells.items() if zones.are_offsets(set(cells))]
        flags = [
            column
            for column, name in self._names.items()
            if re.search(r"repeat|dst", name) and self._cells[column][0].upper() in ("N", "Y", "FALSE", "0")
        ]
        known = (*_TIME_NAMES, "duration", *(name for names in _PARTS.values() for name in names))
        named = [column for column, name in self._names.items() if name in known and name != "h"]
        return replace(
            chosen,
            utc=utc,
            offset=offsets[0] if offsets else None,
            repeat_flag=next((column for column in flags if "repeat" in self._names[column]), None),
            others=(*self.dated, *flags, *(column for column in named if self._is_calendar(column))),
        )

    def _is_calendar(self, column: int) -> bool:
        """A series may be called "day" too, and then has fractions."""
        return self._names[column] in _TIME_NAMES or all(map(str.isdigit, self._cells[column]))
