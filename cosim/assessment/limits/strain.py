"""What a run does to each element, reduced as it goes so that steps × elements are never held as numbers."""

from copy import copy
from math import ceil

import numpy as np

from cosim.assessment.limits.checks import LOADING, LOW, TOLERANCE, checks_of
from cosim.scenario.case import Case
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.results import Detail, Engine, Injections

_VALUES_AT_ONCE = 2_000_000
"""Steps × checks, to bound memory."""
_CHECKS_PER_BYTE = 8
_FIRST_BIT = 0b1000_0000
"""`np.packbits` gives the highest bit of a byte to its first check."""


def periods_of(case: Case) -> Ints:
    """By step, the number of its planned year among the case's. Each has a baseline of its own."""
    timeline = case.timeline
    years = len(timeline.periods) if timeline.has_years else 1
    return np.arange(len(timeline)) * years // len(timeline)


class Strain:
    """By check, the worst that a run reaches, and when and by how much it is beyond its limit."""

    def __init__(self, case: Case) -> None:
        self.checks = checks_of(case)
        self.periods = periods_of(case)
        self.worst = np.full((self.periods[-1] + 1, len(self.checks)), -np.inf)
        """[period, check]: the highest excess, which is negative where the limit holds."""
        self.worst_step = np.zeros(self.worst.shape, np.int64)
        """Known only where the limit is broken."""
        self.summed = np.zeros(len(self.checks))
        """Of the excess over the steps."""
        self._beyond = np.zeros((len(self.periods), ceil(len(self.checks) / _CHECKS_PER_BYTE)), np.uint8)
        """[step, check], eight checks to a byte."""

    def add(self, first: int, gauges: Floats) -> None:
        """Take the magnitudes [step, gauge] of consecutive steps, from step `first` on. NaN is left out."""
        periods = self.periods[first : first + len(gauges)]
        for period in range(periods[0], periods[-1] + 1):
            start, stop = np.searchsorted(periods, [period, period + 1]).tolist()
            self._add_within(period, first + start, gauges[start:stop])

    def _add_within(self, period: int, first: int, gauges: Floats) -> None:
        checks = self.checks
        lowest = np.fmin.reduce(gauges)[checks.gauge]
        highest = np.fmax.reduce(gauges)[checks.gauge]
        worst = checks.excess(np.where(checks.figure == LOW, lowest, highest))
        broken = np.flatnonzero(worst > TOLERANCE)
        if len(broken):
            beyond_limit = gauges[:, checks.gauge[broken]] - checks.limit[broken]
            excess = np.fmax(beyond_limit * (checks.sign / checks.scale)[broken], 0.0)
            is_record = worst[broken] > self.worst[period, broken]
            self.worst_step[period, broken[is_record]] = first + excess.argmax(axis=0)[is_record]
            self.summed[broken] += excess.sum(axis=0)
            flags = np.zeros((len(gauges), len(checks)), bool)
            flags[:, broken] = excess > TOLERANCE
            self._beyond[first : first + len(gauges)] = np.packbits(flags, axis=1)
        self.worst[period] = np.fmax(self.worst[period], worst)

    @property
    def broken(self) -> Bools:
        """By check, whether its element is ever beyond the limit."""
        return self.checks.worst_of_element(self.worst.max(axis=0)) > TOLERANCE

    def value(self, check: int) -> float:
        """A check's worst reading, in pu or in percent."""
        checks = self.checks
        return float(checks.limit[check] + checks.sign[check] * checks.scale[check] * self.worst[:, check].max())

    def step(self, check: int) -> int:
        """Of a broken check's worst reading."""
        return int(self.worst_step[self.worst[:, check].argmax(), check])

    def steps_beyond(self, checks: Ints) -> int:
        """The number of steps in which any of these checks is beyond its limit."""
        columns, column_of = np.unique(checks // _CHECKS_PER_BYTE, return_inverse=True)
        masks = np.zeros(len(columns), np.uint8)
        np.bitwise_or.at(masks, column_of, (_FIRST_BIT >> (checks % _CHECKS_PER_BYTE)).astype(np.uint8))
        return int((self._beyond[:, columns] & masks).any(axis=1).sum())

    def copy(self) -> "Strain":
        """One that further steps leave as it is."""
        twin = copy(self)
        twin.worst = self.worst.copy()
        twin.worst_step = self.worst_step.copy()
        twin.summed = self.summed.copy()
        twin._beyond = self._beyond.copy()
        return twin

    def seen_from(self, case: Case) -> "Strain":
        """The same readings, under the checks of a reinforced case. What is new there read 1 pu, or no current."""
        if checks_of(case) is self.checks:
            return self
        other = Strain(case)
        places = other.checks.places_among(self.checks)
        is_known = places >= 0
        at_rest = other.checks.excess(np.where(other.checks.figure == LOADING, 0.0, 1.0))
        other.worst = np.where(is_known, self.worst[:, places], at_rest)
        other.worst_step = self.worst_step[:, places]
        other.summed = np.where(is_known, self.summed[places], 0.0)
        for check in np.flatnonzero(other.summed).tolist():
            column, bit = divmod(int(places[check]), _CHECKS_PER_BYTE)
            is_beyond = self._beyond[:, column] & (_FIRST_BIT >> bit) > 0
            other._beyond[is_beyond, check // _CHECKS_PER_BYTE] |= _FIRST_BIT >> (check % _CHECKS_PER_BYTE)
        return other

    def add_solved(self, engine: Engine, injections: Injections, steps: range) -> None:
        """Solve some steps of one candidate, and take them. Those without a solution are left out."""
        size = max(_VALUES_AT_ONCE // len(self.checks), 1)
        for first in steps[::size]:
            part = np.arange(first, min(first + size, steps.stop))
            flow = engine.window(part).solve(injections.at(part), Detail.GAUGES)
            self.add(first, np.where(flow.converged[0, :, None], np.abs(flow.get("gauges")[0]), np.nan))


def strain_in(engine: Engine, case: Case, injections: Injections) -> Strain:
    """The strain of one candidate over a whole case. Live controls would start anew in each stretch, so hold them."""
    strain = Strain(case)
    strain.add_solved(engine, injections, range(len(case.timeline)))
    return strain
