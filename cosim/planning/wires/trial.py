"""One network of a proposal in the power flow, and the cuts for the limits that break there."""

from collections.abc import Collection
from itertools import compress

import numpy as np

from cosim.assessment.limits.checks import LOADING, NEGLIGIBLE, TOLERANCE
from cosim.planning.model.axes import Axes
from cosim.planning.model.local_model import LocalModel
from cosim.planning.wires.cuts import BrokenRows
from cosim.planning.wires.readings import Name, Readings
from cosim.planning.wires.sketch import Sketch
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints

_NUDGE = 1e-3
"""Of each power's reach, for the slope of a limit."""
_NEAR_ENOUGH = NEGLIGIBLE / 2
"""An excess that batteries leave. Sizing over every step removes it, for a small share of their size."""
_MOST_CURRENTS, _MOST_VOLTAGES = 200, 24
"""Broken elements that get a row in one round. Nodes near each other say much the same, so fewer of them do."""
_MOST_FOLLOWED = 12
"""Of those, the ones that the powers reach in different ways, and that get a row at every step of their days."""
_ALIKE = 0.1
"""Two elements are reached in the same way if their slopes, each over its largest, round to the same multiple."""
_MOST_RETREATS = 8
"""Of halving the powers at steps that have no solution."""


class Trial:
    """Some steps of the sketch, in one network.

    Args:
        sketch: Has the steps.
        model: Has the open powers. None if there are none.
        readings: Of the network.
        steps: Those at which it stands.
        powers: [step, axis], at those.
    """

    def __init__(
        self, sketch: Sketch, model: LocalModel | None, readings: Readings, steps: Ints, powers: Floats
    ) -> None:
        self._readings = readings
        self._steps = steps
        self._years = sketch.year_of_step[steps]
        self._days = sketch.day_of_step[steps]
        self._powers = powers.copy()
        self._reach = model.axes.reach if model else np.zeros(0)
        if model:
            self._axes = Axes(readings.problem, model.batteries)
            self._idle = readings.problem.moved(model.response.centre, model.problem.sites_of(model.response.centre))
        unseen = readings.unseen[self._years]
        self.at_rest = np.nan_to_num(readings.at_rest(steps) + unseen, nan=-np.inf, neginf=-np.inf)
        """[step, element]: the excess beyond what is allowed, without the powers."""
        self.beyond = self._with_powers() + unseen if powers.any() else self.at_rest
        """Likewise, with them."""

    def _plans(self, powers: Floats, steps: Ints) -> Plans:
        return self._axes.plans(self._idle, powers, steps)

    def _with_powers(self) -> Floats:
        """Where they leave a step without a solution, smaller ones show which limit is in their way."""
        beyond = np.full(self.at_rest.shape, np.nan)
        for _ in range(_MOST_RETREATS):
            places = np.flatnonzero(np.isnan(beyond).any(axis=1))
            if not len(places):
                break
            steps = self._steps[places]
            beyond[places] = self._readings.beyond(steps, self._plans(self._powers[None, places], steps))
            self._powers[np.isnan(beyond).any(axis=1)] /= 2
        return np.nan_to_num(beyond, nan=-np.inf, neginf=-np.inf)

    def broken(self, tolerated: Floats) -> list[BrokenRows]:
        """Beyond an excess [year, element] that is `tolerated`."""
        tolerated = tolerated[self._years]
        # The planner cures only goals, so options must not harm any other element, whatever the batteries do.
        found = self._without_powers(np.where(self._readings.is_goal, -np.inf, self.at_rest - tolerated))

        with np.errstate(invalid="ignore"):  # elements without a limit
            is_moved = np.abs(self.beyond - self.at_rest) > _NEAR_ENOUGH
        excess = self.beyond - tolerated
        places, elements = self._worst_steps(np.where(is_moved, excess - _NEAR_ENOUGH, excess), TOLERANCE)
        if not len(places):
            return found
        slopes = self._slopes(places, elements)
        followed = self._unlike(elements, slopes)
        if len(followed):
            is_broken = excess[:, followed] > TOLERANCE
            on_broken_day = np.column_stack([np.isin(self._days, self._days[column]) for column in is_broken.T])
            more_places, columns = np.nonzero(on_broken_day)
            others = ~np.isin(elements, followed)
            slopes = np.vstack([slopes[others], self._slopes(more_places, followed[columns])])
            places = np.append(places[others], more_places)
            elements = np.append(elements[others], followed[columns])
        return [*found, self._rows(places, elements, self.beyond, slopes)]

    def harmed(self) -> list[BrokenRows]:
        """What the options take further beyond a limit than it is today."""
        return self._without_powers(self.at_rest - self._readings.today[self._years])

    def _without_powers(self, excess: Floats) -> list[BrokenRows]:
        places, elements = self._worst_steps(excess, TOLERANCE)
        if not len(places):
            return []
        return [self._rows(places, elements, self.at_rest, np.zeros((len(places), len(self._reach))))]

    def incurable(self, missed: Collection[tuple[int, Name]]) -> dict[tuple[int, Name], float]:
        """By year and element, the excess times its size that is left without the powers.

        It is for the elements that a programme has `missed`, and for the broken ones that stand or fall with those:
        any node on the same side of the range, and the currents that the powers reach in the same way.
        """
        readings = self._readings
        left = {}
        for year in np.unique(self._years).tolist():
            in_year = np.flatnonzero(self._years == year)
            at_rest = self.at_rest[in_year].max(axis=0)
            is_missed = np.array([(year, name) in missed for name in readings.names])
            elements = np.flatnonzero(
                is_missed | (at_rest > TOLERANCE) & (self.beyond[in_year].max(axis=0) > TOLERANCE)
            )
            if not is_missed.any():
                continue
            slopes = self._slopes(in_year[self.at_rest[np.ix_(in_year, elements)].argmax(axis=0)], elements)
            ways = [
                (figure,) if figure < LOADING else self._way(int(element), slope) or readings.names[element]
                for element, figure, slope in zip(elements, readings.figure[elements], slopes, strict=True)
            ]
            missed_ways = set(compress(ways, is_missed[elements]))
            for element, way in zip(elements.tolist(), ways, strict=True):
                if way in missed_ways:
                    left[year, readings.names[element]] = max(at_rest[element], 0.0) * readings.size[element]
        return left

    def _worst_steps(self, excess: Floats, least: float) -> tuple[Ints, Ints]:
        """The place and the element of rows: for some of the broken elements, the worst first, in each year."""
        worst = excess.max(axis=0)
        chosen = []
        for figure in np.unique(self._readings.figure).tolist():
            broken = np.flatnonzero((worst > least) & (self._readings.figure == figure))
            broken = broken[np.argsort(-worst[broken], kind="stable")]
            most = _MOST_VOLTAGES if figure < LOADING else _MOST_CURRENTS
            chosen += broken[:: max(len(broken) // most, 1)].tolist()
        chosen.sort(key=lambda element: -worst[element])
        years = [np.flatnonzero(self._years == year) for year in np.unique(self._years)]
        rows = [(int(year[excess[year, element].argmax()]), element) for element in chosen for year in years[::-1]]
        places, elements = np.array([row for row in rows if excess[row] > least], np.int64).reshape(-1, 2).T
        return places, elements

    def _slopes(self, places: Ints, elements: Ints) -> Floats:
        """[row, axis], around the powers."""
        if not len(self._reach):
            return np.zeros((len(places), 0))
        distinct, rows = np.unique(places, return_inverse=True)
        nudges = _NUDGE * self._reach
        points = self._powers[distinct] + np.vstack([np.zeros_like(nudges), np.diag(nudges)])[:, None]
        steps = self._steps[distinct]
        return np.nan_to_num(self._readings.changes(self._plans(points, steps), steps, rows, elements) / nudges)

    def _unlike(self, elements: Ints, slopes: Floats) -> Ints:
        """Of the elements that the powers reach in the same way, the first."""
        firsts: dict[tuple[float, ...], int] = {}
        for row in np.sort(np.unique(elements, return_index=True)[1]).tolist():
            if way := self._way(elements[row], slopes[row]):
                firsts.setdefault(way, int(elements[row]))
        return np.array(list(firsts.values())[:_MOST_FOLLOWED], np.int64)

    def _way(self, element: int, slope: Floats) -> tuple[float, ...]:
        """The same for elements that the powers reach in the same way, and empty for one that they do not reach."""
        swings = slope * self._reach
        largest = np.abs(swings).max(initial=0.0)
        return (self._readings.figure[element], *np.rint(swings / largest / _ALIKE)) if largest > NEGLIGIBLE else ()

    def _rows(self, places: Ints, elements: Ints, beyond: Floats, slopes: Floats) -> BrokenRows:
        offset = beyond[places, elements] - (slopes * self._powers[places]).sum(axis=1)
        most = np.abs(offset) + np.abs(slopes) @ self._reach
        return BrokenRows(self._readings, self._steps[places], elements, offset, slopes, most)
