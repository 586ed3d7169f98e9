"""What goes into a power-flow engine, and what comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import Flag, auto
from typing import Any, Protocol, Self

import numpy as np

from cosim_adapters.arrays import Arrays, Bools, Complexes, Floats, Ints
from cosim_adapters.gauges import Gauging
from cosim_adapters.network import Network, Port

TOLERANCE_PU = 1e-8
"""Every engine iterates until no node voltage moves by more than this."""
MAX_ITERATIONS = 300


class Detail(Flag):
    """Results that cost time or memory, and so come only on request."""

    NONE = 0
    LOADING = auto()
    UNBALANCE = auto()
    BUSES = auto()
    NODES = auto()
    TAPS = auto()
    GAUGES = auto()


@dataclass(frozen=True, eq=False)
class Demand:
    """How loads and generators vary: each follows one row of `p` and `q` [row, step], which multiply it."""

    load_rows: Ints
    generator_rows: Ints
    p: Floats
    q: Floats
    end_hours: Floats | None = None
    """The clock at the end of each step, from 1 January. None for a snapshot at the feeder's own loads."""
    step_hours: float = 1.0
    curtailed_kw: Floats | None = None
    """[inverter, step]: what each of `Network.inverters` is told to withhold."""

    @classmethod
    def snapshot(cls, network: Network) -> Self:
        """One step at the feeder's own loads."""
        factors, rows = np.unique(
            [load.multiplier * load.growth for load in network.loads] + [1.0], return_inverse=True
        )
        table = factors[:, None]
        return cls(rows[:-1], np.full(len(network.generators), rows[-1]), table, table)

    @property
    def steps(self) -> int:
        return self.p.shape[1]

    def at(self, steps: Ints) -> "Demand":
        """The demand at some of the steps."""
        hours = None if self.end_hours is None else self.end_hours[steps]
        p = self.p[:, steps]
        q = self.q[:, steps]
        curtailed_kw = None if self.curtailed_kw is None else self.curtailed_kw[:, steps]
        return Demand(self.load_rows, self.generator_rows, p, q, hours, self.step_hours, curtailed_kw)


@dataclass(frozen=True, eq=False)
class Injections:
    """Power fed in by batteries, [candidate, battery, step]. `sites` [candidate, battery] indexes `ports`."""

    ports: Sequence[Port]
    sites: Ints
    p_kw: Floats
    q_kvar: Floats
    curtailed_kw: Floats | None = None
    """[candidate, inverter, step], in place of the demand's. One candidate stands for all."""

    @classmethod
    def single(cls, ports: Sequence[Port], p_kw: Floats, q_kvar: Floats | None = None) -> Self:
        """One candidate, from [battery, step] powers."""
        q_kvar = np.zeros_like(p_kw) if q_kvar is None else q_kvar
        return cls(ports, np.arange(len(ports))[None], p_kw[None], q_kvar[None])

    def at(self, steps: Any) -> "Injections":
        curtailed_kw = None if self.curtailed_kw is None else self.curtailed_kw[..., steps]
        return Injections(self.ports, self.sites, self.p_kw[..., steps], self.q_kvar[..., steps], curtailed_kw)

    def take(self, candidates: slice) -> "Injections":
        """Some of the candidates."""
        curtailed_kw = self.curtailed_kw
        if curtailed_kw is not None and len(curtailed_kw) > 1:
            curtailed_kw = curtailed_kw[candidates]
        return Injections(
            self.ports, self.sites[candidates], self.p_kw[candidates], self.q_kvar[candidates], curtailed_kw
        )

    def beside(self, other: "Injections") -> "Injections":
        """Every candidate, with the powers of the one candidate in `other` as well."""
        more = (other.sites + len(self.ports), other.p_kw, other.q_kvar)
        arrays = (self.sites, self.p_kw, self.q_kvar)
        joined: list[Any] = [np.hstack([a, b.repeat(len(a), axis=0)]) for a, b in zip(arrays, more, strict=True)]
        return replace(Injections((*self.ports, *other.ports), *joined), curtailed_kw=self.curtailed_kw)

    def by_port(self, candidate: int = 0) -> dict[Port, Complexes]:
        """kW + j kvar by step, at each port that has any."""
        powers: dict[Port, Complexes] = {}
        for site, kva in zip(self.sites[candidate], self.p_kw[candidate] + 1j * self.q_kvar[candidate], strict=True):
            if kva.any():
                powers[self.ports[site]] = powers.get(self.ports[site], 0) + kva
        return powers

    def less(self, other: "Injections") -> "Injections | None":
        """The difference of two single candidates' powers. None if nothing is left."""
        both = self.beside(Injections(other.ports, other.sites, -other.p_kw, -other.q_kvar))
        left = {port: kva for port, kva in both.by_port().items() if np.abs(kva).max() > 1e-6}
        kva = np.array(list(left.values()))
        return Injections.single(list(left), kva.real, kva.imag) if left else None


