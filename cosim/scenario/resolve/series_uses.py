"""Where a scenario names a series, and what for."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cosim.scenario.files.messages import key_path, show
from cosim.scenario.files.source import walk
from cosim.series.options import Use

_MULTIPLIED = ("loads", "pv", "wind", "ev", "hosting_capacity")
_IN_LOADS: dict[str, Use] = {"kvar": "reactive", "phase_kvar": "reactive", "phase_kw": "power"}


class Mention(NamedTuple):
    """One place at which a scenario names a series."""

    name: str
    use: Use
    place: str
    table: Mapping[str, Any]
    kind: str
    """The scenario's top table that it is in, such as "pv"."""
    is_solar: bool = False


def mentions(tables: Mapping[str, Any]) -> Iterator[Mention]:
    """Every such place in a scenario's tables."""
    for location, table in walk(tables):
        kind = location[0] if location else ""
        lists = _IN_LOADS if location == ("loads",) else ("profiles",) if "class" in table else ()
        more = [(key, name) for key in lists if isinstance(table.get(key), list) for name in table[key]]
        is_solar = kind in ("pv", "hosting_capacity") or location[:2] == ("plan", "pv")
        for key, name in (*table.items(), *more):
            use: Use | None = None
            if (key.endswith("per_kwh") and kind in ("tariff", "costs")) or (key, kind) == ("price", "service"):
                use = "price"
            elif location == ("loads",) and key in _IN_LOADS:
                use = _IN_LOADS[key]
            elif key == "profile":
                is_multiplied = kind in _MULTIPLIED or is_solar
                use = "multiplier" if is_multiplied and table.get("unit") != "kw" else "power"
            elif key == "profiles" or (key, kind) == ("system_load", "costs"):
                use = "as_is"
            if use and isinstance(name, str):
                place = f"{key_path((*location, key))} = {show(name)}"
                yield Mention(name, use, place, table=table, kind=kind, is_solar=is_solar)
