"""One plan: its assets, each with its site, its size and its schedule.

A `Design` is never changed once it is made. The power flow takes many at once, as `Plans`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.runs.journal import Series
from cosim.scenario.schema.batteries import has_cells
from cosim.storage.battery import Cells
from cosim.storage.plans import BY_BATTERY, BY_OFFERING_BATTERY, Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.network import Pairs, Port


@dataclass(frozen=True, eq=False, kw_only=True)
class SitedBattery:
    """A battery of a plan. Its series are by step, and its power is positive when it feeds in."""

    port: Port
    cells: Cells
    kw: float = 0.0
    kwh: float = 0.0
    kva: float = 0.0
    p_kw: Series
    q_kvar: Series
    start_kwh: Series
    """The stored energy at the start of each step."""
    offers_kw: Series | None = None
    """[service, step]. For this and the next, see `offers`."""
    cycled_kw: Series | None = None

    @classmethod
    def idle(cls, port: Port, cells: Cells, steps: int) -> "SitedBattery":
        """One without size or power."""
        nothing = np.zeros(steps)
        return cls(port=port, cells=cells, p_kw=nothing, q_kvar=nothing, start_kwh=nothing)

    @property
    def is_built(self) -> bool:
        return self.kw > 0 and self.kwh > 0

    @property
    def has_cells(self) -> bool:
        """False for an inverter that is built for its vars alone."""
        return has_cells(self.kwh, self.kva)

    @property
    def end_kwh(self) -> Floats:
        """The stored energy at the end of each step."""
        lost_kwh = 0.0 if self.cycled_kw is None else self.cells.cycling_loss_kwh * self.cycled_kw
        return self.cells.end_kwh(self.start_kwh, self.p_kw) - lost_kwh

    @property
    def _offered(self) -> dict[str, Any]:
        """Its series of grid services, if it has them."""
        return {} if self.offers_kw is None else {name: getattr(self, name) for name in BY_OFFERING_BATTERY}

    def spare(self, taken: Floats | float) -> Floats:
        """What its inverter has left for one kind of power, beside what is `taken` by the other."""
        return np.sqrt(np.maximum(self.kva**2 - np.square(taken), 0))

    def scaled(self, factor: float) -> "SitedBattery":
        """With its sizes and its schedule multiplied."""
        return replace(self, **{name: factor * getattr(self, name) for name in (*BY_BATTERY, *self._offered)})

    def at(self, steps: Any) -> "SitedBattery":
        """At some of the steps."""
        names = ("p_kw", "q_kvar", "start_kwh", *self._offered)
        return replace(self, **{name: getattr(self, name)[..., steps] for name in names})


@dataclass(frozen=True, eq=False)
class Design:
    """What is built, and how it is run over so many `steps`."""

    steps: int
    batteries: tuple[SitedBattery, ...] = ()
    curtailed_kw: Series | None = None
    """[inverter, step] of PV, in place of the case's."""

    @classmethod
    def of(cls, plans: Plans, candidate: int = 0) -> "Design":
        """One candidate of a batch."""
        batteries = tuple(
            SitedBattery(
                port=plans.ports[plans.sites[candidate, k]],
                cells=cells,
                kw=float(plans.kw[candidate, k]),
                kwh=float(plans.kwh[candidate, k]),
                kva=float(plans.kva[candidate, k]),
                p_kw=plans.p_kw[candidate, k].copy(),
                q_kvar=plans.q_kvar[candidate, k].copy(),
                start_kwh=plans.start_kwh[candidate, k].copy(),
                offers_kw=None if plans.offers_kw is None else plans.offers_kw[candidate, k].copy(),
                cycled_kw=None if plans.cycled_kw is None else plans.cycled_kw[candidate, k].copy(),
            )
            for k, cells in enumerate(plans.cells)
        )
        curtailed_kw = plans.curtailed_kw
        if curtailed_kw is not None:
            curtailed_kw = curtailed_kw[min(candidate, len(curtailed_kw) - 1)]
        return cls(plans.p_kw.shape[2], batteries, curtailed_kw)

    def batch(self, ports: Sequence[Port], sites: Sequence[int], copies: int = 1) -> Plans:
        """So many candidates like this one, which may be written to. `sites` are the batteries' among `ports`."""
        plans = Plans.idle(ports, [battery.cells for battery in self.batteries], sites, self.steps, copies)
        if services := max((len(each.offers_kw) for each in self.batteries if each.offers_kw is not None), default=0):
            offers_kw = np.zeros((*plans.kw.shape, services, self.steps))
            plans = replace(plans, offers_kw=offers_kw, cycled_kw=np.zeros_like(plans.p_kw))
        for k, battery in enumerate(self.batteries):
            for name in (*BY_BATTERY, *battery._offered):
                getattr(plans, name)[:, k] = getattr(battery, name)
        return plans if self.curtailed_kw is None else replace(plans, curtailed_kw=self.curtailed_kw[None])

    def alone(self) -> Plans:
        """As a batch of one, on its own ports."""
        return self.batch(self.ports, range(len(self.batteries)))

    @property
    def ports(self) -> tuple[Port, ...]:
        return tuple(battery.port for battery in self.batteries)

    @property
    def buses(self) -> list[str]:
        return [battery.port.bus for battery in self.batteries]

    @property
    def places(self) -> tuple[Pairs, ...]:
        """The same for any two designs at the same sites, in whatever order."""
        return tuple(sorted(battery.port.pairs for battery in self.batteries))

    @property
    def kw(self) -> Floats:
        """By battery, like `kwh` and `kva`."""
        return np.array([battery.kw for battery in self.batteries], float)

    @property
    def kwh(self) -> Floats:
        return np.array([battery.kwh for battery in self.batteries], float)

    @property
    def kva(self) -> Floats:
        return np.array([battery.kva for battery in self.batteries], float)

    @property
    def p_kw(self) -> Floats:
        """[battery, step], like `q_kvar` and `start_kwh`."""
        return self._stacked([battery.p_kw for battery in self.batteries])

    @property
    def q_kvar(self) -> Floats:
        return self._stacked([battery.q_kvar for battery in self.batteries])

    @property
    def start_kwh(self) -> Floats:
        return self._stacked([battery.start_kwh for battery in self.batteries])

    def _stacked(self, series: list[Floats]) -> Floats:
        return np.array(series, float).reshape(len(series), self.steps)

    @property
    def deliverable_kwh(self) -> Floats:
        """By step, what all its batteries could give from its start until they are empty."""
        return self.alone().deliverable_kwh.sum(axis=(0, 1))

    def with_batteries(self, batteries: Iterable[SitedBattery]) -> "Design":
        """The same, with these in place of its own."""
        return replace(self, batteries=tuple(batteries))

    def with_battery(self, number: int, battery: SitedBattery) -> "Design":
        """The same, with one battery replaced."""
        return self.with_batteries([*self.batteries[:number], battery, *self.batteries[number + 1 :]])

    def built(self) -> "Design":
        """Without its batteries of no size."""
        return self.with_batteries(battery for battery in self.batteries if battery.is_built)

    def at(self, steps: Any) -> "Design":
        """At some of the steps, by their numbers or a slice."""
        return Design(
            steps=len(range(self.steps)[steps] if isinstance(steps, slice) else steps),
            batteries=tuple(battery.at(steps) for battery in self.batteries),
            curtailed_kw=None if self.curtailed_kw is None else self.curtailed_kw[:, steps],
        )
