"""PV curtailment as powers that the planner chooses: one for each group of plants, which share it pro rata."""

from functools import lru_cache
from typing import Any

import numpy as np

from cosim.scenario.case import Case
from cosim_adapters.arrays import Floats
from cosim_adapters.inverters import Inverters, available_kw
from cosim_adapters.network import Network

_MOST_GROUPS = 4


@lru_cache(4)
def _distances(network: Network) -> Floats:
    return np.abs(Inverters(network).sensitivity.diagonal())


class CurtailmentGroups:
    """Plants at a like electrical distance from the source form a group. With `is_open` false, there is none."""

    def __init__(self, case: Case, is_open: bool) -> None:
        self._given = case.curtailed_kw
        priced = np.flatnonzero(np.isfinite(case.curtailment_prices) & is_open)
        self._members = np.zeros((min(len(priced), _MOST_GROUPS), len(self._given)))
        available = np.zeros(self._given.shape)
        if len(priced):
            by_distance = priced[np.argsort(_distances(case.network)[priced], kind="stable")]
            for group, plants in enumerate(np.array_split(by_distance, len(self._members))):
                self._members[group, plants] = 1
            available = np.maximum(available_kw(case.network, case.demand), 0)
        self.available_kw = self._members @ available
        """[group, step]."""
        self._shares = (available + 1e-9) / np.maximum(self._members.T @ (self._members @ (available + 1e-9)), 1e-30)

    def __len__(self) -> int:
        return len(self._members)

    def totals(self, curtailed_kw: Floats | None) -> Floats:
        """[group, step] from one candidate's schedule, or else from the case's."""
        return self._members @ (self._given if curtailed_kw is None else curtailed_kw[0])

    def by_inverter(self, totals: Floats, steps: Any = slice(None)) -> Floats | None:
        """[candidate, inverter, step] from [candidate, group, step]. None where there is nothing to choose."""
        if not len(self):
            return None
        grouped = self._members.sum(axis=0)[:, None] > 0
        return np.where(grouped, self._members.T @ totals * self._shares[:, steps], self._given[:, steps])
