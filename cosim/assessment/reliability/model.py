"""Expected interruptions, with batteries carrying their islands (Zhang et al. 2023, eqs. 1 to 8).

Faults come one at a time, as likely at the start of any step as of any other. In an island, PV and wind
stop, losses are left out, and what the batteries cannot supply is shed from all its loads alike.
"""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from cosim.assessment.reliability.faults import Fault, list_faults
from cosim.assessment.reliability.topology import build_tree
from cosim.scenario.case import Case
from cosim.scenario.schema.outages import Reliability
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.errors import InputError
from cosim_adapters.results import Demand

MOMENTARY_HOURS = 5 / 60 + 1e-4
"""IEEE 1366 leaves interruptions of up to five minutes to MAIFI."""
_VALUES_AT_ONCE = 2_000_000
"""Candidates × islands × steps, to bound memory."""
_TINY = 1e-12
"""Less energy, or fewer interruptions, are taken as none."""
_WHOLE_SHARE = 1 - 1e-9
"""Batteries that carry this share of an outage carry all of it."""


class Island(NamedTuple):
    """What batteries can do for one island, over outages that start at each step."""

    members: Bools
    hours: float
    load_kwh: Floats
    per_year: Floats


class ReliabilityModel:
    """A case's faults and customers, from which it finds the indices of any plan."""

    def __init__(self, case: Case, settings: Reliability) -> None:
        self._timeline = case.timeline
        self._settings = settings
        self._multipliers = case.demand.p
        self._tree = tree = build_tree(case.network)
        self._shares = case.timeline.annual_hours / case.timeline.annual_hours.sum()
        """By step, the share of the faults that start in it."""
        loads = [
            (tree.position[load.port.bus], row, load.kw, load.customers)
            for load, row in zip(case.network.loads, case.demand.load_rows, strict=True)
            if load.kw > 0 and load.port.bus in tree.position
        ]
        if not loads:
            raise InputError("reliability: the feeder has no load to interrupt. Remove [reliability].")
        buses, rows, kw, counted = map(np.array, zip(*loads, strict=True))
        self._bus_kw = sparse.csr_array((kw, (buses, rows)), (len(tree.parent), len(self._multipliers)))
        customers = np.bincount(buses, counted, len(tree.parent))
        if settings.customers != "feeder":
            customers = (customers > 0).astype(float)
        if isinstance(settings.customers, dict):
            for bus, count in settings.customers.items():
                customers[tree.position[case.network.port(bus).bus]] = count
        self._customers = self._sum_below(customers / max(customers.sum(), 1))
        """By position, the share of all customers that are at or below it."""
        self._mean_kw = self._sum_below(self._bus_kw @ (self._multipliers @ self._shares))

        self._base = np.zeros(5)
        """SAIFI, SAIDI, MAIFI, EENS and EIC without batteries."""
        per_year: dict[tuple[int, float], float] = {}  # by the island's top and its hours to repair
        for fault in list_faults(case.network.grid, tree, settings):
            self._add_to_base(fault)
            if fault.repair_hours > settings.switching_hours:
                for top in fault.islands:
                    island = (top, fault.repair_hours)
                    per_year[island] = per_year.get(island, 0.0) + fault.per_year
        self._tops = np.array([top for top, _ in per_year], dtype=np.int64)
        self._repair_hours = np.array([hours for _, hours in per_year])
        self._rates = np.array(list(per_year.values()))

    def _add_to_base(self, fault: Fault) -> None:
        """Some who lose supply get it back by switching. The others wait for the repair."""
        restored = list(fault.restored)
        waiting_share = self._customers[fault.isolated] - self._customers[restored].sum()
        waiting_kw = self._mean_kw[fault.isolated] - self._mean_kw[restored].sum()
        switched_share = self._customers[fault.tripped] - waiting_share
        switched_kw = self._mean_kw[fault.tripped] - waiting_kw
        switching_hours = min(self._settings.switching_hours, fault.repair_hours)
        self._base += fault.per_year * self._interruption(switched_share, switched_kw, switching_hours)
        self._base += fault.per_year * self._interruption(waiting_share, waiting_kw, fault.repair_hours)

    def _interruption(self, customer_share: float, kw: float, hours: float) -> Floats:
        """What one interruption adds to each index of `_base`."""
        sustained = customer_share if hours > MOMENTARY_HOURS else 0.0
        momentary = customer_share if 0 < hours <= MOMENTARY_HOURS else 0.0
        return np.array([sustained, sustained * hours, momentary, kw * hours, kw * self.damage(hours)])

    def _sum_below(self, values: Floats) -> Floats:
        total = np.append(0, np.cumsum(values))
        return total[self._tree.end] - total[:-1]

    def damage(self, hours: Floats | float) -> Floats:
        """Cost per kW of an interruption of this length."""
        if not self._settings.damage_per_kw:
            return 0.0 * np.asarray(hours)
        durations, costs = np.array([(0.0, 0.0), *self._settings.damage_per_kw]).T
        # Beyond the table, its last piece goes on.
        hours_beyond = np.maximum(hours - durations[-1], 0)
        cost_beyond = hours_beyond * (costs[-1] - costs[-2]) / (durations[-1] - durations[-2])
        return np.interp(hours, durations, costs) + cost_beyond

    def _energy(self, power: Floats, start_h: float, end_h: float) -> Floats:
        """[..., step] kWh between two times after the start of each step. Each period repeats."""
        energy = np.empty_like(power)
        for period in self._timeline.periods:
            part = power[..., period.steps]
            before = np.cumsum(part, axis=-1) - part
            sums = []
            for hours in (start_h, end_h):
                whole, fraction = divmod(hours / self._timeline.step_hours, 1)
                rounds, step = np.divmod(np.arange(part.shape[-1]) + int(whole), part.shape[-1])
                sums.append(rounds * part.sum(axis=-1, keepdims=True) + before[..., step] + fraction * part[..., step])
            energy[..., period.steps] = (sums[1] - sums[0]) * self._timeline.step_hours
        return energy

    def _groups(self, plans: Plans) -> Iterator[tuple[Ints, float, Bools, Floats]]:
        """Islands that hold a battery, a few of one repair time at once.

        With each come its batteries [candidate, island, battery] and its load [island, step].
        """
        sites, inverse = np.unique(plans.sites, return_inverse=True)
        at = np.array([self._tree.position.get(plans.ports[site].bus, 0) for site in sites], dtype=np.int64)
        holds = (self._tops[:, None] <= at) & (at < self._tree.end[self._tops, None])
        size = max(_VALUES_AT_ONCE // (len(plans) * len(self._timeline)), 1)
        for hours in np.unique(self._repair_hours).tolist():
            alike = np.flatnonzero(holds.any(axis=1) & (self._repair_hours == hours))
            for first in range(0, len(alike), size):
                islands = alike[first : first + size]
                tops = self._tops[islands, None]
                buses = np.arange(len(self._tree.end))
                kw = ((tops <= buses) & (buses < self._tree.end[tops])) @ self._bus_kw
                members = holds[islands][:, inverse.reshape(plans.sites.shape)].transpose(1, 0, 2)
                yield islands, hours, members, np.maximum(kw @ self._multipliers, 0)

    def indices(self, plans: Plans) -> dict[str, Floats]:
        """SAIFI, SAIDI, CAIDI, MAIFI, the energy not supplied and its cost. Each is per year, by candidate."""
        saifi, saidi, maifi, eens, eic = np.repeat(self._base[:, None], len(plans), axis=1)
        wait = self._settings.switching_hours
        for islands, hours, members, load_kw in self._groups(plans):
            can_give = members @ np.minimum(plans.deliverable_kwh, plans.kw[..., None] * (hours - wait))
            can_take = self._energy(np.minimum(members @ plans.kw[..., None], load_kw), wait, hours)
            served = np.minimum(can_give, can_take)
            needed = self._energy(load_kw, wait, hours)
            hours_saved = (hours - wait) * served / np.maximum(needed, _TINY)
            rates = self._rates[islands]
            customers = self._rates[islands] * self._customers[self._tops[islands]]
            mean_kw = self._energy(load_kw, 0, hours) / hours
            eens -= served @ self._shares @ rates
            eic -= (mean_kw * (self.damage(hours) - self.damage(hours - hours_saved))) @ self._shares @ rates
            if hours <= MOMENTARY_HOURS:
                continue
            # An interruption stops being a sustained one only if the batteries take over in time, and last.
            is_bridged = (hours_saved > (hours - wait) * _WHOLE_SHARE) & (wait <= MOMENTARY_HOURS)
            saidi -= np.where(is_bridged, hours_saved + wait, hours_saved) @ self._shares @ customers
            bridged_per_year = is_bridged @ self._shares @ customers
            saifi -= bridged_per_year
            if wait > 0:
                maifi += bridged_per_year
        saifi, saidi, eens, eic = np.maximum([saifi, saidi, eens, eic], 0)
        caidi = np.divide(saidi, saifi, out=np.zeros(len(plans)), where=saifi > _TINY)
        return {"saifi": saifi, "saidi_h": saidi, "caidi_h": caidi, "maifi": maifi, "eens_kwh": eens, "eic": eic}

    def islands(self, plan: Plans) -> Iterator[Island]:
        """Those that hold a battery of one candidate."""
        wait = self._settings.switching_hours
        for islands, hours, members, load_kw in self._groups(plan):
            for island, batteries, load_kwh in zip(
                islands, members[0], self._energy(load_kw, wait, hours), strict=True
            ):
                yield Island(
                    members=batteries,
                    hours=hours - wait,
                    load_kwh=load_kwh,
                    per_year=self._rates[island] * self._shares,
                )


_models: "WeakKeyDictionary[Demand, ReliabilityModel]" = WeakKeyDictionary()


def reliability_of(case: Case) -> ReliabilityModel | None:
    """The case's model, which does not depend on its batteries and is built once."""
    if case.scenario.reliability and case.demand not in _models:
        try:
            _models[case.demand] = ReliabilityModel(case, case.scenario.reliability)
        except InputError as error:
            raise InputError(f"{case.label}: {error}") from error
    return _models.get(case.demand)
