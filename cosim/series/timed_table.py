"""A file's table, with a column for each series and with its rows in the order of time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cosim.series import layouts, long_tables, zones
from cosim.series.columns import only_column
from cosim.series.opening import open_table
from cosim.series.options import FileOptions
from cosim.series.rhythm import MS_PER_HOUR, Rhythm, find_rhythm
from cosim.series.stamps import Stamps, from_start, read_stamps
from cosim.series.time_columns import TimeColumns, column_index, find_time_columns
from cosim_adapters.arrays import Ints
from cosim_adapters.errors import InputError
from cosim_adapters.tables.table import Table


@dataclass(frozen=True, eq=False)
class TimedTable:
    """A table, and the times of its rows."""

    table: Table
    time_columns: frozenset[int]
    order: Ints
    """Its rows in the order of time, without those that repeat another."""
    stamps: Stamps | None = None
    rhythm: Rhythm | None = None
    """None without times, or with only one."""
    notes: list[str] = field(default_factory=list)
    """On rows that were not simply taken as they stand."""


def read_timed_table(options: FileOptions, zone: str | None) -> TimedTable:
    """`zone` is the run's, if it is known."""
    table, format_zone = open_table(options)
    options = replace(options, timezone=options.timezone or format_zone)
    is_picked_first = all(table.find(name) is not None for name in options.where)  # else they name unfolded columns
    table = layouts.filtered(table, options) if is_picked_first else table
    if options.time_columns is None:
        table = layouts.with_a_row_per_interval(table)
    table = table if is_picked_first else layouts.filtered(table, options)
    if isinstance(options.column, list):
        columns = [column_index(table, name, "column") for name in options.column]
        table = layouts.summed(table, columns, " + ".join(table.names[column] for column in columns))
    time = find_time_columns(table, options)
    if time is None or options.start is not None:
        if time is None and not options.where:
            table = layouts.with_blank_rows(table, from_header=options.start is not None)
        stamps = None if options.start is None else from_start(table, options, zone)
        rhythm = find_rhythm(stamps.hours, ending=False) if stamps and len(table) > 1 else None
        return TimedTable(table, frozenset(time.every if time else ()), np.arange(len(table)), stamps, rhythm)
    if added := [column_index(table, name, "where") for name, labels in options.picked.items() if len(labels) > 1]:
        values = only_column(table, time.every, options)
        name = table.names[values]
        table = long_tables.spread(table, time, added, replace(options, value_column=values + 1))
        time = time.renumbered()
        table = layouts.summed(table, range(len(time.every), len(table.names)), name)
    elif labels := long_tables.name_columns(table, time, options):
        if not options.holds_many:
            raise long_tables.needs_picking(table, time, labels, options)
        table = long_tables.spread(table, time, labels, options)
        time = time.renumbered()
    stamps = read_stamps(table, time, options, zone)
    order = np.argsort(stamps.hours, kind="stable")[: np.isfinite(stamps.hours).sum()]
    unique = _without_copies(table, time, stamps, order, options)
    rhythm = find_rhythm(stamps.hours[unique], stamps.ending) if len(unique) > 1 else None
    notes = _notes(rhythm, copies=len(order) - len(unique))
    stamps = replace(stamps, doubts=(*stamps.doubts, *_bad_quality(table)))
    return TimedTable(table, frozenset(time.every), unique, stamps, rhythm, notes)


def _without_copies(table: Table, time: TimeColumns, stamps: Stamps, order: Ints, options: FileOptions) -> Ints:
    """Downloads that overlap have rows twice. Two different rows of one time are refused."""
    repeats = np.flatnonzero(np.round(np.diff(stamps.hours[order]) * MS_PER_HOUR) == 0)
    if not len(repeats):
        return order
    firsts = table.only(order[repeats])
    seconds = table.only(order[repeats + 1])
    differs = np.zeros(len(repeats), bool)
    for column in set(range(len(table.names))) - set(time.every):
        second_cells = np.array(seconds.cells(column))
        differs |= (np.array(firsts.cells(column)) != second_cells) & (second_cells != "")
    row = int(differs.argmax())
    moment = None if stamps.origin is None else stamps.origin + pd.Timedelta(hours=stamps.hours[order[repeats[row]]])
    is_clock_change = moment is not None and moment.tz is None and moment.hour < 4 and zones.zone_changing_on(moment)
    if not (differs.any() or is_clock_change):
        return np.delete(order, repeats + 1)
    place = seconds.place(row, time.read[0])
    problem = (
        f"{place}: this time is also on {firsts.row_name(row)}." if firsts.lines[row] else f"{place}: it is twice."
    )
    if moment is not None and is_clock_change:
        raise zones.needs_zone(f"{problem} On that day clocks go back.", moment, None)
    if 2 * len(repeats) >= len(order):
        raise InputError(
            f"{problem} If the time of day is in another column, name both as time_columns in {options.table}. "
            "If the table holds several series, pick one by where."
        )
    raise InputError(f"{problem} Delete one of the two rows.")


def _bad_quality(table: Table) -> Iterator[str]:
    for column, header in enumerate(table.keys):
        if re.search(r"quality|status", header):
            cells, codes = table.distinct(column)
            rows = np.flatnonzero(np.array([cell.casefold().startswith("bad") for cell in cells])[codes])
            if len(rows):
                yield (
                    f"{len(rows):,} rows are marked bad, first {table.row_name(rows[0])}, and are used. "
                    f'To drop them, pick the good ones by where = {{ "{table.names[column]}" = ... }}, and set fill.'
                )


def _notes(rhythm: Rhythm | None, copies: int) -> list[str]:
    notes = [f"{copies:,} rows repeat others, and are left out"] if copies else []
    if rhythm and len(rhythm.beats_h) > 1:
        notes.append(f"it has intervals of {' and '.join(f'{60 * beat:g}' for beat in rhythm.beats_h[:5])} minutes")
    if rhythm and rhythm.off_beat:
        notes.append(f"{rhythm.off_beat:,} readings are off the beat, and each holds until the next")
    return notes
