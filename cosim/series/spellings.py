"""Dates and clocks as they are written in one cell."""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from enum import Flag, auto
from functools import lru_cache

from cosim.series.zones import OFFSET_HOURS

NO_YEAR = 1904
"""A leap year, for dates that have none."""
DAY_SECONDS = 86_400
_FIRST_SHORT_YEAR = 70
"""A year of two digits is from 1970 to 2069."""
_MONTH_STARTS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa",
    "apr abr avr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug ago aou",
    "sep set",
    "oct okt out ott",
    "nov",
    "dec dez dic des",
)
"""In English, German, French, Spanish, Portuguese, Italian, Dutch and the Nordic languages."""
_MONTHS = {start: number for number, starts in enumerate(_MONTH_STARTS, 1) for start in starts.split()}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,7}}\.?"
_WEEKDAY = r"(?:[a-z]{2,10}\.?,? +)?"
_YEAR = r"(?:\d{4}|\d\d)"
_DATE = re.compile(
    rf"{_WEEKDAY}(?:(?:\d{{4}}[-/._] ?\d\d?[-/._] ?\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR})\.?"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?(?:de )?{_MONTH}[-/, ]*(?:de )?{_YEAR}|{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)"
)
_DATE_WITHOUT_YEAR = re.compile(rf"\d\d?[-/.]\d\d?\.?|{_MONTH} \d\d?|\d\d?\.?[- ]{_MONTH}")

CLOCK = re.compile(
    r"(?:^|[T\s,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|[-+]\d\d:?(?:\d\d)?)?$", re.IGNORECASE
)
"""At the end of a plain cell. Its groups are the hour, the minute, the second, am or pm, and the offset from UTC."""
_PLAIN = re.compile(r"(\d+[-/.]\d+[-/.]\d+[T ])?\d\d?:\d\d(:\d\d)?( [AP]M|Z|\+\d\d:\d\d)?|\d+[-/.]\d+[-/.]\d+")
"""Most cells are, and need none of the rest."""
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[:T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
"""Such as "20260701:1310"."""
_RANGE = re.compile(
    r"(.*?\d[:.h]\d\d.*?|\d\d?)\s+(?:[-\u2013~]|to|bis|à|a|al|até|tot|till?)\s+[^;|\t\"]*\d[\w ().+:]{0,12}"
    r"|(\d\d?:\d\d|\d\d(?=.\d\d$))[-\u2013~]\d\d?(?::\d\d)?|(.*T\d\d:\d\d.*)/\d{4}-.*",
    re.IGNORECASE,
)
"""Such as "01:00 - 02:00". Whichever group has matched is the start."""
_TIGHT_RANGE = re.compile(r"(.*\d:\d\d)[-\u2013~](\d\d?:\d\d)")
"""With a date, it looks like a time with an offset."""
_RESPELLINGS = tuple(
    (re.compile(pattern, re.IGNORECASE), plain)
    for pattern, plain in (
        (r"^'|\s*(\(.*\)|\[.*\]|uhr|hrs?\.?|\*)$|(?<=\d\d)\s*[abh]$", ""),
        (r"(\d+)[年년]\s*(\d+)[月월]\s*(\d+)[日일]", r"\1-\2-\3"),
        (r"(?<=\d{4})[:_;](?=\d\d:\d\d)|(?<=[-/.]\d\d)_(?=\d\d:)| (?:kl\.?|klo|at) ", " "),
        (r"(^|\s)(\d\d?)h(\d\d)$", r"\1\2:\3"),
        (r"^(\S*\d[-/.]\w+[-/.]\S+\s+\d\d?)\.(\d\d)(?:\.\d\d)?$", r"\1:\2"),
        (r"([ap])\. ?m\.?", r"\1m"),
        (r"(^|\s)(\d\d?) ?([ap]m)$", r"\1\2:00 \3"),
        (r"^(\d+[-/.]\d+[-/.]\d+[T ]\d\d?)(Z?)$", r"\1:00\2"),
        (r"(:\d\d:\d\d)[,:](\d+)", r"\1.\2"),
        (r"\s*(?:utc|gmt) ?([-+])(\d)(?=$|:)", r"\g<1>0\2"),
        (r"\s*(?:utc|gmt) ?(?=[-+]\d)", ""),
    )
)
_ALIKE = str.maketrans("0123456789", "1" * 10)
"""So that all cells of one form are judged once."""
_NAMED_OFFSET = re.compile(r"(?<=[\dmM])\s*([A-Z]{3,4})$")


class Written(Flag):
    """What a cell tells of a time."""

    NOTHING = 0
    DATE = auto()
    CLOCK = auto()
    BOTH = DATE | CLOCK


def written(cell: str) -> Written:
    """By its form alone. 30 February is written as a date too."""
    is_in_digits = cell[:8].isdigit()  # only its values tell such a date from a number
    return _written(cell if is_in_digits else cell.translate(_ALIKE))


@lru_cache(maxsize=1024)
def _written(cell: str) -> Written:
    if not any(map(str.isdigit, cell)):
        return Written.NOTHING
    (text,), _ = starts([cell])
    clock = CLOCK.search(text)
    date = _unaccented(text[: clock.start()] if clock else text)
    if clock and not date:
        return Written.CLOCK
    if clock:
        return Written.BOTH if _DATE.fullmatch(date) or _DATE_WITHOUT_YEAR.fullmatch(date) else Written.NOTHING
    return Written.DATE if _DATE.fullmatch(date) else Written.NOTHING


def is_compact(cell: str) -> bool:
    return bool(_COMPACT.fullmatch(cell))


def starts(cells: list[str]) -> tuple[list[str], bool]:
    """The cells in a plain spelling, with a range cut to its start. And whether they are ranges."""
    ends = {match[2] for cell in cells[:3] if (match := _TIGHT_RANGE.fullmatch(cell))}
    if len(ends) == 3:  # an offset would stay the same
        cells = [_TIGHT_RANGE.sub(r"\1 - \2", cell) for cell in cells]
    is_range = bool(cells) and bool(_RANGE.fullmatch(unicodedata.normalize("NFKC", cells[0])))
    return [cell if _PLAIN.fullmatch(cell) else _plain(cell) for cell in cells], is_range


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell)
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hour, minute, second, utc = compact.groups()
        return f"{year}-{month}-{day} {hour}:{minute}:{second or '00'}{utc}"
    if span := _RANGE.fullmatch(cell):
        cell = span[1] or span[2] or span[3]
        if cell.isdigit():
            return f"{cell}:00"
    for pattern, plain in _RESPELLINGS:
        cell = pattern.sub(plain, cell)
    return _NAMED_OFFSET.sub(lambda name: written_offset(name[1]) or name[0], cell)


