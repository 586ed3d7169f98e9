"""What a battery earns at given prices, exactly and without a programme.

The most that it can have earned by some step is a concave function of its stored energy, in straight pieces. Each step
adds a piece for charging and one for discharging, and the window cuts the ends off.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from cosim.compiled import compiled
from cosim.problem.problem import Problem
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats

_GOLDEN = (sqrt(5) - 1) / 2
_SECTIONS = 14
"""They narrow a range to a thousandth."""


class PriceTaker:
    """A battery of 1 kW, at one site's annual prices by step. It may charge and discharge at once."""

    def __init__(self, problem: Problem, cells: Cells, site_prices: Floats) -> None:
        wear = problem.objective.prices(cells)
        self._cells = cells
        self._periods = [period.steps for period in problem.case.timeline.periods]
        self._pays = site_prices + wear.charge
        self._earns = site_prices - wear.discharge

    def earnings(self, hours: float, carried: list[float]) -> float:
        """The most that it earns in a year.

        Args:
            hours: Its kWh per kW.
            carried: For each period, the price per kWh at which it buys its first energy and sells its last. At any
                such price, it earns no less than a battery that must end as it began. At the right one, just as much.
        """
        return sum(self._in_period(period, hours, price) for period, price in zip(self._periods, carried, strict=True))

    def carried_prices(self, hours: float) -> list[float]:
        """For each period, about the price per kWh at which it chooses to end as it began."""
        return [self._carried_price(period, hours) for period in self._periods]

    def _carried_price(self, period: slice, hours: float) -> float:
        """The right price is that at which it earns least. It is sought by its rank among the steps' own prices."""
        cells = self._cells
        options = np.unique([self._pays[period] / cells.stored_per_kw, self._earns[period] / cells.drawn_per_kw])

        def price(rank: float) -> float:
            return float(np.interp(rank, np.arange(len(options)), options))

        best_rank, _ = highest(lambda rank: -self._in_period(period, hours, price(rank)), 0, len(options) - 1)
        return price(best_rank)

    def _in_period(self, period: slice, hours: float, carried: float) -> float:
        cells = self._cells
        window = (cells.soc_min * hours, cells.soc_max * hours)
        per_kw = (cells.stored_per_kw, cells.drawn_per_kw)
        return _best_earnings(self._pays[period], self._earns[period], per_kw, window, cells.retention, carried)


def highest(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """Where a function with one peak between `low` and `high` is highest, and its value there, by golden sections."""
    left = high - _GOLDEN * (high - low)
    right = low + _GOLDEN * (high - low)
    at_left = function(left)
    at_right = function(right)
    sections = _SECTIONS if high > low else 0
    for _ in range(sections):
        if at_left >= at_right:
            high = right
            right = left
            at_right = at_left
            left = high - _GOLDEN * (high - low)
            at_left = function(left)
        else:
            low = left
            left = right
            at_left = at_right
            right = low + _GOLDEN * (high - low)
            at_right = function(right)
    if at_left >= at_right:
        return left, at_left
    return right, at_right


@compiled
def _best_earnings(
    pays: Floats,
    earns: Floats,
    per_kw: tuple[float, float],
    window: tuple[float, float],
    retention: float,
    carried: float,
) -> float:
    """The most that 1 kW earns in one period.

    The function of the stored energy starts at `lowest_kwh`, where it is `earned`, and is `span_kwh` wide. Its pieces
    are those from `first` to `stop`, with `lengths` in kWh and rising `costs` per kWh.

    Args:
        pays: By step, for charging with 1 kW.
        earns: By step, for discharging with 1 kW.
        per_kw: The kWh that a step of charging stores, and that a step of discharging draws.
        window: The least and the most stored kWh.
        retention: The share of the stored energy that is left after a step.
        carried: The price per kWh of the first and the last energy.
    """
    stored_kwh, drawn_kwh = per_kw
    floor_kwh, top_kwh = window
    costs = np.empty(2 * len(pays) + 1)
    lengths = np.empty(2 * len(pays) + 1)
    costs[0] = carried
    lengths[0] = top_kwh - floor_kwh
    first = 0
    stop = 1
    earned = -carried * floor_kwh
    lowest_kwh = floor_kwh
    span_kwh = top_kwh - floor_kwh
    for step in range(len(pays)):
        if retention < 1:
            for piece in range(first, stop):
                costs[piece] /= retention
                lengths[piece] *= retention

        # The lowest energy comes of discharging in full. More is had by discharging less, or by charging.
        lowest_kwh = lowest_kwh * retention - drawn_kwh
        span_kwh = span_kwh * retention + drawn_kwh + stored_kwh
        earned += earns[step]
        cost_to_keep = earns[step] / drawn_kwh
        cost_to_charge = pays[step] / stored_kwh
        if cost_to_keep > cost_to_charge:  # it pays to do both at once
            cost_to_keep = cost_to_charge = (earns[step] + pays[step]) / (drawn_kwh + stored_kwh)
        for cost, length in ((cost_to_keep, drawn_kwh), (cost_to_charge, stored_kwh)):
            place = stop
            while place > first and costs[place - 1] > cost:
                costs[place] = costs[place - 1]
                lengths[place] = lengths[place - 1]
                place -= 1
            costs[place] = cost
            lengths[place] = length
            stop += 1

        # The cheapest energy must be bought, to stay above the floor.
        while lowest_kwh < floor_kwh and first < stop:
            cut_kwh = min(floor_kwh - lowest_kwh, lengths[first])
            earned -= cut_kwh * costs[first]
            span_kwh -= cut_kwh
            lengths[first] -= cut_kwh
            if lengths[first] > 0:
                lowest_kwh = floor_kwh
            else:
                lowest_kwh += cut_kwh
                first += 1

        # The dearest energy has no room below the top.
        while lowest_kwh + span_kwh > top_kwh and first < stop:
            cut_kwh = min(lowest_kwh + span_kwh - top_kwh, lengths[stop - 1])
            span_kwh -= cut_kwh
            lengths[stop - 1] -= cut_kwh
            if lengths[stop - 1] > 0:
                break
            stop -= 1

    earned += carried * lowest_kwh
    for piece in range(first, stop):
        earned += max(carried - costs[piece], 0.0) * lengths[piece]
    return earned
