"""What peaks and limits cost at a plan's optimum: the multipliers of its programme."""

from typing import NamedTuple

import numpy as np

from cosim_adapters.arrays import Floats, Ints


class ShadowPrices(NamedTuple):
    """Annual prices that stand for the demand charges, the export premium and the limits.

    With these in their place, the cost is a sum over independent steps. It is the same at the plan, and at no plan
    that keeps the limits is it higher.
    """

    import_kw: Floats
    """By step."""
    import_kvar: Floats
    steps: Ints
    """With the next two, an entry for each voltage or current that is at its limit in a step."""
    gauges: Ints
    per_reading: Floats
    """Per pu or per percent. It is negative at a lower limit."""
    constant: float
    """The limits' bounds, at their prices."""
    pressure: Floats
    """By step, about how much of the objective its peaks and limits decide."""

    @classmethod
    def none(cls, steps: int) -> "ShadowPrices":
        nowhere = np.zeros(0, np.int64)
        return cls(np.zeros(steps), np.zeros(steps), nowhere, nowhere, np.zeros(0), 0.0, np.zeros(steps))
