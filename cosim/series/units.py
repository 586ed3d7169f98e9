"""Find a series' unit, and turn it into kW or into a price per kWh."""

import re
from typing import NamedTuple

from cosim.series.options import Use
from cosim_adapters.tables import Table

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_WORDS = {"kilo": "k", "mega": "m", "giga": "g", "watt[ _-]?hours?": "wh", "watts?": "w"}
# A lone W or J counts only where it is set apart as a unit.
_QUANTITY = re.compile(r"(?<![a-z])(?:([kmg])(wh?)|(wh))(?![a-z])|(?:^|[(\[_|,] ?)([wj])(?=$|[)\]])")
_CENTS = re.compile(r"(?<![a-z])(c|ct|cts|cents?|p|pence|øre|öre|ore|rp|gr|¢)(?:[ _]?/[ _]?|[ _]per[ _])[kmg]?wh")
_PER_SOMETHING = re.compile(r"wh?[ _]?(/|per[ _])[ _]?(m2|m²|m\^2|sq|[km]?wp?(?![a-z]))")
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
    if _PER_SOMETHING.search(text) or not (matches := list(_QUANTITY.finditer(text))):
        return None
    prefix, base = matches[-1][1] or "", matches[-1][2] or matches[-1][3] or matches[-1][4]
    name = {"k": "k", "m": "M", "g": "G", "": ""}[prefix] + base.capitalize()
    if use == "price":
        cents = bool(_CENTS.search(text))
        return (
            Unit(f"{'cents ' * cents}per {name}", (0.01 if cents else 1) / _PREFIXES[prefix]) if base == "wh" else None
        )
    if re.search(r"(/|per)[ _]?[kmg]?wh", text):
        return None
    return Unit(name, _PREFIXES[prefix] / (3600 if base == "j" else 1), base != "w")


def stated_unit(table: Table, column: int, use: Use) -> Unit | None:
    """From the header, a row of units near it, a column of units, or a legend such as "P: power (W)"."""
    name, texts = table.names[column], [table.names[column]]
    for line, row in table.remarks.items():
        if table.header_line - 1 <= line < table.lines[0] and len(row) > column and len(row) >= len(table.names) - 1:
            texts += [row[column]] if len(row[column]) < 12 or line > table.header_line else []
        elif row[0].startswith(f"{name}:"):
            texts.append(row[0].partition(":")[2])
    if not re.search(r"(?i)cost|price", name) or use == "price":
        texts += [
            cells.pop()
            for c, header in enumerate(table.keys)
            if header in _UNIT_COLUMNS and len(cells := set(table.cells(c))) == 1
        ]
    return next((unit for text in texts if (unit := parse_unit(text, use))), None)
