"""What went amiss with the batteries of a run. Many with the same trouble get one sentence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.timeline import Timeline
from cosim_adapters.arrays import Arrays
from cosim_adapters.errors import some

_MOST_TOLD_APART = 3
_NOTABLE_DRIFT = 0.05
"""A change in charge over the run that is less than this share of the throughput hardly changes the costs."""
_ROUNDING_KWH = 1e-6


def when(timeline: Timeline, steps: Any) -> str:
    return f"in {len(steps)} of {len(timeline)} steps, first at {timeline.label(steps[0])}"


def _groups(has_it: Any) -> list[list[int]]:
    """A few batteries each by itself, or else all together."""
    batteries = np.flatnonzero(has_it).tolist()
    return [batteries] if len(batteries) > _MOST_TOLD_APART else [[battery] for battery in batteries]


def battery_warnings(case: Case, states: Arrays) -> list[str]:
    """`states` are [battery, step]."""
    batteries = case.scenario.battery
    timeline = case.timeline
    if not batteries:
        return []

    def named(group: Sequence[int], one: str, several: str) -> str:
        names = [str(batteries[k].name) for k in group]
        return (
            f"Battery {names[0]} {one}" if len(group) == 1 else f"{len(group):,} batteries ({some(names, 3)}) {several}"
        )

    def steps_of(state: str, group: Sequence[int]) -> str:
        return when(timeline, np.flatnonzero(states[state][group].any(axis=0)))

    found = [
        f"{named(group, 'was asked for more than its', 'were asked for more than their')} limits allow "
        f"{steps_of('clipped', group)}."
        for group in _groups(states["clipped"].any(axis=1))
    ]
    found += [
        f"The controller of {some([str(batteries[k].name) for k in group], 3)} did not settle "
        f"{steps_of('unsettled', group)}. "
        "Those steps show its last try. Smooth its rule, or give the battery a measurement_delay_steps of 1."
        for group in _groups(states["unsettled"].any(axis=1))
    ]
    first_socs = np.array([battery.soc_initial or 0.0 for battery in batteries])
    change_kwh = (states["soc"][:, -1] - first_socs) * [battery.kwh for battery in batteries]
    throughput_kwh = timeline.step_hours * np.abs(states["p_kw"]).sum(axis=1)
    drifts = (len(timeline) > 1) & (np.abs(change_kwh) > _NOTABLE_DRIFT * throughput_kwh + _ROUNDING_KWH)
    for sign, direction in ((1, "more"), (-1, "less")):
        found += [
            f"{named(group, 'ends', 'end')} with {abs(change_kwh[group].sum()):,.1f} kWh {direction} than "
            f"{'it' if len(group) == 1 else 'they'} began with. "
            "The annual costs repeat this run as it is, and do not settle that."
            for group in _groups(drifts & (sign * change_kwh > 0))
        ]
    return found
