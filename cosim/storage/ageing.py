"""Capacity lost to cycles and to time. It is worked out after a run, and feeds back only into later years."""

import rainflow

from cosim.runs.batteries import Wear
from cosim.scenario.schema.batteries import Ageing
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim_adapters.arrays import Floats

_CLOSED = 0.05
"""A run repeats if it ends this near its start, as a share of its range."""


def age(soc: Floats, hours: float, settings: Ageing) -> Wear:
    """Miner's rule over rainflow cycles (ASTM E1049), plus calendar fade. Both are linear up to the end of life."""
    points = soc.tolist()
    if abs(points[-1] - points[0]) <= _CLOSED * (max(points) - min(points)):
        # A run that repeats leaves no residue: counted from its highest point round to that again, all cycles close.
        top = int(soc.argmax())
        points = points[top:] + points[: top + 1]
    # Repeating the last point keeps a series of one swing from being too short to count.
    cycles = [(depth, count) for depth, _, count, _, _ in rainflow.extract_cycles([*points, points[-1]])]
    worn = sum(count / settings.cycles_at(depth) for depth, count in cycles if depth)
    aged = hours / HOURS_PER_YEAR / settings.calendar_years
    fade = 100 * (1 - settings.end_of_life)
    return Wear(
        equivalent_full_cycles=sum(depth * count for depth, count in cycles),
        cycle_loss_pct=fade * worn,
        calendar_loss_pct=fade * aged,
        capacity_loss_pct=fade * (worn + aged),
        lifetime_years=hours / HOURS_PER_YEAR / (worn + aged),
    )
