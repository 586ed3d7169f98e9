"""Scenarios for the load of the next 24 hours, from the earlier days that were most like the last hours.

Each such day is moved to the level that is measured now. A regression on the recent days says how far a day's path
moves for each difference from today.
"""

from typing import NamedTuple

import numpy as np

from cosim.compiled import compiled
from cosim.control.economic.billing import Calendar
from cosim.control.settings import Settings
from cosim_adapters.arrays import Floats, Ints

_MEMORY_HOURS = 72.0
"""The time constant with which a scenario returns from the level now measured to that of its own day."""
_AGEING = 0.02
"""A day counts as this much less alike for each day of its age."""
_LEAST_DAYS_TO_LEARN = 5
_FEATURES = 4
"""The present load, its rise in the last hour and in the last three, and the rise that came next the day before."""


class Forecasts(NamedTuple):
    """For some consecutive steps."""

    counts: Ints
    """Of each step's scenarios."""
    lags: Ints
    """[step, scenario]: how many steps ago its day was. It is 0 while there is no day to go by."""
    loads_kw: Floats
    """[step, scenario, step ahead]."""


@compiled
def forecasts(load_kw: Floats, calendar: Calendar, settings: Settings, first: int, stop: int) -> Forecasts:
    """For the steps from `first` until `stop`. Each reads the load only up to itself."""
    shape = (stop - first, settings.scenarios)
    found = Forecasts(np.zeros(shape[0], np.int64), np.zeros(shape, np.int64), np.empty((*shape, calendar.day)))
    for now in range(first, stop):
        lags = _similar_days(load_kw, calendar, settings, now)
        paths = found.loads_kw[now - first, : len(lags)]
        found.counts[now - first] = len(lags)
        found.lags[now - first, : len(lags)] = lags
        _move_to_present(load_kw, lags, now, calendar.step_hours, paths)
        _correct(load_kw, lags, now, calendar.step_hours, settings, paths)
    return found


@compiled
def _similar_days(load_kw: Floats, calendar: Calendar, settings: Settings, now: int) -> Ints:
    """The lags of the days that were most like the last 24 hours, of which the latest hours count most."""
    day = calendar.day
    days = min(now // day, settings.days_kept)
    if not days:
        return np.zeros(1, np.int64)
    unlike = np.zeros(days)
    for back in range(days):
        then = now - (back + 1) * day
        compared = min(day, then + 1)
        difference = 0.0
        for lag in range(compared):
            difference += abs(load_kw[now - lag] - load_kw[then - lag]) * (day - lag)
        other_kinds_of_day = 0
        for ahead in (0, day // 2):
            if calendar.weekend[now + ahead] != calendar.weekend[then + ahead]:
                other_kinds_of_day += 1
        unlike[back] = (difference / (day * compared) + 1e-9) * (1 + _AGEING * back) * (1 + other_kinds_of_day)
    count = min(settings.scenarios, (days + 1) // 2)
    return (np.argsort(unlike, kind="mergesort")[:count] + 1) * day


@compiled
def _move_to_present(load_kw: Floats, lags: Ints, now: int, step_hours: float, paths: Floats) -> None:
    """Fill `paths`, so that each starts from the present load. Where its day falls, so does its offset."""
    for scenario, lag in enumerate(lags):
        start = load_kw[now - lag]
        offset = load_kw[now] - start
        for ahead in range(paths.shape[1]):
            value = load_kw[now - lag + ahead] if lag else start
            share = min(max(value / start, 0.0), 1.0) if start > 0 else 1.0
            paths[scenario, ahead] = value + share * offset
            offset *= 1 - min(step_hours / _MEMORY_HOURS, 1.0)


@compiled
def _correct(load_kw: Floats, lags: Ints, now: int, step_hours: float, settings: Settings, paths: Floats) -> None:
    """For each step ahead, a ridge regression on the features that leaves the return of `_move_to_present` as prior."""
    day = paths.shape[1]
    hour = max(round(1 / step_hours), 1)
    days = min((now - 3 * hour) // day - 1, settings.days_learnt)
    if days < _LEAST_DAYS_TO_LEARN:
        return
    features = np.empty((_FEATURES, days + 1))  # by how many days ago
    for back in range(days + 1):
        then = now - back * day
        features[0, back] = load_kw[then]
        features[1, back] = load_kw[then] - load_kw[then - hour]
        features[2, back] = load_kw[then] - load_kw[then - 3 * hour]
    level_kw = features[0, 1:].mean()
    for feature in range(_FEATURES - 1):
        features[feature] -= features[feature, 1:].mean()
    moments = np.empty((_FEATURES, _FEATURES + 1))
    for first in range(_FEATURES - 1):
        for second in range(_FEATURES - 1):
            moments[first, second] = _sum_of_products(features[first], features[second])
    floor = 1e-3 * moments[0, 0] + 1e-6 * (1 + level_kw**2)  # a feature that never varies gets no slope
    target = np.zeros(days + 1)
    slopes = np.empty(_FEATURES)
    last = _FEATURES - 1
    for ahead in range(1, day):
        prior = (1 - min(step_hours / _MEMORY_HOURS, 1.0)) ** ahead
        mean = 0.0
        for back in range(days + 1):
            then = now - back * day
            features[last, back] = load_kw[then + ahead - day] - load_kw[then - day]
            if back:
                target[back] = load_kw[then + ahead] - prior * load_kw[then]
                mean += features[last, back] / days
        for back in range(days + 1):
            features[last, back] -= mean
        for feature in range(_FEATURES):
            moments[feature, last] = moments[last, feature] = _sum_of_products(features[feature], features[last])
            moments[feature, _FEATURES] = _sum_of_products(features[feature], target)
        _solve_ridge(moments, settings.shrinkage / days, floor, slopes)
        for scenario, lag in enumerate(lags):
            if lag // day <= days:
                for feature in range(_FEATURES):
                    paths[scenario, ahead] += slopes[feature] * (features[feature, 0] - features[feature, lag // day])


@compiled
def _sum_of_products(first: Floats, second: Floats) -> float:
    """Over the earlier days, which leaves out today."""
    total = 0.0
    for back in range(1, len(first)):
        total += first[back] * second[back]
    return total


@compiled
def _solve_ridge(moments: Floats, shrinkage: float, floor: float, slopes: Floats) -> None:
    """Fill `slopes` by Gauss-Seidel sweeps over the normal equations, whose last column is their right side."""
    slopes[:] = 0.0
    for _ in range(12):
        for row in range(_FEATURES):
            rest = moments[row, _FEATURES]
            for column in range(_FEATURES):
                if column != row:
                    rest -= moments[row, column] * slopes[column]
            slopes[row] = rest / (moments[row, row] * (1 + shrinkage) + floor)
