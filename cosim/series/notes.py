"""What the notes above and below a table say about it."""

import re
from collections.abc import Container, Iterator

from cosim.series import zones
from cosim_adapters.tables.table import Table, key

_MOST_NOTES = 200
"""A file in blocks repeats its titles. The first ones say it all."""
_ABOUT_ZONE = re.compile(
    r"(?i)time[ _-]?zone|zeitzone|fuseau|zona horaria|tidszone?|\btz\b"
    r"|\b(times?|timestamps?|dates?|hours|data|zeiten|zeitstempel|heures)\b.{0,30}\b(in|are|is|en|as)\b|\btimes?\W+utc\b"
)
_HAS_MOMENT = re.compile(r"\d:\d\d(:\d\d)?\s*\(?(UTC|GMT)")
"""Such a note says when the file was made."""
_ENDING = re.compile(
    r"(?i)\b(hour|interval|period|time)[ -]ending\b|\bend of (the |each )?(\S+ )?(interval|period|hour)"
    r"|intervallende|fin (du pas|de l'intervalle|de p[ée]riode)|identifiant prm"
)
"""The last marks a French meter's load curve, which is stamped so."""


def texts(table: Table) -> Iterator[str]:
    for _, cells in sorted(table.remarks.items())[:_MOST_NOTES]:
        yield " ".join(filter(None, cells))


def facts(table: Table, labels: Container[str]) -> Iterator[str]:
    """What stands after, beside or under one of these labels."""
    for line, row in table.remarks.items():
        for place, cell in enumerate(row):
            label, _, value = cell.lstrip("# ").partition(":")
            if key(label) in labels:
                yield value.strip()
                yield from row[place + 1 : place + 2]
                yield from table.remarks.get(line + 1, [])[place : place + 1]


def zone_of_column(table: Table, column: int) -> str | None:
    """From a note such as "time in UTC, local_time in Europe/Rome", or from a row of units."""
    name = table.names[column]
    phrase = re.compile(rf"(?<![\w]){re.escape(name)}(?: is| are)?(?: in|:| =) ?\(?([\w/+:-]+)", re.IGNORECASE)
    said = [match[1] for text in texts(table) if name and (match := phrase.search(text))]
    said += [
        cells[column]
        for line, cells in table.remarks.items()
        if table.header_line < line < table.lines[0] and column < len(cells)
    ]
    return next(filter(None, map(zones.zone_in_header, said)), None)


def zone(table: Table) -> str | None:
    """The one zone that the notes give for all times."""
    if any("PVGIS" in text for text in texts(table)):
        return "UTC"  # its manual says so, and its files do not
    about = (text for text in texts(table) if _ABOUT_ZONE.search(text) and not _HAS_MOMENT.search(text))
    found = set(filter(None, map(zones.zone_in_header, about)))
    hours = (text for text in facts(table, ("time_zone",)) if re.fullmatch(r"[-+]?\d\d?(\.0+)?", text))
    found = found or set(filter(None, (zones.fixed_zone(float(text)) for text in hours)))
    return found.pop() if len(found) == 1 else None


def mentions_utc(table: Table) -> bool:
    return any(re.search(r"\b(UTC|GMT)\b", text) and not _HAS_MOMENT.search(text) for text in texts(table))


def ending(table: Table) -> bool | None:
    """True if a note says that the times end their intervals."""
    return True if any(map(_ENDING.search, texts(table))) else None
