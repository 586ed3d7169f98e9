"""Average a stepped curve over other steps, which conserves its energy."""

import numpy as np

from cosim_adapters.arrays import Floats

SLACK_H = 1e-6
"""Times that are closer than this differ only by rounding."""


def average(edges_h: Floats, values: Floats, starts_h: Floats, length_h: float) -> Floats:
    """The mean from each start for `length_h`. Value i holds from edge i to edge i + 1, and the curve repeats."""
    period = edges_h[-1] - edges_h[0]
    areas = np.concatenate([[0.0], np.cumsum(values * np.diff(edges_h))])

    def locate(hours: Floats) -> tuple[Floats, Floats]:
        rounds, rest = np.divmod(hours - edges_h[0], period)
        return rounds, rest + edges_h[0]

    def area(hours: Floats) -> Floats:
        rounds, rest = locate(hours)
        return rounds * areas[-1] + np.interp(rest, edges_h, areas)

    # A step within one interval takes its value exactly, free of the rounding of the running sum.
    inside = locate(starts_h + SLACK_H)[1]
    interval = np.minimum(np.searchsorted(edges_h, inside, side="right") - 1, len(values) - 1)
    within = inside + length_h <= edges_h[interval + 1] + 2 * SLACK_H
    return np.where(within, values[interval], (area(starts_h + length_h) - area(starts_h)) / length_h)
