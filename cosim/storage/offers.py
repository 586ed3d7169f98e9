"""What a battery's offers of grid services ask of it.

Its power at a step is the mean, with the usual share of each offer called. `cycled_kw` is what it both takes and gives
within that step, as calls go up and down.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.scenario.schema.services import GridService
from cosim.storage.battery import Cells
from cosim.storage.design import SitedBattery
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats

UP, DOWN = CALLS = 1, -1
"""The directions in which offers are called, as signs of the power."""
_ROUNDING = 1e-3
"""Of a battery's size: an offer that it misses by less is kept."""


class Demands(NamedTuple):
    """By service, what a kW of offer needs."""

    up_kw: Floats
    """Above the mean power, when all upward offers are called and no downward one is."""
    down_kw: Floats
    held_kwh: Floats
    """In the cells."""
    room_kwh: Floats

    @classmethod
    def of(cls, services: Sequence[GridService], cells: Cells) -> "Demands":
        """For batteries with these cells."""
        is_up = np.array([service.is_up for service in services], bool)
        deployed = np.array([service.deployed for service in services])
        hours = np.array([service.hours for service in services])
        return cls(
            up_kw=np.where(is_up, 1 - deployed, deployed),
            down_kw=np.where(is_up, deployed, 1 - deployed),
            held_kwh=np.where(is_up, hours / cells.discharge_efficiency, 0.0),
            room_kwh=np.where(is_up, 0.0, hours * cells.charge_efficiency),
        )

    def times(self, offers_kw: Floats) -> "Demands":
        """From offers [..., service, step], what they need in all at each step."""
        return Demands._make(per_kw @ offers_kw for per_kw in self)


def when_called(plans: Plans, services: Sequence[GridService], direction: int) -> Plans:
    """With every offer in one direction called in full, and none in the other."""
    if plans.offers_kw is None:
        return plans
    needs = Demands.of(services, plans.cells[0]).times(plans.offers_kw)
    return replace(plans, p_kw=plans.p_kw + (needs.up_kw if direction == UP else -needs.down_kw))


def with_kept_offers(battery: SitedBattery, services: Sequence[GridService]) -> SitedBattery:
    """Without the offers of the steps in which it lacks the power, the charge or the room for them."""
    if battery.offers_kw is None:
        return battery
    cells = battery.cells
    needs = Demands.of(services, cells).times(battery.offers_kw)
    most_kw = (1 + _ROUNDING) * battery.kw
    has_power = (battery.p_kw + needs.up_kw <= most_kw) & (needs.down_kw - battery.p_kw <= most_kw)
    has_charge = battery.start_kwh - needs.held_kwh >= (cells.soc_min - _ROUNDING) * battery.kwh
    has_room = battery.start_kwh + needs.room_kwh <= (cells.soc_max + _ROUNDING) * battery.kwh
    return replace(battery, offers_kw=battery.offers_kw * (has_power & has_charge & has_room))


def keeping_offers(
    planned: SitedBattery, wished: SitedBattery, services: Sequence[GridService], as_bid: Bools
) -> SitedBattery:
    """A controller's `wished` powers, each moved just so far that this and all later offers of the plan are kept.

    At the steps that are to be `as_bid`, it has the plan's own power.
    """
    if planned.offers_kw is None or planned.cycled_kw is None:
        return wished
    cells = planned.cells
    needs = Demands.of(services, cells).times(planned.offers_kw)
    lost_kwh = (cells.cycling_loss_kwh * planned.cycled_kw).tolist()
    lowest_kw = np.where(as_bid, planned.p_kw, needs.down_kw - planned.kw).tolist()
    highest_kw = np.where(as_bid, planned.p_kw, planned.kw - needs.up_kw).tolist()
    least_kwh = np.append(needs.held_kwh, 0.0) + cells.soc_min * planned.kwh
    most_kwh = cells.soc_max * planned.kwh - np.append(needs.room_kwh, 0.0)
    steps = len(lost_kwh)
    for step in reversed(range(steps)):
        reached = least_kwh[step + 1] + lost_kwh[step], most_kwh[step + 1] + lost_kwh[step]
        least_kwh[step] = max(least_kwh[step], cells.start_kwh(reached[0], lowest_kw[step]))
        most_kwh[step] = min(most_kwh[step], cells.start_kwh(reached[1], highest_kw[step]))

    p_kw, start_kwh = np.zeros((2, steps))
    stored_kwh = planned.start_kwh[0]
    for step, wish_kw in enumerate(wished.p_kw.tolist()):
        start_kwh[step] = stored_kwh
        low_kw = max(lowest_kw[step], cells.power_kw(stored_kwh, most_kwh[step + 1] + lost_kwh[step]))
        high_kw = min(highest_kw[step], cells.power_kw(stored_kwh, least_kwh[step + 1] + lost_kwh[step]))
        p_kw[step] = min(max(wish_kw, low_kw), high_kw)
        stored_kwh = cells.end_kwh(stored_kwh, p_kw[step]) - lost_kwh[step]
    return with_kept_offers(replace(planned, p_kw=p_kw, start_kwh=start_kwh), services)
