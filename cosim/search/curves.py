"""A metaheuristic's dispatch, as a curve of stored energy that ends each period where it began."""

import numpy as np

from cosim.problem.assets.battery import BatteryAsset
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats

_TINY = 1e-12
"""Keeps a division off zero."""
_OWN_SHARE = 0.25
"""Typical days share one curve, since they share a tariff, and each may differ from it by this much."""
_RANGE_EXPONENT = 1.5
"""A faster wave needs more power per kWh, so its range falls with this power of its cycles per day."""


def _fourier_basis(steps: int, step_hours: float, harmonics: int, amplitude_kwh: float) -> Floats:
    """[gene, step]: the cosines, then the sines, in kWh (Pompern et al. 2023, eq. 3). `harmonics` is per day."""
    days = max(steps * step_hours / 24, 1)
    order = np.arange(1, min(round(harmonics * days), steps // 2) + 1)[:, None]
    angles = 2 * np.pi * order * np.arange(steps) / steps
    reach_kwh = amplitude_kwh / np.maximum(order / days, 1) ** _RANGE_EXPONENT
    return np.vstack([reach_kwh * np.cos(angles), reach_kwh * np.sin(angles)])


class Curves:
    """Curves are [candidate, battery, step] kWh at the start of each step, counted from the period's start.

    Args:
        timeline: Its periods are all of one length.
        asset: What is open about each battery.
        dispatch: With "fourier" a gene is a wave's amplitude, and with "steps" a step's power. Others have no genes.
        harmonics: For "fourier", how many for each day.
        shared_days: Whether the periods have a curve in common, from which each differs only a little.
    """

    def __init__(
        self, timeline: Timeline, asset: BatteryAsset, dispatch: str, harmonics: int, shared_days: bool
    ) -> None:
        self._asset = asset
        self._dispatch = dispatch
        self._periods = len(timeline.periods)
        self._length = len(timeline) // self._periods
        cells = asset.cells
        if dispatch == "fourier":
            amplitude_kwh = asset.kwh[1] * cells.window / 2
            self._basis = _fourier_basis(
                self._length, timeline.step_hours, harmonics=harmonics, amplitude_kwh=amplitude_kwh
            )
            per_period = len(self._basis)
        elif dispatch == "steps":
            per_period = self._length
        else:
            per_period = 0
        self._has_common_curve = shared_days and self._periods > 1
        self._blocks = self._periods + 1 if self._has_common_curve else self._periods
        self.genes = self._blocks * per_period
        """For each battery."""
        # What 1 kW draws by the start of each step and the end of the last, and what is left of the first energy.
        self._kept = cells.retention ** np.arange(len(timeline) + 1)
        self._drawn = cells.drawn_per_kw * np.append(0, np.cumsum(self._kept[:-1]))

    @property
    def snapshot_hours(self) -> float:
        """The kWh that a snapshot needs for each kW."""
        usable = (self._asset.soc_start or 0.0) * self._kept[-1] - self._asset.cells.soc_min
        return float(self._drawn[-1] / max(usable, _TINY))

    def shape(self, genes: Floats, kw: Floats) -> Floats:
        """Turn the genes of each battery into its curve of stored energy."""
        if not self.genes:
            return np.zeros((*kw.shape, self._periods * self._length))
        genes = genes.reshape(*kw.shape, self._blocks, -1)
        if self._has_common_curve:
            genes = genes[..., :1, :] + _OWN_SHARE * genes[..., 1:, :]
        if self._dispatch == "fourier":
            curves = genes @ self._basis
        else:
            gains = self._asset.cells.end_kwh(0.0, genes * kw[..., None, None])
            gains -= gains.mean(axis=-1, keepdims=True)
            curves = np.cumsum(gains, axis=-1) - gains
        curves = (curves - curves[..., :1]).reshape(*kw.shape, -1)
        start = self._asset.soc_start
        cells = self._asset.cells
        # A curve that starts at an end of the window can only move away from it.
        lowest = 0 if start == cells.soc_min else -np.inf
        highest = 0 if start == cells.soc_max else np.inf
        return np.clip(curves, lowest, highest)

    def _following(self, energy: Floats) -> Floats:
        return np.roll(energy, -1, axis=-1)  # every period starts alike, so one roll serves them all

    def _holding_kw(self, kwh: Floats) -> Floats:
        """At most what makes up for self-discharge."""
        cells = self._asset.cells
        return (1 - cells.retention) * cells.soc_max * kwh / cells.stored_per_kw

    def _swings(self, curves: Floats) -> tuple[Floats, Floats]:
        """The kW and kWh that the curves take, without self-discharge."""
        cells = self._asset.cells
        start = self._asset.soc_start
        gains = self._following(curves) - curves
        above = curves.max(axis=-1)
        below = -curves.min(axis=-1)
        kw = np.maximum(gains.max(axis=-1) / cells.stored_per_kw, -gains.min(axis=-1) / cells.drawn_per_kw)
        if start is None:
            return kw, (above + below) / cells.window
        return kw, np.maximum(above / max(cells.soc_max - start, _TINY), below / max(start - cells.soc_min, _TINY))

    def needs(self, curves: Floats) -> tuple[Floats, Floats]:
        """The kW and kWh that the curves take."""
        kw, kwh = self._swings(curves)
        return kw + self._holding_kw(kwh), kwh

    def fit(self, curves: Floats, kw: Floats, kwh: Floats) -> tuple[Floats, Floats]:
        """Power and stored energy, with each curve scaled down to what its battery can do."""
        cells = self._asset.cells
        start = self._asset.soc_start
        if self._asset.snapshot:
            p_kw = np.minimum(kw, kwh / self.snapshot_hours)[..., None]
            energy = (start or 0.0) * kwh[..., None] * self._kept[:-1] - p_kw * self._drawn[:-1]
            return p_kw.repeat(curves.shape[-1], axis=-1), energy
        swing_kw, swing_kwh = self._swings(curves)
        scale = np.minimum((kw - self._holding_kw(kwh)) / (swing_kw + _TINY), kwh / (swing_kwh + _TINY))
        curves = curves * np.clip(scale, 0, 1)[..., None]
        # With a free start, the curve touches the top of the window, which leaves the most for an outage.
        level = cells.soc_max * kwh - curves.max(axis=-1) if start is None else start * kwh
        energy = curves + level[..., None]
        return np.clip(cells.power_kw(energy, self._following(energy)), -kw[..., None], kw[..., None]), energy
