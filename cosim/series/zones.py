"""Put local times into a time zone, and find the zone that some times were written in."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from cosim_adapters.arrays import Bools, Ints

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
_CHANGES_TRIED = 20
"""Ten years of clock changes tell one zone from another."""


def is_regional(zone: tzinfo | str | None) -> bool:
    """Whether a zone is one such as "Europe/Berlin", and neither UTC nor a bare offset."""
    return "/" in str(zone)


def zone_in_header(name: str) -> str | None:
    """The time zone that a column's name states, if any."""
    words = set(re.findall(r"[a-z]+", name.casefold())) - {"west"}
    if re.search(r"(?i)(utc|gmt) ?[-+]\d", name):
        return None
    return next((zone for names, zone in _ABBREVIATED.items() if words & set(names.split("|"))), None)


def zone_of_offsets(utc: pd.DatetimeIndex, seconds: Ints) -> tzinfo:
    """A zone in which these times have these offsets. If there is none, the first offset."""
    order = utc.argsort()
    changes = np.flatnonzero(np.diff(seconds[order]))
    if len(changes):
        changes = changes[:_CHANGES_TRIED]
        telling = order[[0, *changes, *(changes + 1), -1]]
        likely = [*_ABBREVIATED.values(), "Europe/London"]
        for name in (*likely, *sorted(available_timezones())):
            if all(utc[row].tz_convert(name).utcoffset() == timedelta(seconds=int(seconds[row])) for row in telling):
                return ZoneInfo(name)
    return timezone(timedelta(seconds=int(seconds[order[0]])))


def localised(times: pd.DatetimeIndex, zone: str, repeated: Bools | None) -> pd.DatetimeIndex:
    """NaT where the clock skips. Without a flag, the first row of the hour that comes twice is on summer time."""
    if repeated is None:
        repeated = times.duplicated(keep="first" if times[0] <= times[-1] else "last")
    return times.tz_localize(zone, ambiguous=~repeated, nonexistent="NaT")


def standard_time(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local clock without daylight saving, and without its zone."""
    winter = min(pd.Timestamp(times[0].year, month, 1, tz=times.tz).utcoffset() or timedelta() for month in (1, 7))
    return times.tz_convert("UTC").tz_localize(None) + winter
