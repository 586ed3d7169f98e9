"""The charge and the power that batteries need to carry some loads through an outage of the supply."""

from dataclasses import dataclass

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.resolve.load_groups import loads_among
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints

_ROUNDING = 1e-4
"""A shortfall of this share of the need is none."""
_TINY = 1e-9
"""In kW or kWh. Added to both sides, it makes a need of 0 one that is met."""
_STEP_ROUNDING = 1e-9
"""An outage that is longer than whole steps by less does not reach into another."""


def backed_up_kw(case: Case) -> Floats:
    """By step, the loads of `[plan.backup]` at nominal voltage. PV stops in an outage, and losses are left out."""
    backup = case.scenario.plan.backup
    network = case.network
    demand = case.demand
    assert backup is not None
    chosen = [k for k in loads_among(network, backup.loads, backup.buses) if network.loads[k].kw > 0]
    row_kw = np.bincount(demand.load_rows[chosen], [network.loads[k].kw for k in chosen], len(demand.p))
    return backup.share * (np.maximum(row_kw @ demand.p, 0) + backup.kw)


@dataclass(frozen=True, eq=False)
class Reserve:
    """What the batteries must keep for backup.

    For an outage that starts at each step: the energy that it takes, and its highest load.
    """

    kwh: Floats
    kw: Floats

    @classmethod
    def of(cls, case: Case, hours: float | None = None) -> "Reserve | None":
        """The reserve that a case needs.

        For `hours`, or else for those of `[plan.backup]`. An outage at the end of a run goes on at its start.
        """
        backup = case.scenario.plan.backup
        if backup is None:
            return None
        timeline = case.timeline
        load = backed_up_kw(case)
        length = (hours or backup.hours) / timeline.step_hours
        energy = np.zeros(len(load))
        highest = np.zeros(len(load))
        for period in timeline.periods:
            for ahead in range(int(np.ceil(length - _STEP_ROUNDING))):
                later = np.roll(load[period.steps], -ahead)
                energy[period.steps] += later * min(length - ahead, 1.0) * timeline.step_hours
                highest[period.steps] = np.maximum(highest[period.steps], later)
        return cls(energy, highest)

    def at(self, steps: Ints) -> "Reserve":
        return Reserve(self.kwh[steps], self.kw[steps])

    def shortfall(self, plans: Plans) -> Floats:
        """[candidate, step]: the share of the energy, or of the power, that the batteries lack."""
        energy = 1 - (plans.deliverable_kwh.sum(axis=1) + _TINY) / (self.kwh + _TINY)
        power = 1 - (plans.kw.sum(axis=1, keepdims=True) + _TINY) / (self.kw + _TINY)
        lacking = np.maximum(energy, power)
        return np.where(lacking > _ROUNDING, lacking, 0.0)
