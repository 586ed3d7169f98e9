"""The power flow's batch: many candidate plans at once. One plan alone is a `Design`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cosim.storage.battery import Cells
from cosim_adapters.arrays import Arrays, Floats, Ints
from cosim_adapters.network import Port
from cosim_adapters.results import Injections

BY_BATTERY = ("kw", "kwh", "kva", "p_kw", "q_kvar", "start_kwh")
"""The sizes and series that each battery has."""
_ARRAYS = ("sites", *BY_BATTERY)


@dataclass(frozen=True, eq=False)
class Plans:
    """Sizes are [candidate, battery] and series are [candidate, battery, step]. A battery of 0 kW is not built."""

    ports: tuple[Port, ...]
    cells: tuple[Cells, ...]
    """One for each battery."""
    sites: Ints
    """Indices into `ports`."""
    kw: Floats
    kwh: Floats
    kva: Floats
    p_kw: Floats
    q_kvar: Floats
    start_kwh: Floats
    """Stored energy at the start of each step."""
    background: Injections | None = None
    """Further power, the same for all candidates: from other simulators, or from batteries' unequal phases."""
    curtailed_kw: Floats | None = None
    """[candidate, inverter, step] of PV, in place of the case's. One candidate stands for all."""

    @classmethod
    def idle(
        cls, ports: Sequence[Port], cells: Sequence[Cells], sites: Sequence[int], steps: int, candidates: int = 1
    ) -> Self:
        """Plans whose batteries have no size.

        Args:
            ports: Where batteries may be connected.
            cells: One for each battery.
            sites: Each battery's index into `ports`.
            steps: The length of the series.
            candidates: How many plans, all alike.
        """
        shape = (candidates, len(sites))
        return cls(
            ports=tuple(ports),
            cells=tuple(cells),
            sites=np.full(shape, sites, np.int64),
            kw=np.zeros(shape),
            kwh=np.zeros(shape),
            kva=np.zeros(shape),
            p_kw=np.zeros((*shape, steps)),
            q_kvar=np.zeros((*shape, steps)),
            start_kwh=np.zeros((*shape, steps)),
        )

    @classmethod
    def stacked(cls, plans: Sequence[Self]) -> Self:
        """The candidates of several, which have the same ports and batteries."""
        names = plans[0].arrays()
        arrays: dict[str, Any] = {name: np.concatenate([getattr(plan, name) for plan in plans]) for name in names}
        return replace(plans[0], **arrays)

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def injections(self) -> Injections:
        """What the batteries and the background feed in, as an engine takes it."""
        p_kw = self.less_auxiliaries(self.p_kw)
        batteries = Injections(self.ports, self.sites, p_kw=p_kw, q_kvar=self.q_kvar, curtailed_kw=self.curtailed_kw)
        return batteries.beside(self.background) if self.background else batteries

    def less_auxiliaries(self, p_kw: Floats) -> Floats:
        """What reaches the feeder of the inverters' power, by [candidate, battery, step]."""
        kw_per_kwh = np.array([cells.auxiliary_kw_per_kwh for cells in self.cells])
        if not kw_per_kwh.any():
            return p_kw
        return p_kw - (kw_per_kwh * self.kwh)[..., None]

    @property
    def deliverable_kwh(self) -> Floats:
        """What each battery could give, from the start of each step until it is empty."""
        soc_min = np.array([cells.soc_min for cells in self.cells])
        efficiency = np.array([cells.discharge_efficiency for cells in self.cells])
        usable_kwh = np.maximum(self.start_kwh - (soc_min * self.kwh)[..., None], 0)
        return usable_kwh * efficiency[:, None]

    def arrays(self) -> Arrays:
        """The fields that are arrays by candidate, by name."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        if self.curtailed_kw is not None:
            arrays["curtailed_kw"] = self.curtailed_kw
        return arrays

    def take(self, candidates: Any) -> Self:
        """A copy of some candidates, by a list, an array or a slice."""
        shares_curtailment = self.curtailed_kw is None or len(self.curtailed_kw) == 1
        names = _ARRAYS if shares_curtailment else self.arrays()
        return replace(self, **{name: getattr(self, name)[candidates].copy() for name in names})

    def at(self, steps: Any) -> Self:
        """The plans at some of the steps."""
        series: dict[str, Any] = {
            name: values[..., steps] for name, values in self.arrays().items() if values.ndim == 3
        }
        background = self.background.at(steps) if self.background else None
        return replace(self, background=background, **series)

    def beside(self, other: "Plans") -> Self:
        """Every candidate, followed by the batteries of the one candidate in `other`."""
        if not other.cells and not other.background:
            return self
        ports = self.ports
        if other.ports is not self.ports:
            ports = self.ports + other.ports
            other = replace(other, sites=other.sites + len(self.ports))
        arrays = {
            name: np.concatenate([getattr(self, name), getattr(other, name).repeat(len(self), axis=0)], axis=1)
            for name in _ARRAYS
        }
        return replace(self, ports=ports, cells=self.cells + other.cells, background=other.background, **arrays)