def written_offset(name: str) -> str | None:
    """Such as "-05:00" for "EST"."""
    hours = OFFSET_HOURS.get(name.upper())
    if hours is None:
        return None
    return f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{int(abs(hours) % 1 * 60):02}"


def seconds_of(clock: re.Match[str]) -> float | None:
    """From midnight. None where no clock shows that."""
    hour = int(clock[1])
    minute = int(clock[2])
    if half_of_day := clock[4]:
        hour = hour % 12 + (12 if half_of_day.lower() == "pm" else 0)
    seconds = 3600 * hour + 60 * minute + float(clock[3] or 0)
    return seconds if seconds <= DAY_SECONDS and minute < 60 else None


def offset_seconds(offset: str) -> int:
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    return (-60 if offset.startswith("-") else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def _unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.strip().lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def parse_date(text: str, day_first: bool) -> datetime | None:
    """A date in numbers, or with the name of its month. None if the text is none."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _unaccented(text)))
    named = (_MONTHS.get(word[:4]) or _MONTHS.get(word[:3]) for word in words)
    months = [month for month in named if month]
    numbers = [word for word in words if word.isdigit()]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    months = [] if len(numbers) == 3 else months[-1:]  # "mardi" and "martes" are weekdays
    if len(numbers) + len(months) == 2 and all(len(number) < 3 for number in numbers):
        numbers.append(str(NO_YEAR))
        day_first &= "." in text  # programs that leave the year out write the month first
    if len(numbers) + len(months) != 3:
        return None
    if len(numbers[0]) == 4:
        year, month, day = map(int, (numbers[0], *months, *numbers[1:]))
    elif months:
        day, year = map(int, numbers)
        month = months[0]
    elif day_first:
        day, month, year = map(int, numbers)
    else:
        month, day, year = map(int, numbers)
    if year < 100:
        year += 2000 if year < _FIRST_SHORT_YEAR else 1900
    try:
        return datetime(year, month, day) if 1900 <= year <= 2200 else None
    except (ValueError, OverflowError):
        return None


def typed_moment(text: str) -> datetime:
    """A date, perhaps with a clock, as a person types it. ValueError says what to write where it is in doubt."""
    with suppress(ValueError):
        return datetime.fromisoformat(text.strip())
    (plain,), _ = starts([text.strip()])
    clock = CLOCK.search(plain)
    day = plain[: clock.start()] if clock else plain
    dates = sorted(set(filter(None, (parse_date(day, day_first) for day_first in (True, False)))))
    seconds = seconds_of(clock) if clock else 0.0
    if written(day) is not Written.DATE or not dates or seconds is None or not re.search(r"\d{4}", day):
        raise ValueError("this is no date. Write it as 2026-07-01, or with a time as 2026-07-01T13:00:00")
    if len(dates) > 1:
        first, second = (f"{date:%Y-%m-%d} for {date.day} {date:%B}" for date in dates)
        raise ValueError(f"its day or its month could be first. Write {first}, or {second}")
    moment = dates[0] + timedelta(seconds=seconds)
    return (
        moment.replace(tzinfo=timezone(timedelta(seconds=offset_seconds(clock[5])))) if clock and clock[5] else moment
    )


def date_in_parts(cells: list[str]) -> int | None:
    """The first of three cells in a row that are a year, a month and a day."""
    for column, year in enumerate(cells[:-2]):
        if len(year) == 4 and year.isdecimal() and year[:2] in ("19", "20"):
            month, day = cells[column + 1 : column + 3]
            if month.isdecimal() and day.isdecimal() and 1 <= int(month) <= 12 and 1 <= int(day) <= 31:
                return column
    return None
