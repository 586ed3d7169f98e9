"""What a limit can apply to, and how an engine is told to watch it.

A network's gauges are the customer's voltage at each of `Network.phase_nodes`, in pu, followed by each of
`Grid.ammeters`, in percent. A year of all of them would not fit in memory, so an engine reduces them as it goes.
"""

from dataclasses import dataclass

import numpy as np

from cosim_adapters.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Watch:
    """Some gauges, each with a bound of its own."""

    gauges: Ints
    sign: int
    """1 if the bounds are upper ones, and −1 if they are lower."""
    bounds: Floats
    """[period, gauge]. A period is a year of the project."""
    weights: Floats
    """Of each gauge in the summed excess."""


@dataclass(frozen=True, eq=False)
class Gauging:
    """The watches of one call to an engine."""

    watches: tuple[Watch, ...]
    periods: Ints
    """By step."""

    def excess(self, magnitudes: Floats, steps: Ints) -> tuple[Floats, Floats]:
        """The worst and the summed excess [case, watch], from [case, gauge]. A gauge that reads NaN is left out."""
        worst, summed = np.zeros((2, len(magnitudes), len(self.watches)))
        for column, watch in enumerate(self.watches):
            excess = watch.sign * (magnitudes[:, watch.gauges] - watch.bounds[self.periods[steps]])
            worst[:, column] = np.fmax.reduce(excess, axis=1, initial=-np.inf)
            summed[:, column] = (np.fmax(excess, 0.0) * watch.weights).sum(axis=1)
        return worst, summed
