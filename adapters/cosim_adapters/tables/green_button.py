"""Green Button XML (NAESB's ESPI) as a table with a column for each meter reading, such as "delivered Wh"."""

import io
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from cosim_adapters.errors import InputError
from cosim_adapters.tables.registers import Register, as_table
from cosim_adapters.tables.table import Table

# ESPI's codes.
_UNITS = {"38": "W", "61": "VA", "63": "var", "71": "VAh", "72": "Wh", "73": "varh", "42": "m3", "169": "therm"}
_DIRECTIONS = {"1": "delivered", "19": "received", "4": "net", "20": "total"}

_ZONES = {
    (-4, True): "America/Halifax",
    (-5, True): "America/New_York",
    (-6, True): "America/Chicago",
    (-7, True): "America/Denver",
    (-7, False): "America/Phoenix",
    (-8, True): "America/Los_Angeles",
    (-9, True): "America/Anchorage",
    (-10, False): "Pacific/Honolulu",
}
"""By the hours from UTC in winter, and whether there is daylight saving. The format is North American."""

_Fields = dict[str, str]


@dataclass
class _Block:
    """Some readings, and what leads to their type."""

    address: str
    latest_type: _Fields | None
    readings: list[_Fields]


@dataclass
class _Feed:
    """What has been read of the file so far."""

    types: dict[str, _Fields] = field(default_factory=dict)
    """Each ReadingType, by its address."""
    meter_readings: list[list[str]] = field(default_factory=list)
    """For each MeterReading, its own address and then the related ones."""
    blocks: list[_Block] = field(default_factory=list)
    local_time: _Fields = field(default_factory=dict)
    _readings: list[_Fields] = field(default_factory=list)
    _latest_type: _Fields | None = None
    _has_new_type: bool = False

    def take(self, element: Element) -> None:
        """Note an element that has ended."""
        tag = _tag(element)
        if tag == "IntervalReading":
            self._readings.append(_fields(element))
            element.clear()
        elif tag == "ReadingType" and len(element):
            self._latest_type = _fields(element)
            self._has_new_type = True
        elif tag == "LocalTimeParameters":
            self.local_time = _fields(element)
        elif tag == "entry":
            self.end_entry(element)
            element.clear()

    def end_entry(self, entry: Element) -> None:
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in entry if _tag(link) == "link"]
        own = next((address for relation, address in links if relation == "self"), "")
        if self._has_new_type and self._latest_type:
            self.types[own or f"type {len(self.types)}"] = self._latest_type
        if any(_tag(part) == "MeterReading" for part in entry.iter()):
            self.meter_readings.append([own, *(address for relation, address in links if relation == "related")])
        if self._readings:
            above = next((address for relation, address in links if relation == "up"), own)
            self.blocks.append(_Block(above, self._latest_type, self._readings))
        self._readings = []
        self._has_new_type = False

    def type_of(self, block: _Block) -> tuple[str, _Fields | None]:
        """Its meter reading's address, and its type: the linked one, or else the only one, or else the one above."""
        for own, *related in self.meter_readings:
            if own and (block.address in related or block.address.startswith(f"{own}/")):
                linked = [self.types[address] for address in related if address in self.types]
                if linked:
                    return own, linked[0]
        if len(self.types) == 1:
            return block.address.partition("/IntervalBlock")[0], next(iter(self.types.values()))
        return block.address.partition("/IntervalBlock")[0], block.latest_type


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(element: Element) -> _Fields:
    return {_tag(part): part.text.strip() for part in element.iter() if part.text and part.text.strip()}


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|!|[\w:]+[\s>][^,;\t]*<)", text[:2000]))


def read_green_button(path: Path, text: str) -> Table:
    feed = _Feed()
    try:
        for _, element in iterparse(io.StringIO(text.lstrip()), forbid_dtd=True):
            feed.take(element)
    except DefusedXmlException as error:
        raise InputError(f"{path}: XML with a DOCTYPE or entities is not read. Delete those declarations.") from error
    except ParseError as error:
        raise InputError(f"{path}: this is not well-formed XML ({error}). Download it again.") from error
    feed.end_entry(Element("entry"))
    if not feed.blocks:
        raise InputError(f"{path}: of XML, only Green Button is read, and this has no IntervalReading. Export a CSV.")
    try:
        table = as_table(path, _registers(path, feed), in_utc=True)
        offset_h = int(feed.local_time.get("tzOffset", 0)) // 3600
        has_daylight_saving = int(feed.local_time.get("dstOffset", 0)) != 0
    except (KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: a reading lacks its start or its length, or is no number ({error}).") from error
    return replace(table, clock_zone=_ZONES.get((offset_h, has_daylight_saving)))


def _registers(path: Path, feed: _Feed) -> dict[str, Register]:
    rows = defaultdict(list)
    for block in feed.blocks:
        address, kind = feed.type_of(block)
        if kind is None or "uom" not in kind:
            raise InputError(f"{path}: no ReadingType gives the unit of its readings. Download the whole file.")
        unit = _UNITS.get(kind["uom"], f"uom {kind['uom']}")
        direction = _DIRECTIONS.get(kind.get("flowDirection", ""), "usage")
        factor = 10.0 ** int(kind.get("powerOfTenMultiplier", 0))
        for reading in block.readings:
            duration = reading.get("duration") or kind["intervalLength"]
            value = factor * float(reading.get("value", "nan"))
            rows[direction, unit, address].append((float(reading["start"]), float(duration), value))
    registers: dict[str, Register] = {}
    counts: dict[str, int] = defaultdict(int)
    for (direction, unit, _), readings in rows.items():
        name = f"{direction} {unit}"
        counts[name] += 1
        starts_s, durations_s, values = np.array(readings).T
        numbered = name if counts[name] == 1 else f"{name} {counts[name]}"
        registers[numbered] = Register(unit, starts_s.astype(np.int64), durations_s.astype(np.int64), values)
    return registers
