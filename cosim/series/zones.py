"""Put local times into a time zone, and find the zone that some times were written in."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.errors import InputError, Setting, Unsettled

_ABBREVIATED = {
    "utc|gmt": "UTC",
    "cet|cest|mez": "Europe/Berlin",
    "eet|eest": "Europe/Athens",
    "wet|west": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}
OFFSET_HOURS = {
    **{"UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
"""For a name that follows a clock. CST is North America's."""
_CHANGING = ("Europe/Berlin", "America/New_York", "Australia/Sydney", "Pacific/Auckland", "America/Santiago")
"""One zone for each set of days on which clocks change."""
_CHANGES_TRIED = 20
"""Ten years of clock changes tell one zone from another."""
_HOUR = pd.Timedelta(hours=1)


def is_regional(zone: tzinfo | str | None) -> bool:
    """Whether a zone is one such as "Europe/Berlin", and neither UTC nor a bare offset."""
    return "/" in str(zone) and not str(zone).startswith("Etc/")


def fixed_zone(hours: float) -> str | None:
    """The name of the zone that is so far ahead of UTC all year. Such names have the other sign."""
    if not float(hours).is_integer() or not -12 <= hours <= 14:
        return None
    return f"Etc/GMT{-hours:+.0f}" if hours else "UTC"


def zone_in_header(name: str) -> str | None:
    """The time zone that a column's name or a note states, if any."""
    for named in re.findall(r"\b[A-Z][a-z]+(?:/[A-Z][\w+-]+)+", name):
        if named in available_timezones():
            return named
    if offset := re.search(r"(?i)(?:utc|gmt) ?([-+]\d\d?)(?::?(\d\d))?(\W+\w)?", name):
        # Windows writes "(UTC+01:00) Amsterdam" for a zone with daylight saving.
        return None if offset[3] or int(offset[2] or 0) else fixed_zone(int(offset[1]))
    words = set(re.findall(r"[a-z]+", name.casefold().replace("utc", " utc "))) - {"west"}
    return next((zone for names, zone in _ABBREVIATED.items() if words & set(names.split("|"))), None)


def are_offsets(cells: set[str]) -> bool:
    """Whether a column's cells are such as "EST" or "+01:00"."""
    return all(cell in OFFSET_HOURS or re.fullmatch(r"[-+]\d\d:\d\d", cell) for cell in cells)


def hours_of_days(dates: pd.DatetimeIndex, zone: str) -> Floats:
    starts, ends = (
        days.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") for days in (dates, dates + 24 * _HOUR)
    )
    return np.asarray((ends - starts) / _HOUR)


def zone_changing_on(moment: pd.Timestamp) -> str | None:
    """A zone whose clock changes on that day."""
    day = pd.DatetimeIndex([moment.normalize()])
    return next((zone for zone in _CHANGING if hours_of_days(day, zone)[0] != 24), None)


def needs_zone(problem: str, moment: pd.Timestamp, known: str | None) -> InputError:
    """The refusal of a file whose clock changes at a moment. `known` is the zone under which it was read."""
    likely = zone_changing_on(moment)
    if likely is None:
        return InputError(f"{problem} No known clock changes on that day, so correct the row.")
    advice = f"The clock in {known} does not, so correct timezone." if known else "For daylight saving, set timezone."
    remark = "or any other zone whose clock changes on that day: give the file's own"
    return Unsettled(f"{problem} {advice}", Setting("timezone", likely, remark))


def zone_of_offsets(utc: pd.DatetimeIndex, seconds: Ints) -> tzinfo:
    """A zone in which these times have these offsets. If there is none, the first offset."""
    order = utc.argsort()
    changes = np.flatnonzero(np.diff(seconds[order]))
    if len(changes):
        changes = changes[:_CHANGES_TRIED]
        telling = order[[0, *changes, *(changes + 1), -1]]
        likely = ["Europe/London", *_ABBREVIATED.values()]
        for name in (*likely, *sorted(available_timezones())):
            if all(utc[row].tz_convert(name).utcoffset() == timedelta(seconds=int(seconds[row])) for row in telling):
                return ZoneInfo(name)
    return timezone(timedelta(seconds=int(seconds[order[0]])))


def localised(times: pd.DatetimeIndex, zone: str, repeated: Bools | None) -> pd.DatetimeIndex:
    """NaT where the clock skips. Without a flag, the first row of the hour that comes twice is on summer time."""
    if repeated is None:
        repeated = times.duplicated(keep="first" if times[0] <= times[-1] else "last")
    return times.tz_localize(zone, ambiguous=~repeated, nonexistent="NaT")


def mended(times: pd.DatetimeIndex, written: pd.DatetimeIndex, interval: pd.Timedelta) -> pd.DatetimeIndex:
    """Meters label the hour of a clock change in many ways. Such a day with just its number of rows has them in order.

    Args:
        times: The rows' starts in a zone, with NaT where the clock skips.
        written: Those starts without the zone.
        interval: Of the rows.
    """
    days = written.normalize()
    is_rising = written[0] <= written[-1]
    for day in days[times.isna() | times.duplicated()].unique():
        rows = np.flatnonzero(days == day)
        (hours,) = hours_of_days(pd.DatetimeIndex([day]), str(times.tz))
        if hours != 24 and len(rows) * interval == hours * _HOUR:
            midnight = day.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
            mended_times = times.to_series(index=range(len(times)))
            mended_times.iloc[rows if is_rising else rows[::-1]] = pd.date_range(
                midnight, periods=len(rows), freq=interval
            )
            times = pd.DatetimeIndex(mended_times)
    return times


def winter_offset(zone: tzinfo | str, year: int) -> timedelta:
    return min(pd.Timestamp(year, month, 1, tz=zone).utcoffset() or timedelta() for month in (1, 7))


def standard_time(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local clock without daylight saving, and without its zone."""
    return times.tz_convert("UTC").tz_localize(None) + winter_offset(times.tz, times[0].year)
