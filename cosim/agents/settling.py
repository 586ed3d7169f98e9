"""Bring controllers and feeder to agree within one step."""

from collections.abc import Sequence

import numpy as np

from cosim.scenario.coupling import SettlingSettings
from cosim_adapters.arrays import Floats


class Settling:
    """A damped fixed-point iteration. Aitken's rule sets the damping from the last two residuals."""

    def __init__(self, settings: SettlingSettings) -> None:
        self._settings, self._rounds, self._damping = settings, 0, settings.damping or 1.0
        self._residual: Floats | None = None
        self.open: list[bool] = []
        """Which batteries still want another set-point."""

    def following(self, applied: Sequence[Floats], wanted: Sequence[Floats]) -> list[Floats] | None:
        """Each battery's next set-point, in per unit of its kVA. None once all have settled, or at the cap."""
        gaps = [new - old for old, new in zip(applied, wanted, strict=True)]
        self.open = [bool(np.abs(gap).max() > self._settings.tolerance) for gap in gaps]
        self._rounds += 1
        if not any(self.open) or self._rounds > self._settings.max_rounds:
            return None
        residual = np.concatenate(gaps)
        if not self._settings.damping and self._residual is not None and (change := residual - self._residual).any():
            secant = -self._damping * (self._residual @ change) / (change @ change)
            self._damping = min(max(float(secant), 0.01), 1.0) if secant > 0 else 1.0
        self._residual = residual
        return [old + self._damping * gap for old, gap in zip(applied, gaps, strict=True)]
