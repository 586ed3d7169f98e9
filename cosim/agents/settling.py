"""Bring controllers and feeder to agree within one step."""

from collections.abc import Sequence

import numpy as np

from cosim.scenario.schema.coupling import SettlingSettings
from cosim_adapters.arrays import Floats

_LEAST_DAMPING = 1e-7
"""Keeps the set-points moving, however stiff a controller is."""
_ROUNDS_PER_FAILURE = 4
"""At most one in so many of the allowed rounds may leave the power flow without a solution."""


class Settling:
    """A damped fixed-point iteration on set-points in per unit of their devices' kVA.

    Aitken's rule sets the damping from the last two residuals. A stiff controller saturates, and the rule then learns
    nothing. So each overshoot halves a trust region, and the iteration becomes a bisection.
    """

    def __init__(self, settings: SettlingSettings) -> None:
        self._settings = settings
        self._rounds = 0
        self._damping = settings.damping or 1.0
        self._residual: Floats | None = None
        self._radius = np.inf
        """Of the trust region, in per unit."""
        self._length = 0.0
        """Of the last move, in per unit."""
        self._times_limited = 0
        self._solved: Sequence[Floats] | None = None
        self._failures = 0
        self.unsettled: list[bool] = []
        """Which devices still want another set-point."""

    @property
    def may_fail(self) -> bool:
        """Whether another try may leave the power flow without a solution. One that keeps doing so is no overshoot."""
        return (
            self._failures <= self._settings.max_rounds // _ROUNDS_PER_FAILURE
            and self._rounds <= self._settings.max_rounds
        )

    def next_try(self, applied: Sequence[Floats], wanted: Sequence[Floats], switched: bool) -> list[Floats] | None:
        """Each device's next set-point. None at the cap, or once all have settled and nothing has switched.

        Args:
            applied: By device, the set-points of the last power flow, in per unit.
            wanted: Those that the controllers ask for, having seen it.
            switched: Whether something that cannot be damped has changed too, such as a tap.
        """
        gaps = [new - old for old, new in zip(applied, wanted, strict=True)]
        self.unsettled = [bool(np.abs(gap).max(initial=0.0) > self._settings.tolerance) for gap in gaps]
        self._rounds += 1
        self._solved = applied
        if not (switched or any(self.unsettled)) or self._rounds > self._settings.max_rounds:
            return None
        residual = np.concatenate([np.zeros(0), *gaps])
        size = float(np.abs(residual).max(initial=0.0))
        if not self._settings.damping and self._residual is not None:
            self._adapt(self._residual, residual, size)
        self._residual = None if switched else residual
        self._length = self._damping * size
        return [old + self._damping * gap for old, gap in zip(applied, gaps, strict=True)]

    def _adapt(self, before: Floats, residual: Floats, size: float) -> None:
        change = residual - before
        secant = -self._damping * float(before @ change) / (float(change @ change) or np.inf)
        self._damping = min(max(secant, _LEAST_DAMPING), 1.0) if secant > 0 else 1.0
        if before @ residual < 0:
            self._radius = self._length / 2
            self._times_limited = 0
        elif self._damping * size > self._radius:
            self._damping = self._radius / size
            self._times_limited += 1
            if self._times_limited > 1:  # the region keeps holding it back
                self._radius *= 2

    def back_off(self, applied: Sequence[Floats]) -> list[Floats]:
        """After a try without a solution: half way back to the last that had one, or all the way at the cap."""
        self._rounds += 1
        self._failures += 1
        share = 0.5 if self._rounds <= self._settings.max_rounds else 0.0
        self._damping /= 2
        self._length /= 2
        self._radius = self._length / 2 or np.inf
        solved = self._solved or [np.zeros_like(values) for values in applied]
        return [old + share * (new - old) for old, new in zip(solved, applied, strict=True)]
