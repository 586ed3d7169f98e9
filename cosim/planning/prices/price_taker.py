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
        self._pays, self._earns = site_prices + wear.charge, site_prices - wear.discharge

    def earnings(self, hours: float, carried: list[float]) -> float:
        """With so many kWh. It buys each period's first energy, and sells its last, at the `carried` price per kWh.

        At any such price, it earns no less than a battery that must end as it began. At the right one, just as much.
        """
        return sum(self._in_period(period, hours, price) for period, price in zip(self._periods, carried, strict=True))

    def carried_prices(self, hours: float) -> list[float]:
        """For each period, about the price per kWh at which it chooses to end as it began."""
        return [self._carried_price(period, hours) for period in self._periods]

    def _carried_price(self, period: slice, hours: float) -> float:
        cells = self._cells
        options = np.unique([self._pays[period] / cells.stored_per_kw, self._earns[period] / cells.drawn_per_kw])

        def price(place: float) -> float:
            return float(np.interp(place, np.arange(len(options)), options))

        return price(highest(lambda place: -self._in_period(period, hours, price(place)), 0, len(options) - 1)[0])

    def _in_period(self, period: slice, hours: float, carried: float) -> float:
        cells = self._cells
        window = cells.soc_min * hours, cells.soc_max * hours
        per_kw = cells.stored_per_kw, cells.drawn_per_kw
        return _best_earnings(self._pays[period], self._earns[period], per_kw, window, cells.retention, carried)


def highest(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """Where a function with one peak is highest, and its value there, by golden sections."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = function(left), function(right)
    for _ in range(_SECTIONS if high > low else 0):
        if at_left >= at_right:
            high, right, at_right = right, left, at_left
            at_left = function(left := high - _GOLDEN * (high - low))
        else:
            low, left, at_left = left, right, at_right
            at_right = function(right := low + _GOLDEN * (high - low))
    return (left, at_left) if at_left >= at_right else (right, at_right)


@compiled
def _best_earnings(
    pays: Floats,
    earns: Floats,
    per_kw: tuple[float, float],
    window: tuple[float, float],
    retention: float,
    carried: float,
) -> float:
    """The pieces from `first` to `stop` have rising costs per kWh. `earned` is with the least energy, `lowest`."""
    stored, drawn = per_kw
    floor, top = window
    costs, lengths = np.empty(2 * len(pays) + 1), np.empty(2 * len(pays) + 1)
    costs[0], lengths[0], first, stop = carried, top - floor, 0, 1
    earned, lowest, total = -carried * floor, floor, top - floor
    for step in range(len(pays)):
        if retention < 1:
            for piece in range(first, stop):
                costs[piece], lengths[piece] = costs[piece] / retention, lengths[piece] * retention
        lowest, total, earned = lowest * retention - drawn, total * retention + drawn + stored, earned + earns[step]
        to_keep, to_charge = earns[step] / drawn, pays[step] / stored
        if to_keep > to_charge:  # it pays to do both at once
            to_keep = to_charge = (earns[step] + pays[step]) / (drawn + stored)
        for cost, length in ((to_keep, drawn), (to_charge, stored)):
            place = stop
            while place > first and costs[place - 1] > cost:
                costs[place], lengths[place] = costs[place - 1], lengths[place - 1]
                place -= 1
            costs[place], lengths[place], stop = cost, length, stop + 1
        while lowest < floor and first < stop:
            cut = min(floor - lowest, lengths[first])
            earned, total, lengths[first] = earned - cut * costs[first], total - cut, lengths[first] - cut
            lowest = floor if lengths[first] > 0 else lowest + cut
            first += lengths[first] <= 0
        while lowest + total > top and first < stop:
            cut = min(lowest + total - top, lengths[stop - 1])
            total, lengths[stop - 1] = total - cut, lengths[stop - 1] - cut
            if lengths[stop - 1] > 0:
                break
            stop -= 1
    earned += carried * lowest
    for piece in range(first, stop):
        earned += max(carried - costs[piece], 0.0) * lengths[piece]
    return earned
