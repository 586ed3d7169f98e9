"""Find a series' unit, and turn it into kW or into a price per kWh."""

import re
from typing import NamedTuple

from cosim.series.options import Use
from cosim_adapters.tables import Table

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
"""The factor from each to kilo."""
_PREFIX_SYMBOLS = {"": "", "k": "k", "m": "M", "g": "G"}
_JOULES_PER_WH = 3600
_LONGEST_UNIT = 11
"""In characters. A longer cell above the header is a title."""
_WORDS = {"kilo": "k", "mega": "m", "giga": "g", "watt[ _-]?hours?": "wh", "watts?": "w"}
# A lone W or J counts only where it is set apart as a unit.
_QUANTITY = re.compile(r"(?<![a-z])(?:([kmg])(wh?)|(wh))(?![a-z])|(?:^|[(\[_|,] ?)([wj])(?=$|[)\]])")
_CENTS = re.compile(r"(?<![a-z])(c|ct|cts|cents?|p|pence|øre|öre|ore|rp|gr|¢)(?:[ _]?/[ _]?|[ _]per[ _])[kmg]?wh")
_PER_SOMETHING = re.compile(r"wh?[ _]?(/|per[ _])[ _]?(m2|m²|m\^2|sq|[km]?wp?(?![a-z]))")
_PER_ENERGY = re.compile(r"(/|per)[ _]?[kmg]?wh")
_UNIT_COLUMNS = ("unit", "units", "uom", "unit_of_measure", "einheit")


class Unit(NamedTuple):
    """A unit of power, energy or price."""

    name: str
    factor: float
    """To kW, to kWh, or to a price per kWh."""
    is_energy: bool = False


def parse_unit(text: str, use: Use) -> Unit | None:
    """The unit that a header or a scenario names, if it is one for this use."""
    text = text.casefold().strip()
    for word, short in _WORDS.items():
        text = re.sub(word, short, text)
    quantities = _QUANTITY.findall(text)
    if not quantities or _PER_SOMETHING.search(text):
        return None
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


def stated_unit(table: Table, column: int, use: Use) -> Unit | None:
    """From the header, a row of units near it, a column of units, or a legend such as "P: power (W)"."""
    name = table.names[column]
    texts = [name]
    for line, row in table.remarks.items():
        is_by_header = table.header_line - 1 <= line < table.lines[0]
        is_full_row = len(row) > column and len(row) >= len(table.names) - 1
        if is_by_header and is_full_row:
            if line > table.header_line or len(row[column]) <= _LONGEST_UNIT:
                texts.append(row[column])
        elif row[0].startswith(f"{name}:"):
            texts.append(row[0].partition(":")[2])
    if use == "price" or not re.search(r"(?i)cost|price", name):  # a bill's column of units is not that of its costs
        for other, header in enumerate(table.keys):
            if header in _UNIT_COLUMNS and len(cells := set(table.cells(other))) == 1:
                texts.append(cells.pop())
    return next(filter(None, (parse_unit(text, use) for text in texts)), None)
