"""Find a series' unit, and turn it into kW, into kvar or into a price per kWh."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from cosim.series import notes
from cosim.series.options import Use
from cosim_adapters.tables.numbers import is_missing
from cosim_adapters.tables.table import Table

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
"""The factor from each to kilo."""
_PREFIX_SYMBOLS = {"": "", "k": "k", "m": "M", "g": "G"}
_JOULES_PER_WH = 3600
_FULL_SUN = 1000
"""In W/m². PV plants are rated under it."""
_MOST_SPELLINGS = 5
"""Of a column's different cells, enough to see whether it has one unit beside its words for none."""
_NARROW = 20
_LONGEST_UNIT = 11
"""In characters. A longer cell above the header is a title."""
_WORDS = {
    "kilo|к(?=вт)": "k",
    "mega|м(?=вт)": "m",
    "giga": "g",
    "watt?[ _-]?(hours?|stunden?|heures?)|вт[·*. ]?ч|(?<=[kmg]w)[·.* -]h(?![a-z])|(?<=[kmg]w)hrs?": "wh",
    "watts?|вт": "w",
    "万kw": "ten-mw",
}
# A lone W or J counts only where it is set apart as a unit.
_QUANTITY = re.compile(r"(?<![a-z])(?:([kmg])(wh?)|(wh))(?![a-z])|(?:^|[(\[_|,] ?| in )([wj])(?=$|[)\]])")
_REACTIVE = re.compile(r"(?<![a-z])([kmg]?)var(h?)(?![a-z])")
_APPARENT = re.compile(r"(?<![a-z])([kmg])va(h?)(?![a-z])|[(\[]()va(h?)[)\]]|^()va(h?)$")
_CENTS = re.compile(
    r"(?<![a-z])(c|ct|cts|c€|€c|€?ct|(euro)?cents?|snt|p|pence|øre|öre|ore|rp|gr|¢)\.?"
    r"(?:[ _]?/[ _]?|[ _]per[ _])[kmg]?wh"
    r"|\b(pence|cents)\b"
)
_PER_AREA = re.compile(r"(?<![a-z])(k?)w(h?)[ _]?(?:/|per[ _])?[ _]?(?:m2|m²|m\^2|m-2|sq)")
_PER_SOMETHING = re.compile(r"wh?[ _]?(/|per[ _])[ _]?(m2|m²|m\^2|sq|[km]?wp?(?![a-z]))")
_PER_ENERGY = re.compile(r"(/|per)[ _]?[kmg]?wh")
_NO_POWER = re.compile(r"[(\[] ?(a|amps?|k?v|volts?|°[cf]|hz|m/s|%|m3|m³|therms?) ?[)\]]|^(m3|therms?|ccf)$")
UNIT_COLUMNS = (
    *("unit", "units", "uom", "unit_of_measure", "unit_of_measurement", "read_type", "einheit", "unite", "unité"),
    *("unidad", "unidade", "unità", "eenheid", "enhet", "enhed", "jednostka", "yksikkö"),
)


class Unit(NamedTuple):
    """A unit of power, energy, price or irradiance."""

    name: str
    factor: float
    """To kW, to kWh, to a price per kWh, or to the share of full sun."""
    is_energy: bool = False
    doubt: str = ""
    """Why the user should confirm it, if there is a reason."""


@lru_cache(maxsize=256)
def _abbreviated(text: str) -> str:
    text = text.casefold().strip()
    for word, short in _WORDS.items():
        text = re.sub(word, short, text)
    return text


def parse_unit(text: str, use: Use) -> Unit | None:
    """The unit that a header or a scenario names, if it is one for this use."""
    text = _abbreviated(text)
    if use == "power" and (multiple := re.fullmatch(r"(10+|0\.0*1) ?([kmg]?wh?)", text)):
        unit = parse_unit(multiple[2], use)
        return unit and unit._replace(name=f"{multiple[1]} {unit.name}", factor=float(multiple[1]) * unit.factor)
    if use == "multiplier":
        sun = _PER_AREA.search(text)
        if sun is None:
            return None
        name = f"{sun[1]}W{sun[2]}/m²"
        return Unit(name, (1000 if sun[1] else 1) / _FULL_SUN, is_energy=bool(sun[2]))
    if use == "reactive":
        found = _REACTIVE.search(text)
        return found and Unit(f"{_PREFIX_SYMBOLS[found[1]]}var{found[2]}", _PREFIXES[found[1]], bool(found[2]))
    if "ten-mw" in text and use == "power":
        return Unit("10 MW", 1e4, is_energy="ten-mwh" in text)
    quantities = _QUANTITY.findall(text)
    if not quantities or _PER_SOMETHING.search(text):
        return _apparent(text) if use == "power" else None
    prefix, *spellings = quantities[-1]
    base = "".join(spellings)  # only one of them has matched
    name = _PREFIX_SYMBOLS[prefix] + base.capitalize()
    to_kilo = _PREFIXES[prefix]
    if use == "price":
        if base != "wh":
            return None
        if _CENTS.search(text):
            return Unit(f"cents per {name}", 0.01 / to_kilo)
        return Unit(f"per {name}", 1 / to_kilo)
    if _PER_ENERGY.search(text):
        return None
    if base == "j":
        return Unit(name, to_kilo / _JOULES_PER_WH, is_energy=True)
    return Unit(name, to_kilo, is_energy=base == "wh")


