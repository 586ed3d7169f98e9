"""A metaheuristic's genes for the schedules of installed batteries."""

from collections.abc import Sequence

import numpy as np

from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats


class PowerGenes:
    """A gene for each battery and step: the power, cut to what leaves the last charge within reach."""

    def __init__(self, problem: Problem, assets: Sequence[BatteryAsset]) -> None:
        self._problem = problem
        self._assets = assets
        self._corridors = [_corridor_kwh(asset, problem.steps) for asset in assets]
        self.upper = np.ones(len(assets) * problem.steps)
        self.lower = -self.upper

    def decode(self, genes: Floats) -> Plans:
        """One plan for each row of genes."""
        problem = self._problem
        plans = problem.batch(problem.idle(self._assets, range(len(self._assets))), copies=len(genes))
        shares = genes.reshape(len(genes), len(self._assets), problem.steps)
        for number, (asset, corridor) in enumerate(zip(self._assets, self._corridors, strict=True)):
            cells = asset.cells
            plans.kw[:, number] = kw = asset.kw[1]
            plans.kwh[:, number] = asset.kwh[1]
            plans.kva[:, number] = asset.most_kva
            energy_kwh = np.full(len(genes), (asset.soc_start or 0.0) * asset.kwh[1])
            for step, (lowest, highest) in enumerate(corridor):
                wanted_kwh = np.clip(cells.end_kwh(energy_kwh, kw * shares[:, number, step]), lowest, highest)
                p_kw = np.clip(cells.power_kw(energy_kwh, wanted_kwh), -kw, kw)
                plans.start_kwh[:, number, step] = energy_kwh
                plans.p_kw[:, number, step] = p_kw
                energy_kwh = cells.end_kwh(energy_kwh, p_kw)
        return plans


def _corridor_kwh(asset: BatteryAsset, steps: int) -> list[Floats]:
    """For each step, the lowest and the highest energy at its end from which the last charge can be reached."""
    cells = asset.cells
    kwh = asset.kwh[1]
    full_power_kw = np.array([-asset.kw[1], asset.kw[1]])
    backwards = [np.full(2, (asset.soc_end or 0.0) * kwh)]
    for _ in range(steps - 1):
        before = cells.start_kwh(backwards[-1], full_power_kw)
        backwards.append(np.clip(before, cells.soc_min * kwh, cells.soc_max * kwh))
    return backwards[::-1]
