"""Whether a series' size and hours fit what the scenario uses it for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.scenario.costs.ownership import Capital
from cosim.scenario.resolve.profiles import MAX_MULTIPLIER, Profiles
from cosim.scenario.resolve.series_uses import Mention
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.timeline import Timeline
from cosim.series.gaps import longest_run_h
from cosim.series.summary import SeriesSummary
from cosim_adapters.arrays import Floats
from cosim_adapters.network import Network

_ABSURD_TIMES = 50
"""A power of this many times the plant's or the feeder's kW is in watts."""
_SMALL_KW = 50_000
"""Loads of a feeder file may be mere shares, so a smaller total is never absurd."""
_DOUBTFUL_TIMES = 5
"""A peak that is further than this from the plant's or the feeder's kW, either way, is worth a warning."""
_ABSURD_SHARE_OF_CELLS = 0.02
"""A kWh of energy at this share of the price of a kWh of cells would pay for them in fifty cycles."""
_ABSURD_DOLLARS = 5.0
"""Per kWh, as a mean. However cheap the cells, a lower price is not refused."""
_DOUBTFUL_SHARE = 0.2
"""Of the price that is refused. It is still several times that of any tariff."""
_PER_DOLLAR = {
    1: "$ € £ USD EUR GBP CHF CAD AUD NZD SGD A$ C$ US$ NZ$ BGN",
    5: "BRL R$ PLN ZŁ RON ILS MYR AED SAR PEN DKK CNY RMB HKD",
    15: "KR NOK SEK MXN ZAR R CZK KČ MAD",
    60: "TRY ₺ THB TWD PHP INR ₹ RS RUB UAH EGP",
    200: "JPY ¥ 円 ISK KES HUF FT PKR",
    1500: "KRW ₩ CLP ARS NGN",
    20_000: "COP IDR VND",
}
"""About how many of each currency make a dollar. It only has to tell a factor of 100."""
_LONGEST_IDLE_HOURS = 24
"""Even an empty building draws something within a day."""
_SOLAR_NOON_HOURS = (10.5, 14.75)
"""On the local clock, from the east of a zone in winter to the west of Spain in summer."""
_LEAST_DAILY_PATTERN = 0.5
"""The length of the mean hour as a vector: 0 for a flat day, and about 0.75 for the sun."""


@dataclass(frozen=True)
class Plausibility:
    """Judges series by the feeder's load, and by the scenario's own ratings and prices."""

    scenario: Scenario
    network: Network
    profiles: Profiles
    timeline: Timeline

    def refusal(self, mention: Mention, values: Floats) -> str | None:
        """Why a series is absurd for its use, where nothing says its unit. None if it is not."""
        largest = float(np.abs(values).max())
        name = mention.name
        if mention.use == "multiplier" and largest > MAX_MULTIPLIER:
            sun = f" If it is irradiance, set {self.profiles.unit_key(name, 'W/m2')}." if mention.is_solar else ""
            return (
                f"it reaches {largest:g}, but it multiplies the kW, so it should be near 1. "
                f'If it is a power or an energy, add unit = "kw". If it is in percent, divide it by 100.{sun}'
            )
        summary = self.profiles.summaries.get(name)
        if summary is None or summary.unit:
            return None
        if mention.use == "power":
            rating_kw, rated = self._rating(mention)
            is_plant = rated.startswith("a plant")
            if largest > max(_ABSURD_TIMES * rating_kw, 0 if is_plant else _SMALL_KW):
                settled = self.profiles.unit_key(name, "W")
                return f"it reaches {largest:,.0f}, which is absurd in kW for {rated}. Say its unit, as {settled}."
        highest, is_sure = self._highest_price()
        if mention.use == "price" and is_sure and summary.mean > highest:
            return f"its mean is {summary.mean:,.4g}, which is absurd per kWh. {self._price_units(name)}"
        return None

    def warnings(self, mention: Mention, values: Floats) -> Iterator[str]:
        """Where a unit had to be assumed and that matters, and where the sun is at the wrong hour."""
        summary = self.profiles.summaries.get(mention.name)
        if summary is None:
            return
        if mention.is_solar and (hour := self._wrong_noon(values)):
            table = self.profiles.file_of(mention.name).options.table
            yield (
                f"{mention.name} is PV, and its output is centred on {hour} by the run's clock. "
                f'If the file is in another zone, set timezone in {table}, such as "UTC", and the local one in [time].'
            )
        if mention.kind == "loads" and mention.use == "power" and np.median(values) > 0:
            idle_h = longest_run_h(values == 0, np.full(len(values), self.timeline.step_hours))
            if idle_h >= _LONGEST_IDLE_HOURS and not summary.filled:
                yield (
                    f"{mention.name} is exactly 0 for {idle_h:g} hours in a row. If that stands for no readings, "
                    'set missing = ["0"] and fill for its file, or shorten the run.'
                )
        if summary.unit:
            return
        if mention.use == "price" and summary.mean > _DOUBTFUL_SHARE * self._highest_price()[0]:
            yield (
                f"{mention.name} has no unit, and is read per kWh, although its mean is {summary.mean:,.4g}. "
                + self._price_units(mention.name)
            )
        if mention.use in ("power", "reactive"):
            yield from self._assumed_kw(mention, summary, peak=float(np.abs(values).max()))

    def _assumed_kw(self, mention: Mention, summary: SeriesSummary, peak: float) -> Iterator[str]:
        name = mention.name
        file = self.profiles.file_of(name)
        unit = "kW" if mention.use == "power" else "kvar"
        rating_kw, rated = self._rating(mention)
        reasons = []
        if file.options.text is None and not np.isclose(summary.step_minutes, 60):
            minutes = summary.step_minutes
            reasons.append(f"As {unit}h in {minutes:g} minutes, it would be {60 / minutes:.3g} times that.")
        is_whole = mention.use == "power" and (
            mention.kind in ("pv", "wind") or mention.place.startswith("loads.profile")
        )
        if is_whole and peak and not 1 / _DOUBTFUL_TIMES**2 < peak / (rating_kw or peak) < _DOUBTFUL_TIMES:
            reasons.append(f"Its peak is {peak:,.4g} kW, for {rated}.")
        if "\ufffd" in summary.column:
            reasons.append("Its header is garbled, so set encoding too.")
        if reasons:
            yield (
                f"{name} has no unit, and is read as {unit}. {' '.join(reasons)} "
                f"To settle that, set its unit, as {self.profiles.unit_key(name, unit)}, or whichever it is in."
            )

    def _rating(self, mention: Mention) -> tuple[float, str]:
        """The kW that a power should be near, and what has them."""
        plant_kw: float = mention.table["kw"] if mention.kind in ("pv", "wind") else 0
        if plant_kw > 1:  # 1 kW may stand for a plant whose size is in its series
            return plant_kw, f"a plant of {plant_kw:g} kW"
        return self.network.load_kw, f"a feeder of {self.network.load_kw:,.0f} kW"

    def _price_units(self, name: str) -> str:
        currency = self.scenario.currency
        per_mwh = self.profiles.unit_key(name, f"{currency}/MWh")
        return f'Say its unit, as {per_mwh}. It is "ct/kWh" for cents or pence, and "{currency}/kWh" for whole units.'

    def _highest_price(self) -> tuple[float, bool]:
        """The highest mean per kWh that can be believed, and whether the worth of the currency is known."""
        scenario = self.scenario
        currency = scenario.currency.upper()
        per_dollar = next((rate for rate, names in _PER_DOLLAR.items() if currency in names.split()), None)
        capitals = [
            cost for cost in scenario.costs.values() if isinstance(cost, Capital) and cost.weight and cost.per_kwh
        ]
        by_cells = _ABSURD_SHARE_OF_CELLS * capitals[0].per_kwh if capitals else 0.0
        if scenario.objective.unit:
            return np.inf, False  # the objective is no money
        has_own_cells = bool(capitals) and not capitals[0].assumed("per_kwh")
        highest = max(by_cells, _ABSURD_DOLLARS * (per_dollar or 1))
        return highest, bool(capitals) and (per_dollar is not None or has_own_cells)

    def _wrong_noon(self, values: Floats) -> str | None:
        """The hour on which the output is centred, if that cannot be the sun's."""
        timeline = self.timeline
        output = np.maximum(values, 0)
        if timeline.hours < 24 or timeline.step_hours > 2 or not output.any():
            return None
        middles_h = timeline.clock_hours + timeline.step_hours / 2
        mean = output @ np.exp(2j * np.pi * middles_h / 24) / output.sum()
        hour = float(np.angle(mean)) * 24 / (2 * np.pi) % 24
        if abs(mean) < _LEAST_DAILY_PATTERN or _SOLAR_NOON_HOURS[0] <= hour <= _SOLAR_NOON_HOURS[1]:
            return None
        hours, minutes = divmod(round(60 * hour), 60)
        return f"{hours}:{minutes:02}"
