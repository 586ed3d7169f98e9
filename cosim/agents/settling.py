"""Bring controllers and feeder to agree within one step."""

import numpy as np

from cosim_adapters.arrays import Floats

TOLERANCE = 1e-5
MAX_ROUNDS = 40


class Settling:
    """A damped fixed-point iteration. Aitken's rule sets the damping from the last two residuals."""

    def __init__(self) -> None:
        self._rounds, self._damping = 0, 1.0
        self._residual: Floats | None = None
        self.open = np.zeros(0, dtype=bool)
        """Which batteries still want another set-point."""

    def following(self, applied: Floats, wanted: Floats) -> Floats | None:
        """The next set-points, as [battery, value] in per unit of kVA. None once they settle, or at the cap."""
        residual = wanted - applied
        self.open = np.abs(residual).max(axis=1) > TOLERANCE
        self._rounds += 1
        if not self.open.any() or self._rounds > MAX_ROUNDS:
            return None
        if self._residual is not None and (change := residual - self._residual).any():
            secant = -self._damping * np.vdot(self._residual, change) / np.vdot(change, change)
            self._damping = float(np.clip(secant, 0.02, 1.0))
        self._residual = residual
        return applied + self._damping * residual
