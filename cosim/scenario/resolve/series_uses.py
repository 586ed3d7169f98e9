"""Where a scenario names a series and what for, and whether the series' size fits that."""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

from cosim.scenario.costs.ownership import Capital
from cosim.scenario.files.messages import key_path, show
from cosim.scenario.files.source import walk
from cosim.scenario.schema.scenario import Scenario
from cosim.series.options import Use
from cosim.series.summary import SeriesSummary
from cosim_adapters.network import Network

MAX_MULTIPLIER = 20
"""A series that goes beyond it is in kW or in percent."""
_MULTIPLIED = ("loads", "pv", "wind", "ev", "hosting_capacity")
_ABSURD_TIMES = 50
"""A power of this many times the plant's or the feeder's kW is in watts."""
_SMALL_KW = 50_000
"""Loads of a feeder file may be mere shares, so a smaller total is never absurd."""
_ABSURD_PRICE = 0.02
"""Of the price of a kWh of cells, which is in the same currency."""
_SMALL_PRICE = 15
"""Per kWh. However cheap the cells, a lower mean is not refused."""
_KNOWN_CURRENCIES = ("$", "€", "£", "USD", "EUR", "GBP")


class Mention(NamedTuple):
    """One place at which a scenario names a series."""

    name: str
    use: Use
    place: str
    table: Mapping[str, Any]
    kind: str
    """The scenario's top table that it is in, such as "pv"."""


def mentions(tables: Mapping[str, Any]) -> Iterator[Mention]:
    """Every such place in a scenario's tables."""
    for location, table in walk(tables):
        kind = location[0] if location else ""
        more = table["profiles"] if "class" in table and isinstance(table.get("profiles"), list) else []
        for key, name in (*table.items(), *(("profiles", name) for name in more)):
            use: Use | None = None
            if (key.endswith("per_kwh") and kind in ("tariff", "costs")) or (key, kind) == ("price", "service"):
                use = "price"
            elif key == "profile":
                is_multiplied = kind in _MULTIPLIED or location[:2] == ("plan", "pv")
                use = "multiplier" if is_multiplied and table.get("unit") != "kw" else "power"
            elif key == "profiles" or (key, kind) == ("system_load", "costs"):
                use = "as_is"
            if use and isinstance(name, str):
                yield Mention(name, use, f"{key_path((*location, key))} = {show(name)}", table=table, kind=kind)


def misfit(
    mention: Mention, largest: float, summary: SeriesSummary | None, scenario: Scenario, network: Network
) -> str | None:
    """Why a series is absurd for its use, where nothing says its unit. None if it is not.

    Args:
        mention: Where it is used.
        largest: Its largest magnitude over the run, as it was read.
        summary: What was understood of it, if it is from a file.
        scenario: Whose prices give the scale of money.
        network: Whose load gives the scale of power.
    """
    if mention.use == "multiplier" and largest > MAX_MULTIPLIER:
        return (
            f"it reaches {largest:g}, but it multiplies the kW, so it should be near 1. "
            'If it is a power or an energy, add unit = "kw". If it is in percent, divide it by 100.'
        )
    if summary is None or summary.unit:
        return None

    def settled_by(unit: str) -> str:
        if mention.name in scenario.series:
            return f'unit = "{unit}" in [series.{mention.name}]'
        return f'units = {{ "{mention.name}" = "{unit}" }} in [profiles]'

    if mention.use == "power":
        rating_kw: float = mention.table["kw"] if mention.kind in ("pv", "wind") else 0
        if rating_kw > 1:  # 1 kW may stand for a plant whose size is in its series
            most_kw = _ABSURD_TIMES * rating_kw
            against = f"a plant of {rating_kw:g} kW"
        else:
            most_kw = max(_ABSURD_TIMES * network.load_kw, _SMALL_KW)
            against = f"a feeder of {network.load_kw:,.0f} kW"
        if largest > most_kw:
            return (
                f"it reaches {largest:,.0f}, which is absurd in kW for {against}. Say its unit, as {settled_by('W')}."
            )
    if mention.use == "price" and summary.mean > _highest_price(scenario):
        return f"its mean is {summary.mean:,.4g}, which is absurd per kWh. Say its unit, as {settled_by('$/MWh')}."
    return None


def _highest_price(scenario: Scenario) -> float:
    """The highest mean per kWh that can be believed. It is infinite where the worth of the currency is unknown."""
    cell_prices = [
        cost.per_kwh for cost in scenario.costs.values() if isinstance(cost, Capital) and cost.weight and cost.per_kwh
    ]
    if not cell_prices or scenario.objective.unit or scenario.currency.upper() not in _KNOWN_CURRENCIES:
        return inf
    return max(_ABSURD_PRICE * cell_prices[0], _SMALL_PRICE)