@dataclass(frozen=True, eq=False)
class FlowResult:
    """Power flows, as [candidate, step] arrays. Voltages are the customers', at energised phase nodes only.

    Where `converged` is false, the other figures mean nothing.
    """

    converged: Bools
    import_kw: Floats
    import_kvar: Floats
    loss_kw: Floats
    loss_kvar: Floats
    v_min_pu: Floats
    v_max_pu: Floats
    voltage_deviation_pu: Floats
    """Sum over buses of |V − 1|, where a bus's V is the mean of its phases."""
    loading_max_pct: Floats | None = None
    """The most loaded line or transformer: its largest phase current over its normal rating."""
    loading_sum_pct: Floats | None = None
    """Sum over lines of their loading."""
    monitored_loading_pct: Floats | None = None
    """Of `Grid.monitored`, if there is one."""
    unbalance_pct: Floats | None = None
    """The worst three-phase bus: negative- over positive-sequence voltage."""
    bus_voltage_pu: Floats | None = None
    """[candidate, step, bus], in the order of `Network.bus_phases`."""
    node_voltage_pu: Complexes | None = None
    """[candidate, step, node]: to earth, for all nodes."""
    gauges: Complexes | None = None
    """[candidate, step, gauge]: every phasor that a limit can apply to. See `cosim_adapters.gauges`."""
    worst_excess: Floats | None = None
    """[candidate, step, watch]: how far the worst of a watch's gauges is beyond its own bound, in pu or in percent."""
    summed_excess: Floats | None = None
    """Likewise, the weighted sum over those that are beyond."""
    positions: Floats | None = None
    """[candidate, step, position] of taps and capacitors. Like the next two, only on a feeder with controls."""
    tap_operations: Floats | None = None
    """Steps that taps have moved since the time step before."""
    capacitor_operations: Floats | None = None
    centred_taps: Floats | None = None
    """[candidate, step, regulator], with smooth taps: the tap, in steps, that would centre the voltage in its band."""
    curtailed_kw: Floats | None = None
    """[candidate, step, inverter]: PV that was available and not fed in, for whatever reason."""
    meter_kw: Floats | None = None
    """Into `Grid.meter`, if there is one. Likewise the next."""
    meter_kvar: Floats | None = None

    def get(self, name: str) -> Floats:
        """A figure whose detail must have been asked for."""
        values = getattr(self, name)
        assert values is not None, f"{name} was not computed"
        return values

    def arrays(self) -> Arrays:
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    def at(self, steps: Any) -> "FlowResult":
        """Some of the steps."""
        return self.map(lambda values: values[:, steps])

    def map(self, change: Callable[[Any], Any]) -> "FlowResult":
        return FlowResult(**{name: change(array) for name, array in self.arrays().items()})


class Engine(Protocol):
    """Solves one feeder over fixed steps, for any number of candidate battery plans."""

    name: str

    def solve(
        self, injections: Injections, detail: Detail = Detail.NONE, gauging: Gauging | None = None
    ) -> FlowResult: ...

    def window(self, steps: Ints, demand: Demand | None = None) -> "Engine":
        """An engine for some of the steps, perhaps under another demand."""
