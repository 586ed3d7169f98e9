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
BY_OFFERING_BATTERY = ("offers_kw", "cycled_kw")
"""Those that are there only with grid services."""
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
    offers_kw: Floats | None = None
    """[candidate, battery, service, step]. For this and the next, see `offers`."""
    cycled_kw: Floats | None = None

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
        offering = next((plan for plan in plans if plan.offers_kw is not None), plans[0])
        plans = [plan._with_offers_like(offering) for plan in plans]
        names = plans[0].arrays()
        arrays: dict[str, Any] = {name: np.concatenate([getattr(plan, name) for plan in plans]) for name in names}
        return replace(plans[0], **arrays)

    def _with_offers_like(self, other: "Plans") -> Self:
        """Offers of 0 kW, if it has none and the other has."""
        if self.offers_kw is not None or other.offers_kw is None:
            return self
        offers_kw = np.zeros((*self.kw.shape, *other.offers_kw.shape[2:]))
        return replace(self, offers_kw=offers_kw, cycled_kw=np.zeros_like(self.p_kw))

    @property
    def _by_battery(self) -> tuple[str, ...]:
        return _ARRAYS if self.offers_kw is None else (*_ARRAYS, *BY_OFFERING_BATTERY)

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
        arrays = {name: getattr(self, name) for name in self._by_battery}
        if self.curtailed_kw is not None:
            arrays["curtailed_kw"] = self.curtailed_kw
        return arrays

    def take(self, candidates: Any) -> Self:
        """A copy of some candidates, by a list, an array or a slice."""
        shares_curtailment = self.curtailed_kw is None or len(self.curtailed_kw) == 1
        names = self._by_battery if shares_curtailment else self.arrays()
        return replace(self, **{name: getattr(self, name)[candidates].copy() for name in names})

    def at(self, steps: Any) -> Self:
        """The plans at some of the steps."""
        series: dict[str, Any] = {
            name: values[..., steps] for name, values in self.arrays().items() if values.ndim >= 3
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
        own, other = self._with_offers_like(other), other._with_offers_like(self)
        arrays = {
            name: np.concatenate([getattr(own, name), getattr(other, name).repeat(len(self), axis=0)], axis=1)
            for name in own._by_battery
        }
        return replace(self, ports=ports, cells=self.cells + other.cells, background=other.background, **arrays)
