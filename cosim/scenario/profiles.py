"""Named series, from the scenario's profile file or built in, averaged over the steps of a run."""

from pathlib import Path

import numpy as np
import pandas as pd

from cosim.scenario import builtins
from cosim.scenario.resampling import SLACK_H, average
from cosim.scenario.schema import ProfileSettings
from cosim.scenario.stamps import TIME_NAMES, read_stamps
from cosim.scenario.synthetic import year
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.tables import read_table


class ProfileFile:
    """A table of series. Rows without a date that cover exactly one day repeat every day."""

    def __init__(self, settings: ProfileSettings, zone: str | None = None) -> None:
        self.table = table = read_table(Path(settings.file), TIME_NAMES, settings.decimal, settings.sheet)
        self.stamps = stamps = read_stamps(table, settings.day_first, zone)
        self.names = [n for c, n in enumerate(table.names) if n and not (stamps and c in stamps.columns)]
        self.interval_h: float | None = None
        if stamps is None:
            return
        self._order = np.argsort(stamps.hours, kind="stable")
        self._hours = stamps.hours[self._order]
        gaps = np.round(np.diff(self._hours) * 3.6e6) / 3.6e6
        if (gaps == 0).any():
            first, second = self._order[int((gaps == 0).argmax()) :][:2]
            raise InputError(
                f"{table.place(second, stamps.columns[0])}: this time is also on line {table.lines[first]}. "
                "Delete one row or, if the clock went back, set timezone in [time]."
            )
        if len(gaps):
            lengths, counts = np.unique(gaps, return_counts=True)
            self.interval_h = float(lengths[counts.argmax()])
            if (short := gaps < self.interval_h - 1 / 3600).any():
                raise InputError(
                    f"{table.place(self._order[short.argmax() + 1], stamps.columns[0])}: this time breaks the "
                    f"file's rhythm of {60 * self.interval_h:g} minutes. Space the rows evenly."
                )

    @property
    def span_h(self) -> float | None:
        return None if self.interval_h is None else self._hours[-1] + self.interval_h - self._hours[0]

    def series(self, name: str, timeline: Timeline) -> Floats:
        table, stamps = self.table, self.stamps
        column = table.find(name)
        assert column is not None
        values, length = table.numbers(column), self.interval_h or timeline.step_hours
        if stamps is None:
            order, hours = np.arange(len(values)), np.arange(len(values)) * length
            starts: Floats = np.arange(len(timeline), dtype=np.float64) * length
        else:
            order, hours, starts = self._order, self._hours, self._starts(stamps.origin, timeline)
        ends, last = (np.minimum(hours + length, np.append(hours[1:], np.inf)), starts[-1] + timeline.step_hours)
        daily = stamps is not None and stamps.origin is None and abs(ends[-1] - hours[0] - 24) < SLACK_H
        if not daily and (starts[0] < hours[0] - SLACK_H or last > ends[-1] + SLACK_H):
            raise InputError(self._too_short(timeline))

        # Each row is followed by a gap, which is nearly always empty.
        edges = np.column_stack([hours, ends]).ravel()
        missing = np.column_stack([np.isnan(values[order]), np.append(hours[1:] - ends[:-1], 0) > 1 / 3600])
        if (hit := average(edges, missing.ravel()[:-1].astype(float), starts, timeline.step_hours) > 1e-6).any():
            begin = (starts[hit.argmax()] - hours[0]) % (ends[-1] - hours[0]) + hours[0]
            row, is_gap = divmod(int((missing.ravel()[:-1] & (edges[1:] > begin + SLACK_H)).argmax()), 2)
            why = (
                "rows are missing after this one. Add them or, if the clock went forward, set timezone in [time]"
                if is_gap
                else "the value is missing. Fill it in"
            )
            raise InputError(f"{table.place(order[row], column)}: {why}.")
        return average(np.append(hours, ends[-1]), np.nan_to_num(values[order]), starts, timeline.step_hours)

    def _starts(self, origin: pd.Timestamp | None, timeline: Timeline) -> Floats:
        if origin is None:
            return timeline.clock_hours - 24 * (timeline.clock_hours[0] // 24)
        times = timeline.times
        if (times.tz is None) != (origin.tz is None):  # both are then read on the same local clock
            times, origin = times.tz_localize(None), origin.tz_localize(None)
        return np.asarray((times - origin) / pd.Timedelta(hours=1), dtype=float)

    def _too_short(self, timeline: Timeline) -> str:
        has = f"{len(self.table.rows)} rows"
        if self.stamps and self.stamps.origin is not None:
            has += f" from {self.stamps.origin.isoformat()}"
        if self.interval_h:
            has += f", {60 * self.interval_h:g} minutes apart"
        early = self.stamps and self.stamps.origin is not None and self.stamps.origin.date() > timeline.times[0].date()
        fault = "starts after the run does" if early else "is too short for the run"
        return (
            f"{self.table.path}: the series {fault}. It has {has}; the run has {len(timeline)} "
            f"steps of {60 * timeline.step_hours:g} minutes from {timeline.label(0)}. "
            "Add rows, or change [time], or leave that table out to take the file's times."
        )


class Profiles:
    def __init__(self, file: ProfileFile | None) -> None:
        self.file = file

    def check(self, name: str) -> None:
        built_in = [*builtins.profiles(), *builtins.SYNTHETIC_YEAR]
        if name in built_in or (self.file and self.file.table.find(name) is not None):
            return
        where = f"{self.file.table.path.name} has no such column" if self.file else "there is no [profiles] file"
        raise InputError(f"{where}. {suggest(name, [*(self.file.names if self.file else ()), *built_in])}")

    def series(self, name: str, timeline: Timeline) -> Floats:
        self.check(name)
        if name in builtins.SYNTHETIC_YEAR:
            values = year()[builtins.SYNTHETIC_YEAR[name]]
            return average(np.arange(len(values) + 1.0), values, timeline.clock_hours, timeline.step_hours)
        if name in builtins.profiles():
            return ProfileFile(ProfileSettings(file=str(builtins.profiles()[name]))).series("value", timeline)
        assert self.file is not None
        return self.file.series(name, timeline)
