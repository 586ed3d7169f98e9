"""From a metaheuristic's genes to plans."""

import numpy as np

from cosim.search.problem import Problem, Unit
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats


class FourierEncoding:
    """Per battery, a site and an energy curve (Pompern et al. 2023, eq. 3). Sizes are what the curve needs."""

    def __init__(self, problem: Problem, unit: Unit, batteries: int, harmonics: int) -> None:
        self._problem, self._unit, self._batteries = problem, unit, batteries
        timeline = problem.case.timeline
        count = min(harmonics * len(timeline.days), len(timeline) // 2)
        order = np.arange(1, count + 1)[:, None]
        angles = 2 * np.pi * order * np.arange(len(timeline)) / len(timeline)
        reach = unit.kwh[1] * unit.cells.window / 2 / np.maximum(order / len(timeline.days), 1) ** 2
        self._basis = np.vstack([reach * np.cos(angles), reach * np.sin(angles)])
        self.lower = np.tile([0.0] + [-1.0] * len(self._basis), batteries)
        self.upper = np.ones_like(self.lower)

    def decode(self, genes: Floats) -> Plans:
        problem, unit, cells = self._problem, self._unit, self._unit.cells
        genes = genes.reshape(len(genes), self._batteries, -1)
        sites = np.minimum(genes[..., 0] * len(problem.ports), len(problem.ports) - 1).astype(np.int64)
        curve = genes[..., 1:] @ self._basis
        curve -= curve.min(axis=2, keepdims=True)
        kwh = curve.max(axis=2) / cells.window
        start = curve + cells.soc_min * kwh[..., None]
        p_kw = cells.power_kw(start, np.roll(start, -1, axis=2))
        kw = np.abs(p_kw).max(axis=2)
        fit = 1 / np.maximum(np.maximum(kw / unit.kw[1], kwh / unit.kwh[1]), 1)
        return Plans(
            problem.ports,
            (cells,) * self._batteries,
            sites,
            kw * fit,
            kwh * fit,
            p_kw * fit[..., None],
            np.zeros_like(p_kw),
            start * fit[..., None],
        )
