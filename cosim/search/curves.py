"""A metaheuristic's dispatch, as a curve of stored energy that ends each period where it began."""

import numpy as np

from cosim.problem.assets.battery import BatteryAsset
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Floats

_TINY = 1e-12
# Typical days share one curve, since they share a tariff, and each may differ from it by this much.
_OWN_SHARE = 0.25


class Curves:
    """Curves are [candidate, battery, step] kWh at the start of each step, counted from the period's start."""

    def __init__(
        self, timeline: Timeline, asset: BatteryAsset, dispatch: str, harmonics: int, shared_days: bool
    ) -> None:
        self._asset, self._dispatch = asset, dispatch
        self._periods, self._length = len(timeline.periods), len(timeline) // len(timeline.periods)
        cells = asset.cells
        if dispatch == "fourier":
            # Pompern et al. 2023, eq. 3. A faster wave needs more power per kWh, so it gets a smaller range.
            days = max(self._length * timeline.step_hours / 24, 1)
            order = np.arange(1, min(round(harmonics * days), self._length // 2) + 1)[:, None]
            angles = 2 * np.pi * order * np.arange(self._length) / self._length
            reach = asset.kwh[1] * cells.window / 2 / np.maximum(order / days, 1) ** 1.5
            self._basis = np.vstack([reach * np.cos(angles), reach * np.sin(angles)])
        per_period = len(self._basis) if dispatch == "fourier" else self._length * (dispatch == "steps")
        self._blocks = self._periods + (shared_days and self._periods > 1)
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
        if self._blocks > self._periods:
            genes = genes[..., :1, :] + _OWN_SHARE * genes[..., 1:, :]
        if self._dispatch == "fourier":
            curves = genes @ self._basis
        else:
            gains = self._asset.cells.end_kwh(0.0, genes * kw[..., None, None])
            gains -= gains.mean(axis=-1, keepdims=True)
            curves = np.cumsum(gains, axis=-1) - gains
        curves = (curves - curves[..., :1]).reshape(*kw.shape, -1)
        start, cells = self._asset.soc_start, self._asset.cells
        return np.clip(curves, 0 if start == cells.soc_min else None, 0 if start == cells.soc_max else np.inf)

    def _following(self, energy: Floats) -> Floats:
        return np.roll(energy, -1, axis=-1)  # every period starts alike, so one roll serves them all

    def _holding_kw(self, kwh: Floats) -> Floats:
        """At most what makes up for self-discharge."""
        cells = self._asset.cells
        return (1 - cells.retention) * cells.soc_max * kwh / cells.stored_per_kw

    def _swings(self, curves: Floats) -> tuple[Floats, Floats]:
        cells, start = self._asset.cells, self._asset.soc_start
        gains, above, below = self._following(curves) - curves, curves.max(axis=-1), -curves.min(axis=-1)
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
        cells, start = self._asset.cells, self._asset.soc_start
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
