"""Dropouts and switching spikes in telemetry: a sudden change, which is soon undone."""

from typing import NamedTuple

import numpy as np

from cosim_adapters.arrays import Bools, Floats

_LEAST_DAYS = 5
"""From so many on, each day's largest change shows what is usual, such as the start of a shift."""
_TIMES_DAILY_CHANGE = 2.5
_TIMES_USUAL_CHANGE = 6
"""In a shorter series, of the change that three steps in four stay within."""
_LEAST_JUMP = 0.15
"""Of the median power. A smaller one sizes nothing."""
_LONGEST_DAYS = 7
"""A load that was switched over for longer is part of the feeder."""
_LEAST_STEPS = 12


class Excursions(NamedTuple):
    """The most extreme step of each, the worst first. And the range of all other steps."""

    dropouts: list[int]
    spikes: list[int]
    lowest: float
    highest: float


def find_excursions(values: Floats, steps_per_day: int) -> Excursions:
    """Those that leave the range of the rest."""
    is_out = _between_jumps(values, steps_per_day) if len(values) >= _LEAST_STEPS else np.zeros(len(values), bool)
    if values.min() >= 0 and np.quantile(values, 0.25) > 0:
        is_out |= values == 0  # a live feeder that never exports does not draw exactly nothing
    rest = values[~is_out] if not is_out.all() else values
    edges = np.flatnonzero(np.diff(np.concatenate([[0], is_out, [0]]))).reshape(-1, 2)
    lows = [start + int(values[start:end].argmin()) for start, end in edges.tolist()]
    highs = [start + int(values[start:end].argmax()) for start, end in edges.tolist()]
    return Excursions(
        dropouts=sorted((step for step in lows if values[step] < rest.min()), key=lambda step: values[step]),
        spikes=sorted((step for step in highs if values[step] > rest.max()), key=lambda step: -values[step]),
        lowest=float(rest.min()),
        highest=float(rest.max()),
    )


def _between_jumps(values: Floats, steps_per_day: int) -> Bools:
    changes = np.diff(values)
    days = len(changes) // steps_per_day
    if days >= _LEAST_DAYS:
        daily = np.abs(changes[: days * steps_per_day]).reshape(days, -1).max(axis=1)
        sudden = _TIMES_DAILY_CHANGE * np.median(daily)
    else:
        sudden = _TIMES_USUAL_CHANGE * np.quantile(np.abs(changes), 0.75)
    jumps = np.flatnonzero(np.abs(changes) > max(sudden, _LEAST_JUMP * np.median(np.abs(values)))).tolist()
    is_out = np.zeros(len(values), bool)
    opened = None
    for jump in jumps:
        if opened is None or jump - opened > _LONGEST_DAYS * steps_per_day:
            opened = jump
        elif changes[jump] * changes[opened] < 0:
            is_out[opened + 1 : jump + 1] = True
            opened = None
    if opened is not None and len(changes) - opened <= steps_per_day // 4:
        is_out[opened + 1 :] = True  # the series ends before it could be undone
    return is_out
