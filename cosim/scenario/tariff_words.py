"""A scenario's bill in words, to be read against the utility's own sheet."""

from calendar import month_abbr
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import get_args

from cosim.scenario.costs.bill import Coincident, Fixed, Minimum, Periodic, Reactive
from cosim.scenario.costs.energy import Peak
from cosim.scenario.schema.calendar import CalendarWindow, SplitWindow, Weekday
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.schema.tariff import Price, Tariff, TariffPeriod

_TIER_UNITS = {"month": "kWh a month", "day": "kWh a day", "kw": "kWh per kW of demand"}


def tariff_in_words(scenario: Scenario) -> Iterator[str]:
    """A sentence for each price. Amounts are in the scenario's currency."""
    tariff = scenario.tariff
    if tariff.meter:
        yield f"The bill is on the power into {tariff.meter}."
    yield f"Energy{', at other times' if tariff.period else ''}: {_energy(tariff)}."
    for prices, periods in groupby(tariff.period, _energy):
        yield f"Energy, {'; '.join(map(_when, periods))}: {prices}."
    for cost in scenario.costs.values():
        if not cost.weight:
            continue
        if isinstance(cost, Peak):
            yield f"Demand, {_when_split(cost)}: {_demand(cost)}."
        elif isinstance(cost, Coincident):
            yield f"Coincident peaks: {_coincident(cost)}."
        elif isinstance(cost, Reactive):
            prices = _amounts({"per kvar of each month's highest": cost.per_kvar_month, "per kvarh": cost.per_kvarh})
            yield f"Reactive power beyond {cost.free_kvar_per_kw:g} kvar per kW, {_when_split(cost)}: {prices}."
        elif isinstance(cost, Fixed | Minimum):
            yield f"{'Fixed charge' if isinstance(cost, Fixed) else 'Minimum bill'}: {_periodic(cost)}."
    holidays = [f"{len(tariff.holidays)} dates"] if tariff.holidays else []
    holidays += [f"the public holidays of {tariff.holiday_country}"] if tariff.holiday_country else []
    if holidays:
        yield f"As Sundays count {' and '.join(holidays)}."
    if tariff.scale != 1:
        yield f"Every price is multiplied by {tariff.scale:g}."


def _price(price: Price) -> str:
    if isinstance(price, str):
        return f'the series "{price}"'
    return f"{min(price):g} to {max(price):g} by the hour" if isinstance(price, list) else f"{price:g}"


def _energy(section: Tariff | TariffPeriod) -> str:
    parts = [] if section.import_per_kwh is None else [f"{_price(section.import_per_kwh)} per kWh"]
    parts += [f"{tier.import_per_kwh:g} above {tier.above_kwh:,.10g} {_TIER_UNITS[tier.per]}" for tier in section.tier]
    if section.export_per_kwh is not None:
        parts.append(f"export earns {_price(section.export_per_kwh)}")
    elif isinstance(section, Tariff):
        parts.append("export earns the price of import")
    return ", ".join(parts)


def _amounts(by_unit: dict[str, float]) -> str:
    return " and ".join(f"{amount:,.10g} {unit}" for unit, amount in by_unit.items() if amount) or "nothing"


def _periodic(cost: Periodic) -> str:
    return _amounts({"a day": cost.per_day, "a month": cost.per_month, "a year": cost.per_year})


def _demand(cost: Peak) -> str:
    parts = [_amounts({"per kW a month": cost.per_kw_month, "per kW a year": cost.per_kw_year})]
    parts += [f"{tier.per_kw_month:g} above {tier.above_kw:,.10g} kW" for tier in cost.tier]
    if cost.interval_minutes:
        parts.append(f"averaged over {cost.interval_minutes:g} minutes")
    if cost.ratchet:
        among = f" that fall in {_months(cost.ratchet_from_months)}" if cost.ratchet_from_months else ""
        parts.append(
            f"on at least {100 * cost.ratchet:g} % of the peak of the last {cost.ratchet_months} months{among}"
        )
    return ", ".join(parts)


def _coincident(cost: Coincident) -> str:
    prices = _amounts({"per kW a month": cost.per_kw_month, "per kW a year": cost.per_kw_year})
    if cost.times:
        return f"{prices}, on the mean import at {len(cost.times)} stated times"
    span = "each month" if cost.each_month or cost.per_kw_month else "the run"
    peaks = f'the {cost.highest} highest of "{cost.system_load}" in {span}'
    return f"{prices}, on the mean import at {peaks}, {_when_split(cost)}"


def _spans(numbers: Sequence[int], names: Sequence[str]) -> str:
    """Such as "Jan to Mar and Dec"."""
    runs = [
        [each for _, each in run] for _, run in groupby(enumerate(sorted(set(numbers))), lambda pair: pair[1] - pair[0])
    ]
    return " and ".join(names[run[0]] + (f" to {names[run[-1]]}" if len(run) > 1 else "") for run in runs)


def _months(months: Sequence[int]) -> str:
    return _spans(months, list(month_abbr))


def _when(window: CalendarWindow) -> str:
    days = get_args(Weekday)
    parts = [_months(window.months)] if window.months else []
    if window.weekdays:
        parts.append(_spans([days.index(day) for day in window.weekdays], [day.capitalize() for day in days]))
    if window.hours:
        parts.append(" to ".join(f"{int(hour)}:{round(hour % 1 * 60):02}" for hour in window.hours))
    return ", ".join(parts) or "at all times"


def _when_split(window: SplitWindow) -> str:
    if not window.windows:
        return _when(window)
    parts = "; ".join(map(_when, window.windows))
    return f"{parts}; within {_when(window)}" if window.months or window.weekdays or window.hours else parts
