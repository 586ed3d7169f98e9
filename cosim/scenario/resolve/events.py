"""Outage events, on the steps of a run."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from cosim.scenario.schema.coupling import OutageEvent
from cosim.scenario.timeline import Timeline
from cosim_adapters.errors import InputError
from cosim_adapters.network import Network

_START_SLACK = 1e-6
_LENGTH_SLACK = 1e-3
"""Both in steps. A length has more, since hours such as 0.3333 are written short."""


class Interruption(NamedTuple):
    """The lines that are open in a step, and the islands that this leaves."""

    lines: frozenset[str]
    islands: list[frozenset[str]]
    """The buses of each part that is cut off."""


def steps_of(event: OutageEvent, timeline: Timeline) -> range:
    """The steps that an outage covers."""
    start = pd.Timestamp(event.start)
    first = timeline.times[0]
    if start.tz is None or first.tz is None:
        start = start.tz_localize(None).tz_localize(first.tz, ambiguous=True, nonexistent="shift_forward")
    begin = (start - first) / pd.Timedelta(hours=timeline.step_hours)
    length = event.hours / timeline.step_hours
    if not 0 <= begin < len(timeline):
        raise InputError(f"it starts outside the run, which is from {timeline.label(0)} to {timeline.label(-1)}.")
    if abs(begin - round(begin)) > _START_SLACK or abs(length - round(length)) > _LENGTH_SLACK:
        raise InputError(
            f"it must start and end with a step of {60 * timeline.step_hours:g} minutes. Move it, or shorten the steps."
        )
    return range(round(begin), min(round(begin) + round(length), len(timeline)))


def interruptions(events: Sequence[OutageEvent], timeline: Timeline, network: Network) -> dict[int, Interruption]:
    """By step, for the steps in which any line is open."""
    opened: dict[int, frozenset[str]] = {}
    for event in events:
        for step in steps_of(event, timeline):
            opened[step] = opened.get(step, frozenset()) | {network.grid.branch(event.line).name}
    states = {lines: Interruption(lines, network.islands(lines)) for lines in set(opened.values())}
    return {step: states[lines] for step, lines in opened.items()}
