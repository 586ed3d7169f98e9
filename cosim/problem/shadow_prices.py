"""What peaks and limits cost at a plan's optimum: the multipliers of its programme."""

from typing import NamedTuple

import numpy as np

from cosim.runs.journal import Series


class ShadowPrices(NamedTuple):
    """Annual prices that stand for the demand charges, the export premium and the limits.

    With these in their place, the cost is a sum over independent steps. It is the same at the plan, and at no plan
    that keeps the limits is it higher.
    """

    metered_kw: Series
    """By step, for the demand charges and the export premium."""
    import_kw: Series
    """By step, for the limits at the grid connection. Likewise the next."""
    import_kvar: Series
    steps: Series
    """With the next two, an entry for each voltage or current that is at its limit in a step."""
    gauges: Series
    per_reading: Series
    """Per pu or per percent. It is negative at a lower limit."""
    constant: float
    """The limits' bounds, at their prices."""
    pressure: Series
    """By step, about how much of the objective its peaks and limits decide."""

    @classmethod
    def none(cls, steps: int) -> "ShadowPrices":
        """Where nothing binds in so many steps."""
        return cls(
            metered_kw=np.zeros(steps),
            import_kw=np.zeros(steps),
            import_kvar=np.zeros(steps),
            steps=np.zeros(0, np.int64),
            gauges=np.zeros(0, np.int64),
            per_reading=np.zeros(0),
            constant=0.0,
            pressure=np.zeros(steps),
        )
