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
        """So many candidates, whose batteries have no size."""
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
        batteries = Injections(self.ports, self.sites, self.p_kw, self.q_kvar, self.curtailed_kw)
        return batteries.beside(self.background) if self.background else batteries

    @property
    def deliverable_kwh(self) -> Floats:
        """What each battery could give, from the start of each step until it is empty."""
        floors, efficiencies = np.array([(c.soc_min, c.discharge_efficiency) for c in self.cells]).reshape(-1, 2).T
        return np.maximum(self.start_kwh - (floors * self.kwh)[..., None], 0) * efficiencies[:, None]

    def arrays(self) -> Arrays:
        return {name: values for name in (*_ARRAYS, "curtailed_kw") if (values := getattr(self, name)) is not None}

    def take(self, candidates: Any) -> Self:
        """A copy of some candidates, by a list, an array or a slice."""
        names = _ARRAYS if self.curtailed_kw is None or len(self.curtailed_kw) == 1 else self.arrays()
        return replace(self, **{name: getattr(self, name)[candidates].copy() for name in names})

    def at(self, steps: Any) -> Self:
        """The plans at some of the steps."""
        series = {name: getattr(self, name)[..., steps] for name, values in self.arrays().items() if values.ndim == 3}
        return replace(self, background=self.background and self.background.at(steps), **series)

    def beside(self, other: "Plans") -> Self:
        """Every candidate, followed by the batteries of the one candidate in `other`."""
        if not other.cells and not other.background:
            return self
        shared = other.ports is self.ports
        other = other if shared else replace(other, sites=other.sites + len(self.ports))
        arrays = {
            name: np.concatenate([getattr(self, name), getattr(other, name).repeat(len(self), axis=0)], axis=1)
            for name in _ARRAYS
        }
        ports = self.ports if shared else self.ports + other.ports
        return replace(self, ports=ports, cells=self.cells + other.cells, background=other.background, **arrays)
