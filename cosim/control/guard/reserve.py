"""The charge and the room that a battery keeps for the limits of the next 24 hours.

A duty is the power that the goals ask of a battery. The guard expects the worst duty that each time of day has had in
the last weeks, raised to the level that it measures now. It is ready for somewhat more than that, too, and for
the same a little earlier or later.
"""

from typing import NamedTuple

import numpy as np

from cosim.compiled import compiled, inlined
from cosim.storage import energy_balance
from cosim.storage.energy_balance import Balance
from cosim_adapters.arrays import Floats

_DAYS_REMEMBERED = 28
_OUT_OF_SIGHT = 6.0
"""In ratings: a limit that is further off than this shows no more than one at this distance."""
_HOURS_TO_WORSEN = 3.0
"""Within which a duty may rise by the whole margin."""
_FIRST_DAYS_MARGIN = 3.0
"""In ratings. A battery that shaves a peak has about a third of the day's swing, which is not yet known."""
_HOURS_OF_SHIFT = 2.0
"""A duty may come this much earlier or later than it ever has, as peaks do from day to day."""

_start_kwh = inlined(energy_balance.start_kwh)


class Store(NamedTuple):
    """A battery as the controller sees it."""

    kw: float
    empty_kwh: float
    full_kwh: float
    balance: Balance


class Caution(NamedTuple):
    """How much worse than the worst so far a duty may get."""

    share: float
    """Of its recent swing."""
    fleet_kw: float
    """The rating of all the batteries that share it, which stands in for the swing on the first day."""


class Reserves(NamedTuple):
    """[tier, step]: bounds on the energy at the end of a step. The first tier is for what is expected."""

    least_kwh: Floats
    most_kwh: Floats


def reserves(
    store: Store,
    duties: Floats,
    now: Floats,
    useful_kw: Floats,
    backup_kwh: Floats,
    day: int,
    hours: float,
    caution: Caution,
) -> Reserves:
    """The energy to keep after each step.

    Args:
        store: The battery.
        duties: [side, step]: the least and the most power that the goals allow, even beyond its rating.
        now: [side, step]: the least and the most that it may have under all limits.
        useful_kw: By step, the most that helps a goal, beside the vars that it needs.
        backup_kwh: By step, the energy that it must start with. It reaches a day beyond the last.
        day: The steps of a day.
        hours: Those of a step.
        caution: For the second tier.
    """
    far_kw = _OUT_OF_SIGHT * caution.fleet_kw
    to_discharge, to_charge = np.clip([duties[0], -duties[1]], -far_kw, far_kw)
    return Reserves(
        least_kwh=_energy_to_keep(
            store, to_discharge, np.minimum(now[0], 0), useful_kw, backup_kwh, day, hours, caution, 1.0
        ),
        most_kwh=_energy_to_keep(
            store, to_charge, np.minimum(-now[1], 0), useful_kw, backup_kwh, day, hours, caution, -1.0
        ),
    )


@compiled
def _energy_to_keep(
    store: Store,
    duty: Floats,
    recovery: Floats,
    useful_kw: Floats,
    backup_kwh: Floats,
    day: int,
    hours: float,
    caution: Caution,
    sign: float,
) -> Floats:
    """[tier, step], for a `duty` to discharge (`sign` 1) or to charge (−1).

    `recovery` is the most that it may do of the opposite.
    """
    kept = np.empty((2, len(duty)))
    expected = np.empty((2, day))
    worst_of_day = np.full(len(duty), -np.inf)
    """The worst duty at this time of day, over this and the days before."""
    worst_around = np.full(len(duty), -np.inf)
    """The same over the neighbouring times of day, as far as they have been measured."""
    shift = min(round(_HOURS_OF_SHIFT / hours), day - 1) if caution.share else 0
    lowest = np.inf
    for now in range(len(duty)):
        lowest = min(lowest, duty[now]) if now % day else duty[max(now - _DAYS_REMEMBERED * day, 0) : now + 1].min()
        for back in range(min(now // day + 1, _DAYS_REMEMBERED)):
            worst_of_day[now] = max(worst_of_day[now], duty[now - back * day])
        for near in range(max(now - shift, 0), now + 1):
            worst_around[near] = max(worst_around[near], worst_of_day[now])
            worst_around[now] = max(worst_around[now], worst_of_day[near])
        if now < day:  # with no day to go by, any hour may be as bad as the worst so far
            worst = duty[: now + 1].max()
            expected[0] = worst
            expected[1] = worst + _FIRST_DAYS_MARGIN * caution.fleet_kw
            most_margin = caution.share * (worst - lowest)
        else:
            lift = max(duty[now] - worst_of_day[now - day], 0.0)
            for ahead in range(day):
                expected[0, ahead] = worst_of_day[now - day + ahead] + lift
                expected[1, ahead] = worst_around[now - day + ahead] + lift
            most_margin = caution.share * (expected[0].max() - lowest)
        for tier in range(2):
            energy = backup_kwh[now + day] if sign > 0 else store.full_kwh
            for ahead in range(day - 1, 0, -1):
                margin = tier * most_margin * min(ahead * hours / _HOURS_TO_WORSEN, 1.0)
                yesterday = recovery[now - day + ahead] if now >= day else -store.kw
                most = useful_kw[now - day + ahead] if now >= day else store.kw
                power = min(max(expected[tier, ahead] + margin, yesterday, -store.kw), most)
                energy = _start_kwh(store.balance, energy, sign * power)
                energy = min(max(energy, backup_kwh[now + ahead] if sign > 0 else store.empty_kwh), store.full_kwh)
            kept[tier, now] = energy
    return kept


def backup_to_keep(needed_kwh: Floats, outage_steps: int, day: int, caution: float) -> Floats:
    """By step and for a day beyond, the energy that an outage may take. It is infinite until there is a day to go by.

    Args:
        needed_kwh: What an outage from each step really takes. That is known only once it would have ended.
        outage_steps: Its length.
        day: The steps of a day.
        caution: See `Settings`.
    """
    days = -(-len(needed_kwh) // day)
    by_day = np.resize(needed_kwh, (days, day))
    worst = np.maximum.accumulate(by_day)
    swing = worst.max(axis=1) - np.minimum.accumulate(by_day.min(axis=1))
    # A step looks a day ahead. The day that it goes by must be over by then, with the outages that start in it.
    days_late = 2 + -(-outage_steps // day)
    unknown = np.full(days_late * day, np.inf)
    return np.concatenate([unknown, (worst + caution * swing[:, None]).ravel()])[: len(needed_kwh) + day]