def _apparent(text: str) -> Unit | None:
    found = _APPARENT.search(text)
    if found is None:
        return None
    prefix, hours = (group for group in found.groups() if group is not None)
    doubt = "which is apparent power, taken as active power"
    return Unit(f"{_PREFIX_SYMBOLS[prefix]}VA{hours}", _PREFIXES[prefix], bool(hours), doubt)


def is_unit_alone(cell: str) -> bool:
    """Whether a cell could be in a row of units, under the names."""
    text = _abbreviated(cell)
    is_short = len(text) <= _LONGEST_UNIT and not re.search(r"[^\W\d]{6}", text)
    has_unit = bool(_QUANTITY.search(text) or _REACTIVE.search(text))
    return bool(re.fullmatch(r"[(\[].*[)\]]|[dmyhjts]{2,4}([-./: ]+[dmyhjts]{2,4})+|utc|-|%", text)) or (
        is_short and has_unit
    )


def other_quantity(table: Table, column: int) -> str | None:
    """What a column's own words say it is in, if that cannot be turned into kW."""
    for text in map(_abbreviated, _texts_on(table, column, "power")):
        if parse_unit(text, "power"):
            return None
        if other := parse_unit(text, "multiplier") or parse_unit(text, "reactive"):
            return other.name
        if found := _NO_POWER.search(text):
            return found[1] or found[2]
    return None


def stated_unit(table: Table, column: int, use: Use) -> Unit | None:
    """From what the file says of this column, or else from what it says of all."""
    own = (parse_unit(text, use) for text in _texts_on(table, column, use))
    if unit := next(filter(None, own), None):
        return unit
    if use == "multiplier":
        return None
    labelled = {unit for text in notes.facts(table, UNIT_COLUMNS) if (unit := parse_unit(text, use))}
    if len(labelled) == 1:
        return labelled.pop()
    mentioned = {unit for text in _titles(table) if (unit := parse_unit(text, use))}
    return mentioned.pop()._replace(doubt="as a title says") if len(mentioned) == 1 else None


def _texts_on(table: Table, column: int, use: Use) -> Iterator[str]:
    """The header, a row of units near it, a legend such as "P: power (W)" or "P in W", a column of units, a label."""
    name = table.names[column]
    if column in table.units:
        yield table.units[column]
    yield name
    yield from notes.facts(table, (f"{table.keys[column]}_units", f"{table.keys[column]}_unit"))
    for line, row in table.remarks.items():
        is_by_header = table.header_line - 1 <= line < table.lines[0] and column not in table.units
        is_full_row = len(row) > column and len(row) >= len(table.names) - 1
        if is_by_header and is_full_row and (line > table.header_line or len(row[column]) <= _LONGEST_UNIT):
            yield row[column]
        elif row[0].startswith(f"{name}:"):
            yield row[0].partition(":")[2]
        elif name and f"{name} in " in (note := ",".join(row)):
            yield from re.findall(rf"(?<!\w){re.escape(name)} in ([^\s,;]+)", note)
    if use == "price" or not re.search(r"(?i)cost|price", name):  # a bill's column of units is not that of its costs
        others = [other for header in UNIT_COLUMNS for other in table.all_named(header)]
        others.sort(key=lambda other: (other < column, abs(other - column)))
        for other in (*others[:1], *sorted(table.labels)):
            cells = [cell for cell in table.distinct(other).cells[:_MOST_SPELLINGS] if not is_missing(cell)]
            if len(cells) == 1 and (other in others or re.search(r"[(\[]", cells[0])):
                yield cells[0]
        yield from _units_in_every_row(table)


def _units_in_every_row(table: Table) -> Iterator[str]:
    """Of a narrow table, whatever the column is called."""
    for column in range(len(table.names) if len(table.names) <= _NARROW else 0):
        is_unit = re.fullmatch(r"(?i)(\w+/)?[kmg]?wh?", table.cell(0, column))
        if is_unit and len(table.distinct(column).cells) == 1:
            yield table.cell(0, column)


def _titles(table: Table) -> Iterator[str]:
    """The notes above the table, but for those that give a figure, such as a plant's rating."""
    for line, row in table.remarks.items():
        text = " ".join(filter(None, row))
        has_figure = re.search(r"(?i)\d ?[kmg]?w|\b[kmg]?wh?p?\W*\d", text)
        if (line < table.lines[0] or line < table.header_line) and not has_figure:
            yield text
